//! What the disks prove about changes that were never acknowledged. A new mount keeps that in its
//! history, because it is about to overwrite the roots and records that show it.

use super::merge::{MergedLog, State};
use crate::pool::format::history::{Change, History, MountId, PastMount, Stamp};
use crate::pool::format::label::MemberId;

impl State<'_> {
    /// Whether a history contains every change of this state that can have been acknowledged.
    pub(super) fn adds_nothing_to(&self, history: &History) -> bool {
        self.change().is_none_or(|change| {
            // A change that came with the first root of a mount is a trial, on top of the mount's base.
            let is_first_trial = change.stamp == self.root.name.stamp
                && change.after == 0
                && change.write_set.is_empty();
            let base = self.root.history.base().filter(|_| is_first_trial);
            history.contains(change.stamp) || base.is_some_and(|base| history.contains(base))
        })
    }
}

impl MergedLog<'_> {
    /// The history of a mount that goes on from a state.
    pub(super) fn history_after(&self, state: &State) -> History {
        let mut history = state.root.history.clone();
        history.push_ancestor(self.past_mount(state), state.change());
        // A mount that is skipped may have left an unfinished change on a disk that is absent.
        for other in self.states().rev() {
            if history.past_mount(other.stamp().mount).is_none() && other.adds_nothing_to(&history)
            {
                // So may the mounts before it, whose roots it has deleted.
                history.merge_skipped(&other.root.history, state.change());
                history.push_skipped(self.past_mount(&other), state.change());
            }
        }
        history
    }

    /// What the disks know of a state's mount, from that state on.
    fn past_mount(&self, state: &State) -> PastMount {
        let (last, quiet_until) = (state.stamp(), self.quiet_until(state));
        // A last root with a change of its own may have failed, and been followed by another.
        let is_settled = |it: &Change| it.confirmed && it.stamp != last;
        let is_final = state.root.closed && state.change().is_none_or(is_settled);
        let witnesses = if is_final {
            Vec::new()
        } else {
            self.witnesses(last.mount)
        };
        PastMount {
            last,
            quiet_until,
            witnesses,
        }
    }

    /// The end of the run after a state in which no change by a user was acknowledged.
    fn quiet_until(&self, state: &State) -> u64 {
        let stamp_of_change = |it: &State| it.change().map(|change| change.stamp);
        let mut last = state.stamp();
        for later in self.states().rev() {
            if later.stamp().mount != last.mount {
                continue;
            } else if stamp_of_change(&later) == stamp_of_change(state) {
                last = last.max(later.stamp());
            } else if let Some(change) = later.change()
                && change.stamp.mount == last.mount
                && change.after <= last.sequence
            {
                last.sequence = last.sequence.max(change.stamp.sequence.saturating_sub(1));
            }
        }
        last.sequence
    }

    /// Where a mount stopped on each disk for which that is certain, in the order of the members.
    fn witnesses(&self, mount: MountId) -> Vec<(MemberId, u64)> {
        let disks = self.disks();
        let witness = |disk: usize| {
            let (member, sequence) = (disks[disk].member, self.last_written(disk, mount)?);
            // Of two copies of one disk the older proves nothing, even if the newer cannot.
            let is_newer = |other: usize| match self.last_written(other, mount) {
                Some(theirs) => theirs > sequence,
                None => disks[other].newest_root() >= disks[disk].newest_root(),
            };
            let mut copies =
                (0..disks.len()).filter(|&it| it != disk && disks[it].member == member);
            (!copies.any(is_newer)).then_some((member, sequence))
        };
        let mut witnesses: Vec<_> = (0..disks.len()).filter_map(witness).collect();
        witnesses.sort();
        witnesses.dedup();
        witnesses
    }

    /// The sequence number at which a mount stopped on a disk, if that is certain.
    ///
    /// A later mount deletes this one's roots and overwrites its records, so that the disk seems to
    /// have stopped earlier than it did. Then only what the later mount noted counts. Damage to a root
    /// or a record has the same effect.
    fn last_written(&self, disk: usize, mount: MountId) -> Option<u64> {
        let (root, disk) = (self.tip(disk)?.root, &self.disks()[disk]);
        if root.name.stamp.mount != mount {
            let witnesses = &root.history.past_mount(mount)?.witnesses;
            return witnesses
                .iter()
                .find(|it| it.0 == disk.member)
                .map(|it| it.1);
        }
        let has_damaged_root = disk
            .roots
            .iter()
            .any(|it| it.name > root.name && it.is_damaged);
        if disk.may_be_behind || has_damaged_root {
            return None;
        }
        let sequence = disk.last_of(mount)?.max(root.name.stamp.sequence);
        let next = Stamp { mount, sequence }.next();
        (!(disk.is_rotten)(next)).then_some(sequence)
    }
}
