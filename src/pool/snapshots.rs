//! The calls with which the layers above take snapshots and read them.

use std::ops::Range;
use std::sync::Arc;

use super::format::Feature;
use super::format::segment::{Account, Kind};
use super::{
    Committer, Error, Frozen, Keep, Page, Place, Pool, Refusal, Result, SegmentId, Snapshot,
    SnapshotChange, SnapshotId,
};

pub const MOST_SNAPSHOTS: usize = 10_000;

impl Pool {
    pub fn may_have_snapshots(&self) -> bool {
        !self.membership.view().format.is_v1()
    }

    pub fn check_snapshots_possible(&self) -> std::result::Result<(), Refusal> {
        self.may_have_snapshots()
            .then_some(())
            .ok_or_else(|| Refusal::needs_upgrade("snapshots"))
    }

    pub fn allow_snapshots(&self) -> std::result::Result<(), Refusal> {
        self.membership.use_feature(Feature::Snapshots)
    }

    pub fn keep(&self) -> Keep {
        self.membership.view().settings.keep
    }

    pub fn set_keep(&self, keep: Keep) {
        self.membership
            .change_settings(|settings, _| settings.keep = keep);
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        Ok(self
            .catalog
            .snapshots()?
            .iter()
            .map(|it| it.snapshot.clone())
            .collect())
    }

    pub fn next_snapshot(&self) -> SnapshotId {
        self.catalog.contents().logical.snapshots.next()
    }

    /// When one was last taken or deleted, and how often that has happened.
    pub fn snapshots_changed(&self) -> (u64, u64) {
        self.catalog.contents().logical.snapshots.changed
    }

    /// Whether the space of deleted snapshots is still being given back.
    pub fn is_releasing(&self) -> bool {
        self.catalog
            .contents()
            .logical
            .snapshots
            .releasing
            .is_some()
    }

    /// Whether a change that frees nothing, as is any to what a snapshot holds, must be refused.
    pub fn is_overdrawn(&self) -> bool {
        self.appender.is_overdrawn()
    }

    /// Asks the disks before it refuses.
    pub fn admit_removal(&self) -> Result<()> {
        if self.is_overdrawn() {
            self.monitor.measure_space();
        }
        if self.is_overdrawn() {
            Err(Error::Full)
        } else {
            Ok(())
        }
    }

    pub fn committer_for(&self, change: SnapshotChange) -> Committer<'_> {
        self.log.committer_for(change)
    }

    pub fn require_snapshot(&self, id: SnapshotId) -> Result<()> {
        self.catalog.frozen(id).map(drop)
    }

    /// With `None`, the last root, which the next commit may delete.
    pub fn frozen(&self, id: Option<SnapshotId>) -> Result<Arc<Frozen>> {
        id.map_or_else(
            || Ok(super::audit::freeze(&self.catalog.contents())),
            |id| self.catalog.frozen(id),
        )
    }

    pub fn frozen_page(&self, frozen: &Frozen, page: Page) -> Result<Option<Place>> {
        self.catalog.frozen_page(frozen, page)
    }

    /// Each with what deleting it alone would free, if that can be read.
    pub fn snapshot_costs(&self) -> Result<Vec<(Snapshot, Option<u64>)>> {
        let all = self.catalog.snapshots()?;
        Ok(all
            .iter()
            .map(|it| it.snapshot.clone())
            .zip(self.catalog.unique_bytes(&all)?)
            .collect())
    }

    pub fn freed_by_oldest(&self, count: usize) -> Result<u64> {
        self.catalog
            .freed_by_oldest(&self.catalog.snapshots()?, count)
    }

    pub fn damaged_snapshots(&self) -> Vec<SnapshotId> {
        self.catalog.damaged_snapshots().unwrap_or_default()
    }

    /// The snapshots that may refer to a segment.
    pub fn holders(&self, segment: SegmentId) -> Result<Vec<SnapshotId>> {
        let born = self.catalog.account_of(segment)?.ok_or(Error::Moved)?.born;
        Ok(self
            .catalog
            .snapshots()?
            .iter()
            .map(|it| it.snapshot.id)
            .filter(|it| it.0 >= born)
            .collect())
    }

    /// Leaves the dead frames out of one segment that snapshots hold. `needed` gives the places in a segment of data
    /// that a snapshot refers to. False if there is none to look at.
    pub fn repack_one(
        &self,
        needed: impl FnOnce(SegmentId, SnapshotId) -> Result<Vec<Place>>,
    ) -> Result<bool> {
        // A copy needs room, and all its shards. Recoding must not make another meanwhile.
        let roster = self.membership.view();
        let is_possible = roster.is_whole() && roster.check_writable(&self.context.options).is_ok();
        drop(roster);
        let Some(_one_at_a_time) = self
            .working
            .try_lock()
            .filter(|_| is_possible && self.catalog.recoded().len() < 4)
        else {
            return Ok(false);
        };
        let Some(account) = self.compaction.next_to_repack()? else {
            return Ok(false);
        };
        match self.repack(&account, needed) {
            Ok(()) | Err(Error::Lost(_)) => Ok(true),
            Err(error) => {
                self.compaction.repack_later(account.number);
                if error == Error::Unavailable {
                    Err(error)
                } else {
                    Ok(false)
                }
            }
        }
    }

    fn repack(
        &self,
        account: &Account,
        needed: impl FnOnce(SegmentId, SnapshotId) -> Result<Vec<Place>>,
    ) -> Result<()> {
        let number = account.number;
        let Some(holder) = self.catalog.holder(account)? else {
            return Ok(());
        };
        let places = match account.kind {
            Kind::Data => needed(number, holder.snapshot.id)?,
            _ => self
                .catalog
                .pages_in(number, |it| self.frozen_page(&holder, it))?
                .into_iter()
                .map(|it| it.1)
                .collect(),
        };
        // If the count and the index differ, one of them is wrong.
        let is_counted = places.iter().map(|it| u64::from(it.len)).sum::<u64>()
            == u64::from(self.catalog.live_in(&holder, number)?);
        if !is_counted
            || self.catalog.recoded().iter().any(|it| it.number == number)
            || self.damage.is_lost(number)
        {
            return Ok(());
        }
        let ranges: Vec<Range<u32>> = places
            .into_iter()
            .chain([account.tags()])
            .map(|it| it.offset..it.end() as u32)
            .collect();
        if let Some((written, absent_bytes)) =
            self.store
                .repack(&self.catalog.existing(number)?, &ranges, &*self.catalog)?
        {
            self.catalog
                .add_repacked(written.segment.clone(), absent_bytes);
            self.membership
                .note_holders(&written.segment, &written.holders);
            self.membership.require_root();
        }
        Ok(())
    }
}
