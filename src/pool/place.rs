//! Where bytes are in the pool, and whose they are.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Shards are grouped in directories of this many segment numbers.
const GROUP: u64 = 4096;

/// A segment's number. They are given out in order, and a reshape keeps them.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SegmentId(pub u64);

impl SegmentId {
    /// All are below this.
    pub const END: Self = Self(1 << 56);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn group(self) -> u64 {
        self.0 / GROUP
    }

    pub fn of_group(group: u64) -> Range<Self> {
        Self(group * GROUP)..Self((group + 1) * GROUP)
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A range of a segment. It names the same bytes for as long as the segment lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Place {
    pub segment: SegmentId,
    pub offset: u32,
    pub len: u32,
}

impl Place {
    pub fn end(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "bytes {}..{} of segment {}",
            self.offset,
            self.end(),
            self.segment
        )
    }
}

/// Stored beside appended bytes, and opaque to the pool but for one rule: the byte after one
/// tagged `offset` is tagged `offset + 1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag {
    pub owner: u64,
    pub offset: u64,
}
