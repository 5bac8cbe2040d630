//! Which changes a state of the pool contains. This decides whether a disk is merely stale, or
//! holds acknowledged writes that must not be overwritten.

use serde::{Deserialize, Serialize};

use super::label::MemberId;

/// A disk that has been away for more writable mounts than this counts as diverged.
const MOST_MOUNTS: usize = 512;
const MOST_MOUNTS_WITH_WITNESSES: usize = 32;
const MOST_MOUNTS_MERGED: usize = 8;
const MOST_VERDICTS: usize = 64;

/// Drawn at random by each mount. The disks know it as the session that holds their locks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct MountId(pub u64);

/// Names a root or a journal record. Each attempt to write one takes the next sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub mount: MountId,
    pub sequence: u64,
}

impl Stamp {
    pub fn next(self) -> Self {
        Self {
            sequence: self.sequence.saturating_add(1),
            ..self
        }
    }
}

/// The last root or record that carried a change by a user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub stamp: Stamp,
    /// The last sequence number that was acknowledged before it.
    pub after: u64,
    /// It is acknowledged once all of these have it. With none it is a trial, and never is.
    pub write_set: Vec<MemberId>,
    /// It is known to have been acknowledged.
    pub confirmed: bool,
}

impl Change {
    pub fn as_confirmed(&self) -> Self {
        Self {
            confirmed: true,
            ..self.clone()
        }
    }
}

/// An earlier mount, as a later one found it. It is an ancestor if the pool went on from one of its
/// states, and otherwise it was skipped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PastMount {
    /// The state from which the pool went on. Its sequence number is 0 if the mount was skipped.
    pub last: Stamp,
    /// From there up to this sequence number, the mount acknowledged no change by a user. Another
    /// mount may still have found one of its attempts, and confirmed that.
    pub quiet_until: u64,
    /// Undamaged disks, each with the last sequence number of this mount that it had.
    pub witnesses: Vec<(MemberId, u64)>,
}

/// What a user decided about a change that this history lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// Its loss was accepted, and its disks may be overwritten.
    Abandoned,
    /// The other history was preferred, and its disks are left alone.
    SetAside,
}

/// What a mount knows of those before it. It is fixed when the mount opens, and stored in each root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// Oldest first.
    mounts: Vec<PastMount>,
    verdicts: Vec<(Stamp, Verdict)>,
}

impl History {
    /// The mount of the last change is never forgotten, since every disk names it.
    pub fn push_ancestor(&mut self, past: PastMount, last_change: Option<&Change>) {
        self.mounts.push(past);
        let is_needed =
            |it: &PastMount| last_change.is_some_and(|change| change.stamp.mount == it.last.mount);
        if self.mounts.len() > MOST_MOUNTS {
            self.mounts.remove(usize::from(is_needed(&self.mounts[0])));
        }
        for old in self
            .mounts
            .iter_mut()
            .rev()
            .skip(MOST_MOUNTS_WITH_WITNESSES)
        {
            old.witnesses.clear();
        }
    }

    /// Keeps what is known of a mount that this history does not go on from.
    pub fn push_skipped(&mut self, mut past: PastMount, last_change: Option<&Change>) {
        past.last.sequence = 0;
        self.push_ancestor(past, last_change);
    }

    /// Takes in what a skipped mount knew of those just before it. Its changes must all be in this history.
    pub fn merge_skipped(&mut self, other: &History, last_change: Option<&Change>) {
        for past in &other.mounts[other.mounts.len().saturating_sub(MOST_MOUNTS_MERGED)..] {
            match self
                .mounts
                .iter_mut()
                .find(|it| it.last.mount == past.last.mount)
            {
                Some(known) => known.merge(past),
                None => self.push_skipped(past.clone(), last_change),
            }
        }
    }

    pub fn set_verdict(&mut self, change: Stamp, verdict: Verdict) {
        self.verdicts.retain(|(stamp, _)| *stamp != change);
        self.verdicts.push((change, verdict));
        self.verdicts
            .drain(..self.verdicts.len().saturating_sub(MOST_VERDICTS));
    }

    pub fn verdict(&self, change: Stamp) -> Option<Verdict> {
        let found = self.verdicts.iter().find(|(stamp, _)| *stamp == change);
        found.map(|&(_, verdict)| verdict)
    }

    pub fn past_mount(&self, mount: MountId) -> Option<&PastMount> {
        self.mounts.iter().find(|past| past.last.mount == mount)
    }

    pub fn descends_from(&self, mount: MountId) -> bool {
        self.past_mount(mount).is_some_and(PastMount::is_ancestor)
    }

    pub fn has_skipped(&self, mount: MountId) -> bool {
        self.past_mount(mount).is_some_and(|it| !it.is_ancestor())
    }

