//! Ranges that are fetched before they are asked for. A place always names the same bytes, so
//! nothing here can go out of date.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::READINGS_AT_ONCE;
use super::span::Span;
use crate::clock::Moment;
use crate::pool::{Place, Pool};

pub const FETCHERS: usize = 6;
const MOST_HELD_BYTES: usize = 128 << 20;
const WINDOW_BYTES: u64 = 36 << 20;
/// One fetcher takes this many stripes at a time, which is what it asks of each disk in chunks.
const STRIPES_AT_ONCE: u32 = 4;
/// Reading through a gap this small is cheaper than another request.
const MOST_GAP_BYTES: u32 = 64 << 10;
const KEPT_FOR: Duration = Duration::from_secs(4);
const MOST_TRAILS: usize = 8;
/// How far ahead of a trail to fetch, at most.
const TRAIL_BYTES: u32 = 1 << 20;

#[derive(Default)]
pub struct Prefetched {
    /// By segment and end. They do not overlap.
    entries: BTreeMap<(u64, u32), Entry>,
    held_bytes: usize,
    trails: VecDeque<Trail>,
}

struct Entry {
    start: u32,
    /// It goes once this much more has been read from it.
    unread_bytes: u32,
    used_at: Moment,
    span: Arc<OnceLock<Option<Span>>>,
}

/// Small reads that follow each other in a segment, as those of files written in turn do.
struct Trail {
    segment: u64,
    next: u32,
    steps: u32,
    fetched: u32,
}

/// Readers wait for it, so it is kept even if its job never runs.
struct Promise(Place, Arc<OnceLock<Option<Span>>>);

impl Drop for Promise {
    fn drop(&mut self) {
        let _ = self.1.set(None);
    }
}

impl Prefetched {
    /// The first entry that ends after a place begins, if it begins before the place ends.
    fn first_in(&mut self, place: Place) -> Option<(u32, &mut Entry)> {
        let mut after = self
            .entries
            .range_mut((place.segment, place.offset.saturating_add(1))..);
        let (&(segment, end), entry) = after.next()?;
        (segment == place.segment && u64::from(entry.start) < place.end()).then_some((end, entry))
    }

    fn remove(&mut self, key: (u64, u32)) -> Option<Entry> {
        self.entries
            .remove(&key)
            .inspect(|entry| self.held_bytes -= (key.1 - entry.start) as usize)
    }

    /// Drops what has arrived and has not been used for a while.
    fn expire(&mut self, age: Duration) {
        let is_old = |entry: &Entry| entry.span.get().is_some() && entry.used_at.elapsed() >= age;
        let old: Vec<_> = self
            .entries
            .iter()
            .filter(|(_, entry)| is_old(entry))
            .map(|(key, _)| *key)
            .collect();
        for key in old {
            self.remove(key);
        }
    }

    /// Enters the parts of a place that are not there yet, of which `wanted_bytes` will be read.
    fn promise(&mut self, mut place: Place, wanted_bytes: u32, promises: &mut Vec<Promise>) {
        let (end, gap_bytes) = (place.end() as u32, place.len - wanted_bytes.min(place.len));
        while place.len > 0 && self.held_bytes < MOST_HELD_BYTES {
            let (stop, resume) = self
                .first_in(place)
                .map_or((end, end), |(resume, entry)| (entry.start, resume));
            if let Some(len) = stop.checked_sub(place.offset).filter(|&len| len > 0) {
                let span = Arc::new(OnceLock::new());
                let unread_bytes = len.checked_sub(gap_bytes).unwrap_or(len);
                let entry = Entry {
                    start: place.offset,
                    unread_bytes,
                    used_at: Moment::now(),
                    span: span.clone(),
                };
                self.entries.insert((place.segment, stop), entry);
                self.held_bytes += len as usize;
                promises.push(Promise(Place { len, ..place }, span));
            }
            place = Place {
                offset: resume,
                len: end.saturating_sub(resume),
                ..place
            };
        }
    }
}

/// Joins places that lie close together, cut at multiples of `step`. Each result comes with how much
/// of it was asked for, in the order in which it is first needed.
fn join(places: &[Place], step: u32) -> Vec<(Place, u32)> {
    let mut cut = Vec::new();
    for place in places
        .iter()
        .filter(|place| place.end() <= u64::from(u32::MAX - step))
    {
        let (mut offset, end) = (place.offset, place.end() as u32);
        while offset < end {
            let len = (step - offset % step).min(end - offset);
            cut.push((
                Place {
                    offset,
                    len,
                    ..*place
                },
                cut.len(),
            ));
            offset += len;
        }
    }
    cut.sort();
    let mut joined: Vec<(usize, Place, u32)> = Vec::new();
    for (place, turn) in cut {
        let is_near = |last: &Place| {
            (last.segment, last.offset / step) == (place.segment, place.offset / step)
                && u64::from(place.offset) <= last.end() + u64::from(MOST_GAP_BYTES)
        };
        match joined.last_mut().filter(|(_, last, _)| is_near(last)) {
            Some((first_turn, last, wanted)) => {
                last.len = last.len.max(place.end() as u32 - last.offset);
                (*first_turn, *wanted) = (turn.min(*first_turn), wanted.saturating_add(place.len));
            }
            None => joined.push((turn, place, place.len)),
        }
    }
    joined.sort();
    joined
        .into_iter()
        .map(|(_, place, wanted)| (place, wanted))
        .collect()
}

impl Pool {
    /// How far ahead of a sequential reader to prefetch, at most.
    pub fn prefetch_bytes(&self) -> u64 {
        WINDOW_BYTES
    }

