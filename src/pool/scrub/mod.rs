//! Checks every block, one segment at a step, on request and on a schedule.
//!
//! Its cursor and counts go into each root, so a scrub goes on after a remount.

mod records;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use parking_lot::Mutex;

use super::base::Base;
use super::catalog::Catalog;
use super::commit::CommitLog;
use super::context::Context;
use super::damage::DamageLog;
use super::format::root::{ScrubMark, ScrubRecord};
use super::format::segment::Segment;
use super::io::Link;
use super::membership::Membership;
use super::monitor::{Monitor, SETTLING};
use super::repair::{Mended, Repairer};
use super::status::{Progress, Scrub, ScrubKind};
use super::store::SegmentStore;
use super::{Error, Refusal, Result, SegmentId};
use crate::disk::Reach;

/// A disk that keeps coming and going must not keep the pool scrubbing. Each further scrub that skips it
/// adds this much to the rest before the next.
const REST_PER_PARTIAL_SCRUB_SECONDS: u64 = 6 * 3600;

pub struct Scrubber {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    monitor: Arc<Monitor>,
    store: Arc<SegmentStore>,
    catalog: Arc<Catalog>,
    log: Arc<CommitLog>,
    repairer: Arc<Repairer>,
    state: Mutex<State>,
}

#[derive(Clone, Copy)]
struct State {
    record: ScrubRecord,
    /// Segments from this number on are younger than the scrub.
    end: SegmentId,
    /// How many scrubs in a row have skipped disks, in this mount.
    partial_scrubs: u32,
    /// A scrub that records hashes has begun in this mount.
    has_hashed: bool,
    /// The scrub was not asked for, so a check is to follow it.
    is_scheduled: bool,
    /// Tells a scrub from one that has begun again since.
    serial: u64,
}

/// What the scrub of one segment came to.
#[derive(Default)]
struct Tally {
    checked_bytes: u64,
    mended: Mended,
    has_skipped: bool,
}

impl Scrubber {
    pub fn new(base: &Base, log: &Arc<CommitLog>, repairer: &Arc<Repairer>) -> Self {
        let state = State {
            record: log.scrub(),
            end: base.store.next_segment(),
            partial_scrubs: 0,
            has_hashed: false,
            is_scheduled: false,
            serial: 0,
        };
        Self {
            context: base.context.clone(),
            membership: base.membership.clone(),
            damage: base.damage.clone(),
            monitor: base.monitor.clone(),
            store: base.store.clone(),
            catalog: base.catalog.clone(),
            log: log.clone(),
            repairer: repairer.clone(),
            state: Mutex::new(state),
        }
    }

