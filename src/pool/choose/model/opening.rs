//! Opens the pool of a model with the real rule, and judges the result by the truth.

use super::disk::{Disk, Set, each, merge, only};
use super::world::{Promise, World};
use super::writer::Start;
use crate::pool::choose::{Candidate, MergedLog, Policy};
use crate::pool::format::history::MountId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// The mount lacks a change that was acknowledged on one of its disks. This is also how it shows
    /// when a real split is not reported.
    Loses,
    /// The mount would take back an absent disk that has an acknowledged change which it lacks.
    Overwrites,
    /// The mount sees two histories, or would when an absent disk came back, and there is only one.
    FalseSplit,
    /// The mount may refuse, though no more than n − k disks have come to harm.
    Refuses,
    /// `--prefer` gives no state with the acknowledged changes of the disk that it names.
    WrongSide,
    DependsOnOrder,
}

#[derive(PartialEq)]
enum Refusal {
    SplitBrain { other_side: Set },
    Gap,
    TooFewShards,
}

/// The model knows only which shards a disk is sure to have. So a mount may start from any candidate,
/// down to the first of which k disks are sure to have them. If there is none, it may also refuse.
#[derive(PartialEq)]
struct Outcome {
    starts: Vec<Start>,
    refusal: Option<Refusal>,
}

pub struct Opening<'a> {
    world: &'a World,
    present: Set,
    /// The disks that are present, as the mount reads them.
    pub shown: Vec<Disk>,
}

impl<'a> Opening<'a> {
    /// None if these disks are too few, or lack the one that the world's old copy goes with.
    pub fn new(world: &'a World, present: Set) -> Option<Self> {
        let mut shown: Vec<Disk> = each(present).map(|disk| world.disks[disk]).collect();
        if let Some(copy) = world.extra {
            let original = shown.iter().position(|it| it.member == copy.member)?;
            match copy.may_be_behind {
                true => shown[original] = copy,
                false => shown.push(copy),
            }
        }
        (present.count_ones() as usize >= world.bound.k).then_some(Self {
            world,
            present,
            shown,
        })
    }

    /// Returns every state that the mount may start from. `alone` is each disk of the world by itself.
    pub fn check(&self, alone: &[MergedLog]) -> Result<Vec<Start>, Violation> {
        let promise = self.world.promise(self.present);
        let outcome = self.open(&self.shown, Policy::default());
        for start in &outcome.starts {
            self.check_start(start, promise, alone)?;
        }
        match outcome.refusal {
            Some(Refusal::SplitBrain { .. }) if promise >= Promise::OneHistory => {
                return Err(Violation::FalseSplit);
            }
            Some(Refusal::SplitBrain { .. }) => self.check_sides()?,
            Some(_) if promise == Promise::Availability => return Err(Violation::Refuses),
            _ => {}
        }
        // A read-only mount differs only in how far it goes back.
        if outcome.refusal.is_some() || outcome.starts.len() > 1 {
            let read_only = Policy {
                read_only: true,
                ..Policy::default()
            };
            for start in &self.open(&self.shown, read_only).starts {
                self.check_start(start, Promise::Safety, &[])?;
            }
        }
        // This costs many openings, so it is left out after the last mount that writes.
        if self.world.bound.mounts > 0 {
            let mut orders = permutations(&self.shown).into_iter();
            if orders.any(|order| self.open(&order, Policy::default()) != outcome) {
                return Err(Violation::DependsOnOrder);
            }
        }
        Ok(outcome.starts)
    }

    /// What `Pool::open` does with the candidates.
    fn open(&self, shown: &[Disk], policy: Policy) -> Outcome {
        let (merged, k) = (merge(&self.world.entries, shown), self.world.bound.k as u32);
        let members = |at: &mut dyn Iterator<Item = usize>| {
            at.fold(0, |set, at| set | only(shown[at].member))
        };
        let mut starts = Vec::new();
        let candidates = match merged.candidates(policy) {
            Ok(candidates) => candidates,
            Err(split) => {
                let other_side = members(&mut split.other_side.into_iter());
                return Outcome {
                    starts,
                    refusal: Some(Refusal::SplitBrain { other_side }),
                };
            }
        };
        for Candidate { state, history } in candidates {
            if merged.has_gap_after(&state) {
                return Outcome {
                    starts,
                    refusal: Some(Refusal::Gap),
                };
            }
            let is_unusable = |&at: &usize| {
                shown[at].may_be_behind || merged.unreadable_root(at, &history).is_some()
            };
            let write_set = self.present & !members(&mut (0..shown.len()).filter(is_unusable));
            let entry = state.checksum as usize;
            if write_set.count_ones() >= k {
                starts.push(Start {
                    entry,
                    change: state.change().cloned(),
                    history,
                    write_set,
                });
            }
            let holders =
                each(write_set).filter(|&it| self.world.disks[it].shards & only(entry) != 0);
            if holders.count() as u32 >= k {
                return Outcome {
                    starts,
                    refusal: None,
                };
            }
        }
        Outcome {
            starts,
            refusal: Some(Refusal::TooFewShards),
        }
    }

    /// Whether a state lacks a change that was acknowledged on a disk.
    ///
    /// A restored copy cannot be told from a disk that a crash kept from getting the next change. With
    /// more than n − k disks harmed, that one change may therefore go unnoticed. So may what has rotted
    /// on the only disk that had it, unless no other is there to suggest a crash.
    fn lacks(&self, entry: usize, disk: &Disk) -> bool {
        let excused = match self.world.promise(self.present) {
            Promise::Safety if disk.rotten != 0 && self.shown.len() > 1 => Set::MAX,
            Promise::Safety => self.world.forgotten,
            _ => 0,
        };
        disk.acknowledged & !self.world.entries[entry].changes & !excused != 0
    }

    fn check_start(
        &self,
        start: &Start,
        promise: Promise,
        alone: &[MergedLog],
    ) -> Result<(), Violation> {
        if self.shown.iter().any(|disk| self.lacks(start.entry, disk)) {
            return Err(Violation::Loses);
        }
        for (disk, alone) in self.world.disks.iter().zip(alone) {
            if start.write_set & only(disk.member) != 0 {
                continue;
            }
            // What has rotted away on a disk cannot be saved by leaving it alone.
            let is_sound = disk.rotten == 0;
            match alone.objection(0, &start.history, MountId(u64::MAX)) {
                None if is_sound && self.lacks(start.entry, disk) => {
                    return Err(Violation::Overwrites);
                }
                Some(_) if is_sound && promise >= Promise::OneHistory => {
                    return Err(Violation::FalseSplit);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn check_sides(&self) -> Result<(), Violation> {
        let merged = merge(&self.world.entries, &self.shown);
        for (at, disk) in self
            .shown
            .iter()
            .enumerate()
            .filter(|(_, it)| it.rotten == 0)
        {
            let side = merged.candidates(Policy {
                prefer: Some(at),
                ..Policy::default()
            });
            let chosen = side
                .ok()
                .and_then(|mut it| Some(it.next()?.state.checksum as usize));
            if chosen.is_none_or(|entry| self.lacks(entry, disk)) {
                return Err(Violation::WrongSide);
            }
        }
        Ok(())
    }
}

fn permutations(disks: &[Disk]) -> Vec<Vec<Disk>> {
    let Some((&first, rest)) = disks.split_first() else {
        return vec![Vec::new()];
    };
    let insert = |order: &[Disk], at| [&order[..at], &[first], &order[at..]].concat();
    let shorter = permutations(rest);
    let all = shorter
        .iter()
        .flat_map(|order| (0..=order.len()).map(|at| insert(order, at)));
    all.collect()
}
