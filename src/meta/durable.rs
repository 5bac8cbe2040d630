//! When and how the changes in memory become durable.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Need, Store};
use crate::pool::in_foreground;
use crate::pool::{Committer, Error, Result, Urgency};

/// This many bytes of changes are committed early, and twice as much makes their authors wait.
const DIRTY_LIMIT_BYTES: usize = 4 << 20;
/// A change may rewrite a whole page, so with little space left the limit is this part of it.
const FREE_BYTES_PER_DIRTY_BYTE: u64 = 64;
/// With no space left, a commit must fit in the disks' reserves.
const LEAST_DIRTY_LIMIT_BYTES: usize = 256 << 10;
const MAX_KEYS_PER_RECORD: usize = 8192;
const STAGED_FROM_KEYS: usize = if cfg!(test) { 8 } else { 1024 };

impl Store {
    /// Comes before each change and its `Pool::append`: waits while too much is unwritten, and
    /// refuses if the pool is read-only, unavailable or full.
    pub fn admit(&self, need: Need) -> Result<()> {
        self.pool.admit(if let Need::Space(bytes) = need {
            Some(bytes)
        } else {
            None
        })?;
        let charged_bytes = self.overlay.read().active.charged_bytes;
        if charged_bytes > self.dirty_limit_bytes() {
            self.pool.commit_wanted().raise();
        }
        let is_overdue = || {
            let overlay = self.overlay.read();
            overlay.active.charged_bytes > 2 * self.dirty_limit_bytes()
                || overlay.frozen.charged_bytes > 4 * DIRTY_LIMIT_BYTES
        };
        if is_overdue() {
            let committer = self.pool.committer();
            if is_overdue() {
                self.write_root(committer, false)?;
            }
        }
        Ok(())
    }

    pub(super) fn dirty_limit_bytes(&self) -> usize {
        usize::try_from(self.pool.free_bytes() / FREE_BYTES_PER_DIRTY_BYTE)
            .unwrap_or(usize::MAX)
            .clamp(LEAST_DIRTY_LIMIT_BYTES, DIRTY_LIMIT_BYTES)
    }

