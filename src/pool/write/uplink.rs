//! Segments that are sent together share the network, and on a slow one would all miss the deadline.
//! So they go to remote disks one at a time, until one has shown that there is time for more.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::FairMutex;

use super::append::MOST_SEALED;
use crate::clock::Moment;
use crate::disk::Reach;
use crate::pool::format::segment::Segment;
use crate::pool::{Pool, Result};

#[derive(Default)]
pub struct Uplink {
    turn: FairMutex<()>,
    is_wide: AtomicBool,
}

impl Pool {
    /// Runs `send`, which writes this segment, once the network has room for it.
    pub(super) fn in_turn<T>(
        &self,
        segment: &Segment,
        send: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let roster = self.roster.lock();
        let is_local = roster
            .links()
            .iter()
            .all(|link| link.disk.reach() == Reach::Local);
        let is_large = segment.len > roster.current.layout.segment_bytes / 2;
        drop(roster);
        if is_local || self.options.seed.is_some() {
            return send();
        }
        let Uplink { turn, is_wide } = &self.uplink;
        let alone = Some(turn.lock()).filter(|_| !is_wide.load(Ordering::Relaxed));
        let began = Moment::now();
        let sent = send();
        let share = if alone.is_some() { MOST_SEALED } else { 1 };
        if began.elapsed() * share as u32 > self.options.deadline / 2 {
            is_wide.store(false, Ordering::Relaxed);
        } else if is_large && sent.is_ok() {
            is_wide.store(true, Ordering::Relaxed);
        }
        sent
    }
}
