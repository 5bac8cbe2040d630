//! What the calls of other parts have found out about disks.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use super::absence::Absence;
use super::health::shortage_warning;
use super::{Member, Membership, Roster};
use crate::disk::DiskError;
use crate::pool::format::label::MemberId;
use crate::pool::format::root::MemberRecord;
use crate::pool::format::segment::Segment;
use crate::pool::io::Link;
use crate::pool::status::{DiskState, Errors};

/// A disk that has worked for this long starts with a clean record.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);

pub const REPAIR_IS_FULL: &str = "it is full; free some space there";

/// A disk as a scan found it.
pub struct Scanned {
    pub link: Arc<Link>,
    /// [`Member::misses`] when the scan began.
    pub misses: u64,
    /// Whether it lacks a shard of a slot that is not moving.
    pub lacks: bool,
    /// Of all the shards that it lacks.
    pub awaited_bytes: u64,
    /// Whether it lacks the oldest segment of data that it should have.
    pub lacks_oldest: Option<bool>,
    pub is_disturbed: bool,
}

impl Roster {
    /// Notes that a member may lack a shard.
    fn mark_behind(&mut self, id: MemberId) {
        let Some(member) = self.member_mut(id) else {
            return;
        };
        member.misses += 1;
        if std::mem::take(&mut member.record.complete) {
            self.record_change();
        }
    }

    /// Notes that every segment may have one shard fewer.
    fn doubt_shards(&mut self) {
        self.surplus_shards = self.surplus_shards.map(|surplus| surplus - 1);
    }
}

/// Disks that are in use.
impl Membership {
    /// Drops a disk after a call to it has failed, until the monitor finds it working. A shortage of
    /// the daemon's own is no reason to. `doing` is for the log, as in "writing a root".
    pub fn fail(&self, link: &Arc<Link>, error: &DiskError, doing: impl Display) {
        let (options, now) = (&self.context.options, self.context.now());
        if let DiskError::Exhausted(cause) = error {
            if self
                .update(|roster| roster.shortage.replace((cause.clone(), now)))
                .is_none()
            {
                tracing::warn!("{}", shortage_warning(cause));
            }
            return;
        }
        let was_in_use = self.update(|roster| {
            if let DiskError::Fenced(holder) = error {
                roster.fenced_by.get_or_insert_with(|| holder.clone());
            }
            let Some(member) = roster.user_of(link) else {
                return false;
            };
            let earlier = (now - member.attached_at <= FORGIVEN_AFTER).then_some(&member.absence);
            member.absence = Absence::after(error, earlier, options);
            if member.disturbed_at.is_some() {
                self.backlog.doubt(member.record.id);
            }
            (member.link, member.obstacle) = (None, None);
            (member.disturbed_at, member.refusal) = (None, None);
            roster.record_change();
            roster.doubt_shards();
            true
        });
        if was_in_use {
            link.close();
            self.context.signals.want_recount();
            if *error == DiskError::Gone {
                link.disk.abandon();
            } else {
                tracing::warn!("{doing} on {}: {error}", link.address);
            }
        }
    }

    pub fn fail_read(&self, link: &Arc<Link>, error: &DiskError, doing: impl Display) {
        self.count_failure(link, error, |errors| &mut errors.read);
        self.fail(link, error, doing);
    }

    pub fn fail_write(&self, link: &Arc<Link>, error: &DiskError, doing: impl Display) {
        self.count_failure(link, error, |errors| &mut errors.write);
        self.fail(link, error, doing);
    }

    fn count_failure(
        &self,
        link: &Arc<Link>,
        error: &DiskError,
        kind: fn(&mut Errors) -> &mut u64,
    ) {
        let is_fault = !matches!(
            error,
            DiskError::Gone | DiskError::Exhausted(_) | DiskError::Full
        );
        if is_fault && self.view().members.iter().any(|it| it.has(link)) {
            self.count_error(link, kind);
        }
    }

    pub fn count_error(&self, link: &Link, kind: fn(&mut Errors) -> &mut u64) {
        self.update(|roster| {
            if let Some(member) = roster.member_mut(link.label.member) {
                let count = kind(&mut member.record.errors);
                *count = count.saturating_add(1);
            }
        });
        self.context.signals.set_root_dirty(true);
    }

    /// Notes that a disk has lost something that it had.
    pub fn mark_damaged(&self, link: &Link) {
        self.distrust_if(link, |member| member.record.complete);
    }

    /// Has a disk listed again, and counts on none of its shards until then.
    fn distrust_if(&self, link: &Link, is_news: impl FnOnce(&mut Member) -> bool) {
        let id = link.label.member;
        let is_news = self.update(|roster| {
            let is_news = roster.member_mut(id).is_some_and(is_news);
            if is_news {
                self.backlog.doubt(id);
                roster.mark_behind(id);
                roster.doubt_shards();
            }
            is_news
        });
        if is_news {
            self.context.signals.want_recount();
        }
    }

