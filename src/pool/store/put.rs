//! Puts shards on the disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::SegmentStore;
use super::encode::encode;
use crate::disk::{Buffer, DiskError};
use crate::pool::format::segment::{Kind, Segment, ShardName};
use crate::pool::io::{Batch, Link};
use crate::pool::membership::Arrival;
use crate::pool::membership::Coding;
use crate::pool::{Error, Result, SegmentId};

/// Each with its slot and its disk.
pub(super) type Shards = Vec<(usize, Arc<Link>, Arc<Buffer>)>;
/// Shards that are being written.
pub(super) type PendingShards = Batch<(Arc<Link>, ShardName), ()>;
/// The segments whose shards may be on the disks though the catalog does not list them, by number and nonce.
pub(super) type InFlight = Arc<Mutex<BTreeMap<(SegmentId, u64), Segment>>>;

/// Keeps a segment in flight.
struct Ticket(InFlight, (SegmentId, u64));

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

/// The bytes of a segment as they are coded.
pub struct Stored<'a> {
    pub number: SegmentId,
    pub kind: Kind,
    pub bytes: &'a [u8],
    pub has_table: bool,
}

impl<'a> Stored<'a> {
    pub fn like(old: &Segment, bytes: &'a [u8]) -> Self {
        Self {
            number: old.number,
            kind: old.kind,
            bytes,
            has_table: old.has_table,
        }
    }
}

/// A new segment that is being written.
pub struct PendingPut {
    pub segment: Segment,
    coding: Arc<Coding>,
    shards: PendingShards,
    ticket: Ticket,
}

/// A new segment that is durable. It is in flight until this is dropped, so list it first.
pub struct Written {
    pub segment: Segment,
    pub holders: Vec<Arc<Link>>,
    _ticket: Ticket,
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
    /// The segments that are being written, or have been and may not be in the catalog yet.
    pub fn in_flight(&self) -> Vec<Segment> {
        self.in_flight.lock().values().cloned().collect()
    }

    /// Gives stored bytes a layout and a new identity, encodes them, and starts to write them to every
    /// disk of the layout that is there. Blocks that depend on a `lost` range are written so that they
    /// fail their check.
    pub fn start_put(
        &self,
        Stored {
            number,
            kind,
            bytes: stored,
            has_table,
        }: Stored,
        old: Option<&Segment>,
        lost: &[Range<u32>],
    ) -> Result<PendingPut> {
        self.membership.check_writable()?;
        // Whoever drops a layout looks here first.
        let mut in_flight = self.in_flight.lock();
        let (nonce, others) = (
            self.context.random(),
            Vec::from_iter(in_flight.values().cloned()),
        );
        let arrival = Arrival {
            kind,
            len: stored.len(),
            old,
            in_flight: &others,
        };
        let coding = self.membership.place(&arrival, nonce)?;
        let mut segment = Segment::new(number, nonce, coding.layout.id, kind, stored.len() as u32);
        segment.has_table = has_table;
        if !self.membership.view().format.is_v1() {
            segment.padding = coding.layout.padding(stored.len());
        }
        in_flight.insert((number, nonce), segment.clone());
        drop(in_flight);
        let ticket = Ticket(self.in_flight.clone(), (number, nonce));

        let roster = self.membership.view();
        let (targets, is_hashed) = (roster.slots(&coding).into_iter(), !roster.format.is_v1());
        drop(roster);
        let (shards, hashes) = encode(
            self.context.pool,
            &coding,
            &segment,
            stored,
            lost,
            is_hashed,
        );
        segment.hashes = hashes.map(Arc::new);
        let shards: Vec<Arc<Buffer>> = shards.into_iter().map(Arc::new).collect();
        let shards = targets.map(|(slot, link)| (slot, link, shards[slot].clone()));
        Ok(PendingPut {
            shards: self.start_shards(&segment, shards.collect()),
            segment,
            coding,
            ticket,
        })
    }

    /// Waits for a new segment to be durable on enough disks. If it is not, its shards are deleted.
    pub fn finish_put(&self, put: PendingPut) -> Result<Written> {
        let PutOutcome {
            holders,
            full,
            error,
        } = self.finish_shards(put.shards);
        let layout = &put.coding.layout;
        // Metadata keeps its extra parity.
        let is_short = put
            .coding
            .surplus(holders.iter().map(|link| link.label.seat))
            < (layout.code.n() - layout.code.k() - layout.parity()) as isize;
        let cause = if full.is_empty() {
            Error::Unavailable
        } else {
            Error::Full
        };
        let Some(error) = error.or(is_short.then_some(cause)) else {
            return Ok(Written {
                segment: put.segment,
                holders,
                _ticket: put.ticket,
            });
        };
        for link in &holders {
            let slot = put.coding.layout.slot_of(link.label.seat);
            self.discard_names(link, slot.map(|slot| put.segment.shard(slot).path()));
        }
        self.finish_deleting();
        if error == Error::Full {
            self.monitor.measure_space();
        }
        Err(error)
    }

    pub(super) fn start_shards(&self, segment: &Segment, shards: Shards) -> PendingShards {
        let mut batch = Batch::new(&self.context.options);
        for (slot, link, shard) in shards {
            let name = segment.shard(slot);
            link.call(&mut batch, (link.clone(), name), move |link| {
                link.disk.put_and_flush(&name.path(), &shard)?;
                link.measure_space()
            });
        }
        batch
    }

    /// Waits for the writes, and drops the disks on which they failed.
    pub(super) fn finish_shards(&self, mut shards: PendingShards) -> PutOutcome {
        let mut outcome = PutOutcome::default();
        while let Some(((link, name), result)) = shards.next_of_all(None) {
            match result {
                Ok(()) => {
                    self.membership.note_space(&link);
                    self.membership.note_written(&link, name);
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
