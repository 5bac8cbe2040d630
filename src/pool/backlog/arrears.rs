//! What one disk lacks of one group of segments.

use std::collections::{BTreeMap, BTreeSet};

use crate::pool::SegmentId;
use crate::pool::format::segment::Segment;

/// A segment's number and nonce.
pub(super) type Identity = (SegmentId, u64);

/// What a disk has of a shard. The worst is the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holding {
    Whole,
    CutShort,
    Missing,
}

/// A shard that a listing lacked: the segment's position in its group, and then whether it is missing
/// altogether. It stands for each segment with that number, so the group is listed again in the end.
#[derive(Clone, Copy)]
pub(super) struct Gap(u16);

impl Gap {
    fn offset(number: SegmentId) -> u16 {
        (number.0 - SegmentId::of_group(number.group()).start.0) as u16
    }

    pub fn position(gaps: &[Self], number: SegmentId) -> Option<usize> {
        let offset = Self::offset(number);
        gaps.binary_search_by_key(&offset, |gap| gap.0 >> 1).ok()
    }

    pub fn holding(gaps: &[Self], number: SegmentId) -> Holding {
        match Self::position(gaps, number) {
            None => Holding::Whole,
            Some(at) if gaps[at].0 & 1 == 0 => Holding::CutShort,
            Some(_) => Holding::Missing,
        }
    }
}

#[derive(Default)]
pub struct Arrears {
    /// The group is to be listed, or has just been.
    pub(super) is_unlisted: bool,
    pub(super) is_unswept: bool,
    pub(super) gaps: Option<Vec<Gap>>,
    pub(super) missed: BTreeMap<Identity, Option<Holding>>,
}

impl Arrears {
    /// From what a listing shows of each segment that the disk should have, in order.
    pub fn of_listing(holdings: impl Iterator<Item = (SegmentId, Holding)>) -> Self {
        let gap = |(number, holding)| {
            let is_missing = holding == Holding::Missing;
            (holding != Holding::Whole)
                .then(|| Gap(Gap::offset(number) << 1 | u16::from(is_missing)))
        };
        let mut gaps: Vec<Gap> = holdings.filter_map(gap).collect();
        gaps.dedup_by_key(|gap| gap.0 >> 1);
        Self {
            is_unlisted: true,
            gaps: Some(gaps).filter(|gaps| !gaps.is_empty()),
            ..Self::default()
        }
    }

    /// Whether the group must be listed, if these are the segments that the disk should have.
    pub fn needs_listing<'a>(
        &self,
        mut wanted: impl Iterator<Item = &'a Segment>,
        may_sweep: bool,
    ) -> bool {
        let is_filled = |gaps: &Vec<Gap>| wanted.all(|it| Gap::position(gaps, it.number).is_none());
        self.is_unlisted
            || (self.is_unswept && may_sweep)
            || self.gaps.as_ref().is_some_and(is_filled)
    }

    /// Whether the disk has more to delete here than is known by name.
    pub fn is_unswept(&self) -> bool {
        self.is_unswept
    }

    /// Forgets the missed shards of all other segments.
    pub fn retain<'a>(&mut self, wanted: impl Iterator<Item = &'a Segment>) {
        if !self.missed.is_empty() {
            let wanted: BTreeSet<Identity> = wanted.map(|it| (it.number, it.nonce)).collect();
            self.missed.retain(|shard, _| wanted.contains(shard));
        }
    }

    /// `None` if the disk must be asked.
    pub fn holding(&self, segment: &Segment) -> Option<Holding> {
        if let Some(&holding) = self.missed.get(&(segment.number, segment.nonce)) {
            return holding;
        }
        let gaps = self.gaps.as_deref().unwrap_or_default();
        Some(Gap::holding(gaps, segment.number))
    }

    pub fn note_answer(&mut self, segment: &Segment, holding: Holding) {
        (self.missed).insert((segment.number, segment.nonce), Some(holding));
    }
}
