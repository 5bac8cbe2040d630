//! Deletes the shards that no root needs: those of a crashed mount, and those whose disk was away
//! when they died.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Repairer;
use super::group::{Group, Share};
use crate::clock::Moment;
use crate::pool::format::segment::Segment;
use crate::pool::format::segment::ShardName;
use crate::pool::io::Link;
use crate::pool::{Result, SegmentId};

/// How long a full pool waits for a scan, which takes hours where there are very many shards.
const PATIENCE: Duration = Duration::from_secs(5);

impl Repairer {
    /// Whether the disks have the newest root, and no writer can have one that they lack.
    pub(super) fn may_sweep(&self) -> bool {
        let roster = self.membership.view();
        roster.check_writable(&self.context.options).is_ok()
            && !self.context.is_locked()
            && roster.is_saved()
            && roster.sees_every_writer(if roster.is_unproven && roster.spread.is_some() {
                &roster.contested
            } else {
                &[]
            })
            && self.damage.check_consistent().is_ok()
    }

    /// Until when to wait for a scan that is due or under way, if it may delete something. All callers share that
    /// moment, or each would wait in turn for as long as the scan lasts.
    pub fn sweep_deadline(&self) -> Option<Moment> {
        let (may_sweep, now) = (self.may_sweep(), self.context.now());
        let mut state = self.state.lock();
        let is_pending =
            state.sweep_wanted || state.is_scanning || self.context.signals.is_scan_wanted();
        (may_sweep && is_pending)
            .then(|| *state.awaited_until.get_or_insert(now + PATIENCE))
            .filter(|&end| now < end)
    }

    /// Deletes what the disks have listed beyond the segments that the scan knew of, and what the backlog
    /// says that they failed to delete. What cannot go yet is left in the backlog.
    pub(super) fn sweep(&self, mut group: Group) -> Result<()> {
        let (backlog, number) = (self.membership.backlog(), group.number);
        for Share {
            link, leftovers, ..
        } in &mut group.disks
        {
            leftovers.extend(backlog.take_undeleted(link.label.member, number));
            leftovers.retain(|name| name.number.group() == number);
            leftovers.sort();
            leftovers.dedup();
        }
        let (whole, mut disks) = (self.whole_copies_of_leftovers(&group), group.disks);
        let is_swept = whole.and_then(|whole| self.try_sweep(number, &mut disks, &whole));
        if is_swept != Ok(true) || disks.iter().any(|it| it.arrears.is_unswept()) {
            self.state.lock().sweep_wanted = true;
        }
        for disk in disks.iter().filter(|_| is_swept != Ok(true)) {
            for &name in &disk.leftovers {
                backlog.note_undeleted(disk.link.label.member, name);
            }
        }
        is_swept.map(drop)
    }

    fn try_sweep(
        &self,
        group: u64,
        disks: &mut [Share],
        whole: &BTreeSet<ShardName>,
    ) -> Result<bool> {
        let is_clean = |disks: &[Share]| disks.iter().all(|it| it.leftovers.is_empty());
        if is_clean(disks) {
            return Ok(true);
        }
        let no_commit = self.log.pause();
        if !self.may_sweep() {
            return Ok(false);
        }
        // A segment goes from flight to the catalog, so they are read in that order.
        let mut unsettled = self.store.in_flight();
        unsettled.extend_from_slice(no_commit.abandoned());
        unsettled.extend(self.catalog.all_retired());
        let listed = self
            .catalog
            .segments(SegmentId::of_group(group), usize::MAX)?;
        let roster = self.membership.view();
        drop(no_commit);
        if !roster.is_saved() {
            return Ok(false);
        }
        // Without a layout, every shard is kept. One whose slot has moved may be the last copy of what is lost.
        let layout = |it: &Segment| {
            roster
                .coding(it.layout)
                .filter(|_| !self.damage.is_lost(it.number))
        };
        let mut needed: BTreeMap<_, _> = listed
            .iter()
            .map(|it| ((it.number, it.nonce), layout(it)))
            .collect();
        needed.extend(unsettled.iter().map(|it| ((it.number, it.nonce), None)));
        for Share {
            link, leftovers, ..
        } in disks.iter_mut()
        {
            leftovers.retain(|name| match needed.get(&(name.number, name.nonce)) {
                Some(Some(coding)) if coding.layout.slot_of(link.label.seat) == Some(name.slot) => {
                    false
                }
                // Its slot has moved. Until the new disk has it, it stays, and is listed again by each scan.
                Some(Some(_)) if !whole.contains(name) => {
                    (self.membership.backlog()).doubt_group(link.label.member, group);
                    false
                }
                Some(Some(_)) => true,
                Some(None) => false,
                None => true,
            });
        }
        if is_clean(disks) {
            return Ok(true);
        }
        // The locks are still ours, so nothing that was listed is another writer's.
        let flush = |link: &Link| link.disk.flush();
        self.ask(
            disks.iter().map(|it| (&it.link, flush)),
            "checking the lock",
        )?;
        for disk in disks {
            (self.store).discard_names(&disk.link, disk.leftovers.iter().map(ShardName::path));
        }
        self.store.finish_deleting();
        Ok(true)
    }
}
