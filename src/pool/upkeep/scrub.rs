//! Checking every block. The cursor is kept in the root, so a scrub goes on after a remount.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use crate::disk::{self, DiskError};
use crate::pool::format::frame::{Framing, Purpose, SECTOR};
use crate::pool::format::root::{MOST_ROOT_BYTES, ScrubRecord};
use crate::pool::format::segment::Segment;
use crate::pool::members::home::{check_label, tolerate};
use crate::pool::members::link::Link;
use crate::pool::members::probe::SETTLING;
use crate::pool::members::queue::Batch;
use crate::pool::read::fetch::Slice;
use crate::pool::status::{Progress, Scrub};
use crate::pool::{Error, Pool, Refusal, Result};

pub fn seconds_now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_secs())
}

impl ScrubRecord {
    /// The record of a new pool.
    pub fn unscrubbed() -> Self {
        Self {
            rested_at: seconds_now(),
            ..Self::default()
        }
    }

    pub(super) fn status(&self, total_bytes: u64) -> Scrub {
        let done_bytes = self.checked_bytes;
        Scrub {
            progress: self.cursor.map(|_| Progress {
                done_bytes,
                total_bytes: total_bytes.max(done_bytes),
            }),
            finished_at: self.has_finished.then_some(self.rested_at),
            checked_bytes: self.checked_bytes,
            mended_bytes: self.mended_bytes,
            lost_bytes: self.lost_bytes,
        }
    }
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
    let root = tolerate(link.disk.get(&name.file(), 0, len.max(SECTOR)))?;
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
        self.begin_scrub();
        Ok(())
    }

    pub(super) fn scrub_if_due(&self) {
        let rested = seconds_now().saturating_sub(self.chores.lock().scrub.rested_at);
        if self
            .options
            .scrub_interval
            .is_some_and(|interval| rested >= interval.as_secs().max(1))
            && self.check_writable(&self.roster.lock()).is_ok()
        {
            self.begin_scrub();
        }
    }

    fn begin_scrub(&self) {
        let mut chores = self.chores.lock();
        if chores.scrub.cursor.is_none() {
            tracing::info!("a scrub has begun");
            chores.scrub = ScrubRecord {
                cursor: Some(0),
                checked_bytes: 0,
                mended_bytes: 0,
                lost_bytes: 0,
                ..chores.scrub
            };
            chores.scrub_end = self.next_segment.load(Ordering::Relaxed);
            chores.scan_wanted = true;
            self.work_wanted.raise();
        }
    }

    pub(super) fn scrub_some(&self) -> bool {
        let chores = self.chores.lock();
        let (Some(cursor), end) = (chores.scrub.cursor, chores.scrub_end) else {
            return false;
        };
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
            self.end_scrub();
            return true;
        };
        // What could not be checked or mended is on disks that are away, which the status says too.
        let _ = self.scrub_segment(&segment);
        self.chores.lock().scrub.cursor = Some(segment.number + 1);
        self.commit_soon();
        true
    }

    /// Whether a disk cannot be mended just yet, because someone has been deleting in its home.
    fn is_settling(&self) -> bool {
        let roster = self.roster.lock();
        let mut times = roster.members.iter().filter_map(|it| it.disturbed_at);
        times.any(|at| at.elapsed() < SETTLING.saturating_add(self.options.deadline))
    }

    fn scrub_segment(&self, segment: &Segment) -> Result<()> {
        let window = self.whole_window(segment)?;
        let mut batch = Batch::new(self.options.deadline);
        for helper in &window.helpers {
            let slice = helper.slice.clone();
            helper
                .link
                .call(&mut batch, helper.link.clone(), move |link| {
                    is_sound(slice, link)
                });
        }
        let (mut checked_bytes, mut needs_mend) = (0, self.is_known_damaged(segment));
        for (link, verdict) in batch.finish() {
            match verdict {
                Ok(is_sound) => {
                    checked_bytes += window.geometry.shard_len() as u64;
                    needs_mend |= !is_sound;
                }
                Err(DiskError::NotFound) if self.is_live(segment) => self.mark_damaged(&link),
                Err(DiskError::NotFound) => {}
                Err(error) => self.fail_read(&link, &error),
            }
        }
        self.chores.lock().scrub.checked_bytes += checked_bytes;
        self.throttle(checked_bytes);
        if needs_mend {
            let mended = self.mend(segment)?;
            let mut chores = self.chores.lock();
            chores.to_mend.remove(&segment.number);
            chores.scrub.mended_bytes += mended.mended_bytes;
            chores.scrub.lost_bytes += mended.lost_bytes;
        }
        Ok(())
    }

    /// A new root replaces the old one and the journal, and brings a label where one is needed.
    fn end_scrub(&self) {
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