    /// Notes that someone else has deleted or replaced something in a disk's home.
    pub fn mark_disturbed(&self, link: &Arc<Link>) {
        let now = self.context.now();
        self.distrust_if(link, |member| {
            let is_first = member.has(link) && member.disturbed_at.is_none();
            member.disturbed_at = member.disturbed_at.or(is_first.then_some(now));
            is_first || member.record.complete
        });
    }

    /// Notes that the other members lack a segment. One that has been opened anew since it took its
    /// shard may have lost it meanwhile.
    pub fn note_holders(&self, segment: &Segment, holders: &[Arc<Link>]) {
        let needs_scan = self.update(|roster| {
            let Some(coding) = roster.coding(segment.layout) else {
                return false;
            };
            let members = (roster.members.iter())
                .filter(|it| coding.layout.slot_of(it.record.seat).is_some());
            let (have, lack): (Vec<&Member>, Vec<&Member>) =
                members.partition(|it| holders.iter().any(|link| it.has(link)));
            let surplus = coding.surplus(have.iter().map(|it| it.record.seat));
            let needs_scan = lack.iter().any(|it| it.link.is_some());
            for (id, seat) in lack
                .iter()
                .map(|it| (it.record.id, it.record.seat))
                .collect::<Vec<_>>()
            {
                self.backlog.note_missed(id, segment.number, segment.nonce);
                if !coding.layout.is_arriving(seat) {
                    roster.mark_behind(id);
                }
            }
            roster.surplus_shards = roster.surplus_shards.map(|known| known.min(surplus));
            needs_scan
        });
        if needs_scan {
            self.context.signals.want_recount();
        }
    }

    /// Says why the repair of some members cannot go on.
    pub fn block_repair(&self, which: impl Fn(&Member) -> bool, obstacle: &str) {
        if self.view().members.iter().any(&which) {
            self.update(|roster| {
                for member in roster.members.iter_mut().filter(|it| which(it)) {
                    member.obstacle = Some(obstacle.into());
                }
            });
        }
    }

    /// Declares complete the disks that lack nothing. `surplus` is the fewest shards beyond k that a
    /// segment has. If the disks have changed since the scan began, it asks for another and returns false.
    pub fn conclude_scan(&self, disks: &[Scanned], surplus: Option<isize>) -> bool {
        for disk in disks.iter().filter(|it| it.is_disturbed) {
            self.mark_disturbed(&disk.link);
        }
        let is_current = self.update(|roster| {
            let mut is_current = roster.links().len() == disks.len();
            for disk in disks {
                let Some(member) = roster.user_of(&disk.link) else {
                    is_current = false;
                    continue;
                };
                member.awaited_bytes = disk.awaited_bytes;
                let has_missed = member.misses != disk.misses;
                is_current &= !has_missed;
                let complete = !disk.lacks && !has_missed && member.disturbed_at.is_none();
                let is_full = member.is_full();
                member.obstacle.take_if(|it| {
                    !(it == REPAIR_IS_FULL && is_full && (disk.lacks || disk.awaited_bytes > 0))
                });
                member.rebuilding |=
                    std::mem::take(&mut member.was_filling) && disk.lacks_oldest != Some(false);
                member.rebuilding &= !complete;
                if std::mem::replace(&mut member.record.complete, complete) != complete {
                    roster.record_change();
                }
            }
            if is_current {
                let present = roster.surplus(|member| member.link.is_some());
                roster.surplus_shards = Some(surplus.map_or(present, |it| it.min(present)));
            }
            roster.is_unproven &= !roster.is_whole();
            is_current
        });
        if !is_current {
            self.context.signals.want_recount();
        }
        is_current
    }
}

/// Disks that are away.
impl Membership {
    /// Notes why some could not be taken back.
    pub fn note_rejected(
        &self,
        which: impl Fn(&MemberRecord) -> bool,
        state: DiskState,
        reason: &str,
    ) {
        self.update(|roster| {
            for member in roster
                .members
                .iter_mut()
                .filter(|it| it.link.is_none() && which(&it.record))
            {
                member
                    .absence
                    .fail(state, reason.into(), &self.context.options);
            }
        });
    }

    pub fn note_failed_trial(&self, id: MemberId, error: &DiskError) {
        self.update(|roster| {
            if let Some(member) = roster.member_mut(id).filter(|it| it.link.is_none()) {
                member.absence.fail_trial(error, &self.context.options);
            }
        });
    }

    /// Notes that one has come back with the roots of a later mount.
    pub fn note_overtaken(&self) {
        self.update(|roster| _ = roster.fenced_by.get_or_insert("another mount".into()));
    }
}
