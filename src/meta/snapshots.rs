//! The commits that take, delete and roll back to snapshots.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Store;
use super::frozen::ChangedKeys;
use super::frozen::FrozenIndex;
use crate::pool::Frozen;
use crate::pool::{Committer, Error, Pages, Result, SnapshotChange, SnapshotId};

impl Store {
    fn committer_for(&self, change: SnapshotChange) -> Result<Committer<'_>> {
        self.pool.admit(None)?;
        let committer = self.pool.committer_for(change);
        match self.is_closed.load(Ordering::Relaxed) {
            true => Err(Error::ReadOnly),
            false => Ok(committer),
        }
    }

    /// Makes every change so far durable, and this one with them. Needs no free space.
    pub fn change_snapshots(&self, change: SnapshotChange) -> Result<()> {
        self.write_root(self.committer_for(change)?, false)
    }

    /// Makes the newest snapshot the live index, in one commit. Nothing else may be using the store.
    pub fn roll_back(&self, id: SnapshotId) -> Result<()> {
        self.commit()?;
        // Its counts must be in the map, which the rollback compares.
        self.write_root(self.pool.committer(), false)?;
        while self.pool.is_releasing() {
            self.write_root(self.pool.committer(), false)?;
        }
        let mut committer = self.committer_for(SnapshotChange::RollBack(id))?;
        let mut index = self.index.lock();
        if !self.overlay.read().is_empty() {
            return Err(Error::Moved);
        }
        committer.cut(false);
        committer.commit(&Pages::new(), Vec::new(), false)?;
        index.is_broken = true;
        self.reopen_if_broken(&mut index)
    }

    /// The first keys from `start` on that may differ between two snapshots, or with `None` between
    /// one of them and the live index. They are as they are stored, with the live tree's numbers.
    pub fn changed_keys(
        &self,
        sides: [Option<SnapshotId>; 2],
        start: &[u8],
        limit: usize,
    ) -> Result<ChangedKeys> {
        // A commit moves changes from the overlay to the pages, so those are read last.
        let mut in_memory = Vec::new();
        if sides.contains(&None) {
            let overlay = self.overlay.read();
            for layer in [&*overlay.frozen, &overlay.active] {
                in_memory.extend(layer.scan(start, None, limit + 1));
            }
        }
        let ChangedKeys { mut keys, resume } = self.frozen.compare(sides, start, limit)?;
        keys.extend(in_memory.into_iter().map(|(key, _)| key));
        keys.retain(|key| resume.as_ref().is_none_or(|end| key < end));
        keys.sort();
        keys.dedup();
        let resume = keys.get(limit).cloned().or(resume);
        keys.truncate(limit);
        Ok(ChangedKeys { keys, resume })
    }

    /// The index of a root that is held.
    pub fn frozen_index(&self, frozen: Arc<Frozen>) -> Result<FrozenIndex> {
        self.frozen.open_alone(frozen)
    }
}
