//! Puts shards on the disks.

use std::ops::Range;
use std::sync::Arc;

use super::encode::encode;
use super::{SegmentStore, unknown_layout};
use crate::disk::{self, Buffer, DiskError};
use crate::pool::format::segment::{Segment, ShardName};
use crate::pool::io::{Batch, Link};
use crate::pool::membership::Coding;
use crate::pool::{Error, Result};

/// Each with its slot and its disk.
pub(super) type Shards = Vec<(usize, Arc<Link>, Arc<Buffer>)>;

/// Shards that are being written.
pub struct PendingPut {
    coding: Arc<Coding>,
    batch: Batch<(Arc<Link>, ShardName), Option<disk::Space>>,
}

#[derive(Default)]
pub(super) struct PutOutcome {
    /// The disks on which the shards are durable.
    pub holders: Vec<Arc<Link>>,
    pub full: Vec<Arc<Link>>,
    /// Why the holders are not enough, however many they are.
    error: Option<Error>,
}

impl SegmentStore {
    /// Encodes a segment, and starts to write it to every disk of its layout that is there. Blocks that
    /// depend on a `lost` range are written so that they fail their check.
    pub fn start_put(
        &self,
        segment: &Segment,
        payload: &[u8],
        lost: &[Range<u32>],
    ) -> Result<PendingPut> {
        let roster = self.membership.view();
        roster.check_writable(&self.context.options)?;
        let coding = roster
            .coding(segment.layout)
            .ok_or_else(|| unknown_layout(segment))?;
        let targets = roster.slots(&coding).into_iter();
        drop(roster);
        let shards = encode(self.context.pool, &coding, segment, payload, lost);
        let shards: Vec<Arc<Buffer>> = shards.into_iter().map(Arc::new).collect();
        let shards = targets.map(|(slot, link)| (slot, link, shards[slot].clone()));
        Ok(self.start_shards(&coding, segment, shards.collect()))
    }

    /// Waits for a new segment to be durable on enough disks, and returns them.
    pub fn finish_put(&self, put: PendingPut) -> Result<Vec<Arc<Link>>> {
        let coding = put.coding.clone();
        let PutOutcome {
            holders,
            full,
            error,
        } = self.finish_shards(put);
        let is_short = coding.surplus(holders.iter().map(|link| link.label.seat)) < 0;
        let cause = if full.is_empty() {
            Error::Unavailable
        } else {
            Error::Full
        };
        match error.or(is_short.then_some(cause)) {
            Some(Error::Full) => {
                self.monitor.measure_space();
                Err(Error::Full)
            }
            Some(error) => Err(error),
            None => Ok(holders),
        }
    }

    pub(super) fn start_shards(
        &self,
        coding: &Arc<Coding>,
        segment: &Segment,
        shards: Shards,
    ) -> PendingPut {
        let mut batch = Batch::new(&self.context.options);
        for (slot, link, shard) in shards {
            let name = segment.shard(slot);
            link.call(&mut batch, (link.clone(), name), move |link| {
                link.disk.put_and_flush(&name.path(), &shard)?;
                link.disk.space()
            });
        }
        PendingPut {
            coding: coding.clone(),
            batch,
        }
    }

    /// Waits for the writes, and drops the disks on which they failed.
    pub(super) fn finish_shards(&self, mut put: PendingPut) -> PutOutcome {
        let mut outcome = PutOutcome::default();
        while let Some(((link, name), result)) = put.batch.next_of_all(None) {
            match result {
                Ok(space) => {
                    self.membership.note_space(&link, space);
                    outcome.holders.push(link);
                }
                Err(DiskError::Full) => {
                    // With no reserve to draw on, waiting for it would keep deletions from being committed.
                    if !self.membership.note_refusal(&link) {
                        outcome.error = Some(Error::Full);
                    }
                    outcome.full.push(link);
                }
                Err(error) => {
                    if let DiskError::Exhausted(_) = error {
                        outcome.error.get_or_insert(Error::Unavailable);
                    }
                    self.membership
                        .fail_write(&link, &error, format_args!("writing {name}"));
                }
            }
        }
        outcome
    }
}
