//! Works out the map of the next root. Nothing that readers see changes here.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::sync::Arc;

use super::node::{BRANCH_BITS, Entry, LEAF_BITS, Node, node_of, node_tag};
use super::{Catalog, PAGE_BYTES, Page};
use crate::pool::format::encode;
use crate::pool::format::record::Deltas;
use crate::pool::format::root::Contents;
use crate::pool::format::segment::{Kind, Segment};
use crate::pool::store::{Packer, Sealed};
use crate::pool::{Place, Result, SegmentId, Tag};

/// With more small segments of nodes than this, the smallest half are merged.
const MOST_SMALL_MAPS: usize = 8;

/// The new entry of each segment that a commit changed, or `None` if it is gone.
pub type Changed = BTreeMap<SegmentId, Option<Segment>>;

pub struct Edit<'a> {
    catalog: &'a Catalog,
    old: Arc<Contents>,
    leaves: BTreeMap<u64, Node>,
    branches: BTreeMap<u64, Node>,
    deltas: Deltas,
    done: Edited,
}

#[derive(Default)]
pub struct Edited {
    pub contents: Contents,
    /// New segments of pages and of nodes, to be durable before the root.
    pub sealed: Vec<Arc<Sealed>>,
    /// To be deleted once the root is acknowledged.
    pub dead: Vec<Segment>,
    pub(super) horizon: SegmentId,
    pub(super) nodes: Vec<(Place, Node)>,
    pub(super) changed: Changed,
    /// Segments without live bytes that were kept because they may gain some.
    pub(super) empty_but_pinned: Vec<SegmentId>,
    pub(super) recoded: BTreeSet<SegmentId>,
}

impl<'a> Edit<'a> {
    /// Lists the segments before `horizon` that have become durable, and those that have been recoded.
    pub fn begin(catalog: &'a Catalog, horizon: SegmentId) -> Result<Self> {
        let old = catalog.contents();
        let done = Edited {
            contents: (*old).clone(),
            horizon,
            ..Edited::default()
        };
        let (leaves, branches, deltas) = (BTreeMap::new(), BTreeMap::new(), catalog.cut_deltas());
        let mut edit = Self {
            catalog,
            old,
            leaves,
            branches,
            deltas,
            done,
        };
        let recoded = catalog.recoded();
        for segment in catalog.fresh(horizon) {
            edit.set_segment(segment.number, Some(segment))?;
            edit.deltas.entry(segment.number).or_default();
        }
        recoded.into_iter().try_for_each(|it| edit.swap_in(it))?;
        Ok(edit)
    }

