//! The half of a directory disk that changes things.

use std::fs::File;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{AtFlags, OFlags, StatVfsMountFlags};

use super::filesystem::if_reported;
use super::footprint::{Footprint, LastFootprint};
use super::home::Home;
use super::lock::{Lock, Lookout};
use super::pin::Pin;
use super::reserve::{self, Reserve};
use super::unflushed::{Unflushed, sync_failed};
use super::watch::Watch;
use super::{READ_ONLY, file, journal};
use crate::disk::rules::{self, JOURNAL};
use crate::disk::{DiskError, JOURNAL_BYTES, Result};

pub struct Writer {
    home: Arc<Home>,
    watch: Arc<Watch>,
    /// The lock, or why there is no more writing. A write keeps the lock until it is done.
    lock: Mutex<Result<Arc<Lock>>>,
    lookout: Lookout,
    /// Set for good by a failed flush, since the kernel may have dropped what it could not write.
    failure: Mutex<Option<DiskError>>,
    /// Let go with the lock, since NFS cannot remove a directory in which a file is open.
    journal: Mutex<Option<Arc<Pin>>>,
    reserve: Reserve,
    unflushed: Unflushed,
    footprint: Arc<Footprint>,
    /// Those that the watch had seen when the footprint began.
    old_disturbances: u64,
    /// Each name has one of these.
    names: [Mutex<()>; 32],
}

impl Writer {
    pub fn start(home: Arc<Home>, lock: Arc<Lock>, last: &LastFootprint) -> Result<Self> {
        let watch = lock.watch.clone();
        watch.wait_for_quiet();
        watch.listing(|| home.remove_temporaries())?;
        let reserve = Reserve::default();
        let journal = reserve.backing(&home, JOURNAL_BYTES as usize, || journal::provide(&home))?;
        reserve.refill(&home)?;
        // A writer that was killed leaves names that can be seen and are not yet durable.
        let unflushed = Unflushed::default();
        unflushed.add_directory("");
        let directories = watch.listing(|| home.directories())?;
        for directory in &directories {
            watch.add(directory);
            unflushed.add_directory(directory);
        }
        Ok(Self {
            old_disturbances: watch.disturbances(),
            footprint: last.follow(&home, &directories)?,
            home,
            watch,
            lookout: lock.lookout(),
            lock: Mutex::new(Ok(lock)),
            failure: Mutex::default(),
            journal: Mutex::new(Some(Arc::new(journal))),
            reserve,
            unflushed,
            names: Default::default(),
        })
    }

    pub fn outside_changes(&self) -> u64 {
        self.footprint.outside_changes
    }

    fn note_change(&self, group: &str, directory: &File) {
        let is_disturbed = self.watch.disturbances() != self.old_disturbances;
        self.footprint.note(group, directory, is_disturbed);
    }

    fn permit(&self) -> Result<Arc<Lock>> {
        let lock = self.lock.lock().clone()?;
        self.failure.lock().clone().map_or(Ok(lock), Err)
    }

    /// Unlike a permit, this takes no share in the lock.
    fn may_write(&self) -> Result<()> {
        let stopped = self.lock.lock().as_ref().err().cloned();
        stopped.or(self.failure.lock().clone()).map_or(Ok(()), Err)
    }

