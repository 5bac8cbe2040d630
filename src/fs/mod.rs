//! POSIX on the index and the pool: inodes, directories and file contents.
//!
//! Each call that changes something is one transaction, so a crash never shows half of it. The
//! caller checks permissions, as the kernel does for a mount.

mod acl;
mod attributes;
mod check;
mod claims;
mod compact;
mod copy;
mod create;
mod damage;
mod directory;
mod error;
mod extents;
mod extract;
mod order;
mod paths;
mod pins;
mod read;
mod readahead;
mod reap;
mod reclaim;
mod rename;
mod snapshot;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod typed;
mod walk;
mod write;
mod xattr;

use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

pub use crate::meta::records::InodeNumber;
pub use attributes::{CAPABILITIES, Caller, Change};
pub use check::{CheckReport, Checking};
pub use create::New;
pub use error::{Error, Result};
pub use extract::{Problem, Report, extract};
pub use read::Seek;
pub use rename::Rename;
pub use snapshot::{Difference, Differences, SNAPSHOTS_NAME, SnapshotInfo, is_volatile};
pub use write::Allocate;
pub use xattr::SetXattr;

use crate::disk::Address;
use crate::meta::keys::Key;
use crate::meta::records::{Counter, Inode};
use crate::meta::{Need, Origin, Store, Txn};
use crate::pool::{self, Pool, Refusal};
use typed::TypedTxn;

/// The inode number of the root directory.
pub const ROOT: InodeNumber = InodeNumber(1);
/// How many keys one step of a long removal takes. Small in unit tests, so that they take many steps.
const BATCH: usize = if cfg!(test) { 4 } else { 512 };

/// When reading a file or a directory sets its access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    /// If it is no later than the last change, or a day old.
    #[default]
    Relative,
    Never,
    /// On each read that the kernel's cache does not answer.
    Strict,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub atime: Atime,
}

/// An inode with its number.
#[derive(Clone, Debug)]
pub struct Node {
    pub ino: InodeNumber,
    pub inode: Inode,
}

pub struct Fs {
    first_store: Arc<Store>,
    /// Takes the place of a first store that was opened read-only.
    writable_store: OnceLock<Arc<Store>>,
    atime: RwLock<attributes::AtimePolicy>,
    /// Inode numbers that are reserved in the index and not yet given out.
    numbers: Mutex<std::ops::Range<u64>>,
    pins: pins::Pins,
    readahead: Mutex<readahead::Readahead>,
    reclaimer: reclaim::Reclaimer,
    scattered: order::Scattered,
    snapshots: snapshot::Snapshots,
    checker: check::Checker,
    /// Held from the check that a claim fits until its room is kept.
    claiming: Mutex<()>,
}

impl Fs {
    /// Starts no thread.
    pub fn open(
        disks: &[Address],
        pool: pool::Options,
        options: Options,
    ) -> std::result::Result<Arc<Self>, Refusal> {
        Self::on(Pool::open(disks, pool)?, options)
    }

    /// The filesystem on a pool that has just been opened. This makes the first write to it.
    pub fn on(pool: Arc<Pool>, options: Options) -> std::result::Result<Arc<Self>, Refusal> {
        let fs = Self {
            first_store: Store::open(pool)?,
            writable_store: OnceLock::new(),
            atime: RwLock::default(),
            numbers: Mutex::default(),
            pins: pins::Pins::default(),
            readahead: Mutex::default(),
            reclaimer: reclaim::Reclaimer::new(),
            scattered: order::Scattered::default(),
            snapshots: snapshot::Snapshots::default(),
            checker: check::Checker::default(),
            claiming: Mutex::default(),
        };
        fs.set_atime(options.atime, true);
        fs.prepare().inspect_err(|_| drop(fs.store().close()))?;
        Ok(Arc::new(fs))
    }

    /// Moves a started filesystem from a read-only pool to the same pool, opened for writing.
    pub fn make_writable(&self, pool: Arc<Pool>) -> std::result::Result<(), Refusal> {
        // A read-only mount keeps no writer out, and what it has shown is cached above.
        if !self.pool().is_read_only() || pool.state_checksum() != self.pool().state_checksum() {
            pool.release();
            return Err(Refusal::Other(
                "the pool has changed since it was mounted read-only; unmount it and mount it again".into(),
            ));
        }
        let store = Store::open(pool)?;
        if let Err(error) = store.start() {
            let _ = store.close();
            return Err(Refusal::Other(format!("cannot start threads: {error}")));
        }
        // The pool's lock lets only one caller get this far.
        self.writable_store.get_or_init(|| store);
        self.first_store.close()?;
        self.reclaimer.request_reaping();
        Ok(self.prepare()?)
    }

    fn store(&self) -> &Arc<Store> {
        self.writable_store.get().unwrap_or(&self.first_store)
    }

    fn prepare(&self) -> pool::Result<()> {
        match self.make_root().and_then(|()| self.load_claims()) {
            // What can still be read must stay within reach.
            Err(pool::Error::ReadOnly | pool::Error::Lost(_) | pool::Error::Full) => Ok(()),
            made => made,
        }
    }

    fn make_root(&self) -> pool::Result<()> {
        if self
            .view(|txn| txn.record::<Inode>(Key::Inode(ROOT)))?
            .is_some()
        {
            return Ok(());
        }
        self.store().admit(Need::Nothing)?;
        self.store().transact(Origin::Background, |txn| {
            let root = create::empty_root(txn.now());
            txn.set(Key::Inode(ROOT), &root)?;
            txn.set(Key::Counter, &Counter(ROOT.0 + 1))
        })?;
        self.store().commit()
    }

    /// Starts the threads that commit, repair, reap and compact.
    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        self.store().start()?;
        self.start_reclaimer()
    }

    /// Starts those that commit and repair.
    pub fn start_at_rest(&self) -> io::Result<()> {
        self.store().start()
    }

    /// Stops the threads, commits, and releases the disks.
    pub fn close(&self) -> pool::Result<()> {
        self.stop_reclaimer();
        self.wait_for_check();
        self.store().close_reclaiming(|| {
            // The kernel does not let go of each file when it unmounts.
            self.unpin_all();
            self.reap_now()
        })
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.store().pool()
    }

    /// Makes every change so far durable, and gives back the space of what is dead.
    pub fn commit(&self) -> pool::Result<()> {
        self.reaping_if_full(|| self.store().commit())
    }

    /// Makes a change to the pool's settings durable, as one by a user.
    pub fn commit_settings(&self) -> pool::Result<()> {
        self.pool().note_user_change();
        self.commit()
    }

    /// Moves the pool to the newest format.
    pub fn upgrade(&self) -> pool::Result<()> {
        self.reaping_if_full(|| self.store().upgrade())
    }

    /// Makes every change so far durable, in the quickest way.
    pub fn sync(&self) -> Result<()> {
        Ok(self.reaping_if_full(|| self.store().sync())?)
    }

    /// Runs a transaction that only reads.
    fn view<T, E: From<pool::Error>>(
        &self,
        body: impl FnMut(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.store().transact(Origin::Background, body)
    }

    /// Runs a transaction that a user asked for.
    fn change<T>(&self, need: Need, body: impl FnMut(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.admit(need)?;
        self.store().transact(Origin::User, body)
    }
}
