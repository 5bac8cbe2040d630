//! Moves segments to the layout that a reshape leads to. A segment keeps its number and its bytes,
//! so nothing that points to it changes, and its old shards go only once a root names the new ones.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::rebuild::REREADS;
use crate::disk::Buffer;
use crate::pool::format::segment::{NUMBERS, Segment};
use crate::pool::read::span::Reading;
use crate::pool::{Error, Place, Pool, Result};

/// How many segments are stored twice before a commit frees the old shards.
const MOST_UNCOMMITTED: usize = 16;
const WALK_STEP: usize = 1024;
const STALLED: &str = "The reshape is waiting";

impl Pool {
    pub(super) fn recode_some(&self) -> bool {
        if self.roster.lock().former.is_empty() {
            return false;
        }
        let step = self.recode_step();
        let has_damage = self.has_damage();
        let mut roster = self.roster.lock();
        roster.stall = match &step {
            Err(Error::Unavailable) if has_damage && !self.options.accept_loss => Some(format!(
                "{STALLED} for disks to return or be rebuilt. If only disks that it removes or that were replaced are away, \
                 it waits because they may hold the data that is damaged; mount with --accept-loss to \
                 go on without them."
            )),
            Err(Error::Unavailable) => {
                Some(format!("{STALLED} for disks to return or be rebuilt."))
            }
            Err(Error::Full) => Some(format!("{STALLED} for space; delete some files.")),
            Err(Error::Lost) => Some(format!("{STALLED}, as some metadata cannot be read.")),
            _ => None,
        };
        step.unwrap_or_else(|error| error == Error::Moved)
    }

    fn recode_step(&self) -> Result<bool> {
        let roster = self.roster.lock();
        let current = roster.current.clone();
        let code = &current.layout.code;
        // Less would leave a segment with less redundancy than it had or is to have.
        if current.surplus(roster.links().iter().map(|link| link.label.seat))
            < (code.n() - code.k()) as isize
        {
            return Err(Error::Unavailable);
        } else if roster.version != roster.saved_version {
            return Ok(false);
        }
        drop(roster);
        let waiting = self.catalog.read().recoded.len();
        let is_tight = self.free_bytes() < 2 * u64::from(current.layout.segment_bytes);
        if waiting >= MOST_UNCOMMITTED || (waiting > 0 && is_tight) {
            self.commit_now();
            return Ok(true);
        }
        let cursor = self.chores.lock().recode_cursor;
        let segments = self.listed_segments(cursor..NUMBERS, WALK_STEP)?;
        let is_due = |it: &&Segment| {
            it.layout != current.layout.id && !self.catalog.read().recoded.contains_key(&it.number)
        };
        let due = segments.iter().find(is_due);
        if let Some(segment) = due {
            self.recode(segment)?;
        }
        self.chores.lock().recode_cursor = due
            .or(segments.last())
            .map_or(0, |segment| segment.number + 1);
        if segments.is_empty() {
            self.end_pass()?;
        }
        Ok(true)
    }

    /// Reads a segment whose shards are about to go, after which no loss can be made good. Also
    /// gives the blocks that are lost.
    fn read_for_good(&self, segment: &Segment) -> Result<(Buffer, Vec<Range<u32>>)> {
        let roster = self.roster.lock();
        let version = roster.version;
        let is_member_away = roster.members.iter().any(|it| it.link.is_none());
        let retired: Vec<_> = roster.needed_retired().map(|it| it.id).collect();
        drop(roster);
        let is_any_away = || {
            let donors = self.donors(self.options.deadline);
            is_member_away
                || retired
                    .iter()
                    .any(|&id| donors.iter().all(|(_, it)| it.label.member != id))
        };
        let attempt = Some((segment.number, version));
        if self.chores.lock().recode_refused == attempt {
            return Err(Error::Unavailable);
        }
        // A disk that comes or goes meanwhile may not be asked.
        let is_overtaken = || self.roster.lock().version != version;
        let mut payload = Buffer::dirty(segment.len as usize);
        let mut read = |range: Range<u32>| {
            let place = Place {
                segment: segment.number,
                offset: range.start,
                len: range.len() as u32,
            };
            let span = Reading::start(self, segment, place)?.finish()?;
            let out = &mut payload[range.start as usize..range.end as usize];
            match span.copy(range.start as usize, out) {
                Err(error) if span.lost.is_empty() => Err(error),
                _ => Ok(span.lost),
            }
        };
        let mut lost = read(0..segment.len)?;
        // One block at a time, as a long read gives up on a shard after a few unreadable sectors.
        for _ in 0..REREADS {
            for block in std::mem::take(&mut lost) {
                if is_overtaken() || self.stopping.load(Ordering::Relaxed) {
                    return Err(Error::Unavailable);
                }
                lost.extend(read(block)?);
            }
        }
        if !lost.is_empty() && ((!self.options.accept_loss && is_any_away()) || is_overtaken()) {
            self.chores.lock().recode_refused = attempt;
            return Err(Error::Unavailable);
        }
        Ok((payload, lost))
    }

    fn recode(&self, old: &Segment) -> Result<()> {
        // What is lost stays lost, and only that.
        let (payload, lost) = self.read_for_good(old)?;
        let new = Segment {
            nonce: self.random(),
            layout: self.roster.lock().current.layout.id,
            ..*old
        };
        self.set_lost(old, &lost);
        let holders = self
            .launch(&new, &payload, &lost)
            .and_then(|launch| self.land(launch));
        let coding = self.coding_of(&new)?;
        let is_whole = |holders: &Vec<_>| holders.len() >= coding.layout.seats.len();
        match holders.and_then(|holders| Some(holders).filter(is_whole).ok_or(Error::Unavailable)) {
            Ok(holders) => {
                self.catalog.write().recoded.insert(new.number, new);
                self.note_holders(&new, &holders);
                self.commit_soon();
                self.throttle(old.len.into());
                Ok(())
            }
            Err(error) => {
                self.discard(&[new]);
                self.empty_trash();
                Err(error)
            }
        }
    }

    /// Drops the old layouts if nothing has them. Else a commit brings the rest into the map, and
    /// moves the map itself.
    fn end_pass(&self) -> Result<()> {
        let no_commit = self.log.lock();
        let current = self.roster.lock().current.layout.id;
        let is_unwritten = self
            .writer
            .lock()
            .sealed()
            .any(|sealed| sealed.segment.layout != current);
        let catalog = self.catalog.read();
        let is_needed = is_unwritten
            || catalog
                .fresh
                .values()
                .any(|segment| segment.layout != current)
            || catalog
                .contents
                .layout_bytes
                .keys()
                .any(|&layout| layout != current);
        let old_maps: Vec<Segment> = catalog
            .contents
            .maps
            .values()
            .filter(|it| it.layout != current)
            .copied()
            .collect();
        drop((catalog, no_commit));
        if let Some(map) = old_maps.first() {
            self.tags_of(map)?;
        }
        if is_needed {
            self.commit_now();
            return Ok(());
        }
        self.is_parting.store(true, Ordering::Relaxed);
        let mut roster = self.roster.lock();
        roster.former.clear();
        roster.version += 1;
        drop(roster);
        self.part_with_disks();
        self.roster_changed();
        Ok(())
    }
}
