//! The segments of pages and nodes that one commit writes.

use std::collections::VecDeque;

use super::put::PendingPut;
use super::{OpenSegment, SegmentStore, Written};
use crate::pool::format::segment::{Account, Kind, Segment};
use crate::pool::{Error, Place, Result, Tag};

/// How many are on their way at once.
const SEGMENTS_AT_ONCE: usize = 3;

/// A segment's entry is known as soon as it is encoded, so the nodes that list it need not wait for the
/// disks. If this is dropped unfinished, all that it has written is deleted.
pub struct Shipment<'a> {
    store: &'a SegmentStore,
    pending: VecDeque<PendingPut>,
    written: Vec<Written>,
}

impl<'a> Shipment<'a> {
    pub fn new(store: &'a SegmentStore) -> Self {
        Self {
            store,
            pending: VecDeque::new(),
            written: Vec::new(),
        }
    }

    fn send(&mut self, open: OpenSegment) -> Result<(Segment, Account)> {
        self.wait_for_all_but(SEGMENTS_AT_ONCE - 1)?;
        let (put, account) = self.store.start_sealed(&open.seal())?;
        let segment = put.segment.clone();
        self.pending.push_back(put);
        Ok((segment, account))
    }

    fn wait_for_all_but(&mut self, count: usize) -> Result<()> {
        while self.pending.len() > count
            && let Some(put) = self.pending.pop_front()
        {
            let written = self.store.finish_put(put)?;
            (self.store.membership).note_holders(&written.segment, &written.holders);
            self.written.push(written);
        }
        Ok(())
    }

    /// Returns the segments once all are durable.
    pub fn finish(mut self) -> Result<Vec<Segment>> {
        self.wait_for_all_but(0)?;
        Ok(self.written.drain(..).map(|it| it.segment).collect())
    }
}

impl Drop for Shipment<'_> {
    fn drop(&mut self) {
        while self.wait_for_all_but(0).is_err() {}
        if !self.written.is_empty() {
            let segments: Vec<Segment> = self.written.drain(..).map(|it| it.segment).collect();
            self.store.discard(&segments);
            self.store.finish_deleting();
        }
    }
}

/// Packs pages or nodes into segments, and ships each when it is full.
pub struct Packer {
    kind: Kind,
    open: Option<OpenSegment>,
    shipped: Vec<(Segment, Account)>,
}

impl Packer {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            open: None,
            shipped: Vec::new(),
        }
    }

    /// Adds a page or a node, in one piece.
    pub fn add(&mut self, tag: Tag, bytes: &[u8], shipment: &mut Shipment) -> Result<Place> {
        if let Some(full) = self.open.take_if(|open| open.room() < bytes.len()) {
            self.shipped.push(shipment.send(full)?);
        }
        let open = self
            .open
            .get_or_insert_with(|| shipment.store.begin_segment(self.kind));
        let whole = open
            .add(tag, bytes)
            .filter(|it| it.len as usize == bytes.len());
        whole.ok_or_else(|| {
            Error::lost(format_args!(
                "a node of {} bytes fits in no segment",
                bytes.len()
            ))
        })
    }

    pub fn finish(mut self, shipment: &mut Shipment) -> Result<Vec<(Segment, Account)>> {
        self.shipped
            .extend(self.open.map(|open| shipment.send(open)).transpose()?);
        Ok(self.shipped)
    }
}
