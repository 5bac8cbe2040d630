//! Whether the pool takes another change.

use std::sync::atomic::Ordering;

use super::Appender;
use crate::pool::placement::UNLIMITED_BYTES;
use crate::pool::store::MOST_IN_FLIGHT;
use crate::pool::{Error, Result, SegmentId};

/// With the open one, their shards fit in a disk's reserve. Another program can take all other space
/// at any moment, however much there is.
const MOST_SEALED_IN_RESERVE: usize = 4;

impl Appender {
    /// The bytes that can still be appended.
    pub fn free_bytes(&self) -> u64 {
        let unwritten = self.unwritten_bytes.load(Ordering::Relaxed);
        self.membership.room_bytes().saturating_sub(unwritten)
    }

    /// The bytes of all segments, garbage included, on the disks or on their way there.
    pub fn stored_bytes(&self) -> u64 {
        self.membership
            .stored_bytes()
            .saturating_add(self.unwritten_bytes.load(Ordering::Relaxed))
    }

    /// Checks that the pool takes changes. With `bytes`, also that there is room for them and for
    /// new metadata, and waits while too much is unwritten.
    pub fn admit(&self, bytes: Option<u64>) -> Result<()> {
        self.monitor.require_writable()?;
        if self.damage.read_only_reason().is_some() {
            return Err(Error::ReadOnly);
        }
        let Some(bytes) = bytes else { return Ok(()) };
        if self.free_bytes() <= bytes {
            self.monitor.measure_space();
            if self.free_bytes() <= bytes {
                return Err(Error::Full);
            }
        }
        if bytes > 0 {
            self.wait_for_writers()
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
