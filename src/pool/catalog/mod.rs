//! Which segments exist, how much of each is live, and where each page of the index is.
//!
//! It answers from the two *maps* of the last root, and from what has become durable since. Each is a
//! radix tree of three levels. Its top is in the root, and branches and leaves lie in segments of
//! their own, from which they are loaded as they are needed. Nodes never change: an [`Edit`] works out
//! new ones, and readers see them once their root is acknowledged.

mod audit;
mod edit;
mod hold;
mod ledger;
mod losses;
mod map;
mod node;
mod snapshot_edit;
mod snapshots;
#[cfg(test)]
mod tests;
mod tree_edit;
mod upgrade;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

pub use audit::{Correction, Flaw};
pub use edit::{Changed, Edit, Edited};
#[cfg(any(test, fuzzing))]
pub use node::{Entry, decode_node};
pub use node::{PAGE_BYTES, Page, Pages};
pub use snapshot_edit::SnapshotChange;

use super::context::Context;
use super::damage::DamageLog;
use super::format::contents::Contents;
use super::format::segment::{Account, Kind, Segment};
use super::membership::Loads;
use super::membership::Membership;
use super::store::{Liveness, SegmentStore};
use super::{Error, Place, Result, SegmentId, Tag};

/// Of about 16 KiB each.
const CACHED_NODES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4095);

pub struct Catalog {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    store: Arc<SegmentStore>,
    listing: RwLock<Listing>,
    ledger: Mutex<ledger::Ledger>,
    nodes: Mutex<LruCache<Place, Arc<node::Node>>>,
    snapshots: Mutex<snapshots::List>,
}

#[derive(Default)]
struct Listing {
    /// As of the last root.
    contents: Arc<Contents>,
    /// Durable segments that no root lists yet.
    fresh: BTreeMap<SegmentId, (Segment, Account)>,
    /// Durable copies in the new layout, which the next root puts in place of the old.
    recoded: BTreeMap<SegmentId, Segment>,
    /// Entries with the hashes that the next root gives them.
    hashed: BTreeMap<SegmentId, Segment>,
    /// For those of the recoded that were repacked, the bytes that they lack.
    absent: BTreeMap<SegmentId, u32>,
    hold: Option<hold::Hold>,
    /// What the next root puts right.
    corrections: Vec<Correction>,
}

impl Catalog {
    pub fn new(
        context: &Arc<Context>,
        membership: &Arc<Membership>,
        damage: &Arc<DamageLog>,
        store: &Arc<SegmentStore>,
        contents: &Contents,
    ) -> Arc<Self> {
        let catalog = Self {
            context: context.clone(),
            membership: membership.clone(),
            damage: damage.clone(),
            store: store.clone(),
            listing: RwLock::new(Listing {
                contents: Arc::new(contents.clone()),
                ..Listing::default()
            }),
            ledger: Mutex::default(),
            snapshots: Mutex::default(),
            nodes: Mutex::new(LruCache::new(CACHED_NODES)),
        };
        catalog.settle_ledger(contents, &[]);
        catalog.report_loads(&catalog.listing.read());
        Arc::new(catalog)
    }

    /// As of the last root.
    pub fn contents(&self) -> Arc<Contents> {
        self.listing.read().contents.clone()
    }

    /// Lists a segment whose shards are durable.
    pub fn add_fresh(&self, segment: Segment, account: Account) {
        let mut listing = self.listing.write();
        listing.fresh.insert(segment.number, (segment, account));
        self.report_loads(&listing);
    }

    /// The durable segments before a number that no root lists yet.
    pub fn fresh(&self, horizon: SegmentId) -> Vec<(Segment, Account)> {
        let listing = self.listing.read();
        listing
            .fresh
            .range(..horizon)
            .map(|(_, it)| it.clone())
            .collect()
    }

    /// Lists a durable copy of a segment in another layout. The next root puts it in the old one's place.
    pub fn add_recoded(&self, segment: Segment) {
        let mut listing = self.listing.write();
        listing.recoded.insert(segment.number, segment);
        self.report_loads(&listing);
    }

    /// The same for a copy that lacks some dead bytes.
    pub fn add_repacked(&self, segment: Segment, absent_bytes: u32) {
        self.listing
            .write()
            .absent
            .insert(segment.number, absent_bytes);
        self.add_recoded(segment);
    }

    pub fn recoded(&self) -> Vec<Segment> {
        self.listing.read().recoded.values().cloned().collect()
    }

    /// Has the next root record the hashes in this entry, unless the segment has been recoded or deleted.
    /// Format 1 has no room for them, and a root without the key changes no map.
    pub fn record_hashes(&self, segment: Segment) {
        let mut listing = self.listing.write();
        if !listing.contents.has_one_tree && !self.context.is_locked() {
            listing.hashed.insert(segment.number, segment);
            self.context.signals.set_root_dirty(true);
        }
    }

    fn hashed(&self) -> Vec<Segment> {
        self.listing.read().hashed.values().cloned().collect()
    }

