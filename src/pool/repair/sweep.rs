//! Deletes the shards that no root needs: those of a crashed mount, and those whose disk was away
//! when they died.

use std::collections::BTreeSet;

use super::Repairer;
use super::scan::Listing;
use crate::pool::format::segment::ShardName;
use crate::pool::membership::Scanned;
use crate::pool::{Result, SegmentId};

impl Repairer {
    /// Whether the disks have the newest root, and no writer can have one that they lack.
    pub(super) fn may_sweep(&self) -> bool {
        let roster = self.membership.view();
        roster.check_writable(&self.context.options).is_ok()
            && roster.is_saved()
            && roster.sees_every_writer(&[])
            && self.damage.check_consistent().is_ok()
    }

    /// `leftovers` are what each disk has listed beyond the segments that the scan knew of.
    pub(super) fn sweep(
        &self,
        group: u64,
        disks: &[Scanned],
        mut leftovers: Vec<Listing>,
    ) -> Result<()> {
        if leftovers.iter().all(Listing::is_empty) {
            return Ok(());
        }
        let no_commit = self.log.pause();
        if !self.may_sweep() {
            drop(no_commit);
            self.state.lock().sweep_wanted = true;
            return Ok(());
        }
        // A segment goes from flight to the catalog, so they are read in that order.
        let mut needed = self.store.in_flight();
        needed.extend_from_slice(no_commit.abandoned());
        needed.extend(
            self.catalog
                .segments(SegmentId::of_group(group), usize::MAX)?,
        );
        drop(no_commit);
        let needed: BTreeSet<(SegmentId, u64)> =
            needed.iter().map(|it| (it.number, it.nonce)).collect();
        for listing in &mut leftovers {
            listing.retain(|name, _| {
                name.number.group() == group && !needed.contains(&(name.number, name.nonce))
            });
        }
        if leftovers.iter().all(Listing::is_empty) {
            return Ok(());
        }
        // The locks are still ours, so nothing that was listed is another writer's.
        self.on_disks(disks, "checking the lock", |link| link.disk.flush())?;
        for (disk, listing) in disks.iter().zip(leftovers) {
            self.store
                .discard_names(&disk.link, listing.keys().map(ShardName::path));
        }
        self.store.finish_deleting();
        Ok(())
    }
}
