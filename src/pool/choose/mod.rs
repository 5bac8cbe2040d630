//! Which state to go on from: a pure function of the roots and journals of the disks that are there.
//!
//! `parse` turns each disk's bytes into a summary, `merge` puts those together into the states that
//! the pool passed through, and `proof` works out which changes were never acknowledged. This file
//! has the rule itself. "Opening" in `docs/design.md` goes through it with examples.
//!
//! A disk is named by its position among those that were merged. No result depends on their order.

mod merge;
mod parse;
mod proof;
mod trust;

pub use merge::{MergedLog, State};
pub use parse::DiskLog;

use crate::pool::format::history::{Change, History, MountId, Stamp, Verdict};

/// What the user has asked for.
#[derive(Clone, Copy, Default)]
pub struct Policy {
    pub read_only: bool,
    pub accept_loss: bool,
    /// Of two histories, take that of this disk.
    pub prefer: Option<usize>,
}

/// A state that the pool may go on from, with the history that it would then have.
pub struct Candidate<'a> {
    pub state: State<'a>,
    pub history: History,
}

/// Best first. The later ones are seldom needed, and are worked out only then.
pub type Candidates<'a> = Box<dyn Iterator<Item = Candidate<'a>> + 'a>;

/// Every state lacks a change that may have been acknowledged.
#[derive(Debug)]
pub struct SplitBrain {
    /// The disks that are not on the side of the newest state.
    pub other_side: Vec<usize>,
}

/// Why a disk that has come back must not be overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    /// It has a change that the mount lacks, and that may have been acknowledged.
    Diverged,
    /// None of its roots can be read, so there is no telling.
    UnreadableRoot,
}

impl MergedLog<'_> {
    /// The states that lose no acknowledged change, or whose loss the user has accepted.
    ///
    /// The caller takes the first that has enough shards, and stops at one with a gap after it.
    pub fn candidates(&self, policy: Policy) -> Result<Candidates<'_>, SplitBrain> {
        let all = || {
            self.states().map(|state| Candidate {
                history: self.history_after(&state),
                state,
            })
        };
        if let Some(disk) = policy.prefer {
            // The disk itself may be behind the others on its side.
            let side = self
                .tip(disk)
                .and_then(|tip| all().find(|it| it.is_on_side_of(&tip)));
            return Ok(Box::new(
                side.map(|it| self.overrule(it, Verdict::SetAside))
                    .into_iter(),
            ));
        }
        let is_agreed = |it: &Candidate| {
            let conflicts = self.conflicts(&it.history);
            conflicts.iter().all(|(_, change)| it.is_set_aside(change))
        };
        let mut agreed = all().filter(is_agreed).peekable();
        if agreed.peek().is_none()
            && let Some(newest) = all().next()
        {
            let is_apart =
                |&disk: &usize| self.tip(disk).is_some_and(|it| !newest.is_on_side_of(&it));
            let other_side = (0..self.disks().len()).filter(is_apart).collect();
            return Err(SplitBrain { other_side });
        }
        let lossy = all()
            .take_while(move |_| policy.accept_loss)
            .filter(move |it| !is_agreed(it));
        let lossy = lossy.map(|it| self.overrule(it, Verdict::Abandoned));
        Ok(Box::new(
            keep_inherited_changes(agreed, policy).chain(lossy),
        ))
    }

    /// The disks that have a change which a history lacks, and which may have been acknowledged.
    pub fn conflicts(&self, history: &History) -> Vec<(usize, &Change)> {
        (0..self.disks().len())
            .filter_map(|disk| Some((disk, conflict(&self.tip(disk)?, history)?)))
            .collect()
    }

    /// Rules on each change in conflict that no user has set aside before.
    fn overrule<'a>(&self, mut candidate: Candidate<'a>, verdict: Verdict) -> Candidate<'a> {
        for (_, change) in self.conflicts(&candidate.history) {
            if !candidate.is_set_aside(change) {
                candidate.history.set_verdict(change.stamp, verdict);
            }
        }
        candidate
    }

    /// The newest root of a disk on which none can be read, unless a history supersedes it.
    pub fn unreadable_root(&self, disk: usize, history: &History) -> Option<Stamp> {
        let newest = self.disks()[disk].newest_root()?.stamp;
        (self.tip(disk).is_none() && !history.supersedes_root(newest)).then_some(newest)
    }

    /// Whether a running mount must leave a disk alone. What it wrote there itself is no obstacle.
    pub fn objection(&self, disk: usize, history: &History, mount: MountId) -> Option<Objection> {
        let (stamp, objection) = match self.tip(disk) {
            Some(tip) => (conflict(&tip, history)?.stamp, Objection::Diverged),
            None => (
                self.unreadable_root(disk, history)?,
                Objection::UnreadableRoot,
            ),
        };
        (stamp.mount != mount).then_some(objection)
    }

    /// Whether a later mount has noted where this one stopped on a disk. Writing more would make that false.
    pub fn is_overtaken(&self, disk: usize, mount: MountId) -> bool {
        self.tip(disk)
            .is_some_and(|tip| tip.root.history.past_mount(mount).is_some())
    }

    /// Whether something came after a state that may have been acknowledged, and cannot be read.
    pub fn has_gap_after(&self, state: &State) -> bool {
        self.has_lost_root_after(state)
            || self.has_rotten_root_after(state)
            || self.has_lost_record_after(state)
    }

    /// The disks with a trace of a root or record that came after a state.
    pub fn ahead_of(&self, state: &State) -> impl Iterator<Item = usize> {
        let last = state.stamp();
        (0..self.disks().len()).filter(move |&at| {
            let disk = &self.disks()[at];
            disk.newest_root() > Some(state.root.name)
                || (disk.records.iter()).any(|it| it.stamp.mount == last.mount && it.stamp > last)
        })
    }

    /// A root is deleted only once the next is acknowledged.
    fn has_lost_root_after(&self, state: &State) -> bool {
        self.disks().iter().enumerate().any(|(index, disk)| {
            let mut members = state.root.members.iter();
            self.tip(index).is_none()
                && disk.roots.iter().any(|it| it.name > state.root.name)
                && members.any(|member| member.id == disk.member && member.complete)
        })
    }

    /// The root before it may not have been deleted yet. But one undamaged disk without it
    /// is all that a crash would leave, and the pool must open then.
    fn has_rotten_root_after(&self, state: &State) -> bool {
        self.disks().iter().enumerate().all(|(index, disk)| {
            let readable = self
                .tip(index)
                .map(|tip| tip.root.name)
                .max(Some(state.root.name));
            disk.roots
                .iter()
                .any(|it| it.is_damaged && Some(it.name) > readable)
        })
    }

    fn has_lost_record_after(&self, state: &State) -> bool {
        let (last, next) = (state.stamp(), state.stamp().next());
        let is_later = |stamp: Stamp| stamp.mount == last.mount && stamp > last;
        // What can be read is judged by its changes.
        if self.states().any(|it| is_later(it.stamp())) {
            return false;
        }
        let stops_before = |index: usize| {
            let disk = &self.disks()[index];
            state.root.write_set.contains(&disk.member)
                && self.is_up_to_date(index, state)
                && !disk.may_be_behind
                && !(disk.is_rotten)(next)
        };
        // A record is written only once the one before is acknowledged.
        let records = self.disks().iter().flat_map(|disk| &disk.records);
        match records.map(|it| it.stamp).filter(|&it| is_later(it)).max() {
            Some(newest) => newest > next || !(0..self.disks().len()).any(stops_before),
            None => false,
        }
    }
}