    /// Tells `Membership` what the segments on the disks take.
    fn report_loads(&self, listing: &Listing) {
        let (physical, mut loads) = (&listing.contents.physical, Loads::new());
        for (&id, &bytes) in &physical.layout_bytes {
            loads.insert(
                id,
                (
                    bytes,
                    physical.layout_padding.get(&id).copied().unwrap_or(0),
                ),
            );
        }
        for segment in listing
            .fresh
            .values()
            .map(|it| &it.0)
            .chain(listing.recoded.values())
        {
            let (bytes, padding) = loads.entry(segment.layout).or_default();
            (*bytes, *padding) = (
                bytes.saturating_add(segment.len.into()),
                padding.saturating_add(segment.padding.into()),
            );
        }
        self.membership.set_loads(loads);
    }

    /// The entry of a segment that is on the disks.
    pub fn segment(&self, number: SegmentId) -> Result<Option<Segment>> {
        let listing = self.listing.read();
        let fresh = listing.fresh.get(&number).map(|(segment, _)| segment);
        if let Some(segment) = fresh.or(listing.contents.physical.maps.get(&number)) {
            return Ok(Some(segment.clone()));
        }
        drop(listing);
        Ok(self
            .listed_segment(number)?
            .or_else(|| self.retired(number)))
    }

    /// The account of a segment that is on the disks, as of the last root.
    pub fn account_of(&self, number: SegmentId) -> Result<Option<Account>> {
        let listing = self.listing.read();
        let Contents {
            physical, logical, ..
        } = &*listing.contents;
        let fresh = listing.fresh.get(&number).map(|(_, account)| account);
        let of_nodes = physical
            .tree
            .accounts
            .get(&number)
            .or(logical.tree.accounts.get(&number));
        if let Some(account) = fresh.or(of_nodes) {
            return Ok(Some(*account));
        }
        drop(listing);
        self.listed_account(number)?
            .map_or_else(|| self.retired_account(number), |it| Ok(Some(it)))
    }

    /// The entry of a segment that a place has named a moment ago.
    pub fn existing(&self, number: SegmentId) -> Result<Segment> {
        self.segment(number)?.ok_or(Error::Moved)
    }

    /// The first segments on the disks in a range of numbers, whoever lists them.
    pub fn segments(&self, numbers: Range<SegmentId>, limit: usize) -> Result<Vec<Segment>> {
        // A commit moves entries into the map, so it is read last.
        let listing = self.listing.read();
        let fresh = listing.fresh.range(numbers.clone()).map(|(_, (it, _))| it);
        let mut found: Vec<Segment> = [&listing.recoded, &listing.contents.physical.maps]
            .into_iter()
            .flat_map(|it| it.range(numbers.clone()))
            .map(|(_, it)| it)
            .chain(fresh)
            .cloned()
            .collect();
        drop(listing);
        found.extend(self.listed_segments(numbers, limit)?);
        found.sort_by_key(|segment| (segment.number, segment.nonce));
        found.dedup_by_key(|segment| (segment.number, segment.nonce));
        found.truncate(limit);
        Ok(found)
    }

    pub fn may_copy_from(&self, number: SegmentId) -> Result<bool> {
        self.store.may_copy_from(&self.existing(number)?, self)
    }

    /// All that was ever appended to a segment, in order.
    pub fn tags(&self, number: SegmentId) -> Result<Vec<(Tag, Place)>> {
        let account = self.account_of(number)?.ok_or(Error::Moved)?;
        self.store.tags(&self.existing(number)?, &account, self)
    }

    /// Shows readers the map of a root that has been acknowledged. Returns the entries that have changed.
    pub fn settle(&self, edited: Edited) -> Changed {
        let mut nodes = self.nodes.lock();
        for (place, node) in edited.nodes {
            nodes.put(place, Arc::new(node));
        }
        drop(nodes);
        let mut listing = self.listing.write();
        listing.contents = Arc::new(edited.contents);
        listing.fresh.retain(|&number, _| number >= edited.horizon);
        listing
            .recoded
            .retain(|number, _| !edited.recoded.contains(number));
        listing
            .absent
            .retain(|number, _| !edited.recoded.contains(number));
        listing.corrections.drain(..edited.corrections);
        for done in &edited.hashed {
            if listing.hashed.get(&done.number) == Some(done) {
                listing.hashed.remove(&done.number);
            }
        }
        self.settle_ledger(&listing.contents, &edited.empty_but_pinned);
        self.report_loads(&listing);
        drop(listing);
        if self
            .damage
            .forget(|number| edited.changed.get(&number) == Some(&None))
        {
            self.context.signals.set_root_dirty(true);
        }
        edited.changed
    }
}

impl Liveness for Catalog {
    fn account_for(&self, number: SegmentId) -> Result<Option<Account>> {
        self.account_of(number)
    }

    fn is_live(&self, segment: &Segment) -> bool {
        let same = |other: &Segment| other.nonce == segment.nonce;
        let listing = self.listing.read();
        if segment.kind == Kind::Map {
            return listing
                .contents
                .physical
                .maps
                .get(&segment.number)
                .is_some_and(same);
        } else if listing.recoded.get(&segment.number).is_some_and(same) {
            return true;
        }
        drop(listing);
        self.retired(segment.number).is_none()
            && self
                .segment(segment.number)
                .map_or(true, |found| found.as_ref().is_some_and(same))
    }
}
