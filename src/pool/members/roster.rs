//! The members and layouts of an open pool.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::absence::{Absence, Backoff};
use super::link::Link;
use crate::clock::Moment;
use crate::code::Planner;
use crate::disk::{self, Address, DiskError};
use crate::pool::format::geometry::{self, Geometry};
use crate::pool::format::history::History;
use crate::pool::format::label::{MemberId, Seat};
use crate::pool::format::root::{Layout, MemberRecord, Spare};
use crate::pool::format::segment::{LayoutId, Segment};
use crate::pool::status::Errors;
use crate::pool::{Error, Pool, Result};

/// A disk that has worked for this long starts with a clean record.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);

pub struct Roster {
    pub members: Vec<Member>,
    /// The layouts that are being left.
    pub former: Vec<Arc<Coding>>,
    /// The layout of new segments.
    pub current: Arc<Coding>,
    pub spares: Vec<Spare>,
    /// Places that the user gave, at which no member is known.
    pub strays: Vec<Stray>,
    pub history: History,
    pub epoch: u64,
    /// Counts the changes that a root must record before anything more is acknowledged.
    pub version: u64,
    pub saved_version: u64,
    /// The members that the last root names.
    pub recorded: Vec<MemberId>,
    /// Every segment is known to have this many more shards than it needs.
    pub spare_shards: Option<isize>,
    pub warnings: Vec<String>,
    /// Why the last commit failed, if it did.
    pub commit_failure: Option<Error>,
    /// Why a reshape cannot go on.
    pub stall: Option<String>,
    /// Another writer, named here, has taken the pool.
    pub fenced_by: Option<String>,
    pub metadata_lost: bool,
    /// The seats for which another writer may be using a disk that this mount did not find.
    pub contested: Vec<Seat>,
    /// What the daemon last ran short of, and when.
    pub shortage: Option<(String, Moment)>,
    /// Disks that have been replaced, oldest first. Their shards may yet mend a loss.
    pub retired: Vec<Retired>,
}

pub struct Member {
    pub record: MemberRecord,
    pub link: Option<Arc<Link>>,
    /// Why there is no link.
    pub absence: Absence,
    /// Counts the times that it was found to lack something.
    pub misses: u64,
    /// It began empty, as opposed to having fallen behind.
    pub rebuilding: bool,
    /// The last mount was filling it. The first scan tells whether that began from empty.
    pub was_filling: bool,
    /// It has no known size, and has refused a shard for lack of room.
    pub refusal: Option<Backoff>,
    /// Why its repair cannot go on.
    pub obstacle: Option<String>,
    /// What else lies beside its home.
    pub clutter: Vec<String>,
    pub space: Option<disk::Space>,
    pub attached_at: Moment,
    pub disturbed_at: Option<Moment>,
}

pub struct Retired {
    pub record: MemberRecord,
    /// Data has been beyond repair ever since it left, so it may hold the last copy.
    pub is_needed: bool,
}

pub struct Stray {
    pub address: Address,
    /// What is there, if it is not empty.
    pub occupant: Option<String>,
    /// Why it could not be looked at, which says nothing about what is there.
    pub error: Option<DiskError>,
    /// The last request for a repair named it. Any other may be a typing mistake or a bare mount point.
    pub is_offered: bool,
}

/// A layout, ready for use.
pub struct Coding {
    pub layout: Layout,
    pub planner: Planner,
}

impl Coding {
    pub fn new(layout: Layout) -> Arc<Self> {
        Arc::new(Self {
            planner: Planner::new(Arc::new(layout.code.clone())),
            layout,
        })
    }

    pub fn lay_out(
        id: LayoutId,
        code: crate::code::Code,
        seats: Vec<Seat>,
        chunk_bytes: usize,
    ) -> Layout {
        let (chunk, segment) = geometry::sizes(&code, chunk_bytes);
        Layout {
            id,
            code,
            seats,
            chunk_bytes: chunk as u32,
            segment_bytes: segment as u32,
        }
    }

    pub fn geometry(&self, segment: &Segment) -> Geometry {
        Geometry::new(
            &self.layout.code,
            self.layout.chunk_bytes as usize,
            segment.len as usize,
        )
    }

    /// The length of a shard of a full segment.
    pub fn full_shard_bytes(&self) -> usize {
        let Layout {
            code,
            chunk_bytes,
            segment_bytes,
            ..
        } = &self.layout;
        Geometry::new(code, *chunk_bytes as usize, *segment_bytes as usize).shard_len()
    }

