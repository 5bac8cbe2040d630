//! Whether the pool takes another change.

use std::sync::atomic::Ordering;

use super::Appender;
use crate::pool::placement::UNLIMITED_BYTES;
use crate::pool::store::MOST_IN_FLIGHT;
use crate::pool::{Error, Result, SegmentId};

/// With the open one, their shards fit in a disk's reserve. Another program can take all other space
/// at any moment, however much there is.
const MOST_SEALED_IN_RESERVE: usize = 4;

/// The room that a claim takes. Each block of it may be written by itself, and need keys of its own.
pub fn claim_cost(bytes: u64) -> u64 {
    bytes.saturating_add(bytes / 16)
}

impl Appender {
    /// The bytes that can still be appended.
    pub fn free_bytes(&self) -> u64 {
        self.room_bytes()
            .saturating_sub(claim_cost(self.claimed_bytes()))
    }

    fn room_bytes(&self) -> u64 {
        self.membership
            .room_bytes()
            .saturating_sub(self.unwritten_bytes.load(Ordering::Relaxed))
    }

    pub fn claimed_bytes(&self) -> u64 {
        self.claimed_bytes.load(Ordering::Relaxed)
    }

    pub fn add_claim(&self, bytes: i64) {
        let _ = self
            .claimed_bytes
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |it| {
                Some(it.saturating_add_signed(bytes))
            });
    }

    /// Whether changes that free nothing have begun to take what is kept for deleting snapshots, or for claims.
    pub fn is_overdrawn(&self) -> bool {
        if self.free_bytes() > 0 || self.catalog.contents().logical.snapshots.newest.is_none() {
            return false;
        }
        self.room_bytes() < self.claimed_bytes()
            || self
                .membership
                .view()
                .members
                .iter()
                .any(|it| it.link.is_some() && it.is_full())
    }

    /// The bytes of all segments, garbage included, on the disks, on their way there or promised.
    pub fn stored_bytes(&self) -> u64 {
        self.membership
            .stored_bytes()
            .saturating_add(self.unwritten_bytes.load(Ordering::Relaxed))
            .saturating_add(claim_cost(self.claimed_bytes()))
    }

    /// Checks that the pool takes changes. With `bytes`, also that there is room for them and for
    /// new metadata, and waits while too much is unwritten.
    pub fn admit(&self, bytes: Option<u64>) -> Result<()> {
        self.monitor.require_writable()?;
        if self.damage.read_only_reason().is_some() {
            return Err(Error::ReadOnly);
        }
        let Some(bytes) = bytes else { return Ok(()) };
        self.check_room(bytes)?;
        if bytes > 0 {
            self.wait_for_writers()
        } else {
            Ok(())
        }
    }

    pub fn check_room(&self, bytes: u64) -> Result<()> {
        if self.free_bytes() <= bytes {
            self.monitor.measure_space();
        }
        if self.free_bytes() <= bytes {
            Err(Error::Full)
        } else {
            Ok(())
        }
    }

    /// Waits while too much is unwritten.
    pub fn wait_for_writers(&self) -> Result<()> {
        // Disks without a size have no reserve that the segments would have to fit in.
        let most = match self.membership.room_bytes() {
            UNLIMITED_BYTES => MOST_IN_FLIGHT,
            _ => MOST_SEALED_IN_RESERVE,
        };
        let mut state = self.state.lock();
        while state.failure(SegmentId::END).is_none() {
            if state.sealed.len() < most {
                return Ok(());
            }
            self.written.wait(&mut state);
        }
        drop(state);
        self.drain(self.store.next_segment())
    }
}
