//! The map from a file's offsets to places in the pool.
//!
//! Extents never overlap. A byte is retained when it enters the map and freed when it leaves, and
//! nowhere else. It stays at the file offset that its tag names, so its segment can lead back to it.

use std::ops::Range;

use super::typed::TypedTxn;
use super::{BATCH, InodeNumber, Node};
use crate::meta::Txn;
use crate::meta::keys::Key;
use crate::meta::records::{MAX_FILE_BYTES, Record, Trim};
use crate::pool::{Error, Place, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub place: Place,
}

impl Extent {
    pub fn decode(key: Key<'_>, value: &[u8]) -> Result<Self> {
        let Key::Extent(_, end @ ..=MAX_FILE_BYTES) = key else {
            return Err(Error::BAD_RECORD);
        };
        let place = Place::decode(value)?;
        Ok(Self {
            start: end.checked_sub(place.len.into()).ok_or(Error::BAD_RECORD)?,
            place,
        })
    }

    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.place.len.into())
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.end()
    }

    /// The part that lies in `range`.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let start = self.start.max(range.start);
        let end = self.end().min(range.end);
        (start < end).then(|| {
            let offset = self
                .place
                .offset
                .saturating_add((start - self.start) as u32);
            Self {
                start,
                place: Place {
                    offset,
                    len: (end - start) as u32,
                    ..self.place
                },
            }
        })
    }

    fn key(&self, ino: InodeNumber) -> Key<'static> {
        Key::Extent(ino, self.end())
    }
}

/// The first `limit` extents that reach into `range`, whole.
pub fn overlapping(
    txn: &mut Txn<'_>,
    ino: InodeNumber,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Extent>> {
    let mut found = Vec::new();
    let mut reached = range.start;
    while reached < range.end && found.len() < limit {
        // One extent is enough for most calls, so the pages start small.
        let wanted = (found.len() * 3 + 1).min(limit - found.len());
        let page = txn.scan_kind(Key::Extent(ino, reached + 1), wanted)?;
        for (key, value) in &page {
            let extent = Extent::decode(Key::decode(key)?, value)?;
            if extent.start >= range.end {
                return Ok(found);
            }
            if !found.is_empty() && extent.start < reached {
                return Err(Error::BAD_RECORD);
            }
            reached = extent.end();
            found.push(extent);
        }
        if page.len() < wanted {
            break;
        }
    }
    Ok(found)
}

/// The data that a reader sees in `range`, in order: the first `limit` pieces of it.
pub fn visible(
    txn: &mut Txn<'_>,
    node: &Node,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<Extent>> {
    let end = range.end.min(node.inode.size);
    let hidden = node.inode.trim.map_or(end..end, |trim| trim.range());
    let mut pieces = Vec::new();
    for part in [
        range.start..end.min(hidden.start),
        range.start.max(hidden.end)..end,
    ] {
        let found = overlapping(txn, node.ino, &part, limit - pieces.len())?;
        pieces.extend(found.iter().filter_map(|extent| extent.clip(&part)));
    }
    Ok(pieces)
}

/// Takes `range` out of these extents, and returns how many bytes that freed.
fn cut(txn: &mut Txn<'_>, ino: InodeNumber, extents: &[Extent], range: &Range<u64>) -> Result<u64> {
    let mut freed_bytes = 0;
    for extent in extents {
        let Some(inside) = extent.clip(range) else {
            continue;
        };
        txn.free(inside.place);
        freed_bytes += u64::from(inside.place.len);
        txn.remove(extent.key(ino));
        for kept in [0..range.start, range.end..u64::MAX]
            .iter()
            .filter_map(|side| extent.clip(side))
        {
            txn.set(kept.key(ino), &kept.place)?;
        }
    }
    Ok(freed_bytes)
}

/// Takes a short range out of the map, and returns how many bytes that freed.
pub fn punch(txn: &mut Txn<'_>, ino: InodeNumber, range: &Range<u64>) -> Result<u64> {
    let old = overlapping(txn, ino, range, usize::MAX)?;
    cut(txn, ino, &old, range)
}

/// Maps the bytes from `start` on to `places`, and returns how many bytes they replace.
pub fn replace(
    txn: &mut Txn<'_>,
    ino: InodeNumber,
    mut start: u64,
    places: &[Place],
) -> Result<u64> {
    let range = start..start + places.iter().map(|place| u64::from(place.len)).sum::<u64>();
    let freed_bytes = punch(txn, ino, &range)?;
    for &place in places {
        txn.retain(place);
        let mut joined = place;
        if let Some(before) = txn.record::<Place>(Key::Extent(ino, start))?
            && (before.segment, before.end()) == (place.segment, place.offset.into())
        {
            txn.remove(Key::Extent(ino, start));
            joined = Place {
                len: before.len + place.len,
                ..before
            };
        }
        start += u64::from(place.len);
        txn.set(Key::Extent(ino, start), &joined)?;
    }
    Ok(freed_bytes)
}

/// Makes `range` a hole at once. What one batch does not remove is left as the file's trim, of which
/// it must have none. The caller saves the node.
pub fn discard(txn: &mut Txn<'_>, node: &mut Node, range: Range<u64>) -> Result<()> {
    let everything = range.start == 0 && range.end >= node.inode.size;
    if everything {
        node.inode.data_bytes = 0;
    }
    let trim = Trim {
        start: range.start,
        end: range.end,
        counted: !everything,
    };
    node.inode.trim = remove_batch(txn, node, trim)?;
    if node.inode.trim.is_some() {
        txn.put(&Key::Trimmed(node.ino).encode(), Vec::new());
    }
    Ok(())
}

/// Removes the next batch of the file's trim, and saves the node.
pub fn advance_trim(txn: &mut Txn<'_>, node: &mut Node) -> Result<()> {
    if let Some(trim) = node.inode.trim {
        node.inode.trim = remove_batch(txn, node, trim)?;
        txn.save(node)?;
    }
    if node.inode.trim.is_none() {
        txn.remove(Key::Trimmed(node.ino));
    }
    Ok(())
}

/// Returns what is left of the trim.
fn remove_batch(txn: &mut Txn<'_>, node: &mut Node, trim: Trim) -> Result<Option<Trim>> {
    let batch = overlapping(txn, node.ino, &trim.range(), BATCH)?;
    let freed_bytes = cut(txn, node.ino, &batch, &trim.range())?;
    if trim.counted {
        node.inode.data_bytes = node.inode.data_bytes.saturating_sub(freed_bytes);
    }
    let reached = batch.get(BATCH - 1).map(Extent::end);
    Ok(reached
        .filter(|&start| start < trim.end)
        .map(|start| Trim { start, ..trim }))
}
