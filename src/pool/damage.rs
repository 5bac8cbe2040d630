//! What is waiting to be mended, what is beyond repair, and whether that stops writes.
//!
//! These lists are reports. They are bounded, and reads are right whatever they say.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::context::Context;
use super::format::root::Damage;
use super::{Error, Result, SegmentId};

/// These keep the root small.
const MOST_SEGMENTS: usize = 16_384;
const MOST_RANGES: usize = 64;

pub struct DamageLog {
    context: Arc<Context>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Segments in which a read met bad blocks.
    to_mend: BTreeSet<SegmentId>,
    lost: Damage,
    /// How many segments have turned out not to be lost after all.
    recoveries: u64,
    /// Rises whenever all that is lost is to be tried again.
    round: u64,
    is_metadata_lost: bool,
    /// What this mount has found wrong with its own accounts.
    inconsistency: Option<String>,
}

impl DamageLog {
    /// What a root lists as lost is tried again, as other disks may be there now.
    pub fn new(context: &Arc<Context>, lost: &Damage) -> Arc<Self> {
        let state = State {
            to_mend: lost.keys().copied().collect(),
            lost: lost.clone(),
            ..State::default()
        };
        Arc::new(Self {
            context: context.clone(),
            state: Mutex::new(state),
        })
    }

    /// Queues the mend of a segment in which a read has met bad blocks. False if it knew of them.
    pub fn note_bad_blocks(&self, segment: SegmentId) -> bool {
        let mut state = self.state.lock();
        let is_new = !state.lost.contains_key(&segment)
            && state.to_mend.len() < MOST_SEGMENTS
            && state.to_mend.insert(segment);
        drop(state);
        if is_new {
            self.context.signals.work.raise();
        }
        is_new
    }

    /// Queues the mend of a segment, though it may be known to be lost.
    pub fn retry(&self, segment: SegmentId) {
        self.state.lock().to_mend.insert(segment);
        self.context.signals.work.raise();
    }

    /// Disks that have come back may hold what was lost.
    pub fn retry_all(&self) {
        let state = &mut *self.state.lock();
        state.to_mend.extend(state.lost.keys());
        state.round += 1;
    }

    pub fn next_to_mend(&self) -> Option<SegmentId> {
        self.state.lock().to_mend.first().copied()
    }

    /// Runs a mend, and takes the segment off the queue. If a disk has come back meanwhile, which the
    /// mend may not have asked, what it has left lost is tried again.
    pub fn try_mend<T>(&self, segment: SegmentId, mend: impl FnOnce() -> T) -> T {
        let round = self.state.lock().round;
        let outcome = mend();
        let mut state = self.state.lock();
        match state.round != round && state.lost.contains_key(&segment) {
            true => state.to_mend.insert(segment),
            false => state.to_mend.remove(&segment),
        };
        outcome
    }

    pub fn lost(&self) -> Damage {
        self.state.lock().lost.clone()
    }

    pub fn is_any_lost(&self) -> bool {
        !self.state.lock().lost.is_empty()
    }

    pub fn is_lost(&self, segment: SegmentId) -> bool {
        self.state.lock().lost.contains_key(&segment)
    }

    /// Rises whenever a segment turns out not to be lost after all.
    pub fn recoveries(&self) -> u64 {
        self.state.lock().recoveries
    }

    /// Adds to what is known to be lost of a segment. `cause` is for the log.
    pub fn add_lost(&self, segment: SegmentId, lost: &[Range<u32>], cause: impl Display) {
        let known = self.state.lock().lost.get(&segment).cloned();
        self.set_lost(segment, &[lost, &known.unwrap_or_default()].concat(), cause);
    }

    /// Says all that is lost of a segment. Returns whether that is a change.
    pub fn set_lost(&self, segment: SegmentId, lost: &[Range<u32>], cause: impl Display) -> bool {
        let lost = Some(coalesce(lost.to_vec())).filter(|lost| !lost.is_empty());
        let mut state = self.state.lock();
        let known = state.lost.remove(&segment);
        if let Some(lost) = lost.clone().filter(|_| state.lost.len() < MOST_SEGMENTS) {
            state.lost.insert(segment, lost);
        }
        let is_recovered = known.is_some() && lost.is_none();
        state.recoveries += u64::from(is_recovered);
        drop(state);
        if known.is_none() && lost.is_some() {
            tracing::error!("part of segment {segment} is damaged beyond repair: {cause}");
        }
        if is_recovered {
            self.note_relief();
        }
        if known != lost {
            self.context.signals.set_root_dirty(true);
        }
        known != lost
    }

