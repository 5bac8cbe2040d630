//! Ranges that have been fetched ahead, or are on their way.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::clock::Moment;
use crate::pool::store::Span;
use crate::pool::{Place, SegmentId};

const MOST_HELD_BYTES: usize = 128 << 20;
pub const KEPT_FOR: Duration = Duration::from_secs(4);

/// Set when the fetch is over, to `None` if it has failed.
pub type Slot = Arc<OnceLock<Option<Span>>>;

#[derive(Default)]
pub struct Cache {
    /// By segment and end. They do not overlap.
    entries: BTreeMap<(SegmentId, u32), Entry>,
    held_bytes: usize,
}

struct Entry {
    start: u32,
    /// It goes once this much more has been read from it.
    unread_bytes: u32,
    used_at: Moment,
    slot: Slot,
}

/// The duty to fetch a place. Readers wait for it, so it ends also if its job never runs.
pub struct Promise {
    pub place: Place,
    slot: Slot,
}

impl Promise {
    pub fn keep(self, span: Option<Span>) {
        let _ = self.slot.set(span);
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        let _ = self.slot.set(None);
    }
}

impl Cache {
    /// The first entry that ends after a place begins, if it begins before the place ends.
    fn first_in(&mut self, place: Place) -> Option<(u32, &mut Entry)> {
        let mut after = self
            .entries
            .range_mut((place.segment, place.offset.saturating_add(1))..);
        let (&(segment, end), entry) = after.next()?;
        (segment == place.segment && u64::from(entry.start) < place.end()).then_some((end, entry))
    }

    /// How many of a place's first bytes are all here or all missing, and in the first case where.
    pub fn take(&mut self, place: Place, now: Moment) -> (u32, Option<Slot>) {
        let Some((end, entry)) = self.first_in(place) else {
            return (place.len, None);
        };
        if entry.start > place.offset {
            return (entry.start - place.offset, None);
        }
        let (len, slot) = (place.len.min(end - place.offset), entry.slot.clone());
        (entry.unread_bytes, entry.used_at) = (entry.unread_bytes.saturating_sub(len), now);
        if entry.unread_bytes == 0 {
            self.held_bytes -= (end - entry.start) as usize;
            self.entries.remove(&(place.segment, end));
        }
        (len, Some(slot))
    }

    /// Drops what has arrived and has not been used for a while.
    pub fn expire(&mut self, age: Duration, now: Moment) {
        self.entries.retain(|&(_, end), entry| {
            let is_old = entry.slot.get().is_some() && now - entry.used_at >= age;
            self.held_bytes -= if is_old {
                (end - entry.start) as usize
            } else {
                0
            };
            !is_old
        });
    }

    /// Enters the parts of places that are not there yet, as far as there is room. Each place comes with
    /// how much of it will be read.
    pub fn promise(&mut self, wanted: Vec<(Place, u32)>, now: Moment) -> Vec<Promise> {
        if self.held_bytes > MOST_HELD_BYTES / 4 * 3 {
            self.expire(KEPT_FOR / 8, now);
        }
        let mut promises = Vec::new();
        for (mut place, wanted_bytes) in wanted {
            let (end, gap_bytes) = (place.end() as u32, place.len.saturating_sub(wanted_bytes));
            while place.len > 0 && self.held_bytes < MOST_HELD_BYTES {
                let (stop, resume) = self
                    .first_in(place)
                    .map_or((end, end), |(resume, entry)| (entry.start, resume));
                if let Some(len) = stop.checked_sub(place.offset).filter(|&len| len > 0) {
                    let slot = Slot::default();
                    let unread_bytes = len.checked_sub(gap_bytes).unwrap_or(len);
                    let entry = Entry {
                        start: place.offset,
                        unread_bytes,
                        used_at: now,
                        slot: slot.clone(),
                    };
                    self.entries.insert((place.segment, stop), entry);
                    self.held_bytes += len as usize;
                    promises.push(Promise {
                        place: Place { len, ..place },
                        slot,
                    });
                }
                place = Place {
                    offset: resume,
                    len: end.saturating_sub(resume),
                    ..place
                };
            }
        }
        promises
    }
}
