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
use crate::pool::format::label::Seat;
use crate::pool::format::layout::{Layout, Spread};
use crate::pool::format::root::Role;
use crate::pool::format::segment::LayoutId;
use crate::pool::io::Link;
use crate::pool::placement::{self, Room, Rule, UNLIMITED_BYTES};

/// Left free on each disk, beside its reserve, so that one of the same size can take its place.
const MOST_MARGIN_BYTES: u64 = 256 << 20;

/// For each layout, the stored bytes of its segments and their padding.
pub type Loads = BTreeMap<LayoutId, (u64, u64)>;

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
    least.map_or(UNLIMITED_BYTES, |bytes| data_bytes(code, bytes))
}

/// The data for which each disk stores this many bytes.
pub fn data_bytes(code: &Code, bytes: u64) -> u64 {
    (bytes / (code.alpha() * STRIDE) as u64).saturating_mul((code.b() * BLOCK) as u64)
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

impl Member {
    /// What placement knows of it.
    pub fn as_disk(&self) -> placement::Disk {
        placement::Disk {
            seat: self.record.seat,
            used_bytes: self.used_bytes,
            space: self.space.clone(),
            limit_bytes: self.refusal.map(|_| 0).or(self.record.limit_bytes),
            host: self.record.address.host(),
        }
    }

    /// How many more bytes of shards its limit allows.
    fn allowance_bytes(&self) -> Option<u64> {
        (self.record.limit_bytes).map(|it| placement::allowed_bytes(it, self.used_bytes))
    }

    /// How many more bytes it may take, if that is known.
    pub fn free_bytes(&self) -> Option<u64> {
        let free = self.space.as_ref().map(|it| it.free_bytes);
        free.into_iter()
            .chain(self.allowance_bytes())
            .min()
            .filter(|_| self.link.is_some())
    }
}

impl Roster {
    pub fn stored_in(&self, layout: &Layout) -> u64 {
        self.loads.get(&layout.id).map_or(0, |it| it.0)
    }

    /// What a layout takes on each of its disks.
    pub fn height_of(&self, layout: &Layout) -> u64 {
        self.loads.get(&layout.id).map_or(0, |&(bytes, padding)| {
            layout.height(bytes).saturating_add(padding)
        })
    }

    pub(super) fn count_loads(&mut self) {
        let mut used: BTreeMap<Seat, u64> = BTreeMap::new();
        for layout in self.layouts() {
            let height = self.height_of(layout);
            for seat in layout.holders() {
                let bytes = used.entry(seat).or_default();
                *bytes = bytes.saturating_add(height);
            }
        }
        for member in &mut self.members {
            member.used_bytes = used.get(&member.record.seat).copied().unwrap_or(0);
            member.awaited_bytes = member.awaited_bytes.min(member.used_bytes);
        }
    }

    /// One member for each seat that is to stay, those that are here first.
    pub fn staying(&self) -> Vec<&Member> {
        let stays = |it: &&Member| matches!(it.record.role, Role::Settled | Role::Joining);
        let mut members: Vec<&Member> = self.members.iter().filter(stays).collect();
        members.sort_by_key(|it| (it.link.is_none(), it.record.seat));
        members.dedup_by_key(|it| it.record.seat);
        members
    }

    /// The room for new stripes. It has disks that are away only if there can be no stripe without them.
    pub fn room(&self, spread: &Spread) -> Room {
        let (rule, mut members) = (Rule::of(spread), self.staying());
        let present = members.iter().filter(|it| it.link.is_some()).count();
        members.truncate(present.max(*rule.widths().start()));
        let mut room = Room::new(rule, &Vec::from_iter(members.iter().map(|it| it.as_disk())));
        members
            .iter()
            .for_each(|it| room.expect(it.record.seat, it.awaited_bytes));
        room
    }

    /// How much a new segment holds. Its shards are about as long in a narrow stripe as in the widest.
    pub fn segment_bytes(&self) -> u32 {
        let (full, code) = (self.current.layout.segment_bytes, &self.current.layout.code);
        match self.spread.as_ref().filter(|it| it.narrows) {
            Some(spread) => {
                let k = self
                    .room(spread)
                    .width(self.current.full_shard_bytes() as u64)
                    - spread.parity();
                full / code.k() as u32 * k as u32
            }
            None => full,
        }
    }

    /// The bytes of segments that fit, as far as the disks have said.
    pub(super) fn room_bytes(&self) -> u64 {
        if let Some(spread) = &self.spread {
            return self.room(spread).data_bytes();
        }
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
        let less_awaited = |space: &disk::Space| {
            let is_there = |it: &&Member| it.space.iter().any(|own| own.volume == space.volume);
            let awaited = present().filter(is_there).map(|it| it.awaited_bytes);
            disk::Space {
                free_bytes: awaited.fold(space.free_bytes, u64::saturating_sub),
                ..space.clone()
            }
        };
        let spaces = Vec::from_iter(spaces.map(less_awaited));
        let allowances = self
            .members
            .iter()
            .filter(is_seated)
            .filter_map(Member::allowance_bytes);
        allowances
            .map(|it| data_bytes(&layout.code, it))
            .fold(room_bytes(&layout.code, spaces.iter()), u64::min)
    }
}

impl Membership {
    /// The bytes of segments that fit, or [`UNLIMITED_BYTES`] if no disk has a size.
    pub fn room_bytes(&self) -> u64 {
        self.room_bytes.load(Ordering::Relaxed)
    }

    /// The bytes in all segments, garbage included.
    pub fn stored_bytes(&self) -> u64 {
        self.view()
            .loads
            .values()
            .fold(0, |sum, it| sum.saturating_add(it.0))
    }

    /// About what a disk needs to take over a seat.
    pub fn bytes_for_seat(&self, seat: Seat) -> u64 {
        let used = self.view().in_seat(seat).map(|it| it.used_bytes).max();
        used.unwrap_or(0).saturating_add(disk::RESERVE_BYTES)
    }

    pub fn set_loads(&self, loads: Loads) {
        self.update(|roster| {
            roster.loads = Arc::new(loads);
            roster.count_loads();
        });
    }

    /// Notes that a disk has been given a shard that it lacked, or no longer needs it.
    pub fn await_less(&self, link: &Arc<Link>, bytes: u64) {
        self.update(|roster| {
            _ = roster
                .user_of(link)
                .map(|it| it.awaited_bytes = it.awaited_bytes.saturating_sub(bytes))
        });
    }

    /// Sets or lifts the limit of each of these seats.
    pub fn set_limits(&self, limits: &[(Seat, Option<u64>)]) {
        self.update(|roster| {
            for &(seat, limit) in limits {
                roster
                    .members
                    .iter_mut()
                    .filter(|it| it.record.seat == seat)
                    .for_each(|it| it.record.limit_bytes = limit);
            }
            roster
                .spread
                .iter_mut()
                .for_each(|it| it.is_unbalanced = true);
            roster.record_change();
        });
        self.context.signals.work.raise();
    }

    /// About what their shards take on the disks that are there.
    pub fn bytes_on_disks(&self) -> u64 {
        let roster = self.view();
        roster
            .members
            .iter()
            .filter(|it| it.link.is_some())
            .fold(0, |sum, it| sum.saturating_add(it.used_bytes))
    }

    /// Takes on a disk's newest measurement, which may be later than the caller's own.
    pub fn note_space(&self, link: &Arc<Link>) {
        self.update(|roster| _ = roster.user_of(link).map(|it| it.space = link.space()));
    }

    /// Notes that shards have been deleted from a disk, which may have made room.
    pub fn note_deletion(&self, link: &Arc<Link>) {
        self.update(|roster| {
            if let Some(member) = roster.user_of(link) {
                member.space = link.space();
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
