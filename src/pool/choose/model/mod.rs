//! Checks the rule on every small history. `docs/testing.md` says what is covered.
//!
//! The rule and the types of the history are the real ones. The disks and the mount that writes to
//! them are a model, which also knows the truth: what each state contains, and what was acknowledged.

mod disk;
mod opening;
mod world;
mod writer;

use std::fmt::Write;

use crate::simulation::is_soak;
use disk::{Body, Set, each, merge};
use opening::{Opening, Violation};
use world::World;

/// How much may happen in one history.
#[derive(Clone, Copy, Debug)]
struct Bound {
    n: usize,
    k: usize,
    /// Those that write. After each, the pool is opened on every set of k disks or more.
    mounts: usize,
    /// For an `fsync`, a commit, a repair or an unmount, in all mounts together.
    requests: usize,
    /// Besides crashes and disks that are absent from a mount, of which there may be any number.
    faults: usize,
    omitted: Option<Safeguard>,
}

/// What a mount does so that the rule can work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Safeguard {
    /// One more root, before it shows users a change that it has inherited.
    Confirmation,
    /// A root that does not count, before it brings a change to a disk that has just joined.
    Trial,
    /// A leap in epoch between its first two roots.
    Leap,
}

const fn bound((n, k): (usize, usize), mounts: usize, requests: usize, faults: usize) -> Bound {
    Bound {
        n,
        k,
        mounts,
        requests,
        faults,
        omitted: None,
    }
}

/// Depth first. Histories do not meet again, since each root records those before, so no world is kept.
#[derive(Default)]
struct Search {
    path: Vec<World>,
    openings: u64,
}

struct Failure {
    violation: Violation,
    report: String,
}

impl Search {
    fn visit(&mut self, world: World) -> Result<(), Failure> {
        let mut bare = world.clone();
        bare.events.clear();
        self.path.push(world);
        let next = match &bare.writer {
            Some(writer) => bare.steps(writer),
            None => self.between_mounts(&bare)?,
        };
        next.into_iter().try_for_each(|world| self.visit(world))?;
        self.path.pop();
        Ok(())
    }

    fn between_mounts(&mut self, world: &World) -> Result<Vec<World>, Failure> {
        let mut next = world.mishaps(&self.path);
        let alone = Vec::from_iter(
            world
                .disks
                .chunks(1)
                .map(|disk| merge(&world.entries, disk)),
        );
        for present in world.subsets(world.all()) {
            let Some(opening) = Opening::new(world, present) else {
                continue;
            };
            self.openings += 1;
            let starts = opening.check(&alone).map_err(|violation| Failure {
                violation,
                report: self.report(world, present),
            })?;
            for start in starts.iter().filter(|_| world.bound.mounts > 0) {
                next.extend(world.mounts(present, &opening.shown, start));
            }
        }
        Ok(next)
    }

    fn report(&self, world: &World, present: Set) -> String {
        let mut text = String::new();
        for (moment, past) in self.path.iter().enumerate() {
            writeln!(text, "{moment:3}: {:?}", past.events).unwrap();
        }
        for (at, entry) in world.entries.iter().enumerate() {
            let (kind, change) = match &entry.body {
                Body::Root(root) => (format!("root in epoch {}", root.name.epoch), &root.change),
                Body::Record(record) => ("record".into(), &record.change),
            };
            writeln!(text, "entry {at}: {:?}, {kind}, {change:?}", entry.stamp).unwrap();
        }
        for disk in &world.disks {
            let entries = Vec::from_iter(each(disk.roots | disk.records()));
            writeln!(text, "disk {} has the entries {entries:?}", disk.member).unwrap();
        }
        text + &format!("opened on the disks {:?}", Vec::from_iter(each(present)))
    }
}

/// Returns how many openings were checked.
fn explore(bound: Bound) -> Result<u64, Failure> {
    let mut search = Search::default();
    search.visit(World::new(bound))?;
    Ok(search.openings)
}

fn check(bounds: &[Bound]) {
    for &bound in bounds {
        match explore(bound) {
            Ok(openings) => println!("{bound:?}: {openings} openings"),
            Err(Failure { violation, report }) => panic!("{violation:?} in {bound:?}:\n{report}"),
        }
    }
}

#[test]
fn every_small_history_of_two_disks_opens_rightly() {
    check(&[
        bound((2, 1), 3, 1, 0),
        bound((2, 1), 2, 2, 0),
        bound((2, 1), 2, 1, 1),
        bound((2, 1), 1, 1, 2),
    ]);
}

#[test]
fn every_small_history_of_three_disks_opens_rightly() {
    check(&[
        bound((3, 1), 2, 1, 0),
        bound((3, 2), 2, 2, 0),
        bound((3, 2), 1, 2, 1),
    ]);
    if is_soak() {
        check(&[bound((3, 2), 2, 1, 1), bound((3, 2), 3, 1, 0)]);
    }
}

#[test]
fn every_small_history_of_four_disks_opens_rightly() {
    check(&[
        bound((4, 2), 2, 1, 0),
        bound((4, 3), 2, 1, 0),
        bound((4, 2), 1, 1, 1),
    ]);
    if is_soak() {
        check(&[bound((4, 2), 2, 2, 0), bound((4, 2), 3, 1, 0)]);
    }
}

#[test]
fn the_check_fails_when_mounts_omit_a_safeguard() {
    for (omitted, bound, violation) in [
        (
            Safeguard::Confirmation,
            bound((2, 1), 2, 1, 0),
            Violation::Overwrites,
        ),
        (
            Safeguard::Trial,
            bound((3, 2), 1, 1, 2),
            Violation::FalseSplit,
        ),
        (Safeguard::Leap, bound((2, 1), 2, 1, 1), Violation::Loses),
    ] {
        let failure = explore(Bound {
            omitted: Some(omitted),
            ..bound
        })
        .err();
        assert_eq!(
            failure.map(|it| it.violation),
            Some(violation),
            "{omitted:?}"
        );
    }
}
