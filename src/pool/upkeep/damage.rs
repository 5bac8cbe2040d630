//! What is waiting to be mended, and what is beyond repair.

use std::ops::Range;
use std::sync::Arc;

use crate::pool::format::segment::{Kind, Segment};
use crate::pool::members::link::Link;
use crate::pool::write::commit::Changed;
use crate::pool::{Error, Place, Pool};

/// These keep the root small. Reads are right whatever it lists.
const MOST_SEGMENTS: usize = 16_384;
const MOST_RANGES: usize = 64;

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

impl Pool {
    /// Queues the mend of a segment in which a read has met bad blocks.
    pub(in crate::pool) fn note_bad_blocks(
        &self,
        segment: &Segment,
        link: &Arc<Link>,
        is_rot: bool,
    ) {
        let mut chores = self.chores.lock();
        let is_news = !chores.damage.contains_key(&segment.number)
            && chores.to_mend.len() < MOST_SEGMENTS
            && chores.to_mend.insert(segment.number);
        drop(chores);
        // Otherwise the mend counts it.
        if is_news && is_rot && (self.options.read_only || !self.options.repair) {
            self.count_error(link, |errors| &mut errors.checksum);
        }
        if is_news {
            self.work_wanted.raise();
        }
    }

    /// Queues the mend of a segment that a donor has helped to read, while that donor is there.
    pub(in crate::pool) fn note_donation(&self, segment: &Segment) {
        self.chores.lock().to_mend.insert(segment.number);
        self.work_wanted.raise();
    }

    pub(in crate::pool) fn has_damage(&self) -> bool {
        !self.chores.lock().damage.is_empty()
    }

    pub(super) fn mend_some(&self) -> bool {
        let mut chores = self.chores.lock();
        let may_mend = self.options.repair || chores.forced;
        let Some(number) = chores.to_mend.first().copied().filter(|_| may_mend) else {
            return false;
        };
        drop(chores);
        match self
            .segment(number)
            .and_then(|segment| self.mend(&segment.ok_or(Error::Moved)?))
        {
            Ok(mended) if mended.mended_bytes > 0 => {
                tracing::info!("mended {} bytes in segment {number}", mended.mended_bytes)
            }
            Err(Error::Moved) if self.segment(number) == Ok(None) => {
                drop(self.chores.lock().damage.remove(&number))
            }
            _ => {}
        }
        chores = self.chores.lock();
        chores.to_mend.remove(&number);
        true
    }

    pub(super) fn is_known_damaged(&self, segment: &Segment) -> bool {
        self.chores.lock().damage.contains_key(&segment.number)
    }

    /// Adds to what is known to be lost of a segment.
    pub(in crate::pool) fn note_lost(&self, segment: &Segment, lost: &[Range<u32>]) {
        let known = self.chores.lock().damage.get(&segment.number).cloned();
        self.record_lost(segment, [lost, &known.unwrap_or_default()].concat());
    }

    /// Says all that is lost of a segment.
    pub(super) fn set_lost(&self, segment: &Segment, lost: &[Range<u32>]) {
        if self.record_lost(segment, lost.to_vec()) && segment.kind != Kind::Data {
            self.judge_metadata();
        } else if segment.kind != Kind::Data && self.holds_metadata(segment, lost) {
            self.lose_metadata();
        }
    }

    /// Returns whether anything has changed.
    fn record_lost(&self, segment: &Segment, lost: Vec<Range<u32>>) -> bool {
        let lost = Some(coalesce(lost)).filter(|lost| !lost.is_empty());
        let mut chores = self.chores.lock();
        let known = chores.damage.remove(&segment.number);
        if let Some(lost) = lost.clone().filter(|_| chores.damage.len() < MOST_SEGMENTS) {
            chores.damage.insert(segment.number, lost);
        }
        if known.is_some() && lost.is_none() {
            chores.recode_refused = None;
        }
        drop(chores);
        if known.is_none() && lost.is_some() {
            tracing::error!(
                "part of segment {} is damaged beyond repair",
                segment.number
            );
        }
        if known != lost {
            self.commit_soon();
        }
        known != lost
    }

    /// Works out from the list of damage whether any metadata is lost.
    pub(in crate::pool) fn judge_metadata(&self) {
        let damage = self.chores.lock().damage.clone();
        let is_lost = damage
            .iter()
            .any(|(&number, lost)| match self.segment(number) {
                Ok(segment) => segment
                    .is_some_and(|it| it.kind != Kind::Data && self.holds_metadata(&it, lost)),
                Err(error) => error == Error::Lost,
            });
        match is_lost {
            true => self.lose_metadata(),
            false => self.roster.lock().metadata_lost = false,
        }
    }

    /// Disks that have come back may hold what was lost.
    pub(in crate::pool) fn reconsider_damage(&self) {
        self.forget_donors(true);
        let chores = &mut *self.chores.lock();
        chores.to_mend.extend(chores.damage.keys());
    }

    pub(in crate::pool) fn forget_damage(&self, changed: &Changed) {
        let mut chores = self.chores.lock();
        let before = chores.damage.len();
        chores
            .damage
            .retain(|number, _| changed.get(number) != Some(&None));
        if chores.damage.len() < before {
            self.commit_soon();
        }
    }

    /// The ranges of segments that are beyond repair, whether live or not.
    pub fn damaged(&self) -> Vec<Place> {
        let damage = self.chores.lock().damage.clone();
        let is_data = |number| {
            self.segment(number)
                .is_ok_and(|it| it.is_some_and(|it| it.kind == Kind::Data))
        };
        let places = |(segment, lost): (u64, Vec<Range<u32>>)| {
            lost.into_iter().map(move |range| Place {
                segment,
                offset: range.start,
                len: range.len() as u32,
            })
        };
        damage
            .into_iter()
            .filter(|(number, _)| is_data(*number))
            .flat_map(places)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
