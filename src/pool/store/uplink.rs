//! Segments that are sent together share the network, and on a slow one would all miss the deadline.
//! So they go to remote disks one at a time, until one has shown that there is time for more.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::FairMutex;

use super::{Sealed, SegmentStore, Written};
use crate::pool::format::segment::Account;

use crate::pool::Result;

/// How many segments may be on their way at once.
pub const MOST_IN_FLIGHT: usize = 8;

#[derive(Default)]
pub struct Uplink {
    turn: FairMutex<()>,
    is_wide: AtomicBool,
}

impl SegmentStore {
    /// Writes a segment once the network has room for it.
    pub fn put(&self, sealed: &Sealed) -> Result<(Written, Account)> {
        let send = || {
            let (put, account) = self.start_sealed(sealed)?;
            Ok((self.finish_put(put)?, account))
        };
        let roster = self.membership.view();
        let is_local = roster.is_local();
        let is_large = sealed.account.len > roster.segment_bytes() / 2;
        drop(roster);
        // Without threads, a write that calls for another would wait for its own turn.
        if is_local || self.context.options.seed.is_some() {
            return send();
        }
        let Uplink { turn, is_wide } = &self.uplink;
        let alone = Some(turn.lock()).filter(|_| !is_wide.load(Ordering::Relaxed));
        let began = self.context.now();
        let sent = send();
        let share = if alone.is_some() { MOST_IN_FLIGHT } else { 1 };
        if self.context.since(began) * share as u32 > self.context.options.deadline / 2 {
            is_wide.store(false, Ordering::Relaxed);
        } else if is_large && sent.is_ok() {
            is_wide.store(true, Ordering::Relaxed);
        }
        sent
    }
}
