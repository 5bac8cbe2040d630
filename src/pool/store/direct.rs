//! A short run of one data symbol, read from the caller's thread with no plan. Whatever goes wrong, it
//! is read again in the usual way, which finds the cause and goes round it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::SegmentStore;
use super::fetch::{Run, Slice};
use crate::disk::blocks::{bad_blocks, stored_len};
use crate::disk::{DiskError, Reuse, Started};
use crate::pool::io::{UserRead, is_background};

use crate::pool::format::segment::{Kind, Segment};
use crate::pool::io::Link;
use crate::pool::membership::Coding;

/// Longer runs are worth another thread, which also checks them.
const MOST_BLOCKS: usize = 33;

pub struct DirectRead {
    pub data: usize,
    pub slice: Slice,
    symbol: usize,
    link: Arc<Link>,
    started: Started,
    _reading: Option<UserRead>,
}

impl DirectRead {
    pub fn start(
        store: &SegmentStore,
        segment: &Segment,
        coding: &Arc<Coding>,
        data: usize,
        blocks: Range<usize>,
    ) -> Option<Self> {
        if blocks.len() > MOST_BLOCKS {
            return None;
        }
        let &(slot, symbol) = coding.layout.code.copies(data).first()?;
        let seat = coding.layout.settled_seat(slot)?;
        let roster = store.membership.view();
        let mut members = roster.members.iter();
        let link = (members.find(|it| it.record.seat == seat && it.is_current()))
            .and_then(|member| member.link.clone())
            .filter(|link| !(link.is_slow() || is_background() && link.seeks()))?;
        drop(roster);
        let slice = Slice {
            pool: store.context.pool,
            coding: coding.clone(),
            geometry: coding.geometry(segment),
            name: segment.shard(slot),
            blocks,
            rows: None,
        };
        let (name, len) = (slice.name.path(), stored_len(slice.payload_bytes()));
        // The kernel caches the contents of files itself, above the pool.
        let reuse = match segment.kind {
            Kind::Data => Reuse::Unlikely,
            _ => Reuse::Likely,
        };
        Some(Self {
            _reading: link.user_read(),
            started: link
                .disk
                .start_get(&name, slice.offset(symbol), len, reuse)?,
            data,
            slice,
            symbol,
            link,
        })
    }

    /// `None` unless every block has arrived in time and is good.
    pub fn finish(self, store: &SegmentStore) -> Option<Run> {
        let began = store.context.now();
        // Of several reads from a disk that hangs, only the first is waited for.
        let patience = store.context.options.patience() * u32::from(!self.link.is_slow());
        let bytes = (self.started)(patience);
        if matches!(bytes, Err(DiskError::TimedOut)) {
            self.link.mark_slow();
        }
        self.link.note_latency(store.context.since(began));
        let (bytes, payload_bytes) = (bytes.ok()?, self.slice.payload_bytes());
        let bad = bad_blocks(&bytes, self.slice.seed(self.symbol), payload_bytes);
        bad.is_empty().then(|| {
            (store.systematic_bytes).fetch_add(payload_bytes as u64, Ordering::Relaxed);
            let bytes = bytes::Bytes::from_owner(bytes);
            Run { bytes, bad }
        })
    }
}
