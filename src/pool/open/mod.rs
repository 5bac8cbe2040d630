//! Opening a pool: finding its disks, locking them, and choosing the state to go on from.

mod assemble;
mod create;
mod find;

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Key;
use super::choose::{Candidate, Candidates, MergedLog, Policy, SplitBrain};
use super::context::Random;
use super::format::FormatError;
use super::format::history::MountId;
use super::format::root::Root;
use super::io::Home;
use super::membership::Member;
use super::status::{DiskState, Status};
use super::{Options, Pool, Refusal};
use crate::disk::{Access, Address, DiskError};
use assemble::{assemble, seating};
use find::{Search, list};

pub use create::Blueprint;

type Result<T> = std::result::Result<T, Refusal>;

/// The last writer of a home, if it has been succeeded, or has unmounted without that home.
fn ended_writer(root: &Root, home: &Home) -> Option<MountId> {
    let left_behind = root.closed && !root.write_set.contains(&home.label.member);
    home.remote_writer().filter(|&mount| {
        root.history.descends_from(mount) || (left_behind && root.name.stamp.mount == mount)
    })
}

/// The states to go on from, best first, or why there is none in words for the user.
fn candidates<'a>(
    search: &Search,
    merged: &'a MergedLog,
    options: &Options,
) -> Result<Candidates<'a>> {
    let of_labels = search.homes.iter().filter_map(|home| {
        Some((
            home.label_check.as_ref().err()?,
            format!(" (so says {})", home.address),
        ))
    });
    let mut errors = of_labels.chain(merged.unknown_format.iter().map(|it| (it, String::new())));
    if let Some((unknown, source)) = errors.find(|it| *it.0 != FormatError::Damaged) {
        return Err(Refusal::Other(format!(
            "the pool cannot be opened: {unknown}{source}"
        )));
    }
    // A mount with the key would sign the root's history, by which disks that return are then overwritten.
    let signs = matches!(options.key, Key::Given(_)) && !options.read_only;
    let uncorroborated = merged.trust.uncorroborated.iter().filter(|_| signs);
    let doubted = merged.trust.unvouched.iter().chain(uncorroborated);
    let disks = BTreeSet::from_iter(doubted.map(|&at| &search.homes[at].address));
    if !disks.is_empty() && options.prefer.is_none() {
        return Err(Refusal::Unavailable(format!(
            "the root on {} was written without the key, and too few disks agree on it to rule out a forgery; give all the disks, or name one that you trust with `--prefer DISK`",
            list(disks)
        )));
    }
    let position = |preferred: &Address| {
        let disk = search
            .homes
            .iter()
            .position(|home| home.address == *preferred);
        disk.filter(|&disk| merged.tip(disk).is_some())
            .ok_or_else(|| {
                Refusal::Other(format!(
                    "{preferred} is not a readable disk of this pool; give one to --prefer"
                ))
            })
    };
    let policy = Policy {
        read_only: options.read_only,
        accept_loss: options.accept_loss,
        prefer: options.prefer.as_ref().map(position).transpose()?,
    };
    merged
        .candidates(policy)
        .map_err(|split| diverged(search, &split))
}

fn diverged(search: &Search, split: &SplitBrain) -> Refusal {
    let side = |apart: bool| {
        let homes = search.homes.iter().enumerate();
        let side = homes.filter(|(at, _)| split.other_side.contains(at) == apart);
        side.map(|(_, home)| &home.address).collect::<Vec<_>>()
    };
    Refusal::Other(format!(
        "the pool has two histories, which have diverged: {} were written to without {}, and the other way round. \
         Nothing has been changed. Choose one with `--prefer DISK`, naming one of its disks; \
         the other is left alone, and `qcfs extract --prefer DISK` copies files out of it",
        list(side(false)),
        list(side(true))
    ))
}

fn no_root(search: &Search) -> Refusal {
    let places = list(search.homes.iter().map(|home| &home.address));
    Refusal::Unavailable(match search.first_error() {
        Some((address, error)) => {
            format!("{address}: {error}; put that right, or give other disks of the pool")
        }
        None if search.homes.iter().all(|home| home.roots.is_empty()) => format!(
            "no root of the pool is at {places}; give more of its disks, or move these elsewhere if making the pool was cut short"
        ),
        None => format!(
            "no root of the pool can be read at {places}, as they are damaged; give more of its disks"
        ),
    })
}

