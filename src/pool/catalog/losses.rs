//! What the lost ranges of segments held.

use std::ops::Range;

use super::Catalog;
use crate::pool::format::contents::Map;
use crate::pool::format::segment::MOST_SEGMENT_BYTES;
use crate::pool::format::segment::{Kind, Segment};
use crate::pool::{Place, Result, SegmentId};

impl Catalog {
    fn live_metadata(&self, segment: &Segment) -> Result<Vec<Place>> {
        if segment.kind == Kind::Page {
            return Ok(self
                .live_pages(segment.number)?
                .into_iter()
                .map(|(_, place)| place)
                .collect());
        }
        let (contents, mut live) = (self.contents(), Vec::new());
        let map = if segment.kind == Kind::Node {
            Map::Logical
        } else {
            Map::Physical
        };
        for (tag, place) in self.tags(segment.number)? {
            live.extend(
                self.is_live_node(contents.tree(map), tag, place)?
                    .then_some(place),
            );
        }
        Ok(live)
    }

    /// Whether these ranges of a segment may hold a page or a node that is in use.
    fn holds_metadata(&self, segment: &Segment, ranges: &[Range<u32>]) -> bool {
        let holds = || -> Result<bool> {
            let ranges = self.store.lost_with(segment, ranges, self)?;
            let is_hit = |place: &Place| {
                ranges
                    .iter()
                    .any(|it| place.offset < it.end && u64::from(it.start) < place.end())
            };
            let account = self.account_of(segment.number)?;
            Ok(account.is_some_and(|it| is_hit(&it.data()))
                && self.live_metadata(segment)?.iter().any(is_hit))
        };
        segment.kind != Kind::Data
            && !ranges.is_empty()
            && holds().unwrap_or_else(|error| error.is_lost())
    }

    /// Says all that is lost of a segment, and works out what that means for the metadata.
    pub fn set_lost(&self, segment: &Segment, lost: &[Range<u32>], cause: &str) {
        if self.damage.set_lost(segment.number, lost, cause) && segment.kind != Kind::Data {
            self.judge_metadata();
        } else if self.holds_metadata(segment, lost) {
            self.damage.set_metadata_lost(true);
        }
    }

    /// Works out from the list of damage whether any metadata is lost.
    pub fn judge_metadata(&self) {
        let is_lost = self
            .damage
            .lost()
            .iter()
            .any(|(&number, lost)| match self.segment(number) {
                Ok(segment) => segment.is_some_and(|it| self.holds_metadata(&it, lost)),
                Err(error) => error.is_lost(),
            });
        self.damage.set_metadata_lost(is_lost);
    }

    /// The ranges of segments of data that are beyond repair, whether live or not.
    pub fn damaged_data(&self) -> Vec<Place> {
        let places = |(number, lost): (SegmentId, Vec<Range<u32>>)| {
            let segment = self
                .segment(number)
                .ok()?
                .filter(|it| it.kind == Kind::Data)?;
            let whole = || Vec::from_iter(Some(0..MOST_SEGMENT_BYTES as u32));
            let lost = self
                .store
                .lost_with(&segment, &lost, self)
                .unwrap_or_else(|_| whole());
            Some(lost.into_iter().map(move |it| Place {
                segment: number,
                offset: it.start,
                len: it.len() as u32,
            }))
        };
        self.damage
            .lost()
            .into_iter()
            .filter_map(places)
            .flatten()
            .collect()
    }
}
