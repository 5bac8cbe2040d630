//! An encrypted pool that is open without its key. No index is above it, so it makes its own commits.

use super::{Pages, Pool, Result, Urgency};

impl Pool {
    pub fn is_locked(&self) -> bool {
        self.context.is_locked()
    }

    /// Writes a root with what upkeep has changed, and all else as it was.
    pub fn commit_locked(&self, is_last: bool) -> Result<()> {
        self.require_writable()?;
        let mut committer = self.committer();
        committer.commit(&Pages::new(), Vec::new(), is_last)?;
        if committer.owes_confirmation() {
            committer.commit(&Pages::new(), Vec::new(), is_last)?;
        }
        Ok(())
    }

    /// Stops the threads, commits, and releases the disks.
    pub fn close_locked(&self) -> Result<()> {
        self.stop();
        let committed = if self.is_read_only() {
            Ok(())
        } else {
            self.commit_locked(true)
        };
        self.release();
        committed
    }

    /// One turn of the thread that commits.
    pub(super) fn commit_locked_if_due(&self) {
        let is_stuck = self.urgency() != Urgency::Never && self.commit_locked(false).is_err();
        match is_stuck {
            true => self.clock().sleep(super::background::TICK),
            false => self.commit_wanted().wait(3 * super::background::TICK),
        }
    }
}
