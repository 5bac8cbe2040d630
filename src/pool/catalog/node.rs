//! The nodes of the maps, their keys, and the tags under which nodes and pages are stored.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::pool::format::segment::{Account, Segment};
use crate::pool::format::snapshot::{Frozen, SnapshotId};
use crate::pool::format::{FormatError, decode, v1};
use crate::pool::{Place, SegmentId, Tag};

pub const PAGE_BYTES: usize = 4096;
pub const LEAF_BITS: u32 = 7;
pub const BRANCH_BITS: u32 = 9;
/// Segments have the first so many keys, and each space of pages as many after them.
pub const KEYS_PER_SPACE: u64 = SegmentId::END.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page {
    /// The index uses one space, and two while it is being rebuilt.
    pub space: u8,
    pub number: u64,
}

/// Pages to write, or with `None` to drop.
pub type Pages = BTreeMap<Page, Option<Arc<[u8; PAGE_BYTES]>>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry {
    /// Of a page, or of a leaf.
    Place(Place),
    /// In format 1, whose one tree serves as both maps.
    Both(v1::Segment),
    Segment(Segment),
    Account(Account),
    Snapshot(Box<Frozen>),
}

/// A leaf by key, or a branch by leaf number.
pub type Node = BTreeMap<u64, Entry>;

impl Page {
    pub(super) fn key(self) -> u64 {
        (u64::from(self.space) + 1) * KEYS_PER_SPACE + self.number % KEYS_PER_SPACE
    }

    pub(super) fn tag(self) -> Tag {
        Tag {
            owner: self.space.into(),
            offset: self.number * PAGE_BYTES as u64,
        }
    }

    /// The page that a run in a segment of pages begins with.
    pub(super) fn of_tag(tag: Tag) -> Self {
        Self {
            space: (tag.owner & 1) as u8,
            number: tag.offset / PAGE_BYTES as u64,
        }
    }
}

/// Snapshots come after the pages. A leaf has 16, as they are large.
pub fn snapshot_key(id: SnapshotId) -> u64 {
    3 * KEYS_PER_SPACE + (id.0 << 3) % KEYS_PER_SPACE
}

/// A node's tag has its number, and in the lowest bit whether it is a branch.
pub fn node_tag(number: u64, is_branch: bool) -> Tag {
    Tag {
        owner: number << 1 | u64::from(is_branch),
        offset: 0,
    }
}

pub fn node_of(tag: Tag) -> (u64, bool) {
    (tag.owner >> 1, tag.owner & 1 == 1)
}

impl Entry {
    pub(super) fn place(&self) -> Option<Place> {
        match self {
            Self::Place(place) => Some(*place),
            _ => None,
        }
    }

    pub(super) fn segment(&self) -> Option<Segment> {
        match self {
            Self::Both(both) => Some(both.physical()),
            Self::Segment(segment) => Some(segment.clone()),
            _ => None,
        }
    }

    pub(super) fn account(&self) -> Option<Account> {
        match self {
            Self::Both(both) => Some(both.account()),
            Self::Account(account) => Some(*account),
            _ => None,
        }
    }
}

pub fn decode_node(bytes: &[u8]) -> Result<Node, FormatError> {
    let node: Node = decode(bytes)?;
    let is_sound = |(&key, entry): (&u64, &Entry)| {
        !matches!(entry, Entry::Snapshot(it) if !it.is_sound() || snapshot_key(it.snapshot.id) != key)
            && (entry.segment()).is_none_or(|it| it.number.0 == key && it.is_sound())
            && (entry.account()).is_none_or(|it| it.number.0 == key && it.is_sound())
    };
    if node.len() <= 1 << BRANCH_BITS && node.iter().all(is_sound) {
        Ok(node)
    } else {
        Err(FormatError::Damaged)
    }
}