    /// Starts fetching places that will soon be read, in this order. Never waits for their bytes.
    pub fn prefetch(&self, places: &[Place]) {
        let coding = self.roster.lock().current.clone();
        let stripe = coding.layout.chunk_bytes * coding.layout.code.b() as u32;
        let step = stripe * STRIPES_AT_ONCE;
        // A long run is fetched to the end of a step, or else of a stripe, which keeps the requests
        // large and lets them be decoded without reading anything twice.
        let bytes: u64 = places.iter().map(|place| u64::from(place.len)).sum();
        let unit = match bytes / places.len().max(1) as u64 >= stripe.into() {
            true if bytes >= step.into() => step,
            true => stripe,
            false => 1,
        };
        let mut wanted = Vec::new();
        for (mut place, mut wanted_bytes) in join(places, step) {
            let Ok(Some(segment)) = self.segment(place.segment) else {
                continue;
            };
            let mut end = place.end() as u32;
            if places
                .last()
                .is_some_and(|last| (last.segment, last.end()) == (place.segment, place.end()))
            {
                end = end.next_multiple_of(unit);
            }
            let len = end.min(segment.data_len).saturating_sub(place.offset);
            wanted_bytes = wanted_bytes.saturating_add(len).saturating_sub(place.len);
            place.len = len;
            wanted.push((place, wanted_bytes));
        }
        let mut promises = Vec::new();
        let mut prefetched = self.prefetched.lock();
        if prefetched.held_bytes > MOST_HELD_BYTES / 4 * 3 {
            prefetched.expire(KEPT_FOR / 8);
        }
        for (place, wanted_bytes) in wanted {
            prefetched.promise(place, wanted_bytes, &mut promises);
        }
        drop(prefetched);
        let mut promises = promises.into_iter().peekable();
        while promises.peek().is_some() {
            let (mut job, mut bytes) = (Vec::new(), 0);
            while let Some(promise) =
                promises.next_if(|_| bytes < stripe && job.len() < READINGS_AT_ONCE)
            {
                bytes += promise.0.len;
                job.push(promise);
            }
            self.later(&self.fetchers, |pool| pool.fulfil(job));
        }
    }

    /// A failure is left for the read that gets there to meet again.
    fn fulfil(&self, promises: Vec<Promise>) {
        let readings: Vec<_> = promises
            .iter()
            .map(|promise| self.start_reading(promise.0))
            .collect();
        for (promise, reading) in promises.into_iter().zip(readings) {
            let _ = promise
                .1
                .set(reading.and_then(|reading| reading.finish()).ok());
        }
    }

    /// Fills what it can of `out`, and adds the other parts to `missing`.
    pub(super) fn read_prefetched<'a>(
        &self,
        mut place: Place,
        mut out: &'a mut [u8],
        missing: &mut Vec<(Place, &'a mut [u8])>,
    ) {
        while place.len > 0 {
            let mut prefetched = self.prefetched.lock();
            let (len, span, spent) = match prefetched.first_in(place) {
                None => (place.len, None, None),
                Some((_, entry)) if entry.start > place.offset => {
                    (entry.start - place.offset, None, None)
                }
                Some((end, entry)) => {
                    let len = place.len.min(end - place.offset);
                    entry.unread_bytes = entry.unread_bytes.saturating_sub(len);
                    entry.used_at = Moment::now();
                    (
                        len,
                        Some(entry.span.clone()),
                        (entry.unread_bytes == 0).then_some(end),
                    )
                }
            };
            let spent = spent.and_then(|end| prefetched.remove((place.segment, end)));
            drop((prefetched, spent));
            let part;
            (part, out) = out.split_at_mut(len as usize);
            let span = span.as_ref().and_then(|span| span.wait().as_ref());
            if span.is_none_or(|span| span.copy(place.offset as usize, part).is_err()) {
                missing.push((Place { len, ..place }, part));
            }
            place = Place {
                offset: place.offset.saturating_add(len),
                len: place.len - len,
                ..place
            };
        }
    }

    /// Fetches ahead of small reads once several have followed each other.
    pub(super) fn follow_trail(&self, place: Place) {
        let Some(end) = place
            .offset
            .checked_add(place.len)
            .filter(|_| place.len < MOST_GAP_BYTES)
        else {
            return;
        };
        let mut prefetched = self.prefetched.lock();
        let trails = &mut prefetched.trails;
        let leads_here = |it: &Trail| {
            it.segment == place.segment && place.offset.wrapping_sub(it.next) <= place.len.max(4096)
        };
        let found = trails
            .iter()
            .position(leads_here)
            .and_then(|at| trails.remove(at));
        let mut trail = found.unwrap_or(Trail {
            segment: place.segment,
            next: end,
            steps: 0,
            fetched: 0,
        });
        (trail.next, trail.steps) = (end, trail.steps.saturating_add(1));
        let window = trail
            .steps
            .saturating_mul(2 * place.len)
            .clamp(MOST_GAP_BYTES, TRAIL_BYTES);
        let offset = trail.fetched.max(end);
        let is_due = trail.steps >= 4 && offset - end < window / 2;
        if is_due {
            trail.fetched = offset.saturating_add(window);
        }
        trails.truncate(MOST_TRAILS - 1);
        trails.push_front(trail);
        drop(prefetched);
        if is_due {
            self.prefetch(&[Place {
                offset,
                len: window,
                ..place
            }]);
        }
    }

    pub(in crate::pool) fn expire_prefetched(&self) {
        self.prefetched.lock().expire(self.options.pause(KEPT_FOR));
    }
}
