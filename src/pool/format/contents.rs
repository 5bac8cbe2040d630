//! What a root says of the segments: the tops of the two maps, and sums over them.
//!
//! The *physical* map leads to where a segment is stored. Repair, scrub and reshape change only that. The
//! *logical* map leads to a segment's account and to the place of each page of the index.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::segment::{Account, Kind, LayoutId, Segment};
use super::snapshot::Snapshots;
use crate::pool::{Place, SegmentId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Map {
    Physical,
    Logical,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Contents {
    pub physical: Physical,
    pub logical: Logical,
    /// In format 1 the physical map's tree serves as both.
    #[serde(skip)]
    pub has_one_tree: bool,
}

/// The nodes of one map.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    /// The place of each branch.
    pub top: BTreeMap<u64, Place>,
    /// Of the segments that hold the nodes, which a tree cannot count itself.
    pub accounts: BTreeMap<SegmentId, Account>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Physical {
    pub tree: Tree,
    /// The segments that hold this map, which cannot list them itself.
    pub maps: BTreeMap<SegmentId, Segment>,
    /// The stored bytes of all segments of each layout.
    pub layout_bytes: BTreeMap<LayoutId, u64>,
    /// Their padding.
    pub layout_padding: BTreeMap<LayoutId, u64>,
    /// Those of the segments that were written in format 1, and have not been given hashes since.
    pub unhashed_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Logical {
    pub tree: Tree,
    /// Sums over the accounts that the map lists.
    pub data: Usage,
    pub pages: Usage,
    /// Of data and pages: the bytes that only snapshots hold, and all that was framed and is still stored.
    pub held_bytes: u64,
    pub framed_bytes: u64,
    pub snapshots: Snapshots,
    /// Belongs to the layer above.
    pub index: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub live_bytes: u64,
    pub garbage_bytes: u64,
}

/// Takes an old entry's share out of a sum, and adds the new one's.
const OUT_AND_IN: [fn(u64, u64) -> u64; 2] = [u64::saturating_sub, u64::saturating_add];

impl Map {
    /// Of the segments that hold its nodes.
    pub fn kind(self) -> Kind {
        match self {
            Self::Physical => Kind::Map,
            Self::Logical => Kind::Node,
        }
    }
}

impl Contents {
    pub fn tree(&self, map: Map) -> &Tree {
        match map {
            Map::Logical if !self.has_one_tree => &self.logical.tree,
            _ => &self.physical.tree,
        }
    }

    pub(super) fn is_sound(&self) -> bool {
        let Physical { tree, maps, .. } = &self.physical;
        let is_sound = |(&number, it): (&SegmentId, &Segment)| {
            it.number == number && it.kind == Kind::Map && it.is_sound()
        };
        maps.iter().all(is_sound)
            && maps.keys().eq(tree.accounts.keys())
            && tree.is_sound(Map::Physical)
            && self.logical.tree.is_sound(Map::Logical)
            && self
                .logical
                .snapshots
                .newest
                .as_ref()
                .is_none_or(|it| it.is_sound())
    }
}

impl Tree {
    pub(super) fn is_sound(&self, map: Map) -> bool {
        (self.accounts.iter())
            .all(|(&number, it)| it.number == number && it.kind == map.kind() && it.is_sound())
    }
}

impl Physical {
    /// The stored bytes of all segments, garbage included.
    pub fn segment_bytes(&self) -> u64 {
        self.layout_bytes
            .values()
            .fold(0, |a, &b| a.saturating_add(b))
    }

    /// Moves a segment's share of the sums from its old entry to its new one.
    pub fn recount(&mut self, old: Option<&Segment>, new: Option<&Segment>) {
        for (segment, apply) in [old, new].into_iter().zip(OUT_AND_IN) {
            let Some(segment) = segment else { continue };
            let bytes = self.layout_bytes.entry(segment.layout).or_default();
            *bytes = apply(*bytes, segment.len.into());
            let padding = self.layout_padding.entry(segment.layout).or_default();
            *padding = apply(*padding, segment.padding.into());
            if segment.hashes.is_none() {
                self.unhashed_bytes = apply(self.unhashed_bytes, segment.len.into());
            }
        }
        self.layout_bytes.retain(|_, bytes| *bytes > 0);
        self.layout_padding.retain(|_, bytes| *bytes > 0);
    }
}

impl Logical {
    /// Moves a segment's share of the sums from its old account to its new one.
    pub fn recount(&mut self, old: Option<&Account>, new: Option<&Account>) {
        for (account, apply) in [old, new].into_iter().zip(OUT_AND_IN) {
            let Some(account) = account else { continue };
            let usage = match account.kind {
                Kind::Data => &mut self.data,
                Kind::Page => &mut self.pages,
                Kind::Map | Kind::Node => continue,
            };
            usage.live_bytes = apply(usage.live_bytes, account.live_bytes.into());
            usage.garbage_bytes = apply(usage.garbage_bytes, account.garbage_bytes());
            self.held_bytes = apply(self.held_bytes, account.held_bytes.into());
            self.framed_bytes = apply(
                self.framed_bytes,
                account.len.saturating_sub(account.absent_bytes).into(),
            );
        }
    }
}