    /// Forgets the losses of segments that no longer exist. Returns whether they had any.
    pub fn forget(&self, is_gone: impl Fn(SegmentId) -> bool) -> bool {
        let mut state = self.state.lock();
        let before = state.lost.len();
        state.lost.retain(|&segment, _| !is_gone(segment));
        let had_any = state.lost.len() < before;
        drop(state);
        if had_any {
            self.note_relief();
        }
        had_any
    }

    /// A loss keeps a slot from finishing its move, and only a scan finishes one.
    fn note_relief(&self) {
        self.context.signals.want_recount();
    }

    /// Stops changes by users, since an index with a hole in it cannot be changed safely.
    pub fn set_metadata_lost(&self, is_lost: bool) {
        if !std::mem::replace(&mut self.state.lock().is_metadata_lost, is_lost) && is_lost {
            tracing::error!("metadata is damaged beyond repair; the pool is now read-only");
        }
    }

    pub fn is_metadata_lost(&self) -> bool {
        self.state.lock().is_metadata_lost
    }

    /// Stops all writes of this mount, because its accounts have broken a rule of the format. Returns
    /// the error for the commit that found it.
    pub fn halt(&self, finding: impl Display) -> Error {
        let reason = format!(
            "its accounts do not add up ({finding}), so it writes no more; mount it again, and if this \
             recurs, report it and save your files with `qcfs extract`"
        );
        tracing::error!("the pool is now read-only: {reason}");
        self.state.lock().inconsistency.get_or_insert(reason);
        Error::ReadOnly
    }

    /// Whether roots and records may be written.
    pub fn check_consistent(&self) -> Result<()> {
        match self.state.lock().inconsistency {
            Some(_) => Err(Error::ReadOnly),
            None => Ok(()),
        }
    }

    /// Why users may change nothing, if so.
    pub fn read_only_reason(&self) -> Option<String> {
        let state = self.state.lock();
        let lost = || "some metadata is beyond repair; save the rest with `qcfs extract`".into();
        state
            .is_metadata_lost
            .then(lost)
            .or(state.inconsistency.clone())
    }
}

/// Sorts and joins ranges, across the smallest gaps if there are too many.
fn coalesce(mut ranges: Vec<Range<u32>>) -> Vec<Range<u32>> {
    ranges.sort_by_key(|range| range.start);
    join(&mut ranges, 0);
    let mut gaps: Vec<u32> = ranges
        .windows(2)
        .map(|pair| pair[1].start - pair[0].end)
        .collect();
    gaps.sort();
    if let Some(&gap) = gaps.iter().nth_back(MOST_RANGES - 1) {
        join(&mut ranges, gap);
    }
    ranges
}

fn join(ranges: &mut Vec<Range<u32>>, gap: u32) {
    ranges.dedup_by(|next, kept| {
        let joins = next.start <= kept.end.saturating_add(gap);
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_grows_shrinks_and_is_tried_again_when_a_disk_returns() {
        let (rig, segment) = (crate::pool::testing::Rig::new(), SegmentId(3));
        let log = rig.damage();
        log.add_lost(segment, &[0..4, 20..24], "rot");
        log.add_lost(segment, &[4..8, 30..34], "rot");
        assert_eq!(log.lost()[&segment], [0..8, 20..24, 30..34]);
        assert!(!log.note_bad_blocks(segment) && log.next_to_mend().is_none());
        log.retry_all();
        assert_eq!(log.next_to_mend(), Some(segment));
        log.try_mend(segment, || log.retry_all());
        assert_eq!(log.next_to_mend(), Some(segment));
        log.try_mend(segment, || ());
        assert_eq!(log.next_to_mend(), None);
        assert!(log.set_lost(segment, &[], "") && !log.is_any_lost());
        assert_eq!(log.recoveries(), 1);
    }

    #[test]
    fn a_long_list_of_ranges_is_shortened_and_still_covers_them_all() {
        assert_eq!(coalesce(vec![8..9, 0..4, 4..6]), [0..6, 8..9]);
        let many: Vec<Range<u32>> = (0..1000)
            .map(|step| step * step * 9..step * step * 9 + 5)
            .collect();
        let few = coalesce(many.clone());
        assert!((2..=MOST_RANGES).contains(&few.len()));
        assert!(many.iter().all(|range| {
            few.iter()
                .any(|it| it.start <= range.start && range.end <= it.end)
        }));
    }
}
