//! Puts shards on the disks.

use std::ops::Range;
use std::sync::Arc;

use super::encode::encode;
use crate::disk::{self, Buffer, DiskError};
use crate::pool::format::segment::Segment;
use crate::pool::members::link::Link;
use crate::pool::members::queue::Batch;
use crate::pool::members::roster::Coding;
use crate::pool::{Error, Pool, Result};

/// Shards that are being written.
pub struct Launch {
    coding: Arc<Coding>,
    batch: Batch<Arc<Link>, Option<disk::Space>>,
}

/// How the writing of shards went.
pub struct Landed {
    /// The disks on which they are durable.
    pub holders: Vec<Arc<Link>>,
    pub full: Vec<Arc<Link>>,
    /// Why the others are not enough, however many they are.
    error: Option<Error>,
}

impl Pool {
    /// Encodes a segment, and starts to write it to every disk of its layout that is there.
    pub(in crate::pool) fn launch(
        &self,
        segment: &Segment,
        payload: &[u8],
        lost: &[Range<u32>],
    ) -> Result<Launch> {
        let roster = self.roster.lock();
        self.check_writable(&roster)?;
        let coding = roster.coding(segment.layout)?;
        let targets = roster.slots(&coding);
        drop(roster);
        let shards = encode(self.id, &coding, segment, payload, lost);
        let shards: Vec<Arc<Buffer>> = shards.into_iter().map(Arc::new).collect();
        let shards = targets
            .into_iter()
            .map(|(slot, link)| (slot, link, shards[slot].clone()));
        Ok(self.launch_shards(&coding, segment, shards))
    }

    pub(in crate::pool) fn launch_shards(
        &self,
        coding: &Arc<Coding>,
        segment: &Segment,
        shards: impl IntoIterator<Item = (usize, Arc<Link>, Arc<Buffer>)>,
    ) -> Launch {
        let mut batch = Batch::new(self.options.deadline);
        for (slot, link, shard) in shards {
            let name = segment.shard(slot).path();
            link.call(&mut batch, link.clone(), move |link| {
                link.disk.put_and_flush(&name, &shard)?;
                link.disk.space()
            });
        }
        Launch {
            coding: coding.clone(),
            batch,
        }
    }

    /// Waits for the writes, and drops the disks on which they failed.
    pub(in crate::pool) fn await_shards(&self, mut launch: Launch) -> Landed {
        let mut landed = Landed {
            holders: Vec::new(),
            full: Vec::new(),
            error: None,
        };
        while let Some((link, result)) = launch.batch.next_of_all(None) {
            match result {
                Ok(space) => {
                    self.note_space(&link, space);
                    landed.holders.push(link);
                }
                Err(DiskError::Full) => {
                    // With no reserve to draw on, waiting for it would keep deletions from being committed.
                    if !self.note_refusal(&link) {
                        landed.error = Some(Error::Full);
                    }
                    landed.full.push(link);
                }
                Err(error) => {
                    if let DiskError::Exhausted(_) = error {
                        landed.error.get_or_insert(Error::Unavailable);
                    }
                    self.fail_write(&link, &error);
                }
            }
        }
        landed
    }

    /// Waits for a new segment to be durable on enough disks, and returns them.
    pub(in crate::pool) fn land(&self, launch: Launch) -> Result<Vec<Arc<Link>>> {
        let coding = launch.coding.clone();
        let Landed {
            holders,
            full,
            error,
        } = self.await_shards(launch);
        let is_short = coding.surplus(holders.iter().map(|link| link.label.seat)) < 0;
        let cause = if full.is_empty() {
            Error::Unavailable
        } else {
            Error::Full
        };
        match error.or(is_short.then_some(cause)) {
            Some(Error::Full) => {
                self.measure_space();
                Err(Error::Full)
            }
            Some(error) => Err(error),
            None => Ok(holders),
        }
    }

    /// Notes that the other members lack a segment. One that has been opened anew since it took its
    /// shard may have lost it meanwhile.
    pub(in crate::pool) fn note_holders(&self, segment: &Segment, holders: &[Arc<Link>]) {
        let mut roster = self.roster.lock();
        let Ok(coding) = roster.coding(segment.layout) else {
            return;
        };
        let (mut have, mut lack, mut needs_scan) = (Vec::new(), Vec::new(), false);
        for member in roster
            .members
            .iter()
            .filter(|it| coding.layout.seats.contains(&it.record.seat))
        {
            if holders.iter().any(|link| member.has(link)) {
                have.push(member.record.seat);
            } else {
                lack.push(member.record.id);
                needs_scan |= member.link.is_some();
            }
        }
        for id in lack {
            roster.mark_behind(id);
        }
        let surplus = coding.surplus(have.into_iter());
        roster.spare_shards = roster.spare_shards.map(|spare| spare.min(surplus));
        drop(roster);
        if needs_scan {
            self.roster_changed();
        }
    }
}