    /// Held from a change to a name until `unflushed` has it. Otherwise a flush could miss an object that
    /// we have deleted ourselves, and take the home for gone.
    fn lock_name(&self, name: &str) -> MutexGuard<'_, ()> {
        self.names[crc32fast::hash(name.as_bytes()) as usize % self.names.len()].lock()
    }

    fn fail(&self, error: DiskError) -> DiskError {
        self.failure.lock().get_or_insert(error).clone()
    }

    /// Reads whether the lock is still ours, and stops for good if it is not.
    fn confirm_lock(&self) -> Result<()> {
        let verdict = self.lookout.verify(&self.home)?;
        verdict.inspect_err(|lost| drop(self.stop(lost.clone())))
    }

    /// What a newcomer does to the home makes our writes fail. It is then the cause to name.
    fn explain(&self, error: DiskError) -> DiskError {
        match error {
            DiskError::Fenced(_) | DiskError::Full | DiskError::Exhausted(_) => error,
            _ => match self.confirm_lock() {
                Err(fenced @ DiskError::Fenced(_)) => fenced,
                _ => error,
            },
        }
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        rules::object_len(bytes.len())?;
        let _lock = self.permit()?;
        let store = || self.store(name, bytes);
        gone_if_missing(self.reserve.backing(&self.home, bytes.len(), store))
            .map_err(|error| self.explain(error))
    }

    fn store(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (group, leaf) = rules::split(name)?;
        self.watch.wait_for_quiet();
        let (temporary, file) = self.home.temporary()?;
        file::write(&file, 0, bytes)?;
        // After a shortage the put starts again with a new file, so nothing of this one is missed.
        let synced = rustix::io::retry_on_intr(|| rustix::fs::fdatasync(&file));
        synced.map_err(|errno| match errno.into() {
            shortage @ (DiskError::Full | DiskError::Exhausted(_)) => shortage,
            _ => self.fail(sync_failed(errno.into())),
        })?;
        drop(file);
        self.watch.wait_for_quiet();
        self.confirm_lock()?;
        let directory = self.directory(group)?;
        let _name = self.lock_name(name);
        self.watch
            .changing(name, || temporary.rename(&directory, leaf))?;
        self.note_change(group, &directory);
        self.unflushed.add_directory(group);
        self.unflushed.add_object(name);
        Ok(())
    }

    /// Opens a directory, or makes it. Another put may have made it a moment ago.
    fn directory(&self, name: &str) -> Result<File> {
        let directory = match self.home.optional(self.home.directory(name))? {
            Some(directory) if !self.watch.is_new(name) => return Ok(directory),
            _ => self.home.make_directory(name)?,
        };
        self.unflushed.add_directory("");
        self.watch.add(name);
        Ok(directory)
    }

    pub fn delete_all(&self, names: &[impl AsRef<str>]) -> Result<()> {
        let _lock = self.permit()?;
        self.confirm_lock()?;
        names.iter().try_for_each(|name| self.delete(name.as_ref()))
    }

    fn delete(&self, name: &str) -> Result<()> {
        let (group, leaf) = rules::split(name)?;
        let unlink = || {
            let directory = self.home.directory(group)?;
            rustix::fs::unlinkat(&directory, leaf, AtFlags::empty())
                .map(|()| directory)
                .map_err(file::not_found)
        };
        let delete = || {
            let _name = self.lock_name(name);
            self.unflushed.forget_object(name);
            self.watch.changing(name, unlink)
        };
        let deleted = self.reserve.backing(&self.home, 0, delete);
        if let Some(directory) = self.home.optional(deleted)? {
            self.note_change(group, &directory);
            self.unflushed.add_directory(group);
        }
        Ok(())
    }

    pub fn write_journal(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        rules::journal_range(offset, bytes.len())?;
        let lock = self.permit()?;
        let _in_order = lock.journal.lock();
        let file = gone_if_missing(self.home.write(JOURNAL, OFlags::empty()))?;
        // Only now: a newcomer that comes later gives the journal another file than this.
        self.confirm_lock()?;
        let write = || Ok(file::write(&file, offset, bytes)?);
        (self.reserve.backing(&self.home, bytes.len(), write))
            .map_err(|error| self.explain(error))?;
        self.unflushed.add_journal(file);
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        let _lock = self.permit()?;
        let synced = self.unflushed.flush(&self.home, |error| self.fail(error));
        synced.map_err(|error| self.explain(error))?;
        self.may_write()?;
        self.confirm_lock()?;
        if self.has_its_journal()? {
            Ok(())
        } else {
            Err(DiskError::Gone)
        }
    }

    /// By the whole path, so that one call also shows that the home is in place.
    pub fn has_its_journal(&self) -> Result<bool> {
        let journal = self.journal.lock().clone();
        journal.ok_or_else(rules::not_writable)?.is_in_place()
    }

    pub fn check(&self) -> Result<()> {
        // Also after a failure, so that a newcomer who asks for the lock gets it.
        let confirmed = self.confirm_lock();
        self.may_write().and(confirmed)?;
        require_writable(&self.home)
    }

    /// Tells whether the reserve is whole.
    pub fn refill(&self) -> Result<bool> {
        if reserve::is_whole(&self.home)? {
            return Ok(true);
        }
        match self.permit() {
            Ok(_lock) if self.watch.is_quiet() => gone_if_missing(self.reserve.refill(&self.home)),
            _ => Ok(false),
        }
    }

    /// Gives up the lock as soon as the writes in progress are done.
    pub fn release(&self) {
        if let Some(lock) = self.stop(rules::not_writable()) {
            lock.release();
        }
    }

    pub fn abandon(&self) {
        self.stop(DiskError::Gone);
    }

    /// Ends all writing, and returns this handle's share in the lock if it still had one.
    fn stop(&self, reason: DiskError) -> Option<Arc<Lock>> {
        let mut lock = self.lock.lock();
        let share = lock.as_ref().ok().cloned()?;
        *lock = Err(reason);
        drop(lock);
        let _journal = self.journal.lock().take();
        Some(share)
    }
}

