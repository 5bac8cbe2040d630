//! Chooses the segments to compact: those with much garbage, and tiny ones once there are many.
//!
//! It only chooses. The filesystem appends live data anew, and a commit takes live pages along.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::base::Base;
use super::catalog::{Catalog, Changed, PAGE_BYTES, Pages};
use super::context::Context;
use super::format::contents::Usage;
use super::format::segment::{Account, Kind};
use super::format::snapshot::Snapshots;
use super::membership::Membership;
use super::reader::Reader;
use super::{Place, Result, SegmentId};
use crate::clock::Moment;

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

pub struct Compaction {
    context: Arc<Context>,
    membership: Arc<Membership>,
    catalog: Arc<Catalog>,
    reader: Arc<Reader>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Segments with garbage and tiny ones, each with when it last changed.
    candidates: BTreeMap<SegmentId, (Account, Option<Moment>)>,
    /// There are no others.
    is_whole: bool,
    /// The map has been searched, and need not be again yet.
    has_walked: bool,
    hopeless: BTreeSet<SegmentId>,
    /// For segments that a repack has looked at, the bytes that were needed then.
    repacked: BTreeMap<SegmentId, u32>,
    snapshots: Snapshots,
    /// Garbage has passed the first limit and not yet fallen to the second.
    is_collecting: bool,
    commits: u64,
}

fn is_tiny(segment: &Account, segment_bytes: u32) -> bool {
    segment.live_bytes < segment_bytes / 8
}

/// In parts per thousand.
fn garbage_share(segment: &Account) -> u64 {
    segment.garbage_bytes() * 1000 / u64::from(segment.data_len.max(1))
}

fn needed_bytes(segment: &Account) -> u32 {
    segment.live_bytes.saturating_add(segment.held_bytes)
}

fn is_worth_repacking(segment: &Account) -> bool {
    segment.garbage_bytes() > LEAST_GARBAGE_BYTES.max(u64::from(needed_bytes(segment)) / 8)
}

impl State {
    fn consider(&mut self, segment: Account, changed_at: Option<Moment>, segment_bytes: u32) {
        if garbage_share(&segment) >= 10 || is_tiny(&segment, segment_bytes) {
            self.candidates
                .insert(segment.number, (segment, changed_at));
        } else {
            self.candidates.remove(&segment.number);
        }
        if self.candidates.len() > MOST_CANDIDATES {
            let mut ranked: Vec<Account> = self.candidates.values().map(|(it, _)| *it).collect();
            ranked.sort_by_key(|it| {
                (
                    self.snapshots.hold(it) && !is_worth_repacking(it),
                    !is_tiny(it, segment_bytes),
                    1000 - garbage_share(it),
                )
            });
            for segment in &ranked[MOST_CANDIDATES / 2..] {
                self.candidates.remove(&segment.number);
            }
            self.is_whole = false;
        }
    }
}

impl Compaction {
    pub fn new(base: &Base, reader: &Arc<Reader>) -> Arc<Self> {
        Arc::new(Self {
            context: base.context.clone(),
            membership: base.membership.clone(),
            catalog: base.catalog.clone(),
            reader: reader.clone(),
            state: Mutex::default(),
        })
    }

    fn segment_bytes(&self) -> u32 {
        self.membership.view().segment_bytes()
    }

    /// Takes in the entries that a commit has changed.
    pub fn note_commit(&self, changed: &Changed) {
        let (segment_bytes, now) = (self.segment_bytes(), self.context.now());
        let mut state = self.state.lock();
        state.commits += 1;
        state.snapshots = self.catalog.contents().logical.snapshots.clone();
        for (number, entry) in changed {
            match entry {
                Some(segment) => state.consider(*segment, Some(now), segment_bytes),
                None => drop((
                    state.candidates.remove(number),
                    state.hopeless.remove(number),
                    state.repacked.remove(number),
                )),
            }
        }
        if !state.is_whole && state.candidates.len() < MOST_CANDIDATES / 8 {
            state.has_walked = false;
        }
        drop(state);
        if !self.choose_victims(Kind::Page, false).is_empty() {
            self.context.signals.set_root_dirty(true);
        }
    }

