//! Checking every block. The cursor is kept in the root, so a scrub goes on after a remount.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use super::rebuild::Mended;
use crate::disk::{self, DiskError, Reach};
use crate::pool::format::frame::{Framing, Purpose, SECTOR};
use crate::pool::format::root::{MOST_ROOT_BYTES, ScrubMark, ScrubRecord};
use crate::pool::format::segment::Segment;
use crate::pool::members::home::{check_label, read_copy};
use crate::pool::members::link::Link;
use crate::pool::members::probe::SETTLING;
use crate::pool::members::queue::Batch;
use crate::pool::members::roster::Member;
use crate::pool::read::fetch::Slice;
use crate::pool::status::{Progress, Scrub, ScrubKind};
use crate::pool::{Error, Pool, Refusal, Result};

/// A disk that keeps coming and going must not keep the pool scrubbing. Each further scrub that skips it
/// adds this much to the rest before the next.
const REST_PER_PARTIAL_SCRUB_SECONDS: u64 = 6 * 3600;

pub fn seconds_now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_secs())
}

impl ScrubRecord {
    pub(super) fn status(&self, total_bytes: u64) -> Scrub {
        let (done_bytes, skipped_disks) = (self.checked_bytes(), self.is(ScrubMark::Skipped));
        let kind = match self.is(ScrubMark::Sampled) {
            true => ScrubKind::Sampled,
            false => ScrubKind::Full,
        };
        Scrub {
            progress: self.cursor.map(|_| Progress {
                done_bytes,
                total_bytes: total_bytes.max(done_bytes),
            }),
            finished_at: (self.has_finished && !skipped_disks).then_some(self.rested_at),
            checked_bytes: done_bytes,
            mended_bytes: self.mended_bytes,
            lost_bytes: self.lost_bytes,
            kind: (self.has_finished || self.cursor.is_some()).then_some(kind),
            skipped_disks,
        }
    }
}

/// What the scrub of one segment came to.
#[derive(Default)]
struct Tally {
    checked_bytes: u64,
    mended: Mended,
    has_skipped: bool,
}

/// Has the disk check a shard where it is.
fn is_sound(mut slice: Slice, link: &Link) -> disk::Result<bool> {
    if slice.geometry.header_len > 0 {
        slice.rows = slice.header(link)?;
        if slice.rows.is_none() {
            return Ok(false);
        }
    }
    let symbols: Vec<usize> = (0..slice.coding.layout.code.alpha()).collect();
    Ok(slice.combine(link, &symbols, Vec::new())?.is_some())
}

/// The bytes of a disk's label and root that are damaged.
fn check_records(link: &Link) -> disk::Result<u64> {
    let mut damaged = 0;
    if check_label(&*link.disk, link.label)?.is_err() {
        link.needs_label.store(true, Ordering::Relaxed);
        damaged += link.label.to_bytes().len();
    }
    let Some(name) = link.roots.lock().last().copied() else {
        return Ok(damaged as u64);
    };
    let entry = link
        .disk
        .list("")?
        .into_iter()
        .find(|entry| entry.name == name.file());
    let len = entry
        .and_then(|entry| entry.len)
        .map_or(0, |len| len.min(MOST_ROOT_BYTES as u64) as usize);
    let root = read_copy(&*link.disk, &name.file(), 0, len.max(SECTOR))?;
    let framing = Framing {
        pool: link.label.pool,
        purpose: Purpose::Root,
    };
    damaged += root
        .chunks(SECTOR)
        .filter(|sector| framing.sector(sector).is_none())
        .count()
        .max(root.is_empty().into())
        * SECTOR;
    Ok(damaged as u64)
}

impl Pool {
    pub fn request_scrub(&self) -> std::result::Result<(), Refusal> {
        self.require_writable()?;
        self.forget_donors(true);
        // One that is under way will do, if it leaves nothing out.
        let is_whole = self.is_whole();
        self.begin_scrub(ScrubKind::Full, |it| {
            it.is(ScrubMark::Sampled) || (it.is(ScrubMark::Skipped) && is_whole)
        });
        Ok(())
    }

    fn is_whole(&self) -> bool {
        let roster = self.roster.lock();
        let mut members = roster.members.iter();
        members.all(Member::is_current)
    }

    pub(super) fn scrub_if_due(&self) {
        let Some(interval) = self.options.scrub_interval else {
            return;
        };
        let chores = self.chores.lock();
        // A date in the future comes from a clock that was wrong, and must not put scrubs off.
        let rested = seconds_now().abs_diff(chores.scrub.rested_at);
        let rest =
            u64::from(chores.partial_scrubs.saturating_sub(1)) * REST_PER_PARTIAL_SCRUB_SECONDS;
        let owes_disks = chores.scrub.is(ScrubMark::Skipped) && rested >= rest;
        drop(chores);
        let is_due = rested >= interval.as_secs().max(1) || (owes_disks && self.is_whole());
        if is_due && self.check_writable(&self.roster.lock()).is_ok() {
            let has_store = self
                .roster
                .lock()
                .links()
                .iter()
                .any(|link| link.disk.reach() == Reach::Store);
            let kind = match has_store && self.options.scrub_sample < 1.0 {
                true => ScrubKind::Sampled,
                false => ScrubKind::Full,
            };
            self.begin_scrub(kind, |_| false);
        }
    }

