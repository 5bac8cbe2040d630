//! What the logical map records of snapshots.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::contents::{Map, Tree};
use super::segment::Account;
use crate::pool::SegmentId;

/// They count up from 1, and none is used twice.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SnapshotId(pub u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub name: Vec<u8>,
    /// Seconds since 1970.
    pub taken_at: u64,
    pub is_automatic: bool,
}

/// The logical map and the index as one commit left them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frozen {
    pub snapshot: Snapshot,
    pub tree: Tree,
    pub index: Vec<u8>,
    /// That commit and those before it list every segment before this range, some in it, and none after it.
    pub frontier: Range<SegmentId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshots {
    /// The highest id so far.
    pub last: SnapshotId,
    /// The others are in the map, which cannot hold its own top.
    #[serde(with = "super::shared")]
    pub newest: Option<Arc<Frozen>>,
    /// The segments whose held bytes may be too high, since snapshots have been deleted.
    pub releasing: Option<Range<SegmentId>>,
    /// Those of them for which a snapshot could not be read. They are tried again once nothing is damaged.
    pub stuck: Option<Range<SegmentId>>,
    /// When one was last taken or deleted, and how often that has happened.
    pub changed: (u64, u64),
}

impl Frozen {
    pub fn is_sound(&self) -> bool {
        (1..1 << 32).contains(&self.snapshot.id.0)
            && self.frontier.end < SegmentId::END
            && self.tree.is_sound(Map::Logical)
    }
}

impl Snapshots {
    pub fn next(&self) -> SnapshotId {
        SnapshotId(self.last.0.saturating_add(1))
    }

    pub fn may_hold_too_much(&self, number: SegmentId) -> bool {
        self.releasing
            .iter()
            .chain(&self.stuck)
            .any(|it| it.contains(&number))
    }

    /// Whether a snapshot refers to all that is live in a segment.
    pub fn hold(&self, account: &Account) -> bool {
        self.newest
            .as_ref()
            .is_some_and(|it| account.born <= it.snapshot.id.0)
    }
}
