//! An open home in an object store. A finished PUT is durable, so a flush only reads the lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::lock::{Lock, home_exists};
use super::reserve::Reserve;
use super::retry::{wait, within};
use super::store::{AT_ONCE, Store};
use crate::disk::rules::{self, JOURNAL};
use crate::disk::{
    Buffer, Condition, Disk, DiskError, Entry, JOURNAL_ALIGN, JOURNAL_BYTES, MAX_OBJECT_BYTES,
    Reach, Result, Space,
};

/// How often an idle disk is asked whether it is still there. Each time costs one GET.
const IDLE_CHECK: Duration = Duration::from_secs(60);
/// A writer that has not seen its lock for this long may have been paused, and looks first.
const TRUST: Duration = Duration::from_secs(10);
const RELEASE_PATIENCE: Duration = Duration::from_secs(10);

pub struct S3Disk {
    home: Store,
    /// The lock, or why there is no writing.
    lock: Mutex<Result<Lock>>,
    /// `None` for a reader.
    reserve: Option<Reserve>,
    /// When the home and the lock were last seen, unless a request has failed since. Other machines
    /// go on while this one is suspended, so it is a date.
    confirmed: Mutex<Option<SystemTime>>,
    /// Drawn each time that the journal starts over, and part of the name of each write to it, so
    /// that no lap overwrites another.
    lap: AtomicU64,
}

impl S3Disk {
    pub fn new(home: Store, writer: Option<(Lock, Reserve)>) -> Self {
        let (lock, reserve) = writer.unzip();
        Self {
            home,
            reserve,
            lock: Mutex::new(lock.ok_or_else(rules::not_writable)),
            confirmed: Mutex::new(Some(SystemTime::now())),
            lap: AtomicU64::new(fastrand::u64(..)),
        }
    }

    fn run<T>(&self, requests: impl Future<Output = Result<T>>) -> Result<T> {
        wait(requests).inspect_err(|error| {
            if *error != DiskError::NotFound {
                *self.confirmed.lock() = None;
            }
        })
    }

    fn reserve(&self) -> Result<&Reserve> {
        self.reserve.as_ref().ok_or_else(rules::not_writable)
    }

    fn is_confirmed_within(&self, time: Duration) -> bool {
        let since = self.confirmed.lock().and_then(|at| at.elapsed().ok());
        since.is_some_and(|since| since < time)
    }

    async fn confirm_lock(&self) -> Result<()> {
        let (lock, asked) = (self.lock.lock().clone()?, SystemTime::now());
        if let Err(lost) = lock.verify(&self.home).await? {
            *self.lock.lock() = Err(lost.clone());
            return Err(lost);
        }
        *self.confirmed.lock() = Some(asked);
        Ok(())
    }

    async fn confirm_home(&self) -> Result<()> {
        let exists = home_exists(&self.home).await?;
        exists.then_some(()).ok_or(DiskError::Gone)
    }

    async fn trust_lock(&self) -> Result<()> {
        if self.is_confirmed_within(TRUST) {
            return self.lock.lock().as_ref().map(drop).map_err(Clone::clone);
        }
        self.confirm_lock().await
    }

    async fn start_lap(&self, journal: &Store) -> Result<()> {
        let old = journal.list("").await?;
        self.confirm_lock().await?;
        self.lap.store(fastrand::u64(..), Ordering::Relaxed);
        journal.delete(old.iter().map(|entry| &entry.name)).await
    }

    async fn fetch_journal(&self) -> Result<Buffer> {
        let journal = &self.home.under(JOURNAL);
        let mut entries = journal.list("").await?;
        entries.retain(|entry| entry.len.is_some_and(|len| len <= JOURNAL_BYTES));
        let fetch = |entry: Entry| async move {
            match journal.get(&entry.name, 0, JOURNAL_BYTES as usize).await {
                Err(DiskError::NotFound) => Ok(Buffer::default()),
                outcome => outcome.map(|(bytes, _)| bytes),
            }
        };
        let mut writes = stream::iter(entries).map(fetch).buffered(AT_ONCE);
        let mut all = Vec::new();
        while let Some(write) = writes.try_next().await? {
            all.extend_from_slice(&write);
            all.resize(all.len().next_multiple_of(JOURNAL_ALIGN), 0);
            if all.len() > MAX_OBJECT_BYTES {
                return Err(DiskError::Failed("its journal is too large".into()));
            }
        }
        if all.is_empty() {
            self.confirm_home().await?;
        }
        Ok(all.into())
    }
}