impl Candidate<'_> {
    fn is_set_aside(&self, change: &Change) -> bool {
        self.history.verdict(change.stamp) == Some(Verdict::SetAside)
    }

    /// Whether `--prefer` may choose this, given the newest state of the disk that it names.
    fn is_on_side_of(&self, tip: &State) -> bool {
        tip.change().is_none_or(|change| {
            self.history.supersedes(change) && !self.history.has_skipped(change.stamp.mount)
        })
    }
}

/// The last change of a state, if a history lacks it and it may have been acknowledged.
fn conflict<'a>(state: &State<'a>, history: &History) -> Option<&'a Change> {
    let change = state.change()?;
    (!history.supersedes(change) && !state.adds_nothing_to(history)).then_some(change)
}

/// A mount that inherited a change may have gone on to confirm it, on a disk that is absent. That disk
/// would return as a second history if the pool went back past the change, even with proof against it.
fn keep_inherited_changes<'a>(
    newest_first: impl Iterator<Item = Candidate<'a>>,
    policy: Policy,
) -> impl Iterator<Item = Candidate<'a>> {
    let mut inherited: Vec<Stamp> = Vec::new();
    newest_first.filter_map(move |Candidate { state, mut history }| {
        for &change in &inherited {
            if !history.contains(change) && history.verdict(change).is_none() {
                if !policy.accept_loss {
                    return None;
                }
                history.set_verdict(change, Verdict::Abandoned);
            }
        }
        // A mount that writes nothing starts no history.
        let must_be_kept = |it: &Stamp| it.mount != state.stamp().mount && !policy.read_only;
        inherited.extend(state.change().map(|it| it.stamp).filter(must_be_kept));
        Some(Candidate { state, history })
    })
}

#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;
