//! Naming the files that hold data beyond repair.

use std::collections::{BTreeMap, BTreeSet};

use super::compact::Span;
use super::extents::{self, Extent};
use super::typed::TypedTxn;
use super::{Fs, InodeNumber, ROOT, Result};
use crate::meta::keys::Key;
use crate::meta::records::{Entry, Record};
use crate::pool::{self, Place, SegmentId};
use crate::text::printable;

/// The damaged ranges of each segment.
type Damage = BTreeMap<SegmentId, Vec<Place>>;

impl Fs {
    /// The paths, as printable text, of files that hold data beyond repair. A file whose name cannot
    /// be read is given by its inode number.
    pub fn damaged_files(&self) -> Vec<String> {
        let mut damage = Damage::new();
        for place in self.pool().damaged() {
            damage.entry(place.segment).or_default().push(place);
        }
        let mut paths = BTreeSet::new();
        let mut unnamed = BTreeSet::new();
        for ino in self.owners(&damage) {
            match (self.node(ino).map(|node| node.inode.links), self.path(ino)) {
                (Ok(0), _) => {}
                (Ok(1), Ok(path)) => paths.extend([path]),
                _ => unnamed.extend([ino]),
            }
        }
        if !unnamed.is_empty() {
            paths.extend(self.search_names(&unnamed));
        }
        paths.iter().map(|path| printable(path)).collect()
    }

    /// The inodes that still show damaged bytes, as far as the index can be read.
    fn owners(&self, damage: &Damage) -> BTreeSet<InodeNumber> {
        let mut owners = BTreeSet::new();
        let mut check = |span: Span| {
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
            let _ = self.for_each_entry(|key, value| {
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

    /// Follows the hints up to the root.
    fn path(&self, mut ino: InodeNumber) -> Result<Vec<u8>> {
        let mut path = Vec::new();
        let mut seen = BTreeSet::new();
        while ino != ROOT {
            let inode = self.node(ino)?.inode;
            let entry =
                self.view(|txn| txn.record::<Entry>(Key::Cookie(inode.parent, inode.cookie)))?;
            let entry = entry
                .filter(|entry| entry.ino == ino && seen.insert(ino))
                .ok_or(pool::Error::BAD_RECORD)?;
            path = [b"/", &entry.name[..], &path].concat();
            ino = inode.parent;
        }
        Ok(path)
    }

    /// Every name of these inodes, from a pass over all directories.
    fn search_names(&self, inos: &BTreeSet<InodeNumber>) -> Vec<Vec<u8>> {
        let mut paths = Vec::new();
        let mut missing = inos.clone();
        let _ = self.for_each_entry(|key, value| {
            if let Key::Cookie(parent, _) = key
                && let entry = Entry::decode(value)?
                && inos.contains(&entry.ino)
                && let Ok(directory) = self.path(parent)
            {
                paths.push([&directory[..], b"/", &entry.name].concat());
                missing.remove(&entry.ino);
            }
            Ok(())
        });
        paths.extend(
            missing
                .iter()
                .map(|ino| format!("inode {}", ino.0).into_bytes()),
        );
        paths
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