    /// Changes the state, and what the next root says of it.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.log.set_scrub(state.record);
        result
    }

    pub fn status(&self) -> Scrub {
        let scrub = self.state.lock().record;
        let (done_bytes, skipped_disks) = (scrub.checked_bytes(), scrub.is(ScrubMark::Skipped));
        let kind = match scrub.is(ScrubMark::Sampled) {
            true => ScrubKind::Sampled,
            false => ScrubKind::Full,
        };
        Scrub {
            progress: scrub.cursor.map(|_| Progress {
                done_bytes,
                total_bytes: self.membership.bytes_on_disks().max(done_bytes),
            }),
            finished_at: (scrub.has_finished && !skipped_disks).then_some(scrub.rested_at),
            checked_bytes: done_bytes,
            mended_bytes: scrub.mended_bytes,
            lost_bytes: scrub.lost_bytes,
            kind: (scrub.has_finished || scrub.cursor.is_some()).then_some(kind),
            skipped_disks,
        }
    }

    pub fn request(&self) -> std::result::Result<(), Refusal> {
        self.monitor.require_writable()?;
        self.monitor.close_donors(true);
        // One that is under way will do, if it leaves nothing out.
        let is_whole = self.membership.view().is_whole();
        self.begin(ScrubKind::Full, |it| {
            it.is(ScrubMark::Sampled) || (it.is(ScrubMark::Skipped) && is_whole)
        });
        Ok(())
    }

    pub fn take_check_request(&self) -> bool {
        let mut state = self.state.lock();
        state.record.cursor.is_none() && std::mem::take(&mut state.is_scheduled)
    }

    pub fn start_if_due(&self) {
        let options = &self.context.options;
        let Some(interval) = options.scrub_interval else {
            return;
        };
        let (state, roster) = (*self.state.lock(), self.membership.view());
        // A date in the future comes from a clock that was wrong, and must not put scrubs off.
        let rested = options.clock.date().abs_diff(state.record.rested_at);
        let rest =
            u64::from(state.partial_scrubs.saturating_sub(1)) * REST_PER_PARTIAL_SCRUB_SECONDS;
        let owes_disks = state.record.is(ScrubMark::Skipped) && rested >= rest;
        let has_store = roster
            .links()
            .iter()
            .any(|it| it.disk.reach() == Reach::Store);
        // After an upgrade, once in a mount. Reading all of a store costs money, so that is left to the user.
        let owes_hashes = !state.has_hashed
            && !has_store
            && !roster.format.is_v1()
            && !self.damage.is_any_lost()
            && self.catalog.contents().physical.unhashed_bytes > 0;
        let is_due = rested >= interval.as_secs().max(1)
            || ((owes_disks || owes_hashes) && roster.is_whole());
        if is_due && roster.check_writable(options).is_ok() {
            let kind = match has_store && options.scrub_sample < 1.0 {
                true => ScrubKind::Sampled,
                false => ScrubKind::Full,
            };
            self.begin(kind, |_| false);
            self.state.lock().is_scheduled = true;
        }
    }

    /// One that is under way goes on, unless it `restarts`.
    fn begin(&self, kind: ScrubKind, restarts: impl Fn(&ScrubRecord) -> bool) {
        self.update(
            |State {
                 record,
                 end,
                 serial,
                 has_hashed,
                 ..
             }| {
                if record.cursor.is_none() || restarts(record) {
                    tracing::info!("a scrub has begun");
                    record.has_finished &= !record.is(ScrubMark::Skipped);
                    record.begin();
                    *has_hashed = !self.membership.view().format.is_v1();
                    if kind == ScrubKind::Sampled {
                        record.mark(ScrubMark::Sampled);
                    }
                    (*end, *serial) = (self.store.next_segment(), *serial + 1);
                    self.log.set_scrub(*record);
                    self.context.signals.want_scan();
                }
            },
        );
    }

    /// False if there is nothing to do.
    pub fn step(&self) -> bool {
        let State {
            record,
            end,
            serial,
            ..
        } = *self.state.lock();
        let Some(cursor) = record.cursor.filter(|_| !self.is_settling()) else {
            return false;
        };
        let next = match self.catalog.segments(cursor.min(end)..end, 1) {
            Ok(mut found) => found.pop(),
            // The rest cannot be found, which the status says already.
            Err(error) if error.is_lost() => None,
            Err(_) => return false,
        };
        let Some(segment) = next else {
            self.finish(serial);
            return true;
        };
        let mut tally = Tally::default();
        let outcome = self.scrub_segment(&segment, record.is(ScrubMark::Sampled), &mut tally);
        self.update(|state| {
            let record = &mut state.record;
            if state.serial == serial {
                record.cursor = Some(segment.number.next());
                record.count_checked(tally.checked_bytes);
                record.mended_bytes = record
                    .mended_bytes
                    .saturating_add(tally.mended.mended_bytes);
                record.lost_bytes = record.lost_bytes.saturating_add(tally.mended.lost_bytes);
                if tally.has_skipped || outcome == Err(Error::Unavailable) {
                    record.mark(ScrubMark::Skipped);
                }
            }
        });
        self.context.signals.set_root_dirty(true);
        true
    }

    /// Whether a disk cannot be mended just yet, because someone has been deleting in its home.
    fn is_settling(&self) -> bool {
        let (roster, longest) = (
            self.membership.view(),
            SETTLING.saturating_add(self.context.options.deadline),
        );
        let mut times = roster.members.iter().filter_map(|it| it.disturbed_at);
        times.any(|at| self.context.since(at) < longest)
    }

    fn scrub_segment(&self, segment: &Segment, is_sampled: bool, tally: &mut Tally) -> Result<()> {
        let is_drawn =
            || (self.context.random() as f64) < self.context.options.scrub_sample * u64::MAX as f64;
        // Of the others, the scan that begins each scrub has seen the name and size.
        let is_chosen =
            |link: &Link| !is_sampled || link.disk.reach() != Reach::Store || is_drawn();
        let is_known_lost = self.damage.is_lost(segment.number);
        let checked = self.store.check(segment, is_chosen, &*self.catalog)?;
        (tally.checked_bytes, tally.has_skipped) = (checked.bytes, checked.has_skipped);
        self.context.throttle(checked.bytes);
        if let Some(hashes) = checked.hashes.filter(|_| !is_known_lost) {
            self.catalog.record_hashes(Segment {
                hashes: Some(Arc::new(hashes)),
                ..segment.clone()
            });
        }
        if checked.needs_mending || is_known_lost {
            let mend = || self.repairer.mend(segment);
            tally.mended = self.damage.try_mend(segment.number, mend)?;
        }
        Ok(())
    }

    /// A new root replaces the old one and the journal, and brings a label where one is needed.
    fn finish(&self, serial: u64) {
        self.catalog.judge_metadata();
        let _no_commit = self.log.pause();
        let mended_bytes = self.check_labels_and_roots();
        // Whoever sees that the scrub is over must also see that a root is due.
        self.membership.require_root();
        self.update(|state| {
            if state.serial != serial {
                return;
            }
            let record = &mut state.record;
            state.partial_scrubs = match record.is(ScrubMark::Skipped) {
                true => state.partial_scrubs.saturating_add(1),
                false => 0,
            };
            (record.cursor, record.has_finished) = (None, true);
            record.rested_at = self.context.options.clock.date();
            record.mended_bytes = record.mended_bytes.saturating_add(mended_bytes);
            tracing::info!(
                "the scrub is over: {} bytes mended, {} lost",
                record.mended_bytes,
                record.lost_bytes
            );
        });
    }
}
