//! Putting scattered files in order, so that reading one takes few requests to the disks.
//!
//! Files are noted when they are written, and when a long read finds them scattered. Each is looked at once it
//! has rested, a window at a time. Lengths are in chunks of a stripe.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;

use super::compact::Span;
use super::extents::Extent;
use super::{Fs, InodeNumber};
use crate::clock::Moment;
use crate::meta::Need;
use crate::pool::{Error, Result, SegmentId, Shuffled};

const MOST_FILES: usize = 4096;
/// It doubles each time that a file has been put in order, so one that keeps changing is not chased.
const FIRST_REST: Duration = Duration::from_secs(20);
const LONGEST_REST: Duration = Duration::from_secs(24 * 3600);
const WINDOW_CHUNKS: u64 = 32;
/// The copies take room until a commit frees the originals.
const HEADROOM_CHUNKS: u64 = 512;
/// Fewer runs than this are no trouble, however short.
const FEWEST_RUNS: u64 = 5;
/// Checking a hash reads the whole segment, and others wait for the step.
const CHECKED_PER_STEP: usize = 2;

#[derive(Default)]
pub struct Scattered(Mutex<BTreeMap<InodeNumber, Noted>>);

struct Noted {
    /// What has yet to be looked at.
    range: Range<u64>,
    since: Moment,
    rest: Duration,
}

/// A walk through one file.
pub struct OrderingPass {
    ino: InodeNumber,
    /// Those whose hash has been checked.
    sound: BTreeSet<SegmentId>,
    has_moved: bool,
    user_changes: u64,
}

/// Whether reading these pieces takes many more requests than it would if they lay in order.
fn is_scattered(pieces: &[Extent], chunk_bytes: u64) -> bool {
    let mut places = Vec::from_iter(pieces.iter().map(|it| it.place));
    places.sort();
    let runs = places.chunk_by(|a, b| {
        a.segment == b.segment && u64::from(b.offset) <= a.end() + chunk_bytes / 4
    });
    let (runs, bytes) = (
        runs.count() as u64,
        places.iter().map(|it| u64::from(it.len)).sum::<u64>(),
    );
    runs >= FEWEST_RUNS && bytes / runs < chunk_bytes * 5 / 2
}

impl Fs {
    /// Notes bytes that have been written to a file of this size.
    pub(super) fn note_written(&self, ino: InodeNumber, range: Range<u64>, size: u64) {
        if size >= self.pool().chunk_bytes() {
            self.note_scattered(ino, range);
        }
    }

    /// Notes what a long read is about to fetch.
    pub(super) fn note_read(&self, ino: InodeNumber, pieces: &[Extent]) {
        if let (Some(first), Some(last)) = (pieces.first(), pieces.last())
            && !ino.is_frozen()
            && is_scattered(pieces, self.pool().chunk_bytes())
        {
            self.note_scattered(ino, first.start..last.end());
        }
    }

    fn note_scattered(&self, ino: InodeNumber, range: Range<u64>) {
        let (mut files, since) = (self.scattered.0.lock(), self.pool().clock().now());
        if let Some(noted) = files.get_mut(&ino) {
            let old = if noted.range.is_empty() {
                &range
            } else {
                &noted.range
            };
            (noted.range, noted.since) =
                (old.start.min(range.start)..old.end.max(range.end), since);
            return;
        }
        if files.len() >= MOST_FILES {
            // The shortest have the least to gain.
            let mut lengths =
                Vec::from_iter(files.values().map(|it| it.range.end - it.range.start));
            let middle = *lengths.select_nth_unstable(MOST_FILES / 2).1;
            files.retain(|_, it| it.range.end - it.range.start > middle);
        }
        files.insert(
            ino,
            Noted {
                range,
                since,
                rest: FIRST_REST,
            },
        );
    }

    fn has_room_to_order(&self) -> bool {
        self.pool().free_bytes() > HEADROOM_CHUNKS * self.pool().chunk_bytes()
    }

    /// Appends the bytes of a segment again, in order, before it is written. If this fails, it is written as it is.
    pub(super) fn order_unwritten(&self, shuffled: Shuffled) {
        let spans = shuffled
            .tags()
            .iter()
            .map(|&it| self.view(|txn| Span::new(it).live(txn)));
        if self.has_room_to_order()
            && let Ok(live) = spans.collect::<Result<Vec<_>>>()
        {
            let _ = self.move_together(&live.concat());
        }
    }