fn damaged_tail(search: &Search, traces: impl Iterator<Item = usize>) -> Refusal {
    let traces = list(BTreeSet::from_iter(
        traces.map(|at| &search.homes[at].address),
    ));
    let mut homes = search.homes.iter();
    let error = homes.find_map(|home| Some((&home.address, home.read_error.as_ref()?)));
    let cause = error.map_or(String::new(), |(address, error)| {
        format!(" ({address}: {error})")
    });
    Refusal::Unavailable(format!(
        "the newest changes to the pool are damaged on all the disks that are here{cause}, \
         and what is left of them is on {traces}; give more disks, or go on without those changes with --accept-loss"
    ))
}

impl Pool {
    /// The id of the pool on these disks. Takes no lock and writes nothing.
    pub fn identify(disks: &[Address], options: &Options) -> Result<String> {
        Search::begin(disks, options).map(|search| format!("{:032x}", search.pool))
    }

    /// The status of a pool that is not open, also when too few disks are there to open it.
    pub fn inspect(disks: &[Address], options: Options) -> Result<Status> {
        let key = match options.key {
            Key::Given(key) => Key::Given(key),
            _ => Key::Unneeded,
        };
        let options = Options {
            read_only: true,
            listener: None,
            key,
            ..options
        };
        let mut search = Search::begin(disks, &options)?;
        search.read(&options);
        search.check_resources()?;
        let merged = search.merged_log();
        let best = candidates(&search, &merged, &options)?
            .next()
            .ok_or_else(|| no_root(&search))?;
        let pool = assemble(
            &search,
            &merged,
            &best.state,
            best.history,
            &options,
            MountId::default(),
        )?;
        if pool.membership.view().has_quorum() && pool.repairer.scan_survivors().is_ok() {
            pool.catalog.judge_metadata();
        }

        let status = pool.status();
        Ok(Status {
            read_only: status.read_only.clone().filter(|_| status.metadata_lost),
            ..status
        })
    }

    /// Finds the rest of the disks from those given.
    pub fn open(disks: &[Address], options: Options) -> Result<Arc<Self>> {
        let mut search = Search::begin(disks, &options)?;
        search.read(&options);
        check_key(&search, &options)?;
        let mount = MountId(Random::new(options.seed.map(|seed| !seed)).draw());
        let locked = if options.read_only {
            Ok(())
        } else {
            lock(&mut search, &options, mount)
        };
        let opened = locked
            .and_then(|()| search.check_resources())
            .and_then(|()| Self::first_that_decodes(&search, &options, mount));
        let pool = opened.and_then(Self::get_ready);
        pool.inspect_err(|_| search.release(&options))
    }

    fn first_that_decodes(search: &Search, options: &Options, mount: MountId) -> Result<Arc<Self>> {
        let merged = search.merged_log();
        let (mut refusal, mut partial) = (None, None);
        for Candidate { state, history } in candidates(search, &merged, options)? {
            if merged.has_gap_after(&state) && !options.accept_loss {
                return Err(
                    refusal.unwrap_or_else(|| damaged_tail(search, merged.ahead_of(&state)))
                );
            }
            let pool = assemble(search, &merged, &state, history, options, mount)?;
            let roster = pool.membership.view();
            // Where stripes take only some of the disks, much may be left though there is no quorum.
            let needs_scan = match roster.has_quorum() {
                true => roster.members.iter().any(Member::is_behind),
                false => options.read_only && roster.spread.is_some(),
            };
            drop(roster);
            let has_metadata = needs_scan && pool.repairer.scan_survivors() == Ok(true);
            if pool.membership.view().can_lose() >= 0 {
                return Ok(pool);
            }
            refusal = refusal.or_else(|| Some(pool.unavailable()));
            partial = partial.or(has_metadata.then_some(pool));
        }
        // What is left of the newest state can still be read.
        partial
            .filter(|_| options.accept_loss || options.read_only)
            .ok_or_else(|| refusal.unwrap_or_else(|| no_root(search)))
    }

