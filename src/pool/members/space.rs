//! How much more the pool can store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytesize::ByteSize;

use super::absence::Backoff;
use super::link::Link;
use super::queue::Batch;
use super::roster::Member;
use crate::code::Code;
use crate::disk::blocks::{BLOCK, STRIDE};
use crate::disk::{self, DiskError};
use crate::pool::{Pool, status};

/// What a pool reports when none of its disks has a limit.
pub const UNLIMITED_BYTES: u64 = 1 << 50;
/// Left free on each disk, beside its reserve, so that one of the same size can take its place.
const MOST_MARGIN_BYTES: u64 = 256 << 20;

/// The bytes that fit when each disk has its share of its volume's free space.
pub fn room_bytes<'a>(code: &Code, disks: impl Iterator<Item = &'a disk::Space>) -> u64 {
    let mut volumes: BTreeMap<&str, (u64, u64)> = BTreeMap::new();
    for space in disks {
        let (free, count) = volumes.entry(&space.volume).or_insert((u64::MAX, 0));
        let margin = (space.total_bytes / 512).min(MOST_MARGIN_BYTES);
        *free = space.free_bytes.saturating_sub(margin).min(*free);
        *count += 1;
    }
    let least = volumes.values().map(|(free, count)| free / count).min();
    least.map_or(UNLIMITED_BYTES, |bytes| {
        (bytes / (code.alpha() * STRIDE) as u64).saturating_mul((code.b() * BLOCK) as u64)
    })
}

/// What each disk stores for this many bytes.
pub fn shard_bytes(code: &Code, bytes: u64) -> u64 {
    bytes
        .div_ceil((code.b() * BLOCK) as u64)
        .saturating_mul((code.alpha() * STRIDE) as u64)
}

pub fn check_room(survey: &disk::Survey, needed_bytes: u64) -> Result<(), String> {
    match survey
        .space
        .as_ref()
        .filter(|space| space.free_bytes < needed_bytes)
    {
        Some(space) => Err(format!(
            "it has {} free and needs {}",
            ByteSize(space.free_bytes),
            ByteSize(needed_bytes)
        )),
        None => Ok(()),
    }
}

impl Pool {
    pub fn space(&self) -> status::Space {
        let catalog = self.catalog.read();
        let (data, pages) = (catalog.contents.data, catalog.contents.pages);
        drop(catalog);
        let committed = data.live_bytes.saturating_add(pages.live_bytes);
        status::Space {
            used_bytes: committed.saturating_add_signed(self.ledger.lock().pending_bytes),
            free_bytes: self.free_bytes(),
        }
    }

    /// The bytes in all segments, garbage included.
    pub(super) fn stored_bytes(&self) -> u64 {
        let committed = self
            .catalog
            .read()
            .contents
            .layout_bytes
            .values()
            .fold(0u64, |a, &b| a.saturating_add(b));
        committed.max(self.space().used_bytes)
    }

    /// About what a disk that joins the pool needs.
    pub(super) fn needed_bytes(&self) -> u64 {
        let stored = self.stored_bytes();
        shard_bytes(&self.roster.lock().current.layout.code, stored)
            .saturating_add(disk::RESERVE_BYTES)
    }

    /// About what their shards take on the disks that are there.
    pub(in crate::pool) fn bytes_on_disks(&self) -> u64 {
        let stored = self.stored_bytes();
        let roster = self.roster.lock();
        let present = roster
            .members
            .iter()
            .filter(|member| member.link.is_some())
            .count();
        shard_bytes(&roster.current.layout.code, stored).saturating_mul(present as u64)
    }

    /// The bytes that can still be appended.
    pub fn free_bytes(&self) -> u64 {
        let unwritten = self.unwritten_bytes.load(Ordering::Relaxed);
        self.room_bytes
            .load(Ordering::Relaxed)
            .saturating_sub(unwritten)
    }

    pub(in crate::pool) fn note_space(&self, link: &Arc<Link>, space: Option<disk::Space>) {
        let mut roster = self.roster.lock();
        if let Some(member) = roster.members.iter_mut().find(|member| member.has(link)) {
            member.space = space;
        }
        drop(roster);
        self.update_free_bytes();
    }

    pub(in crate::pool) fn update_free_bytes(&self) {
        let roster = self.roster.lock();
        let layout = &roster.current.layout;
        let present = || roster.members.iter().filter(|it| it.link.is_some());
        // A disk that is away will want its share of a volume that is still here.
        let members = roster
            .members
            .iter()
            .filter(|it| layout.seats.contains(&it.record.seat));
        let spaces = members.filter_map(|member| match member.link {
            Some(_) => member.space.as_ref(),
            None => present()
                .find(|it| it.record.volume == member.record.volume)?
                .space
                .as_ref(),
        });
        let is_refused =
            present().any(|it| it.refusal.is_some() && layout.seats.contains(&it.record.seat));
        let room = if is_refused {
            0
        } else {
            room_bytes(&layout.code, spaces)
        };
        self.room_bytes.store(room, Ordering::Relaxed);
    }

    /// Notes that a disk had no room for a write. Returns whether it is one without a known size, which
    /// has no reserve and cannot say when it has room again.
    pub(in crate::pool) fn note_refusal(&self, link: &Arc<Link>) -> bool {
        let mut roster = self.roster.lock();
        let mut members = roster.members.iter_mut();
        let Some(member) = members.find(|it| it.has(link) && it.space.is_none()) else {
            return false;
        };
        if member.refusal.is_none() {
            tracing::warn!(
                "disk {} is full: it refuses further shards",
                member.record.address
            );
            member
                .refusal
                .insert(Backoff::new())
                .fail_trial(&self.options);
        }
        drop(roster);
        self.update_free_bytes();
        true
    }

    /// Notes that shards have been deleted from a disk, which may have made room.
    pub(in crate::pool) fn note_deletion(&self, link: &Arc<Link>) {
        let mut roster = self.roster.lock();
        let members = roster.members.iter_mut().filter(|it| it.has(link));
        members
            .filter_map(|it| it.refusal.as_mut())
            .for_each(Backoff::hasten);
    }

    /// Notes that a disk which had refused a shard has taken one.
    pub(super) fn note_room(&self, link: &Arc<Link>) {
        for member in self
            .roster
            .lock()
            .members
            .iter_mut()
            .filter(|it| it.has(link))
        {
            member.refusal = None;
        }
        self.roster_changed();
    }

    /// Whether every disk is without a known size, and so without a reserve.
    pub(in crate::pool) fn is_unlimited(&self) -> bool {
        self.room_bytes.load(Ordering::Relaxed) == UNLIMITED_BYTES
    }

    /// Asks the disks for their free space, giving up on any that is late.
    pub(in crate::pool) fn measure_space(&self) {
        let is_due = |it: &Member| it.refusal.is_some_and(|it| it.is_due());
        if self.roster.lock().members.iter().any(is_due) {
            self.refresh();
        }
        let mut batch = Batch::new(self.options.patience());
        let links = self.roster.lock().links();
        for link in links {
            link.call(&mut batch, link.clone(), |link| link.disk.space());
        }
        for (link, space) in batch.finish() {
            match space {
                Ok(space) => self.note_space(&link, space),
                Err(DiskError::TimedOut | DiskError::Full) => {}
                // Otherwise a full disk that has gone would keep the pool full.
                Err(error) => self.fail(&link, &error),
            }
        }
    }
}