    /// How many more than k of the layout's seats are among these.
    pub fn surplus(&self, seats: impl Iterator<Item = Seat>) -> isize {
        let held: BTreeSet<Seat> = seats
            .filter(|seat| self.layout.seats.contains(seat))
            .collect();
        held.len() as isize - self.layout.code.k() as isize
    }
}

impl Member {
    pub fn new(record: MemberRecord) -> Self {
        Self {
            record,
            link: None,
            absence: Absence::new("it has not been found".into()),
            misses: 0,
            rebuilding: false,
            was_filling: false,
            refusal: None,
            obstacle: None,
            clutter: Vec::new(),
            space: None,
            attached_at: Moment::now(),
            disturbed_at: None,
        }
    }

    pub fn is_current(&self) -> bool {
        self.link.is_some() && self.record.complete
    }

    pub fn is_behind(&self) -> bool {
        self.link.is_some() && !self.record.complete
    }

    pub fn is_full(&self) -> bool {
        self.refusal.is_some() || self.space.as_ref().is_some_and(|it| it.free_bytes == 0)
    }

    pub fn has(&self, link: &Arc<Link>) -> bool {
        self.link.as_ref().is_some_and(|own| Arc::ptr_eq(own, link))
    }
}

impl Roster {
    pub fn codings(&self) -> impl Iterator<Item = &Arc<Coding>> {
        self.former.iter().chain([&self.current])
    }

    pub fn coding(&self, id: LayoutId) -> Result<Arc<Coding>> {
        self.codings()
            .find(|coding| coding.layout.id == id)
            .cloned()
            .ok_or(Error::Lost)
    }

    pub fn member(&mut self, id: MemberId) -> Option<&mut Member> {
        self.members
            .iter_mut()
            .find(|member| member.record.id == id)
    }

    pub fn links(&self) -> Vec<Arc<Link>> {
        self.members
            .iter()
            .filter_map(|member| member.link.clone())
            .collect()
    }

    /// The disks that are there for a layout, each with its slot. Two can share one for a while.
    pub fn slots(&self, coding: &Coding) -> Vec<(usize, Arc<Link>)> {
        let slot = |link: Arc<Link>| Some((coding.layout.slot_of(link.label.seat)?, link));
        self.links().into_iter().filter_map(slot).collect()
    }

    /// How many more than k of the members pass a test, in the layout where that is fewest.
    pub fn surplus(&self, test: impl Fn(&Member) -> bool) -> isize {
        let seats = || {
            self.members
                .iter()
                .filter(|it| test(it))
                .map(|it| it.record.seat)
        };
        self.codings()
            .map(|coding| coding.surplus(seats()))
            .min()
            .unwrap_or(-1)
    }

    /// How many more disks are there than it takes to write. One must be named by the last root, or a
    /// mount of all the disks that it names would find no trace of the writes.
    fn surplus_present(&self) -> isize {
        let surplus = self.surplus(|member| member.link.is_some());
        let mut links = self.members.iter().filter_map(|it| it.link.as_ref());
        match links.any(|link| self.recorded.contains(&link.label.member)) {
            true => surplus,
            false => surplus.min(-1),
        }
    }

    /// Whether enough disks are there to write to.
    pub fn has_quorum(&self) -> bool {
        self.surplus_present() >= 0
    }

    /// Whether so many disks are there that no writer can have done without all of them.
    pub fn sees_every_writer(&self, but_for: &[Seat]) -> bool {
        let code = &self.current.layout.code;
        let seats = self.links().into_iter().map(|link| link.label.seat);
        let seats = seats.filter(|seat| !but_for.contains(seat));
        self.current.surplus(seats) + 2 * code.k() as isize > code.n() as isize
    }

    /// Negative if some data is not known to be available.
    pub fn can_lose(&self) -> isize {
        self.surplus(Member::is_current)
            .max(self.spare_shards.unwrap_or(-1))
            .min(self.surplus_present())
    }

