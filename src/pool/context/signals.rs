//! How a part asks for work that a part above it does.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Wakes a background thread.
#[derive(Default)]
pub struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.changed.notify_all();
    }

    /// Returns at once if the signal has been raised since the last wait.
    pub fn wait(&self, longest: Duration) {
        let mut raised = self.raised.lock();
        if !*raised {
            self.changed.wait_for(&mut raised, longest);
        }
        *raised = false;
    }
}

#[derive(Default)]
pub struct Signals {
    pub commit: Signal,
    pub work: Signal,
    pub stop: Signal,
    is_root_dirty: AtomicBool,
    is_scan_wanted: AtomicBool,
    is_listing_wanted: AtomicBool,
    is_repair_forced: AtomicBool,
    is_stopping: AtomicBool,
}

impl Signals {
    /// Notes that something which roots record has changed, such as an error count. The next timed
    /// commit will do, since no acknowledgement depends on it.
    pub fn set_root_dirty(&self, is_dirty: bool) {
        self.is_root_dirty.store(is_dirty, SeqCst);
    }

    pub fn is_root_dirty(&self) -> bool {
        self.is_root_dirty.load(SeqCst)
    }

    /// Asks for every disk to be listed and compared with the map. That is due whenever a disk is given
    /// slots of segments that exist already.
    pub fn want_scan(&self) {
        self.is_listing_wanted.store(true, SeqCst);
        self.want_recount();
    }

    /// Asks for a scan that lists only what the backlog does not know.
    pub fn want_recount(&self) {
        self.is_scan_wanted.store(true, SeqCst);
        self.work.raise();
    }

    /// Returns whether every disk is to be listed.
    pub fn begin_scan(&self) -> bool {
        self.is_scan_wanted.store(false, SeqCst);
        self.is_listing_wanted.swap(false, SeqCst)
    }

    pub fn is_scan_wanted(&self) -> bool {
        self.is_scan_wanted.load(SeqCst)
    }

    /// Notes whether a user is waiting for a repair, which then runs even with `--no-repair`.
    pub fn set_repair_forced(&self, is_forced: bool) {
        self.is_repair_forced.store(is_forced, SeqCst);
    }

    pub fn is_repair_forced(&self) -> bool {
        self.is_repair_forced.load(SeqCst)
    }

    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, SeqCst);
        self.stop.raise();
        self.commit.raise();
        self.work.raise();
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }
}
