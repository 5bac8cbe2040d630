//! Changes to one tree: the nodes that are touched are copied, and written anew.

use std::collections::{BTreeMap, btree_map};

use super::Catalog;
use super::node::{BRANCH_BITS, Entry, LEAF_BITS, Node, node_of, node_tag};
use crate::pool::format::contents::{Map, Tree};
use crate::pool::format::encode;
use crate::pool::format::segment::{Account, Segment};
use crate::pool::store::{Packer, Shipment};
use crate::pool::{Place, Result, SegmentId, Tag};

/// With more small segments of nodes than this, the smallest half are merged.
const MOST_SMALL_SEGMENTS: usize = 8;
/// No more new nodes are kept for the cache.
const MOST_KEPT_NODES: usize = 1024;

pub struct TreeEdit<'a> {
    catalog: &'a Catalog,
    old: Tree,
    leaves: BTreeMap<u64, Node>,
    branches: BTreeMap<u64, Node>,
    packer: Packer,
    freed: Vec<Place>,
    nodes: Vec<(Place, Node)>,
}

pub struct NewTree {
    pub tree: Tree,
    /// Some of the new nodes.
    pub nodes: Vec<(Place, Node)>,
    /// The segments that hold the new nodes, and those that hold none any more.
    pub added: Vec<Segment>,
    pub emptied: Vec<SegmentId>,
}

impl<'a> TreeEdit<'a> {
    pub fn new(catalog: &'a Catalog, map: Map, old: Tree) -> Self {
        Self {
            catalog,
            old,
            leaves: BTreeMap::new(),
            branches: BTreeMap::new(),
            packer: Packer::new(map.kind()),
            freed: Vec::new(),
            nodes: Vec::new(),
        }
    }

    fn leaf(&mut self, number: u64) -> Result<&mut Node> {
        Ok(match self.leaves.entry(number) {
            btree_map::Entry::Occupied(leaf) => leaf.into_mut(),
            btree_map::Entry::Vacant(room) => {
                room.insert((*self.catalog.leaf(&self.old, number)?).clone())
            }
        })
    }

    fn branch(&mut self, number: u64) -> Result<&mut Node> {
        Ok(match self.branches.entry(number) {
            btree_map::Entry::Occupied(branch) => branch.into_mut(),
            btree_map::Entry::Vacant(room) => {
                room.insert((*self.catalog.branch(&self.old, number)?).clone())
            }
        })
    }

    pub fn get(&self, key: u64) -> Result<Option<Entry>> {
        Ok(match self.leaves.get(&(key >> LEAF_BITS)) {
            Some(leaf) => leaf.get(&key).cloned(),
            None => self
                .catalog
                .leaf(&self.old, key >> LEAF_BITS)?
                .get(&key)
                .cloned(),
        })
    }

    pub fn account_mut(&mut self, number: SegmentId) -> Option<&mut Account> {
        self.old.accounts.get_mut(&number)
    }

    /// Returns the old entry.
    pub fn set(&mut self, key: u64, entry: Option<Entry>) -> Result<Option<Entry>> {
        Ok(replace(self.leaf(key >> LEAF_BITS)?, key, entry))
    }

    /// Marks for rewriting the nodes in segments that are sparse or too many, or that `must_move`.
    pub fn gather(&mut self, must_move: impl Fn(SegmentId) -> bool) {
        let segment_bytes = self.catalog.membership.view().segment_bytes();
        let mut accounts: Vec<Account> = self.old.accounts.values().copied().collect();
        accounts.sort_by_key(|it| it.live_bytes);
        let small = accounts.partition_point(|it| it.live_bytes < segment_bytes / 4);
        let is_busy = !self.leaves.is_empty();
        let is_due = |&(rank, it): &(usize, &Account)| {
            let is_surplus = small > MOST_SMALL_SEGMENTS && rank < MOST_SMALL_SEGMENTS / 2;
            must_move(it.number) || (is_busy && (is_surplus || it.live_bytes < it.data_len / 2))
        };
        for (_, account) in accounts
            .iter()
            .enumerate()
            .filter(is_due)
            .take(MOST_SMALL_SEGMENTS)
        {
            // What cannot be read stays where it is.
            for (tag, place) in self.catalog.tags(account.number).unwrap_or_default() {
                let _ = self.touch(tag, place);
            }
        }
    }

    fn touch(&mut self, tag: Tag, place: Place) -> Result<()> {
        match (
            self.catalog.is_live_node(&self.old, tag, place)?,
            node_of(tag),
        ) {
            (true, (number, true)) => self.branch(number).map(drop),
            (true, (number, false)) => self.leaf(number).map(drop),
            (false, _) => Ok(()),
        }
    }

    fn pack(&mut self, tag: Tag, node: Node, shipment: &mut Shipment) -> Result<Option<Place>> {
        if node.is_empty() {
            return Ok(None);
        }
        let place = self.packer.add(tag, &encode(&node), shipment)?;
        if self.nodes.len() < MOST_KEPT_NODES {
            self.nodes.push((place, node));
        }
        Ok(Some(place))
    }

    /// Writes a leaf now, with these entries and any that were set in it. It cannot be used again.
    pub fn write_leaf(
        &mut self,
        number: u64,
        mut leaf: Node,
        shipment: &mut Shipment,
    ) -> Result<()> {
        leaf.extend(self.leaves.remove(&number).unwrap_or_default());
        let place = self.pack(node_tag(number, false), leaf, shipment)?;
        let old = replace(
            self.branch(number >> BRANCH_BITS)?,
            number,
            place.map(Entry::Place),
        );
        self.freed.extend(old.as_ref().and_then(Entry::place));
        Ok(())
    }

    pub fn finish(mut self, shipment: &mut Shipment) -> Result<NewTree> {
        for (number, leaf) in std::mem::take(&mut self.leaves) {
            self.write_leaf(number, leaf, shipment)?;
        }
        for (number, branch) in std::mem::take(&mut self.branches) {
            let place = self.pack(node_tag(number, true), branch, shipment)?;
            self.freed.extend(replace(&mut self.old.top, number, place));
        }
        let (mut tree, mut added) = (self.old, Vec::new());
        for (segment, account) in self.packer.finish(shipment)? {
            let live_bytes = account.data_len;
            tree.accounts.insert(
                account.number,
                Account {
                    live_bytes,
                    ..account
                },
            );
            added.push(segment);
        }
        for place in self.freed {
            if let Some(account) = tree.accounts.get_mut(&place.segment) {
                account.live_bytes = account.live_bytes.saturating_sub(place.len);
            }
        }
        let emptied = (tree.accounts.values()).filter(|it| it.live_bytes == 0);
        let emptied: Vec<SegmentId> = emptied.map(|it| it.number).collect();
        tree.accounts.retain(|_, it| it.live_bytes > 0);
        Ok(NewTree {
            tree,
            nodes: self.nodes,
            added,
            emptied,
        })
    }
}

fn replace<T>(map: &mut BTreeMap<u64, T>, key: u64, value: Option<T>) -> Option<T> {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
}