    /// Makes every change so far durable, through the journal where that is quicker.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.overlay.read().changes;
        let is_done =
            || self.durable.load(Ordering::SeqCst) >= wanted && self.pool.urgency() != Urgency::Now;
        if self.pool.is_read_only() || is_done() {
            return Ok(());
        }
        // Whoever had the committer before may have taken these changes along.
        let mut committer = self.pool.committer();
        if is_done() {
            return Ok(());
        }
        if committer.may_journal() && self.overlay.read().unjournaled_keys() <= MAX_KEYS_PER_RECORD
        {
            let mut overlay = self.overlay.write();
            let (record, changes) = (overlay.take_record(), overlay.changes);
            committer.cut(true);
            drop(overlay);
            if committer.journal(record) == Ok(true) {
                self.durable.store(changes, Ordering::SeqCst);
                return Ok(());
            }
        }
        self.write_root(committer, false)
    }

    /// Makes every change so far durable, and deletes the segments that are dead.
    pub fn commit(&self) -> Result<()> {
        if self.is_dirty() {
            self.stage();
            self.write_root(self.pool.committer(), false)?;
        }
        self.pool.finish_deleting();
        Ok(())
    }

    /// If the journal is in use, puts the changes so far in the tree without holding the committer. An `fsync`
    /// then waits only while the commit writes.
    pub(super) fn stage(&self) {
        let mut index = self.index.lock();
        let overlay = self.overlay.read();
        let keys = overlay.active.len();
        if overlay.frozen.is_empty()
            && keys >= STAGED_FROM_KEYS
            && overlay.unjournaled_keys() < keys / 2
        {
            let changes = overlay.active.clone();
            drop(overlay);
            // The commit opens the index again, and meets the failure if it lasts.
            let _ = in_foreground(|| index.stage(changes));
        }
    }

    /// Moves the pool to the newest format, with every change so far.
    pub fn upgrade(&self) -> Result<()> {
        self.admit(Need::Nothing)?;
        let mut committer = self.pool.committer();
        self.write_confirmed_root(&mut committer, false)?;
        committer.upgrade()?;
        self.write_root(committer, false)
    }

    /// Whether a commit would have anything to do.
    pub fn is_dirty(&self) -> bool {
        !self.pool.is_read_only()
            && (!self.overlay.read().is_empty()
                || self.pool.urgency() != Urgency::Never
                || self.index.lock().wants_commit())
    }

    pub(super) fn write_root(&self, mut committer: Committer, is_last: bool) -> Result<()> {
        let replaced = in_foreground(|| self.write_confirmed_root(&mut committer, is_last))?;
        // Freeing a large layer is slow, and need not keep the next commit waiting.
        drop(committer);
        drop(replaced);
        Ok(())
    }

    /// Writes a root, and a second if the first took over a change from an earlier mount.
    fn write_confirmed_root(
        &self,
        committer: &mut Committer,
        is_last: bool,
    ) -> Result<impl Sized + use<>> {
        let replaced = self.write_one_root(committer, is_last)?;
        if committer.owes_confirmation() {
            self.write_one_root(committer, is_last)?;
        }
        Ok(replaced)
    }

    /// Returns the read view and the changes that the root has replaced.
    fn write_one_root(
        &self,
        committer: &mut Committer,
        is_last: bool,
    ) -> Result<impl Sized + use<>> {
        self.pool.require_writable()?;
        let mut index = self.index.lock();
        let mut overlay = self.overlay.write();
        let (frozen, changes) = (overlay.freeze(), overlay.changes);
        committer.cut(false);
        drop(overlay);
        self.pool.start_writing();
        let mut attempt = || {
            self.reopen_if_broken(&mut index)?;
            index.commit(committer, &frozen, is_last)
        };
        // A reader's failure breaks the index for everyone, and a disk may have only just come back.
        let read_view = attempt().or_else(|error| match error {
            Error::Moved | Error::Unavailable => {
                self.pool.require_writable().and_then(|()| attempt())
            }
            error => Err(error),
        });
        let read_view = Arc::new(read_view.inspect_err(|error| self.note_failure(error))?);
        let mut overlay = self.overlay.write();
        let replaced = (
            std::mem::replace(&mut overlay.read_view, read_view),
            std::mem::take(&mut overlay.frozen),
        );
        drop(overlay);
        self.durable.store(changes, Ordering::SeqCst);
        Ok(replaced)
    }

    /// Stops the threads, commits, and releases the disks.
    pub fn close(&self) -> Result<()> {
        self.close_reclaiming(|| Err(Error::Full))
    }

    /// Like `close`. If the commit does not fit, it is tried again after `reclaim`.
    pub fn close_reclaiming(&self, reclaim: impl FnOnce() -> Result<()>) -> Result<()> {
        let no_change = self.overlay.write();
        if self.is_closed.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        let wanted = no_change.changes;
        drop(no_change);
        self.pool.commit_wanted().raise();
        self.pool.stop();
        if let Some(thread) = self.thread.lock().take() {
            thread.thread().unpark();
            if thread.join().is_err() {
                tracing::error!("timed commits ended early");
            }
        }
        let commit = || match self.pool.is_read_only() {
            true => Ok(()),
            false => self.write_root(self.pool.committer(), true),
        };
        let mut committed = commit();
        if committed == Err(Error::Full) {
            self.is_reclaiming.store(true, Ordering::Relaxed);
            let reclaimed = reclaim();
            self.is_reclaiming.store(false, Ordering::Relaxed);
            committed = reclaimed.and_then(|()| commit());
        }
        self.pool.release();
        // Without a last root, nothing is lost that was durable already.
        committed.or_else(|error| {
            (self.durable.load(Ordering::SeqCst) >= wanted)
                .then_some(())
                .ok_or(error)
        })
    }
}