    fn begin_scrub(&self, kind: ScrubKind, restarts: impl Fn(&ScrubRecord) -> bool) {
        let mut chores = self.chores.lock();
        if chores.scrub.cursor.is_none() || restarts(&chores.scrub) {
            tracing::info!("a scrub has begun");
            chores.scrub.has_finished &= !chores.scrub.is(ScrubMark::Skipped);
            chores.scrub.begin();
            if kind == ScrubKind::Sampled {
                chores.scrub.mark(ScrubMark::Sampled);
            }
            chores.scrub_end = self.next_segment.load(Ordering::Relaxed);
            chores.scrub_count += 1;
            chores.scan_wanted = true;
            self.work_wanted.raise();
        }
    }

    pub(super) fn scrub_some(&self) -> bool {
        let chores = self.chores.lock();
        let (Some(cursor), end) = (chores.scrub.cursor, chores.scrub_end) else {
            return false;
        };
        let (count, is_sampled) = (chores.scrub_count, chores.scrub.is(ScrubMark::Sampled));
        drop(chores);
        if self.is_settling() {
            return false;
        }
        let next = match self.segments(cursor.min(end)..end, 1) {
            Ok(mut found) => found.pop(),
            // The rest cannot be found, which the status says already.
            Err(Error::Lost) => None,
            Err(_) => return false,
        };
        let Some(segment) = next else {
            self.end_scrub(count);
            return true;
        };
        let mut tally = Tally::default();
        let outcome = self.scrub_segment(&segment, is_sampled, &mut tally);
        let mut chores = self.chores.lock();
        if chores.scrub_count == count {
            let scrub = &mut chores.scrub;
            scrub.cursor = Some(segment.number + 1);
            scrub.count_checked(tally.checked_bytes);
            scrub.mended_bytes = scrub.mended_bytes.saturating_add(tally.mended.mended_bytes);
            scrub.lost_bytes = scrub.lost_bytes.saturating_add(tally.mended.lost_bytes);
            if tally.has_skipped || outcome == Err(Error::Unavailable) {
                scrub.mark(ScrubMark::Skipped);
            }
        }
        drop(chores);
        self.commit_soon();
        true
    }

    /// Whether a disk cannot be mended just yet, because someone has been deleting in its home.
    fn is_settling(&self) -> bool {
        let roster = self.roster.lock();
        let mut times = roster.members.iter().filter_map(|it| it.disturbed_at);
        times.any(|at| at.elapsed() < SETTLING.saturating_add(self.options.deadline))
    }

    fn scrub_segment(&self, segment: &Segment, is_sampled: bool, tally: &mut Tally) -> Result<()> {
        let window = self.whole_window(segment)?;
        let mut batch = Batch::new(self.options.deadline);
        let mut seats = BTreeSet::new();
        for helper in &window.helpers {
            let (slice, link) = (helper.slice.clone(), &helper.link);
            let is_drawn = || (self.random() as f64) < self.options.scrub_sample * u64::MAX as f64;
            if is_sampled && link.disk.reach() == Reach::Store && !is_drawn() {
                // The scan that begins each scrub has seen its name and size.
                seats.insert(link.label.seat);
            } else {
                link.call(&mut batch, link.clone(), move |link| {
                    is_sound(slice.clone(), link)
                });
            }
        }
        let mut needs_mend = self.is_known_damaged(segment);
        for (link, verdict) in batch.finish() {
            match verdict {
                Ok(is_sound) => {
                    tally.checked_bytes += window.geometry.shard_len() as u64;
                    needs_mend |= !is_sound;
                }
                Err(DiskError::NotFound) if self.is_live(segment) => self.mark_damaged(&link),
                Err(DiskError::NotFound) => {}
                Err(error) => {
                    self.fail_read(&link, &error);
                    continue;
                }
            }
            seats.insert(link.label.seat);
        }
        tally.has_skipped = seats.len() < window.coding.layout.seats.len();
        self.throttle(tally.checked_bytes);
        if needs_mend {
            tally.mended = self.mend(segment)?;
            self.chores.lock().to_mend.remove(&segment.number);
        }
        Ok(())
    }

    /// A new root replaces the old one and the journal, and brings a label where one is needed.
    fn end_scrub(&self, count: u64) {
        self.judge_metadata();
        let no_commit = self.log.lock();
        let mut batch: Batch<Arc<Link>, u64> = Batch::new(self.options.deadline);
        let links = self.roster.lock().links();
        for link in links {
            link.call(&mut batch, link.clone(), check_records);
        }
        let mut mended_bytes = 0;
        for (link, damaged) in batch.finish() {
            match damaged {
                Ok(0) => {}
                Ok(bytes) => {
                    mended_bytes += bytes;
                    self.count_error(&link, |errors| &mut errors.checksum);
                }
                Err(error) => self.fail_read(&link, &error),
            }
        }
        let mut chores = self.chores.lock();
        if chores.scrub_count != count {
            return;
        }
        chores.partial_scrubs = match chores.scrub.is(ScrubMark::Skipped) {
            true => chores.partial_scrubs.saturating_add(1),
            false => 0,
        };
        let scrub = &mut chores.scrub;
        (scrub.cursor, scrub.has_finished, scrub.rested_at) = (None, true, seconds_now());
        scrub.mended_bytes += mended_bytes;
        tracing::info!(
            "the scrub is over: {} bytes mended, {} lost",
            scrub.mended_bytes,
            scrub.lost_bytes
        );
        drop(chores);
        self.commit_now();
        drop(no_commit);
    }
}
