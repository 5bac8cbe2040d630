//! Lookups in the maps of the last root.

use std::ops::Range;
use std::sync::Arc;

use super::node::{BRANCH_BITS, Entry, KEYS_PER_SPACE, LEAF_BITS, Node, decode_node, node_of};
use super::{Catalog, PAGE_BYTES, Page};
use crate::pool::format::contents::{Map, Tree};
use crate::pool::format::segment::{Account, Kind, MOST_NODE_BYTES, Segment};
use crate::pool::store::Liveness;
use crate::pool::{Error, Place, Result, SegmentId, Tag};

/// A lookup that loses this many races with commits has met a fault.
const MOST_TRIES: usize = 16;

impl Catalog {
    /// `Moved` if a commit has deleted it since the tree was current.
    pub(super) fn node(&self, tree: &Tree, place: Option<Place>) -> Result<Arc<Node>> {
        let Some(place) = place else {
            return Ok(Arc::default());
        };
        if let Some(node) = self.nodes.lock().get(&place) {
            return Ok(node.clone());
        }
        let node = self
            .read_node(tree, place)
            .map_err(|it| it.during("reading the map"));
        // What only a snapshot has lost keeps nobody from writing.
        let is_current = || {
            [Map::Physical, Map::Logical]
                .iter()
                .any(|&it| self.contents().tree(it).top == tree.top)
        };
        if node.as_ref().is_err_and(Error::is_lost) && is_current() {
            self.damage.set_metadata_lost(true);
        }
        let node = Arc::new(node?);
        self.nodes.lock().put(place, node.clone());
        Ok(node)
    }

    fn read_node(&self, tree: &Tree, place: Place) -> Result<Node> {
        let senseless = || {
            Error::lost(format_args!(
                "the node of the map in {place} makes no sense"
            ))
        };
        let account = tree.accounts.get(&place.segment);
        let account = account
            .filter(|_| place.len <= MOST_NODE_BYTES)
            .ok_or_else(senseless)?;
        // A lookup in the physical map must not need another.
        let segment = match account.kind {
            Kind::Node => self.listed_segment(place.segment)?,
            _ => self.contents().physical.maps.get(&place.segment).cloned(),
        };
        let Some(segment) = segment.or_else(|| self.retired(place.segment)) else {
            let is_needed = self
                .contents()
                .logical
                .tree
                .accounts
                .contains_key(&place.segment);
            return Err(if is_needed { senseless() } else { Error::Moved });
        };
        let mut bytes = vec![0; place.len as usize];
        let read = self
            .store
            .read(&segment, place, &mut bytes, &OfNodes(self, *account));
        let node = read.and_then(|()| decode_node(&bytes).map_err(|_| senseless()));
        node.map_err(|error| {
            if self.is_live(&segment) {
                error
            } else {
                Error::Moved
            }
        })
    }

    pub(super) fn branch(&self, tree: &Tree, number: u64) -> Result<Arc<Node>> {
        self.node(tree, tree.top.get(&number).copied())
    }

    pub(super) fn leaf(&self, tree: &Tree, number: u64) -> Result<Arc<Node>> {
        let branch = self.branch(tree, number >> BRANCH_BITS)?;
        self.node(tree, branch.get(&number).and_then(Entry::place))
    }

    /// Runs a lookup, again if a commit has deleted the nodes under it.
    pub(super) fn with_tree<T>(&self, map: Map, look: impl Fn(&Tree) -> Result<T>) -> Result<T> {
        for _ in 0..MOST_TRIES {
            match look(self.contents().tree(map)) {
                Err(Error::Moved) => {}
                found => return found,
            }
        }
        Err(Error::Unavailable)
    }

    pub(super) fn entry_in<T>(
        &self,
        tree: &Tree,
        key: u64,
        read: fn(&Entry) -> Option<T>,
    ) -> Result<Option<T>> {
        Ok(self.leaf(tree, key >> LEAF_BITS)?.get(&key).and_then(read))
    }

    fn entry<T>(&self, map: Map, key: u64, read: fn(&Entry) -> Option<T>) -> Result<Option<T>> {
        self.with_tree(map, |tree| self.entry_in(tree, key, read))
    }

    /// The first entries in a range of keys.
    fn entries(&self, map: Map, keys: Range<u64>, limit: usize) -> Result<Vec<(u64, Entry)>> {
        self.with_tree(map, |tree| self.entries_in(tree, keys.clone(), limit))
    }

    pub(super) fn entries_in(
        &self,
        tree: &Tree,
        keys: Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Entry)>> {
        let mut found = Vec::new();
        let leaves = keys.start >> LEAF_BITS..keys.end.div_ceil(1 << LEAF_BITS);
        let branches = tree.top.range(leaves.start >> BRANCH_BITS..);
        for (_, &place) in
            branches.take_while(|&(&number, _)| number < leaves.end.div_ceil(1 << BRANCH_BITS))
        {
            for (_, leaf) in self.node(tree, Some(place))?.range(leaves.clone()) {
                let leaf = self.node(tree, leaf.place())?;
                let entries = leaf.range(keys.clone()).take(limit - found.len());
                found.extend(entries.map(|(&key, entry)| (key, entry.clone())));
                if found.len() == limit {
                    return Ok(found);
                }
            }
        }
        Ok(found)
    }

