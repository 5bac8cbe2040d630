//! Chooses the segments to compact.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::{PAGE_BYTES, Pages};
use crate::clock::Moment;
use crate::pool::format::root::Usage;
use crate::pool::format::segment::{Kind, NUMBERS, Segment};
use crate::pool::write::commit::Changed;
use crate::pool::{Place, Pool, Result};

const MOST_CANDIDATES: usize = 8192;
const WALK_STEP: usize = 4096;
/// Compaction starts when garbage is this share of the live bytes, and stops at the second.
const GARBAGE_PERCENT: (u64, u64) = (20, 12);
/// Less garbage than this is not worth a commit.
const LEAST_GARBAGE_BYTES: u64 = 256 << 10;
/// This many tiny segments are merged.
const MOST_TINY: usize = 16;
/// A segment that is still losing bytes may soon be dead, which costs nothing.
const QUIET: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Sparse {
    /// Segments with garbage and tiny ones, each with when it last changed.
    candidates: BTreeMap<u64, (Segment, Option<Moment>)>,
    /// There are no others.
    is_whole: bool,
    /// The map has been searched, and need not be again yet.
    has_walked: bool,
    hopeless: BTreeSet<u64>,
    /// Garbage has passed the first limit and not yet fallen to the second.
    is_collecting: bool,
}

fn is_tiny(segment: &Segment, segment_bytes: u32) -> bool {
    segment.live_bytes < segment_bytes / 8
}

/// In parts per thousand.
fn garbage_share(segment: &Segment) -> u64 {
    segment.garbage_bytes() * 1000 / u64::from(segment.data_len.max(1))
}

impl Sparse {
    fn consider(&mut self, segment: Segment, changed_at: Option<Moment>, segment_bytes: u32) {
        if garbage_share(&segment) >= 10 || is_tiny(&segment, segment_bytes) {
            self.candidates
                .insert(segment.number, (segment, changed_at));
        } else {
            self.candidates.remove(&segment.number);
        }
        if self.candidates.len() > MOST_CANDIDATES {
            let mut ranked: Vec<Segment> = self.candidates.values().map(|(it, _)| *it).collect();
            ranked.sort_by_key(|it| (!is_tiny(it, segment_bytes), 1000 - garbage_share(it)));
            for segment in &ranked[MOST_CANDIDATES / 2..] {
                self.candidates.remove(&segment.number);
            }
            self.is_whole = false;
        }
    }
}

impl Pool {
    fn segment_bytes(&self) -> u32 {
        self.roster.lock().current.layout.segment_bytes
    }

    pub(in crate::pool) fn note_sparse(&self, changed: &Changed) {
        let segment_bytes = self.segment_bytes();
        let mut sparse = self.sparse.lock();
        for (number, entry) in changed {
            match entry {
                Some(segment) => sparse.consider(*segment, Some(Moment::now()), segment_bytes),
                None => drop((
                    sparse.candidates.remove(number),
                    sparse.hopeless.remove(number),
                )),
            }
        }
        if !sparse.is_whole && sparse.candidates.len() < MOST_CANDIDATES / 8 {
            sparse.has_walked = false;
        }
        drop(sparse);
        if !self.choose_victims(Kind::Page, false).is_empty() {
            self.commit_soon();
        }
    }

    /// Looks through the whole map for candidates, once, and again if they have run low.
    fn walk_for_candidates(&self) -> Result<()> {
        let mut sparse = self.sparse.lock();
        if std::mem::replace(&mut sparse.has_walked, true) {
            return Ok(());
        }
        sparse.is_whole = true;
        drop(sparse);
        let (segment_bytes, mut next) = (self.segment_bytes(), 0);
        loop {
            // No commit may change an entry between its being read and being noted.
            let _no_commit = self.log.lock();
            let found = self.listed_segments(next..NUMBERS, WALK_STEP);
            let found = found.inspect_err(|_| self.sparse.lock().has_walked = false)?;
            let Some(last) = found.last() else {
                return Ok(());
            };
            next = last.number + 1;
            for segment in found {
                if segment.live_bytes == 0 {
                    self.ledger.lock().add(segment.number, 0);
                }
                let mut sparse = self.sparse.lock();
                if !sparse.candidates.contains_key(&segment.number) {
                    sparse.consider(segment, None, segment_bytes);
                }
            }
        }
    }

