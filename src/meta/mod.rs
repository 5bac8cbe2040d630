//! The ordered index of inodes, entries, extents and xattrs.

mod durable;
mod frozen;
mod index;
pub mod keys;
mod overlay;
mod pages;
pub mod records;
mod snapshots;
mod timer;
mod tree;
mod txn;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;

use parking_lot::{Mutex, RwLock};

pub use frozen::FrozenIndex;
#[cfg(any(test, fuzzing))]
pub use frozen::fuzz;
pub use txn::Txn;

use crate::pool::{Error, Pool, Refusal, Result, Urgency};
use index::{Index, ReadView};
use overlay::Overlay;

/// A read that others break the index under this often has met a fault.
const MAX_REOPENINGS: usize = 16;

/// Keys and values, in order.
type Entries = Vec<(Vec<u8>, Vec<u8>)>;

/// An ordered map of byte strings that changes atomically with the pool's count of live bytes.
/// Every key starts with eight bytes that name its *owner*.
///
/// Locks are taken in the order of the fields, and the pool's committer comes before `index`.
pub struct Store {
    pool: Arc<Pool>,
    /// Held for writing by a transaction that keeps losing to others.
    exclusive: RwLock<()>,
    /// Held throughout a commit.
    index: Mutex<Index>,
    /// Never held across I/O.
    overlay: RwLock<Overlay>,
    versions: Vec<AtomicU64>,
    frozen: frozen::FrozenIndexes,
    /// How many of the overlay's changes are durable.
    durable: AtomicU64,
    user_changes: timer::UserChanges,
    is_closed: AtomicBool,
    /// The store is closed, but takes background changes that may make room for its last commit.
    is_reclaiming: AtomicBool,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// What a change may draw on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// New metadata and this much file data, refused when the pool is full.
    Space(u64),
    /// Removal, or a change that adds nothing, allowed when the pool is full.
    Nothing,
}

/// Who wants a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    User,
    /// Compaction, access times and the like, which may be dropped when two histories meet.
    Background,
}

impl Store {
    /// Opens the index and replays the journal. If the pool is writable, commits.
    pub fn open(pool: Arc<Pool>) -> std::result::Result<Arc<Self>, Refusal> {
        let opened = if pool.is_locked() {
            Err(Error::Locked.into())
        } else {
            Index::check_format(&pool)
        };
        let opened = opened.and_then(|()| Ok(Self::recover(&pool)?));
        opened.map(Arc::new).inspect_err(|_| pool.release())
    }

    fn recover(pool: &Arc<Pool>) -> Result<Self> {
        let index = Index::open(pool)?;
        let mut overlay = Overlay::new(index.read_view()?);
        pool.take_replayed()
            .iter()
            .try_for_each(|record| overlay.replay(record))?;
        let store = Self {
            pool: pool.clone(),
            exclusive: RwLock::default(),
            frozen: frozen::FrozenIndexes::new(pool),
            index: Mutex::new(index),
            durable: AtomicU64::new(overlay.changes),
            overlay: RwLock::new(overlay),
            versions: (0..txn::VERSION_COUNTERS)
                .map(|_| AtomicU64::default())
                .collect(),
            user_changes: timer::UserChanges::default(),
            is_closed: AtomicBool::default(),
            is_reclaiming: AtomicBool::default(),
            thread: Mutex::default(),
        };
        if pool.urgency() == Urgency::Now {
            match store.write_root(pool.committer(), false) {
                // What can still be read must stay within reach. Nothing is deleted meanwhile.
                Err(error @ (Error::Full | Error::Lost(_) | Error::ReadOnly)) => {
                    tracing::warn!("the pool cannot be committed: {error}")
                }
                committed => committed?,
            }
        }
        Ok(store)
    }

    /// Rises with each change by a user.
    pub fn user_changes(&self) -> u64 {
        self.user_changes.latest()
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Runs a read, which says which view failed it if one did. That one is of no more use.
    fn read_or_reopen<T>(
        &self,
        mut read: impl FnMut() -> std::result::Result<T, (Error, Arc<ReadView>)>,
    ) -> Result<T> {
        for _ in 0..MAX_REOPENINGS {
            match read() {
                Ok(found) => return Ok(found),
                Err((Error::Moved, read_view)) => {
                    let mut index = self.index.lock();
                    index.is_broken |= Arc::ptr_eq(&read_view, &self.overlay.read().read_view);
                    self.reopen_if_broken(&mut index)?;
                }
                Err((error, _)) => {
                    self.note_failure(&error);
                    return Err(error);
                }
            }
        }
        Err(Error::Unavailable)
    }

    /// Goes back to the last root if need be. The overlay has all that came after.
    fn reopen_if_broken(&self, index: &mut Index) -> Result<()> {
        if index.is_broken {
            *index = Index::open(&self.pool)?;
            let read_view = Arc::new(index.read_view().inspect_err(|_| index.is_broken = true)?);
            self.overlay.write().read_view = read_view;
        }
        Ok(())
    }

    fn note_failure(&self, error: &Error) {
        if error.is_lost() {
            self.pool.lose_metadata();
        }
    }
}
