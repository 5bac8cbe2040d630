//! The part of a commit that takes a snapshot, deletes one, or goes back to one.
//!
//! Bytes die and never revive, so the first snapshot after a segment's birth has all that later ones need of it.
//! What that has, and is dead now, is the segment's *held* bytes.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::edit::Edit;
use super::node::{Entry, LEAF_BITS, snapshot_key};
use crate::pool::format::contents::Tree;
use crate::pool::format::segment::Account;
use crate::pool::format::snapshot::{Frozen, Snapshot, SnapshotId};
use crate::pool::{Error, Result, SegmentId};

const RELEASED_PER_COMMIT: usize = if cfg!(test) { 8 } else { 1 << 16 };

#[derive(Clone, Debug)]
pub enum SnapshotChange {
    Create {
        name: Vec<u8>,
        taken_at: u64,
        is_automatic: bool,
    },
    Delete(SnapshotId),
    /// It must be the newest.
    RollBack(SnapshotId),
}

fn widen(range: &mut Option<Range<SegmentId>>, more: Range<SegmentId>) {
    let known = range.take().unwrap_or(more.clone());
    *range = Some(known.start.min(more.start)..known.end.max(more.end));
}

impl Edit<'_> {
    /// Comes after the counts, and before the logical map is written.
    pub(super) fn begin_change(&mut self, change: &SnapshotChange) -> Result<()> {
        let (date, snapshots) = (
            self.catalog.context.options.clock.date(),
            &mut self.done.contents.logical.snapshots,
        );
        snapshots.changed = (date, snapshots.changed.1.wrapping_add(1));
        match (change, snapshots.newest.clone()) {
            (SnapshotChange::Create { .. }, None) => Ok(()),
            (SnapshotChange::Create { .. }, Some(older)) => {
                let entry = Entry::Snapshot(Box::new((*older).clone()));
                self.logical()
                    .set(snapshot_key(older.snapshot.id), Some(entry))
                    .map(drop)
            }
            (SnapshotChange::Delete(id), _) => self.delete(*id),
            (SnapshotChange::RollBack(id), Some(newest)) if newest.snapshot.id == *id => {
                self.roll_back(&newest)
            }
            (SnapshotChange::RollBack(_), _) => Err(Error::Deleted),
        }
    }

    /// Comes once the logical map has its new top.
    pub(super) fn end_change(&mut self, change: &SnapshotChange) {
        let SnapshotChange::Create {
            name,
            taken_at,
            is_automatic,
        } = change.clone()
        else {
            return;
        };
        let logical = &mut self.done.contents.logical;
        let id = logical.snapshots.next();
        logical.snapshots.last = id;
        logical.snapshots.newest = Some(Arc::new(Frozen {
            snapshot: Snapshot {
                id,
                name,
                taken_at,
                is_automatic,
            },
            tree: logical.tree.clone(),
            index: logical.index.clone(),
            frontier: self.done.horizon..self.catalog.store.next_segment(),
        }));
    }

    fn delete(&mut self, id: SnapshotId) -> Result<()> {
        let all = self.catalog.snapshots()?;
        let at = all
            .iter()
            .position(|it| it.snapshot.id == id)
            .ok_or(Error::Deleted)?;
        let (older, gone, newer) = (all[..at].last(), &all[at], all.get(at + 1));
        let leaves_map = if newer.is_some() { Some(gone) } else { older };
        if let Some(frozen) = leaves_map {
            self.logical().set(snapshot_key(frozen.snapshot.id), None)?;
        }
        let logical = &mut self.done.contents.logical;
        if newer.is_none() {
            logical.snapshots.newest = older.cloned();
        }
        let born = older.map_or(SegmentId(0), |it| it.frontier.start)..gone.frontier.end;
        widen(&mut logical.snapshots.releasing, born);
        // A segment of nodes is in the trees of an unbroken run of commits.
        let neighbours = older
            .into_iter()
            .chain(newer)
            .map(|it| &it.tree)
            .chain([&logical.tree]);
        let kept: BTreeSet<SegmentId> = neighbours
            .flat_map(|it| it.accounts.keys().copied())
            .collect();
        for &number in gone.tree.accounts.keys().filter(|it| !kept.contains(it)) {
            let old = self.set_segment(number, None)?;
            self.done.dead.extend(old);
            self.done.changed.insert(number, None);
        }
        Ok(())
    }

    /// Works out anew what is held of some segments. It begins with the commit after a deletion, which has the list.
    pub(super) fn release_some(&mut self) -> Result<()> {
        let (old, new) = (
            self.catalog.contents(),
            &mut self.done.contents.logical.snapshots,
        );
        if let Some(stuck) = new.stuck.take_if(|_| !self.catalog.damage.is_any_lost()) {
            widen(&mut new.releasing, stuck);
        }
        let Some(range) = new
            .releasing
            .clone()
            .filter(|_| old.logical.snapshots.changed == new.changed)
        else {
            return Ok(());
        };
        let accounts = self
            .catalog
            .listed_accounts(range.clone(), RELEASED_PER_COMMIT)?;
        let next = accounts
            .get(RELEASED_PER_COMMIT - 1)
            .map(|it| it.number.next());
        self.done.contents.logical.snapshots.releasing = next.map(|start| start..range.end);
        for listed in accounts {
            let Some(account) = self.account(listed.number)?.filter(|it| it.held_bytes > 0) else {
                continue;
            };
            let needed_bytes = match self
                .catalog
                .holder(&account)?
                .map(|it| self.catalog.live_in(&it, account.number))
            {
                None => 0,
                Some(Err(Error::Lost(_))) => {
                    widen(
                        &mut self.done.contents.logical.snapshots.stuck,
                        account.number..account.number.next(),
                    );
                    continue;
                }
                Some(needed) => needed?,
            };
            self.set_or_remove(Account {
                held_bytes: needed_bytes
                    .saturating_sub(account.live_bytes)
                    .min(account.held_bytes),
                ..account
            })?;
        }
        Ok(())
    }

    fn set_or_remove(&mut self, account: Account) -> Result<()> {
        match account.live_bytes > 0 || account.held_bytes > 0 {
            true => self.set_account(account.number, Some(account)),
            false => self.remove(account.number),
        }
    }

    /// The numbers of the leaves in which two trees may differ.
    fn differing_leaves(&self, one: &Tree, other: &Tree) -> Result<BTreeSet<u64>> {
        let mut leaves = BTreeSet::new();
        for &number in BTreeSet::from_iter(one.top.keys().chain(other.top.keys())) {
            let (one, other) = (
                self.catalog.branch(one, number)?,
                self.catalog.branch(other, number)?,
            );
            leaves.extend(
                one.keys()
                    .chain(other.keys())
                    .filter(|it| one.get(it) != other.get(it)),
            );
        }
        Ok(leaves)
    }

    /// Gives the map a snapshot's pages and live counts. Nothing else may have changed in this commit.
    fn roll_back(&mut self, frozen: &Frozen) -> Result<()> {
        let now = self.done.contents.logical.tree.clone();
        let mut leaves = self.differing_leaves(&now, &frozen.tree)?;
        leaves.retain(|&it| it < snapshot_key(SnapshotId(0)) >> LEAF_BITS);
        for number in leaves {
            let (new, old) = (
                self.catalog.leaf(&now, number)?,
                self.catalog.leaf(&frozen.tree, number)?,
            );
            for &key in BTreeSet::from_iter(new.keys().chain(old.keys())) {
                if key >= SegmentId::END.0 {
                    self.logical().set(key, old.get(&key).cloned())?;
                    continue;
                }
                let live_bytes = old
                    .get(&key)
                    .and_then(Entry::account)
                    .map_or(0, |it| it.live_bytes);
                match self.account(SegmentId(key))? {
                    Some(account) => {
                        let held_bytes = account
                            .live_bytes
                            .saturating_add(account.held_bytes)
                            .saturating_sub(live_bytes);
                        let held_bytes = if old.contains_key(&key) {
                            held_bytes
                        } else {
                            0
                        };
                        self.set_or_remove(Account {
                            live_bytes,
                            held_bytes,
                            ..account
                        })?;
                    }
                    None if live_bytes > 0 => {
                        return Err(Error::lost(format_args!(
                            "the snapshot needs segment {key}, which is gone"
                        )));
                    }
                    None => {}
                }
            }
        }
        self.done.contents.logical.index.clone_from(&frozen.index);
        Ok(())
    }
}