impl Disk for S3Disk {
    fn put(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        let (directory, _) = rules::split(name)?;
        rules::object_len(bytes.len())?;
        let put = || {
            self.run(async {
                // What is at the top describes the pool, so a stray write there matters most.
                match directory {
                    "" => self.confirm_lock().await?,
                    _ => self.trust_lock().await?,
                }
                self.home.put(name, bytes).await
            })
        };
        self.reserve()?.backing(bytes.len(), put)
    }

    fn get(&self, name: &str, offset: u64, len: usize) -> Result<Buffer> {
        rules::split(name)?;
        self.run(async {
            let outcome = self.home.get(name, offset, len).await;
            if matches!(outcome, Err(DiskError::NotFound)) {
                self.confirm_home().await?;
            }
            outcome.map(|(bytes, _)| bytes)
        })
    }

    fn list(&self, directory: &str) -> Result<Vec<Entry>> {
        rules::directory(directory)?;
        self.run(async {
            let mut entries = self.home.list(directory).await?;
            entries.retain(|entry| rules::is_part(&entry.name));
            if entries.is_empty() {
                self.confirm_home().await?;
            }
            Ok(entries)
        })
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.delete_all(&[name.into()])
    }

    fn delete_all(&self, names: &[String]) -> Result<()> {
        names
            .iter()
            .try_for_each(|name| rules::split(name).map(drop))?;
        self.run(async {
            self.confirm_lock().await?;
            self.home.delete(names).await
        })?;
        self.reserve().map(Reserve::note_deletion)
    }

    fn write_journal(&self, offset: u64, bytes: &Arc<Buffer>) -> Result<()> {
        rules::journal_range(offset, bytes.len())?;
        let journal = self.home.under(JOURNAL);
        let write = || {
            self.run(async {
                self.trust_lock().await?;
                if offset == 0 {
                    self.start_lap(&journal).await?;
                }
                let lap = self.lap.load(Ordering::Relaxed);
                journal.put(&format!("{lap:016x}-{offset:07}"), bytes).await
            })
        };
        self.reserve()?.backing(bytes.len(), write)
    }

    fn read_journal(&self) -> Result<Buffer> {
        self.run(self.fetch_journal())
    }

    fn flush(&self) -> Result<()> {
        self.run(self.confirm_lock())
    }

    fn check(&self) -> Result<Condition> {
        if !self.is_confirmed_within(IDLE_CHECK) {
            match self.reserve.is_some() {
                true => self.run(self.confirm_lock())?,
                false => self.run(self.confirm_home())?,
            }
            *self.confirmed.lock() = Some(SystemTime::now());
        }
        Ok(Condition::Intact)
    }

    fn space(&self) -> Result<Option<Space>> {
        let Some(reserve) = &self.reserve else {
            return Ok(None);
        };
        reserve.top_up(|| self.run(self.trust_lock()))?;
        Ok(reserve.space())
    }

    fn reach(&self) -> Reach {
        Reach::Store
    }

    /// A lock that cannot be given up stays, like that of a writer that crashed.
    fn release(&self) {
        let lock = std::mem::replace(&mut *self.lock.lock(), Err(rules::not_writable()));
        let (Ok(lock), Some(reserve)) = (lock, &self.reserve) else {
            return;
        };
        let release = async || within(RELEASE_PATIENCE, lock.release(&self.home)).await;
        let _ = reserve.backing(0, || {
            wait(async { release().await.unwrap_or(Err(DiskError::TimedOut)) })
        });
    }
}
