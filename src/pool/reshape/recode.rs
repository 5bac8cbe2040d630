//! Moves segments to the layout that a reshape leads to. A segment keeps its number and its bytes,
//! so nothing that points to it changes, and its old shards go only once a root names the new ones.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Reshaper;
use crate::disk::Buffer;
use crate::pool::format::layout::Layout;
use crate::pool::format::segment::LayoutId;
use crate::pool::format::segment::Segment;
use crate::pool::membership::Member;
use crate::pool::store::REREADS;
use crate::pool::store::Stored;
use crate::pool::{Error, Place, Result, SegmentId};

/// How many segments are stored twice before a commit frees the old shards.
const MOST_UNCOMMITTED: usize = 16;
const WALK_STEP: usize = 1024;
const STALLED: &str = "The reshape is waiting";

#[derive(Default)]
pub struct State {
    cursor: SegmentId,
    /// The pass has met a segment that must leave its layout, or may have gone past one.
    has_found: bool,
    /// A segment that could not be read whole, with the roster's version and the count of recoveries
    /// then. It is not read again until one of those has changed.
    refused: Option<(SegmentId, u64, u64)>,
    stall: Option<String>,
}

impl Reshaper {
    /// Why a reshape cannot go on.
    pub fn stall(&self) -> Option<String> {
        let state = self.state.lock();
        state.stall.clone().or(self.balance.lock().stall())
    }

    /// Recodes one segment. False if there is nothing to do.
    pub fn step(&self) -> bool {
        let roster = self.membership.view();
        let is_reshaping = roster.layouts().any(|it| it.is_retired);
        // The extra parity of old metadata can wait for room.
        let has_room = self.appender.free_bytes() > 2 * u64::from(roster.segment_bytes());
        if !(is_reshaping || has_room && roster.layouts().any(|it| roster.is_outgrown(it))) {
            self.state.lock().stall = None;
            return false;
        }
        self.state.lock().has_found |= roster.format.is_v1();
        drop(roster);
        let step = if self.context.is_locked() {
            Err(Error::Locked)
        } else {
            self.recode_next()
        };
        let may_be_for_damage = self.damage.is_any_lost() && !self.context.options.accept_loss;
        self.state.lock().stall = match &step {
            _ if !is_reshaping => None,
            Err(Error::Unavailable) if may_be_for_damage => Some(format!(
                "{STALLED} for disks to return or be rebuilt. If only disks that it removes or that were replaced are away, \
                 it waits because they may hold the data that is damaged; mount with --accept-loss to \
                 go on without them."
            )),
            Err(Error::Unavailable) => {
                Some(format!("{STALLED} for disks to return or be rebuilt."))
            }
            Err(Error::Locked) => Some(format!("{STALLED} for the key; mount the pool.")),
            Err(Error::Full) => Some(format!("{STALLED} for space; delete some files.")),
            Err(Error::Lost(_)) => Some(format!("{STALLED}, as some metadata cannot be read.")),
            _ => None,
        };
        step.unwrap_or_else(|error| error == Error::Moved)
    }

    fn recode_next(&self) -> Result<bool> {
        let roster = self.membership.view();
        let segment_bytes = roster.segment_bytes();
        let is_away = |it: &Member| {
            it.is_missed()
                && roster.wants(&it.record)
                && roster.in_seat(it.record.seat).all(Member::is_missed)
        };
        // Less would leave a segment with less redundancy than it had or is to have.
        if roster.members.iter().any(is_away) {
            return Err(Error::Unavailable);
        } else if !roster.is_saved() {
            return Ok(false);
        }
        drop(roster);
        let waiting = self.catalog.recoded();
        let is_tight =
            self.appender.free_bytes() < 2 * u64::from(segment_bytes) || self.is_any_disk_tight();
        if waiting.len() >= MOST_UNCOMMITTED || (!waiting.is_empty() && is_tight) {
            self.membership.require_root();
            return Ok(true);
        }
        let cursor = self.state.lock().cursor;
        let segments = self
            .catalog
            .listed_segments(cursor..SegmentId::END, WALK_STEP)?;
        let is_due = |it: &&Segment| {
            self.membership.view().must_leave(it)
                && waiting.iter().all(|done| done.number != it.number)
        };
        let due = segments.iter().find(is_due);
        if let Some(segment) = due {
            self.state.lock().has_found = true;
            self.recode(segment)?;
        }
        self.state.lock().cursor = due
            .or(segments.last())
            .map(|it| it.number.next())
            .unwrap_or_default();
        if segments.is_empty() {
            self.end_pass()?;
        }
        Ok(true)
    }

