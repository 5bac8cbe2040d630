//! What the next flush has to sync, and to find still in place.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;

use parking_lot::Mutex;

use super::file;
use super::home::Home;
use crate::disk::{DiskError, Result};

#[derive(Default)]
pub struct Unflushed {
    changes: Mutex<Changes>,
    /// A flush must not return while another is still syncing what came before both.
    flushing: Mutex<()>,
}

#[derive(Default)]
struct Changes {
    /// Open only from a write to its flush, so that the filesystem can be made read-only.
    journal: Option<File>,
    directories: BTreeSet<String>,
    /// Each object with the number of the put that stored it.
    objects: BTreeMap<String, u64>,
    puts: u64,
}

impl Unflushed {
    pub fn add_journal(&self, file: File) {
        // The oldest descriptor is the one that is told of every error since.
        self.changes.lock().journal.get_or_insert(file);
    }

    pub fn add_directory(&self, directory: &str) {
        self.changes.lock().directories.insert(directory.into());
    }

    pub fn add_object(&self, name: &str) {
        let mut changes = self.changes.lock();
        changes.puts += 1;
        let put = changes.puts;
        changes.objects.insert(name.into(), put);
    }

    pub fn forget_object(&self, name: &str) {
        self.changes.lock().objects.remove(name);
    }

    /// `fail` is told of an error before any other flush can go on. It is not told of
    /// [`DiskError::Exhausted`], after which nothing is lost, and the next flush does the rest.
    pub fn flush(&self, home: &Home, fail: impl FnOnce(DiskError) -> DiskError) -> Result<()> {
        let _alone = self.flushing.lock();
        self.sync(home).map_err(|error| match error {
            DiskError::Exhausted(_) => error,
            error => fail(error),
        })
    }

    fn sync(&self, home: &Home) -> Result<()> {
        let (journal, directories, objects) = {
            let mut changes = self.changes.lock();
            let directories = std::mem::take(&mut changes.directories);
            (changes.journal.take(), directories, changes.objects.clone())
        };
        if let Some(journal) = journal {
            journal.sync_data().map_err(sync_failed)?;
        }
        for name in &directories {
            let directory = home.optional(home.directory(name));
            let put_back = |_: &_| self.changes.lock().directories.extend(directories.clone());
            if let Some(directory) = directory.inspect_err(put_back)? {
                file::sync_directory(&directory).map_err(sync_failed)?;
            }
        }
        for (name, put) in objects {
            let status = file::status(home.enter()?, &name);
            let mut changes = self.changes.lock();
            if changes.objects.get(&name) == Some(&put) {
                status.map_err(|errno| match file::not_found(errno) {
                    DiskError::NotFound => DiskError::Gone,
                    error => error,
                })?;
                changes.objects.remove(&name);
            }
        }
        Ok(())
    }
}

/// Never [`DiskError::Exhausted`], whatever the cause: the kernel may have dropped the writes.
pub fn sync_failed(error: std::io::Error) -> DiskError {
    DiskError::Failed(format!("a sync failed: {error}"))
}