    fn listed<T>(
        &self,
        map: Map,
        numbers: Range<SegmentId>,
        limit: usize,
        read: fn(&Entry) -> Option<T>,
    ) -> Result<Vec<T>> {
        let end = numbers.end.0.min(KEYS_PER_SPACE);
        let entries = self.entries(map, numbers.start.0.min(end)..end, limit)?;
        Ok(entries
            .iter()
            .filter_map(|(_, entry)| read(entry))
            .collect())
    }

    pub(super) fn listed_segment(&self, number: SegmentId) -> Result<Option<Segment>> {
        self.entry(
            Map::Physical,
            number.0.min(KEYS_PER_SPACE - 1),
            Entry::segment,
        )
    }

    pub(super) fn listed_account(&self, number: SegmentId) -> Result<Option<Account>> {
        self.entry(
            Map::Logical,
            number.0.min(KEYS_PER_SPACE - 1),
            Entry::account,
        )
    }

    /// The first segments that the physical map lists in a range of numbers.
    pub fn listed_segments(&self, numbers: Range<SegmentId>, limit: usize) -> Result<Vec<Segment>> {
        self.listed(Map::Physical, numbers, limit, Entry::segment)
    }

    /// The first accounts that the logical map lists in a range of numbers. They are of data and of pages.
    pub fn listed_accounts(&self, numbers: Range<SegmentId>, limit: usize) -> Result<Vec<Account>> {
        self.listed(Map::Logical, numbers, limit, Entry::account)
    }

    fn page_place(&self, page: Page) -> Result<Option<Place>> {
        self.entry(Map::Logical, page.key(), Entry::place)
    }

    /// Has `read` fetch a page as of the last root. One that was never written holds zeros.
    pub fn read_page(
        &self,
        page: Page,
        out: &mut [u8; PAGE_BYTES],
        read: impl Fn(Place, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let mut loss = Error::lost("its segment is not in the map");
        for _ in 0..MOST_TRIES {
            let Some(place) = self.page_place(page)? else {
                out.fill(0);
                return Ok(());
            };
            match read(place, out) {
                Err(Error::Moved) => {}
                Err(error) if error.is_lost() => {
                    loss = error;
                    break;
                }
                done => return done,
            }
        }
        self.damage.set_metadata_lost(true);
        Err(loss.during(format_args!("reading page {} of the index", page.number)))
    }

    /// The first pages of a space that the last root holds, from this one on.
    pub fn stored_pages(&self, first: Page, limit: usize) -> Result<Vec<Page>> {
        let end = (first.key() / KEYS_PER_SPACE + 1) * KEYS_PER_SPACE;
        let entries = self
            .entries(Map::Logical, first.key()..end, limit)?
            .into_iter();
        Ok(entries
            .map(|(key, _)| Page {
                number: key % KEYS_PER_SPACE,
                ..first
            })
            .collect())
    }

    /// The pages in a segment that the map still points to.
    pub fn live_pages(&self, segment: SegmentId) -> Result<Vec<(Page, Place)>> {
        self.pages_in(segment, |page| self.page_place(page))
    }

    /// The pages in a segment that some map points to.
    pub fn pages_in(
        &self,
        segment: SegmentId,
        place_of: impl Fn(Page) -> Result<Option<Place>>,
    ) -> Result<Vec<(Page, Place)>> {
        let mut live = Vec::new();
        for (tag, run) in self.tags(segment)? {
            let first = Page::of_tag(tag);
            for step in 0..run.len / PAGE_BYTES as u32 {
                let page = Page {
                    number: first.number + u64::from(step),
                    ..first
                };
                let place = Place {
                    offset: run.offset + step * PAGE_BYTES as u32,
                    len: PAGE_BYTES as u32,
                    ..run
                };
                if place_of(page)? == Some(place) {
                    live.push((page, place));
                }
            }
        }
        Ok(live)
    }

    pub(super) fn is_live_node(&self, tree: &Tree, tag: Tag, place: Place) -> Result<bool> {
        Ok(match node_of(tag) {
            (number, true) => tree.top.get(&number) == Some(&place),
            (number, false) => {
                self.branch(tree, number >> BRANCH_BITS)?.get(&number) == Some(&Entry::Place(place))
            }
        })
    }
}

/// For a segment of nodes, whose account only its own tree may still have.
struct OfNodes<'a>(&'a Catalog, Account);

impl Liveness for OfNodes<'_> {
    fn is_live(&self, segment: &Segment) -> bool {
        self.0.is_live(segment)
    }

    fn account_for(&self, _: SegmentId) -> Result<Option<Account>> {
        Ok(Some(self.1))
    }
}
