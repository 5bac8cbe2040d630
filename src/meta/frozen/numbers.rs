//! The numbers of inodes in snapshots. They are worked out, and never stored.
//!
//! From the highest bit down: 0, 1, the snapshot's id in 24 bits, and in 38 the number that the inode had.
//!
//! No id is used twice, so the kernel never takes a file of one snapshot for that of another.

use crate::meta::records::InodeNumber;
use crate::pool::SnapshotId;

const LOCAL_BITS: u32 = 38;

impl InodeNumber {
    /// The directory that lists the snapshots.
    pub const SNAPSHOTS: Self = Self(1 << 62);

    /// Whether the inodes up to this one can be shown in a snapshot with this id.
    pub fn fits_in(self, id: SnapshotId) -> bool {
        self.0 >> LOCAL_BITS == 0 && id.0 < Self::SNAPSHOTS.0 >> LOCAL_BITS
    }

    /// Whether it is in a snapshot, or is the directory of snapshots.
    pub fn is_frozen(self) -> bool {
        self >= Self::SNAPSHOTS
    }

    pub fn snapshot(self) -> Option<SnapshotId> {
        let id = self.0.checked_sub(Self::SNAPSHOTS.0)? >> LOCAL_BITS;
        (id > 0).then_some(SnapshotId(id))
    }

    /// The number that it has, or had, in the live tree.
    pub fn local(self) -> Self {
        match self.is_frozen() {
            true => Self(self.0 % (1 << LOCAL_BITS)),
            false => self,
        }
    }

    /// The number of the same inode in a snapshot, or with `None` in the live tree.
    pub fn within(self, snapshot: Option<SnapshotId>) -> Self {
        match snapshot {
            Some(id) => {
                Self(Self::SNAPSHOTS.0 | (id.0 << LOCAL_BITS) | (self.0 % (1 << LOCAL_BITS)))
            }
            None => self.local(),
        }
    }

    /// The owner of an encoded key.
    pub fn of_key(key: &[u8]) -> Self {
        Self(key.first_chunk().map_or(0, |it| u64::from_be_bytes(*it)))
    }
}

/// The same key in a snapshot, or with `None` as it is stored.
pub fn key_within(key: &[u8], snapshot: Option<SnapshotId>) -> Vec<u8> {
    let owner = InodeNumber::of_key(key).within(snapshot);
    [&owner.0.to_be_bytes(), key.get(8..).unwrap_or_default()].concat()
}