    fn unavailable(&self) -> Refusal {
        let status = self.status();
        let away = status
            .disks
            .iter()
            .filter(|disk| disk.state != DiskState::Online);
        let away: String = away
            .map(|disk| {
                format!(
                    "\n  {}: {}",
                    disk.path,
                    disk.reason.as_deref().unwrap_or_default()
                )
            })
            .collect();
        let (members, parity) = self.membership.view().quorum();
        Refusal::Unavailable(match self.membership.view().has_quorum() {
            true => format!(
                "a newer state of the pool was acknowledged than these disks can decode; bring back the others, \
                 or go on with what can be read with --accept-loss{away}"
            ),
            false => format!(
                "the pool needs {} of its {} disks; bring back {} more of these:{away}",
                members.saturating_sub(parity),
                members,
                status.disks_needed
            ),
        })
    }

    fn get_ready(self: Arc<Self>) -> Result<Arc<Self>> {
        let roster = self.membership.view();
        if !roster.sees_every_writer(&roster.contested) {
            let is_shared = roster
                .members
                .iter()
                .any(|member| member.record.address.path().is_none());
            if is_shared && !self.context.options.read_only && !self.context.options.minority {
                let (members, parity) = roster.quorum();
                return Err(Refusal::Other(format!(
                    "keeping another machine from writing takes {} of the {} disks, and {} are here; bring back more, \
                     mount with `-o ro`, or give --minority if no other machine can be using the pool",
                    parity + 1,
                    members,
                    (roster.links().iter())
                        .filter(|link| !roster.contested.contains(&link.label.seat))
                        .count()
                )));
            }
            self.membership.note_unproven();
        }
        drop(roster);
        if !self.context.options.read_only {
            let known = self.addresses();
            let mut spares = self
                .context
                .options
                .spares
                .iter()
                .filter(|spare| !known.contains(spare));
            spares.try_for_each(|spare| self.add_spare(spare))?;
        }

        self.catalog.judge_metadata();
        // The first scan may have had to leave things undone.
        self.context.signals.want_recount();
        self.monitor.report();
        Ok(self)
    }
}

/// Takes the locks of the homes that will be used, and reads them again.
fn lock(search: &mut Search, options: &Options, mount: MountId) -> Result<()> {
    let merged = search.merged_log();
    let best = candidates(search, &merged, options)?.next();
    let used: Vec<usize> = match &best {
        Some(best) => seating(search, &merged, &best.state, &best.history)
            .into_iter()
            .map(|(_, at)| at)
            .collect(),
        // A writer may have been replacing the roots while they were read.
        None => (0..search.homes.len()).collect(),
    };
    let mut wanted: Vec<_> = used
        .into_iter()
        .map(|at| (search.homes[at].address.clone(), search.homes[at].label))
        .collect();
    wanted.sort();
    let homes = search.homes.iter();
    let ended_writers = homes
        .filter_map(|home| Some((home.label, ended_writer(best.as_ref()?.state.root, home)?)))
        .collect();
    drop(merged);
    search.ended_writers = ended_writers;
    search.open(
        wanted,
        options,
        Access::Write {
            session: mount.0,
            takeover: options.takeover,
        },
    );
    let busy = search
        .failures
        .iter()
        .find_map(|(address, _, error)| match error {
            DiskError::Busy(holder) => Some((address, holder)),
            _ => None,
        });
    let Some((address, holder)) = busy else {
        return Ok(());
    };
    let advice = match address.path() {
        Some(_) => "unmount it there first",
        None => "unmount it there, mount it here with `-o ro`, or take it with --takeover",
    };
    Err(Refusal::Busy(format!(
        "the pool is in use by {holder}; {advice}"
    )))
}

/// Comes before anything is written.
fn check_key(search: &Search, options: &Options) -> Result<()> {
    let merged = search.merged_log();
    let Some(newest) = merged.states().next() else {
        return Ok(());
    };
    match (&newest.root.vault, &options.key) {
        (Some(vault), Key::Needed | Key::Expected) => {
            Err(Refusal::Locked(vault.keyring().clone().into()))
        }
        (Some(_), Key::Given(key)) if key.public().pool() != search.pool => Err(Refusal::Other(
            "that is the key of another pool; check the disks".into(),
        )),
        (None, Key::Expected | Key::Given(_)) => Err(Refusal::Other(
            "a key was given, but the pool is not encrypted; check the disks, or leave the key out"
                .into(),
        )),
        _ => Ok(()),
    }
}