    /// Reads a segment whose shards are about to go, after which no loss can be made good. Also
    /// gives the blocks that are lost.
    fn read_for_good(&self, segment: &Segment) -> Result<(Buffer, Vec<Range<u32>>)> {
        let roster = self.membership.view();
        let (version, is_member_away) = (roster.version(), roster.is_any_away());
        let replaced: Vec<_> = roster.possible_last_copies().map(|it| it.id).collect();
        drop(roster);
        let is_any_away = || {
            let donors = self.monitor.donors(self.context.options.deadline);
            is_member_away
                || replaced
                    .iter()
                    .any(|&id| donors.iter().all(|it| it.label.member != id))
        };
        let attempt = || Some((segment.number, version, self.damage.recoveries()));
        if self.state.lock().refused == attempt() {
            return Err(Error::Unavailable);
        }
        // A disk that comes or goes meanwhile may not be asked.
        let is_overtaken = || self.membership.view().version() != version;
        let mut payload = Buffer::dirty(segment.len as usize);
        let mut read = |range: Range<u32>| {
            let place = Place {
                segment: segment.number,
                offset: range.start,
                len: range.len() as u32,
            };
            let span = self
                .store
                .start_stored(segment, place, &*self.catalog)?
                .finish()?;
            let out = &mut payload[range.start as usize..range.end as usize];
            match span.copy(range.start as usize, out) {
                Err(error) if span.lost().is_empty() => Err(error),
                _ => Ok((span.lost().to_vec(), span.is_in_doubt())),
            }
        };
        let (mut lost, mut is_in_doubt) = (read(0..segment.len)?.0, false);
        // One block at a time, as a long read gives up on a shard after a few unreadable sectors.
        for _ in 0..REREADS {
            is_in_doubt = false;
            for block in std::mem::take(&mut lost) {
                if is_overtaken() || self.context.signals.is_stopping() {
                    return Err(Error::Unavailable);
                }
                let (still_lost, has_doubt) = read(block)?;
                lost.extend(still_lost);
                is_in_doubt |= has_doubt;
            }
        }
        if !lost.is_empty()
            && ((!self.context.options.accept_loss && (is_in_doubt || is_any_away()))
                || is_overtaken())
        {
            self.state.lock().refused = attempt();
            return Err(Error::Unavailable);
        }
        if !lost.is_empty() || !self.seems_right(segment, &payload)? {
            let mut rebuild = self.store.begin_rebuild(segment, &*self.catalog)?;
            let unproven = rebuild.find_losses()?;
            let is_worse = rebuild.is_in_doubt() || (lost.is_empty() && !unproven.is_empty());
            if is_worse && !self.context.options.accept_loss {
                self.catalog.set_lost(segment, &unproven, &rebuild.faults());
                self.state.lock().refused = attempt();
                return Err(Error::Unavailable);
            }
            // Reading block by block may have found some of what that has not.
            let mut right = rebuild.stored_bytes();
            for range in unproven.iter().map(|it| it.start as usize..it.end as usize) {
                right[range.clone()].copy_from_slice(&payload[range]);
            }
            payload = right;
            lost.retain(|it| {
                (unproven.iter()).any(|other| it.start < other.end && other.start < it.end)
            });
            lost.extend(unproven.into_iter().filter(|_| is_worse));
        }
        Ok((payload, lost))
    }

    /// Recoding would give wrong bytes a parity and a hash that agree with them.
    fn seems_right(&self, segment: &Segment, stored: &[u8]) -> Result<bool> {
        Ok(
            match self.store.is_right(segment, stored, &*self.catalog)? {
                Some(is_right) => is_right,
                None => {
                    !self
                        .store
                        .check(segment, |_| true, &*self.catalog)?
                        .needs_mending
                }
            },
        )
    }

    fn recode(&self, old: &Segment) -> Result<()> {
        // What is lost stays lost, and only that.
        let (payload, lost) = self.read_for_good(old)?;
        self.catalog
            .set_lost(old, &lost, "a reshape could not read it");
        let put = self
            .store
            .start_put(Stored::like(old, &payload), Some(old), &lost)?;
        let written = self.store.finish_put(put)?;
        let coding = self.store.coding_of(&written.segment, &*self.catalog)?;
        let (code, seats) = (
            &coding.layout.code,
            written.holders.iter().map(|it| it.label.seat),
        );
        if coding.surplus(seats) < (code.n() - code.k()) as isize {
            self.store.discard(&[written.segment]);
            self.store.finish_deleting();
            return Err(Error::Unavailable);
        }
        self.catalog.add_recoded(written.segment.clone());
        self.membership
            .note_holders(&written.segment, &written.holders);
        self.context.signals.set_root_dirty(true);
        self.context.throttle(old.len.into());
        Ok(())
    }

    /// Drops the old layouts if nothing has them. Else a commit brings the rest into the map, and
    /// moves the map itself.
    fn end_pass(&self) -> Result<()> {
        let has_found = std::mem::take(&mut self.state.lock().has_found);
        let no_commit = self.log.pause();
        // A layout is retired before this is read, and a segment goes from flight to the loads, so in this order.
        let before = self.membership.view();
        let busy: BTreeSet<LayoutId> = self.store.in_flight().iter().map(|it| it.layout).collect();
        let (roster, contents) = (self.membership.view(), self.catalog.contents());
        drop(no_commit);
        let old_map = contents
            .physical
            .maps
            .values()
            .find(|it| roster.must_leave(it));
        if let Some(map) = old_map {
            self.catalog.tags(map.number)?;
        }
        let ids = |test: &dyn Fn(&Layout) -> bool| {
            Vec::from_iter(before.layouts().filter(|it| test(it)).map(|it| it.id))
        };
        let retired =
            ids(&|it| it.is_retired && !busy.contains(&it.id) && roster.stored_in(it) == 0);
        let outgrown =
            ids(&|it| before.is_outgrown(it) && !it.is_retired && !has_found && old_map.is_none());
        self.membership.end_recoding(&retired, &outgrown);
        if !retired.is_empty() {
            self.drop_unneeded_disks();
            self.context.signals.want_recount();
        }
        Ok(())
    }

    /// Whether some disk lacks the room for the segments that would be stored twice.
    fn is_any_disk_tight(&self) -> bool {
        let roster = self.membership.view();
        let needed = (MOST_UNCOMMITTED * roster.current.full_shard_bytes()) as u64;
        roster.spread.is_some()
            && roster
                .members
                .iter()
                .any(|it| it.free_bytes().is_some_and(|free| free < needed))
    }
}
