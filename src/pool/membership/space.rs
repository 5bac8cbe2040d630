//! How much more the disks can store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytesize::ByteSize;

use super::absence::Backoff;
use super::{Member, Membership, Roster};
use crate::code::Code;
use crate::disk;
use crate::disk::blocks::{BLOCK, STRIDE};
use crate::pool::io::Link;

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

impl Roster {
    /// The bytes of segments that fit, as far as the disks have said.
    pub(super) fn room_bytes(&self) -> u64 {
        let layout = &self.current.layout;
        let present = || self.members.iter().filter(|it| it.link.is_some());
        let is_seated = |it: &&Member| layout.seats.contains(&it.record.seat);
        if present().filter(is_seated).any(|it| it.refusal.is_some()) {
            return 0;
        }
        // A disk that is away will want its share of a volume that is still here.
        let spaces = self
            .members
            .iter()
            .filter(is_seated)
            .filter_map(|member| match member.link {
                Some(_) => member.space.as_ref(),
                None => present()
                    .find(|it| it.record.volume == member.record.volume)?
                    .space
                    .as_ref(),
            });
        room_bytes(&layout.code, spaces)
    }
}

impl Membership {
    /// The bytes of segments that fit, or [`UNLIMITED_BYTES`] if no disk has a size.
    pub fn room_bytes(&self) -> u64 {
        self.room_bytes.load(Ordering::Relaxed)
    }

    /// The bytes in all segments, garbage included.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Ordering::Relaxed)
    }

    pub fn set_stored_bytes(&self, bytes: u64) {
        self.stored_bytes.store(bytes, Ordering::Relaxed);
    }

    /// About what a disk that joins the pool needs.
    pub fn bytes_for_new_disk(&self) -> u64 {
        shard_bytes(&self.view().current.layout.code, self.stored_bytes())
            .saturating_add(disk::RESERVE_BYTES)
    }

    /// About what their shards take on the disks that are there.
    pub fn bytes_on_disks(&self) -> u64 {
        let roster = self.view();
        shard_bytes(&roster.current.layout.code, self.stored_bytes())
            .saturating_mul(roster.links().len() as u64)
    }

    pub fn note_space(&self, link: &Arc<Link>, space: Option<disk::Space>) {
        self.update(|roster| _ = roster.user_of(link).map(|it| it.space = space));
    }

    /// Notes that shards have been deleted from a disk, which may have made room.
    pub fn note_deletion(&self, link: &Arc<Link>, space: Option<disk::Space>) {
        self.update(|roster| {
            if let Some(member) = roster.user_of(link) {
                member.space = space;
                member.refusal.iter_mut().for_each(Backoff::hasten);
            }
        });
    }

    /// Notes that a disk had no room for a write. Returns whether it is one without a known size, which
    /// has no reserve and cannot say when it has room again.
    pub fn note_refusal(&self, link: &Arc<Link>) -> bool {
        let is_new = self.update(|roster| {
            let member = roster.user_of(link).filter(|it| it.space.is_none())?;
            let is_new = member.refusal.is_none();
            if is_new {
                member
                    .refusal
                    .insert(Backoff::default())
                    .fail_trial(&self.context.options);
            }
            Some(is_new)
        });
        if is_new == Some(true) {
            tracing::warn!("{} is full: it refuses further shards", link.address);
        }
        is_new.is_some()
    }

    /// Whether it is time to offer a shard to a disk that has refused one.
    pub fn is_any_trial_due(&self) -> bool {
        let now = self.context.now();
        (self.view().members.iter()).any(|it| it.refusal.is_some_and(|it| it.is_due(now)))
    }

    /// The disks that have refused a shard and are to be offered one now. Their next turn comes later.
    pub fn take_due_trials(
        &self,
        is_forced: bool,
        is_free: impl Fn(&Arc<Link>) -> bool,
    ) -> Vec<Arc<Link>> {
        let (now, mut due) = (self.context.now(), Vec::new());
        self.update(|roster| {
            for member in &mut roster.members {
                if let (Some(link), Some(backoff)) = (&member.link, &mut member.refusal)
                    && (backoff.is_due(now) || is_forced)
                    && is_free(link)
                {
                    backoff.fail_trial(&self.context.options);
                    due.push(link.clone());
                }
            }
        });
        due
    }

    /// Notes that a disk which had refused a shard has taken one.
    pub fn note_room(&self, link: &Arc<Link>) {
        self.update(|roster| _ = roster.user_of(link).map(|it| it.refusal = None));
        self.context.signals.want_recount();
        self.context.signals.commit.raise();
    }
}
