//! The snapshots of the last root, and lookups in their maps.

use std::sync::Arc;

use super::Catalog;
use super::node::{Entry, Page, snapshot_key};
use crate::pool::format::contents::Contents;
use crate::pool::format::segment::{Account, Kind};
use crate::pool::format::snapshot::{Frozen, SnapshotId};
use crate::pool::{Error, Place, Result, SegmentId};

const WALK_STEP: usize = 4096;
/// A lookup that loses this many races with commits has met a fault.
const MOST_TRIES: usize = 16;

/// Oldest first.
pub type All = Arc<[Arc<Frozen>]>;

/// With the count of changes for which it was read.
#[derive(Default)]
pub struct List(Option<(u64, All)>);

impl Catalog {
    pub(super) fn snapshots_in(&self, contents: &Contents) -> Result<All> {
        let Some(newest) = &contents.logical.snapshots.newest else {
            return Ok(All::default());
        };
        let keys = snapshot_key(SnapshotId(0))..snapshot_key(newest.snapshot.id);
        let older = self
            .entries_in(&contents.logical.tree, keys, usize::MAX)?
            .into_iter();
        let frozen = |(_, entry)| match entry {
            Entry::Snapshot(frozen) => Some(Arc::from(frozen)),
            _ => None,
        };
        Ok(older.filter_map(frozen).chain([newest.clone()]).collect())
    }

    /// They are read when they are first needed.
    pub fn snapshots(&self) -> Result<All> {
        for _ in 0..MOST_TRIES {
            let contents = self.contents();
            let version = contents.logical.snapshots.changed.1;
            if let Some((_, all)) = self
                .snapshots
                .lock()
                .0
                .as_ref()
                .filter(|it| it.0 == version)
            {
                return Ok(all.clone());
            }
            match self.snapshots_in(&contents) {
                Err(Error::Moved) => {}
                all => {
                    return all
                        .inspect(|all| self.snapshots.lock().0 = Some((version, all.clone())));
                }
            }
        }
        Err(Error::Unavailable)
    }

    pub fn frozen(&self, id: SnapshotId) -> Result<Arc<Frozen>> {
        let all = self.snapshots()?;
        let at = all.binary_search_by_key(&id, |it| it.snapshot.id);
        at.map(|at| all[at].clone()).or(Err(Error::Deleted))
    }

    /// The first snapshot that refers to a segment, if any does.
    pub fn holder(&self, account: &Account) -> Result<Option<Arc<Frozen>>> {
        let all = self.snapshots()?;
        Ok(all
            .get(all.partition_point(|it| it.snapshot.id.0 < account.born))
            .cloned())
    }

    /// The bytes of a segment that are live in a snapshot which came after its birth.
    pub fn live_in(&self, frozen: &Frozen, number: SegmentId) -> Result<u32> {
        let account = self.entry_in(&frozen.tree, number.0, Entry::account)?;
        let missing = || {
            Error::lost(format_args!(
                "snapshot {} lacks segment {number}",
                frozen.snapshot.id.0
            ))
        };
        Ok(account.ok_or_else(missing)?.live_bytes)
    }

    pub fn frozen_page(&self, frozen: &Frozen, page: Page) -> Result<Option<Place>> {
        self.entry_in(&frozen.tree, page.key(), Entry::place)
    }

    /// Visits each segment with held bytes: its account, and its stored length.
    fn for_each_held(&self, mut visit: impl FnMut(&Account, u64)) -> Result<()> {
        let mut next = SegmentId(0);
        loop {
            let accounts = self.listed_accounts(next..SegmentId::END, WALK_STEP)?;
            for account in accounts.iter().filter(|it| it.held_bytes > 0) {
                visit(
                    account,
                    self.listed_segment(account.number)?
                        .map_or(0, |it| it.len.into()),
                );
            }
            let Some(last) = accounts.last() else {
                return Ok(());
            };
            next = last.number.next();
        }
    }

    /// What would be freed of a segment if the first snapshot to refer to it were this one, or none.
    fn freed_if_first(
        &self,
        account: &Account,
        stored_bytes: u64,
        first: Option<&Arc<Frozen>>,
    ) -> Option<u64> {
        let left = first
            .map_or(Ok(account.live_bytes), |it| {
                self.live_in(it, account.number)
            })
            .ok()?;
        let freed = account
            .live_bytes
            .saturating_add(account.held_bytes)
            .saturating_sub(left);
        let framed = u64::from(account.len.saturating_sub(account.absent_bytes)).max(1);
        Some(u64::from(freed) * stored_bytes.min(framed) / framed)
    }

    /// For each of these snapshots, what deleting it alone would free. `None` where that cannot be read.
    pub fn unique_bytes(&self, all: &All) -> Result<Vec<Option<u64>>> {
        let mut unique = vec![Some(0); all.len()];
        self.for_each_held(|account, stored_bytes| {
            let at = all.partition_point(|it| it.snapshot.id.0 < account.born);
            if let Some(sum) = unique.get_mut(at) {
                // Some of the held bytes may be those of snapshots that are gone.
                let freed =
                    [at + 1, at].map(|it| self.freed_if_first(account, stored_bytes, all.get(it)));
                *sum = sum
                    .zip(freed[0].zip(freed[1]))
                    .map(|(sum, (without, with))| sum + without.saturating_sub(with));
            }
        })?;
        Ok(unique)
    }

    /// What deleting so many of the oldest would free.
    pub fn freed_by_oldest(&self, all: &All, count: usize) -> Result<u64> {
        let mut freed = 0;
        self.for_each_held(|account, stored_bytes| {
            if all.partition_point(|it| it.snapshot.id.0 < account.born) < count {
                freed += self
                    .freed_if_first(account, stored_bytes, all.get(count))
                    .unwrap_or(0);
            }
        })?;
        Ok(freed)
    }

    /// The snapshots that may have lost a part of their map or their index.
    pub fn damaged_snapshots(&self) -> Result<Vec<SnapshotId>> {
        let (all, mut damaged) = (self.snapshots()?, Vec::new());
        for (number, lost) in self.damage.lost().into_iter().filter(|_| !all.is_empty()) {
            let Some(segment) = self.segment(number)? else {
                continue;
            };
            let has_lost = |frozen: &Frozen| -> Result<bool> {
                Ok(match segment.kind {
                    Kind::Node => frozen.tree.accounts.contains_key(&number),
                    Kind::Page if number < frozen.frontier.end => {
                        let lost = self.store.lost_with(&segment, &lost, self)?;
                        let pages = self.pages_in(number, |page| self.frozen_page(frozen, page))?;
                        pages.iter().any(|(_, it)| {
                            lost.iter().any(|range| {
                                it.offset < range.end && u64::from(range.start) < it.end()
                            })
                        })
                    }
                    _ => false,
                })
            };
            damaged.extend(
                all.iter()
                    .filter(|it| has_lost(it).unwrap_or_else(|error| error.is_lost()))
                    .map(|it| it.snapshot.id),
            );
        }
        Ok(damaged)
    }
}
