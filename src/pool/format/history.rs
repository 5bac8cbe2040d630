//! Which changes a state of the pool includes. This decides whether a disk is merely behind, or
//! holds acknowledged writes that must not be overwritten.

use serde::{Deserialize, Serialize};

use super::label::MemberId;

/// A disk that has been away for more writable mounts than this counts as diverged.
const MOST_SESSIONS: usize = 512;
const MOST_SESSIONS_WITH_WITNESSES: usize = 32;
const MOST_VERDICTS: usize = 64;

/// Names a root or a journal record. Each attempt to write one takes the next sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// Drawn at random by each mount.
    pub session: u64,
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

/// An earlier mount, as the next one found it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ended {
    /// The state from which the next mount went on. Its sequence number is 0 if the session was passed over.
    pub last: Stamp,
    /// From there up to this sequence number, the session acknowledged no change by a user. Another
    /// mount may still have found one of its attempts, and confirmed that.
    pub quiet_until: u64,
    /// Undamaged disks, each with the last sequence number of this session that it had.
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

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// Oldest first.
    pub sessions: Vec<Ended>,
    pub verdicts: Vec<(Stamp, Verdict)>,
}

impl History {
    /// The session of the last change is never forgotten, since every disk names it.
    pub fn end_session(&mut self, ended: Ended, last_change: Option<&Change>) {
        self.sessions.push(ended);
        let is_needed =
            |it: &Ended| last_change.is_some_and(|change| change.stamp.session == it.last.session);
        if self.sessions.len() > MOST_SESSIONS {
            self.sessions
                .remove(usize::from(is_needed(&self.sessions[0])));
        }
        for old in self
            .sessions
            .iter_mut()
            .rev()
            .skip(MOST_SESSIONS_WITH_WITNESSES)
        {
            old.witnesses.clear();
        }
    }

    /// Keeps what is known of a session that this history does not go on from.
    pub fn pass_over(&mut self, mut ended: Ended, last_change: Option<&Change>) {
        ended.last.sequence = 0;
        self.end_session(ended, last_change);
    }

    pub fn pass(&mut self, change: Stamp, verdict: Verdict) {
        self.verdicts.retain(|(stamp, _)| *stamp != change);
        self.verdicts.push((change, verdict));
        self.verdicts
            .drain(..self.verdicts.len().saturating_sub(MOST_VERDICTS));
    }

    pub fn ended(&self, session: u64) -> Option<&Ended> {
        self.sessions
            .iter()
            .find(|ended| ended.last.session == session)
    }

    pub fn follows(&self, session: u64) -> bool {
        self.ended(session).is_some_and(Ended::is_followed)
    }

    pub fn has_passed_over(&self, session: u64) -> bool {
        self.ended(session).is_some_and(|it| !it.is_followed())
    }

    /// The state from which the mount with this history went on.
    pub fn origin(&self) -> Option<Stamp> {
        let newest = self.sessions.iter().rfind(|it| it.is_followed());
        newest.map(|ended| ended.last)
    }

    /// Whether the state has the change with this stamp, or a later one of its session.
    pub fn holds(&self, stamp: Stamp) -> bool {
        self.ended(stamp.session)
            .is_some_and(|ended| stamp.sequence <= ended.last.sequence)
    }

    pub fn includes(&self, stamp: Stamp) -> bool {
        self.sessions
            .iter()
            .any(|ended| ended.last.session == stamp.session && stamp.sequence <= ended.quiet_until)
    }

    pub fn sets_aside(&self, change: &Change) -> bool {
        self.verdicts.contains(&(change.stamp, Verdict::SetAside))
    }

    /// Whether nothing acknowledged is lost by overwriting a disk whose last change is this one.
    pub fn absorbs(&self, change: &Change) -> bool {
        let abandoned = self.verdicts.contains(&(change.stamp, Verdict::Abandoned));
        let ended = self.ended(change.stamp.session);
        abandoned || self.holds(change.stamp) || ended.is_some_and(|ended| ended.disproves(change))
    }
}

impl Ended {
    fn is_followed(&self) -> bool {
        self.last.sequence > 0
    }

    /// Whether the change was a trial or was given up, or a member of its write set stopped just before it.
    fn disproves(&self, change: &Change) -> bool {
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

    fn history(last: u64, witness: (MemberId, u64)) -> History {
        let last = Stamp {
            session: 1,
            sequence: last,
        };
        History {
            sessions: vec![Ended {
                last,
                quiet_until: last.sequence,
                witnesses: vec![witness],
            }],
            verdicts: vec![],
        }
    }

    fn change(confirmed: bool) -> Change {
        let stamp = Stamp {
            session: 1,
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
    fn the_last_change_outlasts_any_number_of_mounts_that_change_nothing() {
        let mut history = history(10, (4, 10));
        for session in 2..3 * MOST_SESSIONS as u64 {
            let last = Stamp {
                session,
                sequence: 2,
            };
            history.end_session(
                Ended {
                    last,
                    quiet_until: last.sequence,
                    witnesses: vec![],
                },
                Some(&change(true)),
            );
        }
        assert!(history.absorbs(&change(true)));
        assert_eq!(history.sessions.len(), MOST_SESSIONS);
    }

    #[test]
    fn a_change_is_dropped_only_on_proof_that_it_was_never_acknowledged() {
        assert!(
            history(10, (4, 10)).absorbs(&change(true)),
            "it is included"
        );
        assert!(history(9, (2, 9)).absorbs(&change(false)));
        assert!(
            !history(9, (2, 9)).absorbs(&change(true)),
            "it was acknowledged"
        );
        assert!(
            !history(9, (4, 9)).absorbs(&change(false)),
            "the witness was not written to"
        );
        assert!(
            !history(9, (2, 5)).absorbs(&change(false)),
            "the witness is an old copy"
        );
        assert!(
            !history(8, (2, 9)).absorbs(&change(false)),
            "its predecessor is lacking too"
        );
        assert!(!History::default().absorbs(&change(false)));
    }
}
