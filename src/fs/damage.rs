//! Naming the files that hold data beyond repair.

use std::collections::{BTreeMap, BTreeSet};

use super::compact::Span;
use super::extents::{self, Extent};
use super::typed::TypedTxn;
use super::{Fs, InodeNumber, Result};
use crate::meta::keys::Key;

use crate::pool::SnapshotId;
use crate::pool::{self, Place, SegmentId};
use crate::text::printable;

/// The damaged ranges of each segment.
type Damage = BTreeMap<SegmentId, Vec<Place>>;

impl Fs {
    /// The paths, as printable text, of files that hold data beyond repair. A file whose name cannot
    /// be read is given by its inode number.
    pub fn damaged_files(&self) -> Vec<String> {
        let mut trees: BTreeMap<Option<SnapshotId>, Damage> = BTreeMap::new();
        for place in self.pool().damaged() {
            let holders = self.pool().holders(place.segment).unwrap_or_default();
            for tree in holders.into_iter().map(Some).chain([None]) {
                trees
                    .entry(tree)
                    .or_default()
                    .entry(place.segment)
                    .or_default()
                    .push(place);
            }
        }
        let mut paths = BTreeSet::from_iter(
            self.pool()
                .damaged_snapshots()
                .into_iter()
                .filter_map(|it| self.snapshot_prefix(it)),
        );
        for (tree, damage) in trees {
            let Some(prefix) = tree.map_or(Some(Vec::new()), |it| self.snapshot_prefix(it)) else {
                continue;
            };
            paths.extend(
                self.paths_in(tree, &damage)
                    .into_iter()
                    .map(|it| [&prefix[..], &it].concat()),
            );
        }
        paths.iter().map(|path| printable(path)).collect()
    }

    fn paths_in(&self, tree: Option<SnapshotId>, damage: &Damage) -> Vec<Vec<u8>> {
        let (mut paths, mut unnamed) = (Vec::new(), BTreeSet::new());
        for ino in self.owners(tree, damage) {
            match (self.node(ino).map(|node| node.inode.links), self.path(ino)) {
                (Ok(0), _) => {}
                (Ok(1), Ok(path)) => paths.push(path),
                _ => unnamed.extend([ino]),
            }
        }
        if !unnamed.is_empty() {
            paths.extend(self.search_names(tree, &unnamed));
        }
        paths
    }

    /// The inodes that still show damaged bytes, as far as the index can be read.
    fn owners(&self, tree: Option<SnapshotId>, damage: &Damage) -> BTreeSet<InodeNumber> {
        let mut owners = BTreeSet::new();
        let mut check = |span: Span| {
            let span = Span {
                ino: span.ino.within(tree),
                ..span
            };
            let places = damage.get(&span.extent.place.segment).into_iter().flatten();
            for hit in places.filter_map(|place| part_at(&span.extent, place)) {
                if !owners.contains(&span.ino) && self.shows(span.ino, &hit) == Ok(true) {
                    owners.insert(span.ino);
                }
            }
        };
        let mut tags_lost = false;
        for &segment in damage.keys() {
            match self.pool().tags(segment) {
                Ok(tags) => tags
                    .into_iter()
                    .map(Span::new)
                    .flat_map(Span::split)
                    .for_each(&mut check),
                Err(pool::Error::Moved) => {}
                Err(_) => tags_lost = true,
            }
        }
        if tags_lost {
            let _ = self.for_each_entry_in(tree, |key, value| {
                if let Key::Extent(ino, _) = key {
                    check(Span {
                        ino,
                        extent: Extent::decode(key, value)?,
                    });
                }
                Ok(())
            });
        }
        owners
    }

    /// Whether a reader of the file would meet any of these bytes.
    fn shows(&self, ino: InodeNumber, bytes: &Extent) -> Result<bool> {
        self.view(|txn| {
            let node = txn.node(ino)?;
            let pieces = extents::visible(txn, &node, bytes.range(), usize::MAX)?;
            Ok(pieces
                .iter()
                .any(|piece| bytes.clip(&piece.range()) == Some(*piece)))
        })
    }
}

/// The part of an extent that is stored in `place`, which is in the same segment.
fn part_at(extent: &Extent, place: &Place) -> Option<Extent> {
    let in_file = |offset: u64| {
        extent
            .start
            .saturating_add(offset.saturating_sub(extent.place.offset.into()))
    };
    extent.clip(&(in_file(place.offset.into())..in_file(place.end())))
}