    /// The candidates as they are now, most garbage first, each with whether it has been left alone
    /// for a while; and the usage once the dead ones are gone.
    fn ranked(&self, kind: Kind) -> (Vec<(Segment, bool)>, Usage) {
        let contents = self.catalog.read().contents.clone();
        let mut usage = if kind == Kind::Data {
            contents.data
        } else {
            contents.pages
        };
        let (sparse, ledger) = (self.sparse.lock(), self.ledger.lock());
        let mut ranked = Vec::new();
        for (segment, changed_at) in sparse.candidates.values().filter(|(it, _)| it.kind == kind) {
            let pending = ledger.pending(segment.number);
            let live = pending
                .saturating_add(segment.live_bytes.into())
                .clamp(0, segment.data_len.into());
            if live == 0 || sparse.hopeless.contains(&segment.number) {
                usage.garbage_bytes = usage.garbage_bytes.saturating_sub(segment.garbage_bytes());
            } else {
                let is_quiet =
                    changed_at.is_none_or(|at| at.elapsed() >= self.options.pause(QUIET));
                ranked.push((
                    Segment {
                        live_bytes: live as u32,
                        ..*segment
                    },
                    is_quiet,
                ));
            }
        }
        ranked.sort_by_key(|(segment, _)| std::cmp::Reverse(garbage_share(segment)));
        (ranked, usage)
    }

    /// Segments whose live bytes together fill about one new one.
    fn choose_victims(&self, kind: Kind, urgent: bool) -> Vec<Segment> {
        let segment_bytes = self.segment_bytes();
        let (ranked, usage) = self.ranked(kind);
        let exceeds = |percent: u64| {
            usage.garbage_bytes > (usage.live_bytes / 100 * percent).max(LEAST_GARBAGE_BYTES)
        };
        let mut sparse = self.sparse.lock();
        if kind == Kind::Data {
            sparse.is_collecting = exceeds(if sparse.is_collecting {
                GARBAGE_PERCENT.1
            } else {
                GARBAGE_PERCENT.0
            });
        }
        let collects = if kind == Kind::Data {
            sparse.is_collecting
        } else {
            exceeds(2 * GARBAGE_PERCENT.0)
        };
        drop(sparse);
        let merges = ranked
            .iter()
            .filter(|(it, _)| is_tiny(it, segment_bytes))
            .count()
            >= MOST_TINY;
        let is_due = |(segment, is_quiet): &(Segment, bool)| {
            let share = garbage_share(segment);
            let is_sparse = share > 500 && segment.garbage_bytes() > LEAST_GARBAGE_BYTES;
            let is_worth_it = is_sparse
                || (collects && share >= 100)
                || (merges && is_tiny(segment, segment_bytes));
            (urgent && share >= 10 && segment.garbage_bytes() >= 16 << 10)
                || (is_worth_it && (*is_quiet || kind == Kind::Page || exceeds(100)))
        };
        let mut room = i64::from(segment_bytes);
        let fits = |(segment, _): &(Segment, bool)| {
            let had_room = room > 0;
            room -= i64::from(segment.live_bytes);
            had_room
        };
        ranked
            .into_iter()
            .filter(is_due)
            .take_while(fits)
            .take(4 * MOST_TINY)
            .map(|(it, _)| it)
            .collect()
    }

    /// Data segments whose live bytes should be appended anew. Empty when there is nothing to gain.
    /// With `urgent`, any that have garbage, as space has run out.
    pub fn worth_compacting(&self, urgent: bool) -> Result<Vec<u64>> {
        self.walk_for_candidates()?;
        Ok(self
            .choose_victims(Kind::Data, urgent)
            .iter()
            .map(|segment| segment.number)
            .collect())
    }

    /// Keeps a segment whose live bytes could not be moved out of `worth_compacting` for this mount.
    pub fn give_up_compacting(&self, segment: u64) {
        self.sparse.lock().hopeless.insert(segment);
    }

    /// The live pages of sparse segments, but for those that are being written anyway.
    pub(super) fn pages_worth_moving(&self, written: &Pages) -> Pages {
        let mut moved = Pages::new();
        for victim in self.choose_victims(Kind::Page, false) {
            if self.read_live_pages(&victim, written, &mut moved).is_err() {
                self.give_up_compacting(victim.number);
            }
        }
        moved
    }

    fn read_live_pages(&self, segment: &Segment, written: &Pages, into: &mut Pages) -> Result<()> {
        let mut live = self.live_pages(segment)?;
        live.retain(|(page, _)| !written.contains_key(page));
        let places: Vec<Place> = live.iter().map(|(_, place)| *place).collect();
        let mut bytes = vec![0; places.len() * PAGE_BYTES];
        self.read_all(&places, &mut bytes)?;
        for ((page, _), bytes) in live.into_iter().zip(bytes.as_chunks::<PAGE_BYTES>().0) {
            into.insert(page, Some(Arc::new(*bytes)));
        }
        Ok(())
    }
}
