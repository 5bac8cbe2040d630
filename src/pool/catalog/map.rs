//! Lookups in the map of the last root.

use std::ops::Range;
use std::sync::Arc;

use super::node::{BRANCH_BITS, Entry, KEYS_PER_SPACE, LEAF_BITS, Node, decode_node, node_of};
use super::{Catalog, PAGE_BYTES, Page};
use crate::pool::format::root::Contents;
use crate::pool::format::segment::Segment;
use crate::pool::{Error, Place, Result, SegmentId, Tag};

const MOST_NODE_BYTES: u32 = 32 << 10;
/// A lookup that loses this many races with commits has met a fault.
const MOST_TRIES: usize = 16;

impl Catalog {
    fn node(&self, contents: &Contents, place: Option<Place>) -> Result<Arc<Node>> {
        let Some(place) = place else {
            return Ok(Arc::default());
        };
        if let Some(node) = self.nodes.lock().get(&place) {
            return Ok(node.clone());
        }
        let senseless = || {
            Error::lost(format_args!(
                "the node of the map in {place} makes no sense"
            ))
        };
        let segment = contents
            .maps
            .get(&place.segment)
            .filter(|_| place.len <= MOST_NODE_BYTES);
        let mut bytes = vec![0; place.len.min(MOST_NODE_BYTES) as usize];
        let read = (self.store).read(segment.ok_or_else(senseless)?, place, &mut bytes, self);
        let node = read.and_then(|()| decode_node(&bytes).map_err(|_| senseless()));
        if node.is_err() && !self.contents().maps.contains_key(&place.segment) {
            return Err(Error::Moved);
        } else if node.as_ref().is_err_and(Error::is_lost) {
            self.damage.set_metadata_lost(true);
        }
        let node = Arc::new(node.map_err(|it| it.during("reading the map"))?);
        self.nodes.lock().put(place, node.clone());
        Ok(node)
    }

    pub(super) fn branch(&self, contents: &Contents, number: u64) -> Result<Arc<Node>> {
        self.node(contents, contents.top.get(&number).copied())
    }

    pub(super) fn leaf(&self, contents: &Contents, number: u64) -> Result<Arc<Node>> {
        let branch = self.branch(contents, number >> BRANCH_BITS)?;
        self.node(
            contents,
            branch.get(&number).and_then(|entry| entry.place()),
        )
    }

    /// Runs a lookup, again if a commit has deleted the nodes under it.
    fn with_contents<T>(&self, look: impl Fn(&Contents) -> Result<T>) -> Result<T> {
        for _ in 0..MOST_TRIES {
            match look(&self.contents()) {
                Err(Error::Moved) => {}
                found => return found,
            }
        }
        Err(Error::Unavailable)
    }

    fn entry(&self, key: u64) -> Result<Option<Entry>> {
        self.with_contents(|contents| Ok(self.leaf(contents, key >> LEAF_BITS)?.get(&key).copied()))
    }

    /// The first entries in a range of keys.
    fn entries(&self, keys: Range<u64>, limit: usize) -> Result<Vec<(u64, Entry)>> {
        self.with_contents(|contents| {
            let mut found = Vec::new();
            let leaves = keys.start >> LEAF_BITS..keys.end.div_ceil(1 << LEAF_BITS);
            let branches = contents.top.range(leaves.start >> BRANCH_BITS..);
            for (_, &place) in
                branches.take_while(|&(&number, _)| number < leaves.end.div_ceil(1 << BRANCH_BITS))
            {
                for (_, leaf) in self.node(contents, Some(place))?.range(leaves.clone()) {
                    let leaf = self.node(contents, leaf.place())?;
                    found.extend(leaf.range(keys.clone()).map(|(&key, &entry)| (key, entry)));
                    if found.len() >= limit {
                        found.truncate(limit);
                        return Ok(found);
                    }
                }
            }
            Ok(found)
        })
    }

    pub(super) fn listed_segment(&self, number: SegmentId) -> Result<Option<Segment>> {
        Ok(self
            .entry(number.0.min(KEYS_PER_SPACE - 1))?
            .and_then(Entry::segment))
    }

    /// The first segments that the map lists in a range of numbers.
    pub fn listed_segments(&self, numbers: Range<SegmentId>, limit: usize) -> Result<Vec<Segment>> {
        let end = numbers.end.0.min(KEYS_PER_SPACE);
        let entries = self.entries(numbers.start.0.min(end)..end, limit)?;
        Ok(entries
            .into_iter()
            .filter_map(|(_, entry)| entry.segment())
            .collect())
    }

    fn page_place(&self, page: Page) -> Result<Option<Place>> {
        Ok(self.entry(page.key())?.and_then(Entry::place))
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
        let entries = self.entries(first.key()..end, limit)?.into_iter();
        Ok(entries
            .map(|(key, _)| Page {
                number: key % KEYS_PER_SPACE,
                ..first
            })
            .collect())
    }

    /// The pages in a segment that the map still points to.
    pub fn live_pages(&self, segment: &Segment) -> Result<Vec<(Page, Place)>> {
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
                if self.page_place(page)? == Some(place) {
                    live.push((page, place));
                }
            }
        }
        Ok(live)
    }

    pub(super) fn is_live_node(&self, contents: &Contents, tag: Tag, place: Place) -> Result<bool> {
        Ok(match node_of(tag) {
            (number, true) => contents.top.get(&number) == Some(&place),
            (number, false) => {
                self.branch(contents, number >> BRANCH_BITS)?.get(&number)
                    == Some(&Entry::Place(place))
            }
        })
    }
}