    /// Writes pages, or with `None` drops them.
    pub fn write_pages<'p>(
        &mut self,
        pages: impl Iterator<Item = (&'p Page, &'p Option<Arc<[u8; PAGE_BYTES]>>)>,
    ) -> Result<()> {
        let mut packer = Packer::new(&self.catalog.store, Kind::Page);
        for (page, bytes) in pages {
            let new = bytes
                .as_ref()
                .map(|it| packer.add(page.tag(), &it[..]))
                .transpose()?;
            let old = self
                .set(page.key(), new.map(Entry::Place))?
                .and_then(Entry::place);
            for (place, sign) in [(new, 1), (old, -1)] {
                if let Some(place) = place {
                    *self.deltas.entry(place.segment).or_default() += sign * i64::from(place.len);
                }
            }
        }
        for sealed in packer.finish() {
            self.set_segment(sealed.segment.number, Some(sealed.segment))?;
            self.done.sealed.push(sealed);
        }
        Ok(())
    }

    /// Counts the live bytes up to the last cut, and drops the segments that have none and are not pinned.
    pub fn finish(mut self, pinned: &BTreeSet<SegmentId>, index: Vec<u8>) -> Result<Edited> {
        for (number, bytes) in std::mem::take(&mut self.deltas) {
            self.count(number, bytes, pinned.contains(&number))?;
        }
        self.gather_nodes();
        self.write_nodes()?;
        self.done.contents.index = index;
        Ok(self.done)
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

    fn set(&mut self, key: u64, entry: Option<Entry>) -> Result<Option<Entry>> {
        Ok(replace(self.leaf(key >> LEAF_BITS)?, key, entry))
    }

    fn get_segment(&mut self, SegmentId(number): SegmentId) -> Result<Option<Segment>> {
        Ok(self
            .leaf(number >> LEAF_BITS)?
            .get(&number)
            .and_then(|entry| entry.segment()))
    }

    fn set_segment(&mut self, number: SegmentId, new: Option<Segment>) -> Result<()> {
        let old = self
            .set(number.0, new.map(Entry::Segment))?
            .and_then(Entry::segment);
        self.done.contents.recount(old.as_ref(), new.as_ref());
        self.done.changed.insert(number, new);
        Ok(())
    }

    fn swap_in(&mut self, new: Segment) -> Result<()> {
        self.done.recoded.insert(new.number);
        let old = self.get_segment(new.number)?;
        self.done.dead.push(old.unwrap_or(new));
        old.map_or(Ok(()), |old| {
            self.set_segment(
                new.number,
                Some(Segment {
                    live_bytes: old.live_bytes,
                    ..new
                }),
            )
        })
    }

    fn count(&mut self, number: SegmentId, bytes: i64, is_pinned: bool) -> Result<()> {
        let segment = self.get_segment(number)?;
        let live_bytes = self
            .catalog
            .checked_count(number, segment.as_ref(), bytes)?;
        let Some(segment) = segment else {
            return Ok(());
        };
        let is_dead = live_bytes == 0 && !is_pinned;
        if is_dead {
            self.done.dead.push(segment);
        } else if live_bytes == 0 {
            self.done.empty_but_pinned.push(number);
        }
        self.set_segment(
            number,
            (!is_dead).then_some(Segment {
                live_bytes,
                ..segment
            }),
        )
    }

    /// Marks for rewriting the nodes in segments that are sparse, too many, or in an old layout.
    fn gather_nodes(&mut self) {
        let current = self.catalog.membership.view().current.clone();
        let mut maps: Vec<Segment> = self.old.maps.values().copied().collect();
        maps.sort_by_key(|map| map.live_bytes);
        let small = maps
            .iter()
            .filter(|map| map.live_bytes < current.layout.segment_bytes / 4)
            .count();
        let is_busy = !self.leaves.is_empty();
        let is_due = |&(rank, map): &(usize, &Segment)| {
            let is_surplus = small > MOST_SMALL_MAPS && rank < MOST_SMALL_MAPS / 2;
            map.layout != current.layout.id
                || (is_busy && (is_surplus || map.live_bytes < map.data_len / 2))
        };
        for (_, map) in maps.iter().enumerate().filter(is_due).take(MOST_SMALL_MAPS) {
            // What cannot be read stays where it is.
            for (tag, place) in self.catalog.tags(map).unwrap_or_default() {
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

    fn write_nodes(&mut self) -> Result<()> {
        let mut packer = Packer::new(&self.catalog.store, Kind::Map);
        let (mut freed, mut written) = (Vec::new(), Vec::new());
        let mut pack = |tag: Tag, node: Node| -> Result<Option<Place>> {
            let place = (!node.is_empty())
                .then(|| packer.add(tag, &encode(&node)))
                .transpose()?;
            written.extend(place.map(|place| (place, node)));
            Ok(place)
        };
        for (number, leaf) in std::mem::take(&mut self.leaves) {
            let place = pack(node_tag(number, false), leaf)?;
            let old = replace(
                self.branch(number >> BRANCH_BITS)?,
                number,
                place.map(Entry::Place),
            );
            freed.extend(old.and_then(Entry::place));
        }
        let done = &mut self.done;
        for (number, branch) in std::mem::take(&mut self.branches) {
            let place = pack(node_tag(number, true), branch)?;
            freed.extend(replace(&mut done.contents.top, number, place));
        }
        done.nodes = written;
        for sealed in packer.finish() {
            let map = Segment {
                live_bytes: sealed.segment.data_len,
                ..sealed.segment
            };
            done.contents.recount(None, Some(&map));
            done.contents.maps.insert(map.number, map);
            done.sealed.push(sealed);
        }
        for place in freed {
            if let Some(map) = done.contents.maps.get_mut(&place.segment) {
                map.live_bytes = map.live_bytes.saturating_sub(place.len);
            }
        }
        let dead: Vec<Segment> = done
            .contents
            .maps
            .values()
            .filter(|map| map.live_bytes == 0)
            .copied()
            .collect();
        for map in dead {
            done.contents.maps.remove(&map.number);
            done.contents.recount(Some(&map), None);
            done.changed.insert(map.number, None);
            done.dead.push(map);
        }
        Ok(())
    }
}

fn replace<T>(map: &mut BTreeMap<u64, T>, key: u64, value: Option<T>) -> Option<T> {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
}
