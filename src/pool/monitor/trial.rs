//! A disk that answers small requests may still hang on a shard, or refuse it. So one that has failed
//! or was full shows that it can carry one, before writers depend on it again.

use std::sync::Arc;

use crate::disk::{self, Buffer, Disk, DiskError};
use crate::pool::SegmentId;
use crate::pool::format::segment::ShardName;

/// No segment has this name, so a sweep deletes what an interrupted trial leaves.
const NAME: ShardName = ShardName {
    number: SegmentId(0),
    nonce: 0,
    slot: 0,
};

/// Stores this many bytes, reads them back and deletes them.
pub fn carry_shard(disk: &dyn Disk, len: usize) -> disk::Result<()> {
    let mut shard = Buffer::dirty(len);
    // Bytes that compress would prove less.
    fastrand::Rng::with_seed(0).fill(&mut shard);
    let (name, shard) = (NAME.path(), Arc::new(shard));
    disk.put_and_flush(&name, &shard)?;
    match disk.get(&name, 0, len) {
        // A sweep has come between.
        Ok(_) | Err(DiskError::NotFound) => disk.delete(&name),
        Err(error) => Err(error),
    }
}