    /// Looks through the whole map for candidates, once, and again if they have run low.
    fn walk_for_candidates(&self) -> Result<()> {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.has_walked, true) {
            return Ok(());
        }
        state.is_whole = true;
        let (segment_bytes, mut next) = (self.segment_bytes(), SegmentId::default());
        loop {
            let commits = state.commits;
            let list = || {
                self.catalog
                    .listed_accounts(next..SegmentId::END, WALK_STEP)
            };
            let found =
                MutexGuard::unlocked(&mut state, list).inspect_err(|_| state.has_walked = false)?;
            // These entries may be older than what that commit has noted. Their nodes are now cached.
            if state.commits != commits {
                continue;
            }
            let Some(last) = found.last() else {
                return Ok(());
            };
            next = last.number.next();
            for segment in found {
                if needed_bytes(&segment) == 0 {
                    self.catalog.recheck(segment.number);
                }
                if !state.candidates.contains_key(&segment.number) {
                    state.consider(segment, None, segment_bytes);
                }
            }
        }
    }

    /// The candidates as they are now, most garbage first, each with whether it has been left alone
    /// for a while; and the usage once the dead ones are gone.
    fn ranked(&self, kind: Kind) -> (Vec<(Account, bool)>, Usage) {
        let contents = self.catalog.contents();
        let mut usage = if kind == Kind::Data {
            contents.logical.data
        } else {
            contents.logical.pages
        };
        let (state, now, mut ranked) = (self.state.lock(), self.context.now(), Vec::new());
        for (segment, changed_at) in state.candidates.values().filter(|(it, _)| it.kind == kind) {
            let (_, pending) = self.catalog.pending(segment.number);
            let live = pending
                .saturating_add(segment.live_bytes.into())
                .clamp(0, segment.data_len.into());
            // A copy of what a snapshot holds would be stored twice.
            if live == 0
                || contents.logical.snapshots.hold(segment)
                || state.hopeless.contains(&segment.number)
            {
                usage.garbage_bytes = usage.garbage_bytes.saturating_sub(segment.garbage_bytes());
            } else {
                let is_quiet = changed_at.is_none_or(|at| now - at >= QUIET);
                ranked.push((
                    Account {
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
    fn choose_victims(&self, kind: Kind, urgent: bool) -> Vec<Account> {
        let segment_bytes = self.segment_bytes();
        let (ranked, usage) = self.ranked(kind);
        let exceeds = |percent: u64| {
            usage.garbage_bytes > (usage.live_bytes / 100 * percent).max(LEAST_GARBAGE_BYTES)
        };
        let mut state = self.state.lock();
        if kind == Kind::Data {
            state.is_collecting = exceeds(if state.is_collecting {
                GARBAGE_PERCENT.1
            } else {
                GARBAGE_PERCENT.0
            });
        }
        let collects = if kind == Kind::Data {
            state.is_collecting
        } else {
            exceeds(2 * GARBAGE_PERCENT.0)
        };
        drop(state);
        let merges = ranked
            .iter()
            .filter(|(it, _)| is_tiny(it, segment_bytes))
            .count()
            >= MOST_TINY;
        let is_due = |(segment, is_quiet): &(Account, bool)| {
            let share = garbage_share(segment);
            let is_sparse = share > 500 && segment.garbage_bytes() > LEAST_GARBAGE_BYTES;
            let is_worth_it = is_sparse
                || (collects && share >= 100)
                || (merges && is_tiny(segment, segment_bytes));
            (urgent && share >= 10 && segment.garbage_bytes() >= 16 << 10)
                || (is_worth_it && (*is_quiet || kind == Kind::Page || exceeds(100)))
        };
        let mut room = i64::from(segment_bytes);
        let fits = |(segment, _): &(Account, bool)| {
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
    pub fn worth_compacting(&self, urgent: bool) -> Result<Vec<SegmentId>> {
        self.walk_for_candidates()?;
        Ok(self
            .choose_victims(Kind::Data, urgent)
            .iter()
            .map(|it| it.number)
            .collect())
    }

    /// A segment that a snapshot holds, and that has much garbage. It is not named again until it has much more.
    pub fn next_to_repack(&self) -> Result<Option<Account>> {
        let snapshots = &self.catalog.contents().logical.snapshots;
        if snapshots.newest.is_none() || snapshots.releasing.is_some() {
            return Ok(None);
        }
        self.walk_for_candidates()?;
        let state = &mut *self.state.lock();
        let is_new = |it: &Account| {
            state
                .repacked
                .get(&it.number)
                .is_none_or(|&then| needed_bytes(it) < then / 8 * 7)
        };
        let due = state
            .candidates
            .values()
            .map(|it| it.0)
            .filter(|it| snapshots.hold(it) && is_worth_repacking(it) && is_new(it));
        let best = due.max_by_key(Account::garbage_bytes);
        state
            .repacked
            .extend(best.map(|it| (it.number, needed_bytes(&it))));
        Ok(best)
    }

    pub fn repack_later(&self, segment: SegmentId) {
        self.state.lock().repacked.remove(&segment);
    }

    /// Leaves alone, for this mount, a segment whose live bytes could not be moved.
    pub fn give_up(&self, segment: SegmentId) {
        self.state.lock().hopeless.insert(segment);
    }

    /// The live pages of sparse segments, but for those that are being written anyway.
    pub fn pages_worth_moving(&self, written: &Pages) -> Pages {
        let mut moved = Pages::new();
        for victim in self.choose_victims(Kind::Page, false) {
            if self.catalog.may_copy_from(victim.number) != Ok(true)
                || self.read_live_pages(&victim, written, &mut moved).is_err()
            {
                self.give_up(victim.number);
            }
        }
        moved
    }

    fn read_live_pages(&self, segment: &Account, written: &Pages, into: &mut Pages) -> Result<()> {
        let mut live = self.catalog.live_pages(segment.number)?;
        live.retain(|(page, _)| !written.contains_key(page));
        let places: Vec<Place> = live.iter().map(|(_, place)| *place).collect();
        let mut bytes = vec![0; places.len() * PAGE_BYTES];
        self.reader.read(&places, &mut bytes)?;
        for ((page, _), bytes) in live.into_iter().zip(bytes.as_chunks::<PAGE_BYTES>().0) {
            into.insert(page, Some(Arc::new(*bytes)));
        }
        Ok(())
    }
}
