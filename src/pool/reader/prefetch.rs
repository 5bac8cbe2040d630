//! What to fetch before it is asked for.

use std::collections::VecDeque;

use super::cache::Promise;
use super::{READINGS_AT_ONCE, Reader};
use crate::pool::format::geometry::round_bytes;
use crate::pool::io::in_background;
use crate::pool::{Place, SegmentId};

/// One fetcher takes this many stripes at a time, which is what it asks of each disk in chunks.
const STRIPES_AT_ONCE: u32 = 4;
/// Reading through a gap this small is cheaper than another request.
const MOST_GAP_BYTES: u32 = 64 << 10;
const MOST_STREAMS: usize = 8;
/// How far ahead of a stream to fetch, at most.
const STREAM_BYTES: u32 = 1 << 20;

/// The latest first.
#[derive(Default)]
pub struct Streams(VecDeque<Stream>);

/// Small reads that follow each other in a segment, as those of files written in turn do.
struct Stream {
    segment: SegmentId,
    next: u32,
    steps: u32,
    fetched: u32,
}

impl Streams {
    /// Notes a small read, and returns what is now worth fetching.
    fn follow(&mut self, place: Place, end: u32) -> Option<Place> {
        let leads_here = |it: &Stream| {
            it.segment == place.segment && place.offset.wrapping_sub(it.next) <= place.len.max(4096)
        };
        let found = self
            .0
            .iter()
            .position(leads_here)
            .and_then(|at| self.0.remove(at));
        let mut stream = found.unwrap_or(Stream {
            segment: place.segment,
            next: end,
            steps: 0,
            fetched: 0,
        });
        (stream.next, stream.steps) = (end, stream.steps.saturating_add(1));
        let len = stream
            .steps
            .saturating_mul(2 * place.len)
            .clamp(MOST_GAP_BYTES, STREAM_BYTES);
        let offset = stream.fetched.max(end);
        let is_due = stream.steps >= 4 && offset - end < len / 2;
        if is_due {
            stream.fetched = offset.saturating_add(len);
        }
        self.0.truncate(MOST_STREAMS - 1);
        self.0.push_front(stream);
        is_due.then_some(Place {
            offset,
            len,
            ..place
        })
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

impl Reader {
    /// Starts fetching places that will soon be read, in this order. Never waits for their bytes.
    pub fn prefetch(&self, places: &[Place]) {
        let coding = self.membership.view().current.clone();
        let stripe = round_bytes(&coding.layout.code, coding.layout.chunk_bytes);
        let wanted = self.plan(places, stripe);
        let promises = self.cache.lock().promise(wanted, self.context.now());
        let mut promises = promises.into_iter().peekable();
        while promises.peek().is_some() {
            let (mut job, mut bytes) = (Vec::new(), 0);
            while let Some(promise) =
                promises.next_if(|_| bytes < stripe && job.len() < READINGS_AT_ONCE)
            {
                bytes += promise.place.len;
                job.push(promise);
            }
            let _ = self
                .fetchers
                .push_for(&self.me, |reader| in_background(|| reader.fetch(job)));
        }
    }

    /// The ranges to fetch, each with how much of it will be read.
    fn plan(&self, places: &[Place], stripe: u32) -> Vec<(Place, u32)> {
        let step = stripe * STRIPES_AT_ONCE;
        // A long run is fetched to the end of a step, or else of a stripe, which keeps the requests
        // large and lets them be decoded without reading anything twice.
        let bytes: u64 = places.iter().map(|place| u64::from(place.len)).sum();
        let unit = match bytes / places.len().max(1) as u64 >= stripe.into() {
            true if bytes >= step.into() => step,
            true => stripe,
            false => 1,
        };
        let extend = |(place, wanted_bytes): (Place, u32)| {
            let account = self.catalog.account_of(place.segment).ok()??;
            let mut end = place.end() as u32;
            if places
                .last()
                .is_some_and(|last| (last.segment, last.end()) == (place.segment, place.end()))
            {
                end = end.next_multiple_of(unit);
            }
            let len = end.min(account.data_len).saturating_sub(place.offset);
            Some((
                Place { len, ..place },
                wanted_bytes.saturating_add(len).saturating_sub(place.len),
            ))
        };
        join(places, step).into_iter().filter_map(extend).collect()
    }

    /// A failure is left for the read that gets there to meet again.
    fn fetch(&self, promises: Vec<Promise>) {
        let readings: Vec<_> = promises
            .iter()
            .map(|it| self.start_read(it.place))
            .collect();
        for (promise, reading) in promises.into_iter().zip(readings) {
            promise.keep(reading.and_then(|reading| reading.finish()).ok());
        }
    }

    /// Fills what it can of `out`, and adds the other parts to `missing`.
    pub(super) fn read_prefetched<'a>(
        &self,
        mut place: Place,
        mut out: &'a mut [u8],
        missing: &mut Vec<(Place, &'a mut [u8])>,
    ) {
        let now = self.context.now();
        while place.len > 0 {
            let (len, slot) = self.cache.lock().take(place, now);
            let part;
            (part, out) = out.split_at_mut(len as usize);
            let span = slot.as_ref().and_then(|slot| slot.wait().as_ref());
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
    pub(super) fn follow_stream(&self, place: Place) {
        let end = place
            .offset
            .checked_add(place.len)
            .filter(|_| place.len < MOST_GAP_BYTES);
        if let Some(ahead) = end.and_then(|end| self.streams.lock().follow(place, end)) {
            self.prefetch(&[ahead]);
        }
    }
}