    /// The replaced disks that may hold the last copy of something, and whose place is still theirs.
    pub fn needed_retired(&self) -> impl Iterator<Item = &MemberRecord> {
        let is_reused = |record: &MemberRecord| {
            let mut members = self.members.iter().map(|it| &it.record);
            members.any(|it| it.address == record.address || it.id == record.id)
                || self.spares.iter().any(|it| it.address == record.address)
        };
        let needed = self.retired.iter().filter(|it| it.is_needed);
        needed.map(|it| &it.record).filter(move |it| !is_reused(it))
    }

    /// Notes that a member may lack a shard.
    pub fn mark_behind(&mut self, id: MemberId) {
        let Some(member) = self.member(id) else {
            return;
        };
        member.misses += 1;
        if std::mem::take(&mut member.record.complete) {
            self.version += 1;
        }
    }

    /// Notes that every segment may have one shard fewer.
    pub fn doubt_shards(&mut self) {
        self.spare_shards = self.spare_shards.map(|spare| spare - 1);
    }
}

impl Pool {
    /// Drops a disk after a call to it has failed, until a probe finds it working. A shortage of the
    /// daemon's own is no reason to.
    pub(in crate::pool) fn fail(&self, link: &Arc<Link>, error: &DiskError) {
        let mut roster = self.roster.lock();
        if let DiskError::Exhausted(cause) = error {
            if roster
                .shortage
                .replace((cause.clone(), Moment::now()))
                .is_none()
            {
                tracing::warn!("{}", super::report::shortage_warning(cause));
            }
            return;
        }
        if let DiskError::Fenced(holder) = error {
            roster.fenced_by.get_or_insert_with(|| holder.clone());
        }
        let Some(member) = roster.members.iter_mut().find(|member| member.has(link)) else {
            return;
        };
        let lasted = member.attached_at.elapsed() > FORGIVEN_AFTER;
        let earlier = (!lasted).then_some(&member.absence);
        member.absence = Absence::after(error, earlier, &self.options);
        (member.link, member.obstacle) = (None, None);
        (member.disturbed_at, member.refusal) = (None, None);
        roster.version += 1;
        roster.doubt_shards();
        drop(roster);
        link.queue.close();
        self.roster_changed();
    }

    pub(in crate::pool) fn fail_read(&self, link: &Arc<Link>, error: &DiskError) {
        self.count_and_fail(link, error, |errors| &mut errors.read);
    }

    pub(in crate::pool) fn fail_write(&self, link: &Arc<Link>, error: &DiskError) {
        self.count_and_fail(link, error, |errors| &mut errors.write);
    }

    fn count_and_fail(
        &self,
        link: &Arc<Link>,
        error: &DiskError,
        kind: fn(&mut Errors) -> &mut u64,
    ) {
        if !matches!(
            error,
            DiskError::Gone | DiskError::Exhausted(_) | DiskError::Full
        ) && self.roster.lock().members.iter().any(|it| it.has(link))
        {
            self.count_error(link, kind);
        }
        self.fail(link, error);
    }

    /// The layout of a segment, which is dropped once the segment has been recoded.
    pub(in crate::pool) fn coding_of(&self, segment: &Segment) -> Result<Arc<Coding>> {
        let coding = self.roster.lock().coding(segment.layout);
        coding.map_err(|error| {
            if self.is_live(segment) {
                error
            } else {
                Error::Moved
            }
        })
    }

    pub(in crate::pool) fn count_error(&self, link: &Link, kind: fn(&mut Errors) -> &mut u64) {
        if let Some(member) = self.roster.lock().member(link.label.member) {
            let count = kind(&mut member.record.errors);
            *count = count.saturating_add(1);
        }
        self.commit_soon();
    }

    /// Notes that a disk has lost something that it had.
    pub(in crate::pool) fn mark_damaged(&self, link: &Link) {
        let mut roster = self.roster.lock();
        if roster
            .member(link.label.member)
            .is_some_and(|member| member.record.complete)
        {
            roster.mark_behind(link.label.member);
            roster.doubt_shards();
            drop(roster);
            self.roster_changed();
        }
    }

    pub(in crate::pool) fn roster_changed(&self) {
        self.update_free_bytes();
        self.chores.lock().scan_wanted = true;
        self.work_wanted.raise();
        self.commit_wanted.raise();
    }

    /// Stops changes by users, since an index with a hole in it cannot be changed safely.
    pub fn lose_metadata(&self) {
        if !std::mem::replace(&mut self.roster.lock().metadata_lost, true) {
            tracing::error!("metadata is damaged beyond repair; the pool is now read-only");
        }
    }
}