pub fn require_writable(home: &Home) -> Result<()> {
    home.enter()?;
    let report = if_reported(rustix::fs::statvfs(home.path()));
    let report = gone_if_missing(report.map_err(file::not_found))?;
    if report.is_some_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY)) {
        return Err(DiskError::Failed(READ_ONLY.into()));
    }
    Ok(())
}

/// What a write needs is missing only if the home is being removed.
pub fn gone_if_missing<T>(outcome: Result<T>) -> Result<T> {
    outcome.map_err(|error| match error {
        DiskError::NotFound => DiskError::Gone,
        error => error,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::holder::Holder;

    /// Otherwise the next writer could find the lock taken after this one has given it up.
    #[test]
    fn a_check_takes_no_share_in_the_lock() {
        let top = tempfile::tempdir().unwrap();
        let home = Arc::new(Home::open(top.path().canonicalize().unwrap()).unwrap());
        let lock = Lock::take(&home, &Holder::this_process(), 1, false).unwrap();
        let shares = Arc::downgrade(&lock);
        let writer = Writer::start(home, lock, &LastFootprint::default()).unwrap();
        std::thread::scope(|scope| {
            let checks = scope.spawn(|| (0..20_000).for_each(|_| writer.check().unwrap()));
            while !checks.is_finished() {
                assert_eq!(shares.strong_count(), 1);
            }
        });
    }

    /// A repair may be writing a shard just as a commit deletes its segment.
    #[test]
    fn a_put_that_meets_a_delete_of_its_name_is_no_sign_that_the_home_is_gone() {
        let top = tempfile::tempdir().unwrap();
        let home = Arc::new(Home::open(top.path().canonicalize().unwrap()).unwrap());
        let lock = Lock::take(&home, &Holder::this_process(), 1, false).unwrap();
        let writer = Writer::start(home, lock, &LastFootprint::default()).unwrap();
        let put = |_| {
            writer
                .put("0000/shard", b"bytes")
                .and_then(|()| writer.flush())
        };
        std::thread::scope(|scope| {
            let puts = scope.spawn(|| (0..200).try_for_each(put));
            while !puts.is_finished() {
                writer.delete_all(&["0000/shard"]).unwrap();
            }
            assert_eq!(puts.join().unwrap(), Ok(()));
        });
    }
}