    /// The state from which the mount with this history went on.
    pub fn base(&self) -> Option<Stamp> {
        let newest = self.mounts.iter().rfind(|it| it.is_ancestor());
        newest.map(|past| past.last)
    }

    /// Whether the root or record with this stamp is on the way to the base.
    pub fn contains(&self, stamp: Stamp) -> bool {
        self.past_mount(stamp.mount)
            .is_some_and(|past| stamp.sequence <= past.last.sequence)
    }

    /// Whether the way to the base goes through a stamp, and later through a mount.
    pub fn leads(&self, from: Stamp, to: MountId) -> bool {
        let mut rest = (self.mounts.iter()).skip_while(|it| it.last.mount != from.mount);
        self.contains(from) && rest.any(|it| it.last.mount == to && it.is_ancestor())
    }

    /// Whether nothing acknowledged is lost by overwriting a disk whose last change is this one.
    pub fn supersedes(&self, change: &Change) -> bool {
        let past = self.past_mount(change.stamp.mount);
        self.verdict(change.stamp) == Some(Verdict::Abandoned)
            || self.contains(change.stamp)
            || past.is_some_and(|past| past.proves_unacknowledged(change))
    }

    /// The same for a disk whose newest root cannot be read, so that only its stamp is known.
    pub fn supersedes_root(&self, stamp: Stamp) -> bool {
        self.past_mount(stamp.mount)
            .is_some_and(|past| stamp.sequence <= past.quiet_until)
    }
}

impl PastMount {
    fn is_ancestor(&self) -> bool {
        self.last.sequence > 0
    }

    fn merge(&mut self, other: &Self) {
        self.quiet_until = self.quiet_until.max(other.quiet_until);
        for &witness in &other.witnesses {
            if self.witnesses.iter().all(|it| it.0 != witness.0) {
                self.witnesses.push(witness);
            }
        }
    }

    /// Whether the change was a trial or was given up, or a member of its write set stopped just before it.
    fn proves_unacknowledged(&self, change: &Change) -> bool {
        let just_before = change.after..change.stamp.sequence;
        !change.confirmed
            && change.after <= self.quiet_until
            && (change.write_set.is_empty()
                || change.stamp.sequence <= self.quiet_until
                || self.witnesses.iter().any(|(member, sequence)| {
                    change.write_set.contains(member) && just_before.contains(sequence)
                }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::format::encode;

    fn history(last: u64, witness: (MemberId, u64)) -> History {
        let last = Stamp {
            mount: MountId(1),
            sequence: last,
        };
        History {
            mounts: vec![PastMount {
                last,
                quiet_until: last.sequence,
                witnesses: vec![witness],
            }],
            verdicts: vec![],
        }
    }

    fn change(confirmed: bool) -> Change {
        let stamp = Stamp {
            mount: MountId(1),
            sequence: 10,
        };
        Change {
            stamp,
            after: 9,
            write_set: vec![1, 2, 3],
            confirmed,
        }
    }

    #[test]
    fn the_id_of_a_mount_is_stored_as_a_bare_number() {
        let stamp = Stamp {
            mount: MountId(u64::MAX - 1),
            sequence: 3,
        };
        assert_eq!(encode(&stamp), encode(&(u64::MAX - 1, 3u64)));
    }

    #[test]
    fn the_last_change_outlasts_any_number_of_mounts_that_change_nothing() {
        let mut history = history(10, (4, 10));
        for mount in 2..3 * MOST_MOUNTS as u64 {
            let last = Stamp {
                mount: MountId(mount),
                sequence: 2,
            };
            history.push_ancestor(
                PastMount {
                    last,
                    quiet_until: last.sequence,
                    witnesses: vec![],
                },
                Some(&change(true)),
            );
        }
        assert!(history.supersedes(&change(true)));
        assert_eq!(history.mounts.len(), MOST_MOUNTS);
    }

    #[test]
    fn a_change_is_dropped_only_on_proof_that_it_was_never_acknowledged() {
        assert!(
            history(10, (4, 10)).supersedes(&change(true)),
            "it is included"
        );
        assert!(history(9, (2, 9)).supersedes(&change(false)));
        assert!(
            !history(9, (2, 9)).supersedes(&change(true)),
            "it was acknowledged"
        );
        assert!(
            !history(9, (4, 9)).supersedes(&change(false)),
            "the witness was not written to"
        );
        assert!(
            !history(9, (2, 5)).supersedes(&change(false)),
            "the witness is an old copy"
        );
        assert!(
            !history(8, (2, 9)).supersedes(&change(false)),
            "its predecessor is lacking too"
        );
        assert!(!History::default().supersedes(&change(false)));
    }
}