    /// Looks at one window of a file that has rested. True if the next should follow at once.
    pub(super) fn order_step(&self, pass: &mut Option<OrderingPass>) -> Result<bool> {
        let Some((ino, window)) = self.next_window(pass.as_ref().map(|it| it.ino)) else {
            return Ok(false);
        };
        let user_changes = self.store().user_changes();
        pass.take_if(|it| it.ino != ino);
        let own = pass.get_or_insert(OrderingPass {
            ino,
            sound: BTreeSet::new(),
            has_moved: false,
            user_changes,
        });
        let (next, has_moved) = match self.order_window(own, window.clone()) {
            Ok(outcome) => outcome,
            Err(Error::Moved | Error::Lost(_)) => (window.end, false),
            Err(error) => return Err(error),
        };
        let is_first_move = has_moved && !std::mem::replace(&mut own.has_moved, true);
        let is_idle = std::mem::replace(&mut own.user_changes, user_changes) == user_changes;
        let mut files = self.scattered.0.lock();
        if let Some(noted) = files.get_mut(&ino) {
            // A write meanwhile has made it rest again.
            if self.pool().clock().since(noted.since) >= FIRST_REST {
                noted.range.start = next.clamp(noted.range.start, noted.range.end);
            }
            if is_first_move {
                noted.rest = (noted.rest * 2).min(LONGEST_REST);
            }
            if noted.range.is_empty() {
                *pass = None;
                if noted.rest == FIRST_REST {
                    files.remove(&ino);
                }
            }
        }
        Ok(is_idle || !has_moved)
    }

    fn next_window(&self, current: Option<InodeNumber>) -> Option<(InodeNumber, Range<u64>)> {
        let (clock, window_bytes) = (
            self.pool().clock(),
            WINDOW_CHUNKS * self.pool().chunk_bytes(),
        );
        if self.is_read_only() || !self.pool().is_whole() || !self.has_room_to_order() {
            return None;
        }
        let files = self.scattered.0.lock();
        // The rest that a pass has doubled is for the next one.
        let is_due = |&(&ino, it): &(&InodeNumber, &Noted)| {
            !it.range.is_empty()
                && clock.since(it.since)
                    >= if Some(ino) == current {
                        (it.rest / 2).max(FIRST_REST)
                    } else {
                        it.rest
                    }
        };
        let (&ino, noted) = current
            .and_then(|it| files.get_key_value(&it))
            .filter(is_due)
            .or_else(|| files.iter().find(is_due))?;
        let start = noted.range.start / window_bytes * window_bytes;
        Some((ino, start..start.saturating_add(window_bytes)))
    }

    /// Returns where to go on, and whether anything was moved.
    fn order_window(&self, pass: &mut OrderingPass, window: Range<u64>) -> Result<(u64, bool)> {
        let (pool, ino) = (self.pool(), pass.ino);
        let pieces_in = |range, limit| match self.pieces(ino, range, limit) {
            Ok((_, pieces)) => Ok(pieces),
            Err(super::Error::Pool(error)) => Err(error),
            Err(_) => Ok(Vec::new()),
        };
        let next = pieces_in(window.end..u64::MAX, 1)?
            .first()
            .map_or(u64::MAX, |it| it.start);
        let mut pieces = pieces_in(window.clone(), usize::MAX)?;
        let segments =
            |pieces: &[Extent]| BTreeSet::from_iter(pieces.iter().map(|it| it.place.segment));
        for segment in segments(&pieces) {
            if pool.is_held(segment)? {
                pieces.retain(|it| it.place.segment != segment);
            }
        }
        if !is_scattered(&pieces, pool.chunk_bytes()) {
            return Ok((next, false));
        }
        let unchecked = &segments(&pieces) - &pass.sound;
        for &segment in unchecked.iter().take(CHECKED_PER_STEP) {
            if !pool.may_move_from(segment)? {
                return Ok((next, false));
            }
            pass.sound.insert(segment);
        }
        if unchecked.len() > CHECKED_PER_STEP {
            return Ok((window.start, false));
        }
        self.store().admit(Need::Nothing)?;
        pool.wait_for_writers()?;
        self.move_together(&Vec::from_iter(
            pieces.into_iter().map(|extent| Span { ino, extent }),
        ))?;
        Ok((next, true))
    }
}
