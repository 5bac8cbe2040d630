//! Snapshots by name: taking, listing and deleting them, and going back to one.
//!
//! Their files are read by the same calls as any other, under [numbers](InodeNumber::within) of their own.

mod diff;
pub(super) mod directory;
mod keeper;
mod repack;
mod retention;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use diff::{Difference, Differences};
pub use directory::{NAME as SNAPSHOTS_NAME, is_volatile};

use super::typed::TypedTxn;
use super::{Fs, InodeNumber, ROOT};
use crate::meta::keys::Key;
use crate::meta::records::{Counter, MAX_NAME_BYTES, is_name};
use crate::meta::{Need, Origin};
use crate::pool::{self, Refusal, Snapshot, SnapshotChange, SnapshotId};
use crate::text::printable;

type Result<T> = std::result::Result<T, Refusal>;

/// How far reaping may delay a snapshot, which would else hold the files that were just removed.
const MOST_REAPING_STEPS: usize = 64;

#[derive(Default)]
pub(super) struct Snapshots {
    /// Held from the check of a name to the commit that takes or deletes it.
    changing: Mutex<()>,
    keeper: keeper::Keeper,
}

/// A line of `qcfs snapshot list`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: Vec<u8>,
    /// Seconds since 1970.
    pub taken_at: u64,
    pub is_automatic: bool,
    /// What deleting it alone would free. `None` if that cannot be read.
    pub unique_bytes: Option<u64>,
}

fn refuse<T>(text: String) -> Result<T> {
    Err(Refusal::Other(text))
}

impl Fs {
    fn snapshot_named(&self, name: &[u8]) -> Result<Snapshot> {
        self.pool().check_snapshots_possible()?;
        let snapshots = self.pool().snapshots()?;
        match snapshots.iter().find(|it| it.name == name) {
            Some(snapshot) => Ok(snapshot.clone()),
            None => refuse(format!(
                "there is no snapshot named \"{}\"; `qcfs snapshot list` shows those that there are",
                printable(name)
            )),
        }
    }

    /// The top directory of a snapshot.
    pub fn snapshot_root(&self, name: &[u8]) -> Result<InodeNumber> {
        Ok(ROOT.within(Some(self.snapshot_named(name)?.id)))
    }

    fn require_changeable(&self) -> Result<()> {
        self.pool().check_snapshots_possible()?;
        match self.is_read_only() {
            true => refuse("the pool is mounted read-only; mount it for writing first".into()),
            false => Ok(()),
        }
    }

    fn change_snapshots(&self, change: SnapshotChange) -> pool::Result<()> {
        self.reaping_if_full(|| self.store().change_snapshots(change.clone()))
    }

    fn inode_counter(&self) -> pool::Result<Counter> {
        let counter = self.view(|txn| txn.record(Key::Counter))?;
        counter.ok_or(pool::Error::BAD_RECORD)
    }

    /// Keeps the filesystem as it is now. The snapshot is durable on return.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        self.take_snapshot(name, self.pool().clock().date(), false)
    }

    fn take_snapshot(&self, name: &[u8], taken_at: u64, is_automatic: bool) -> Result<()> {
        let (pool, shown) = (self.pool(), printable(name));
        if !is_name(name) {
            return refuse(format!(
                "\"{shown}\" cannot name a directory; give 1 to {MAX_NAME_BYTES} bytes without a slash, other than . and .."
            ));
        }
        let _alone = self.snapshots.changing.lock();
        self.require_changeable()?;
        let snapshots = pool.snapshots()?;
        if snapshots.iter().any(|it| it.name == name) {
            return refuse(format!(
                "a snapshot named \"{shown}\" exists; choose another name, or delete it first"
            ));
        } else if snapshots.len() >= pool::MOST_SNAPSHOTS {
            let count = snapshots.len();
            return refuse(format!(
                "the pool has {count} snapshots, which is the most; delete some"
            ));
        } else if !InodeNumber(self.inode_counter()?.0).fits_in(pool.next_snapshot()) {
            return refuse("the pool has used up the inode numbers that snapshots can show; copy its files to a new one".into());
        }
        pool.allow_snapshots()?;
        let taken = self.admit(Need::Nothing).and_then(|()| {
            self.reap_some(MOST_REAPING_STEPS);
            self.change_snapshots(SnapshotChange::Create {
                name: name.to_vec(),
                taken_at,
                is_automatic,
            })
        });
        match taken {
            Err(pool::Error::Full) if !snapshots.is_empty() => refuse(
                "the pool is full; delete a snapshot first, or free some space on the disks".into(),
            ),
            taken => Ok(taken?),
        }
    }

    /// It is gone for good on return. The commits that follow give its space back.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.delete_snapshot_if(name, |_| true)
    }

    fn delete_snapshot_if(&self, name: &[u8], is_meant: impl Fn(&Snapshot) -> bool) -> Result<()> {
        let _alone = self.snapshots.changing.lock();
        self.require_changeable()?;
        let snapshot = self.snapshot_named(name)?;
        if is_meant(&snapshot) {
            self.change_snapshots(SnapshotChange::Delete(snapshot.id))?;
        }
        Ok(())
    }

    /// Oldest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let pool = self.pool();
        pool.check_snapshots_possible()?;
        if !self.is_read_only() && !pool.snapshots()?.is_empty() {
            // The figures are as of the last root. Without this one they are a little older.
            self.reap_some(MOST_REAPING_STEPS);
            let _ = self.commit();
        }
        let infos = pool.snapshot_costs()?.into_iter();
        Ok(Vec::from_iter(infos.map(|(snapshot, cost)| SnapshotInfo {
            name: snapshot.name,
            taken_at: snapshot.taken_at,
            is_automatic: snapshot.is_automatic,
            unique_bytes: cost,
        })))
    }

    /// The names of the snapshots that were taken after this one, oldest first.
    pub fn snapshots_after(&self, name: &[u8]) -> Result<Vec<Vec<u8>>> {
        let (id, snapshots) = (self.snapshot_named(name)?.id, self.pool().snapshots()?);
        let newer = snapshots.iter().filter(|it| it.id > id);
        Ok(newer.map(|it| it.name.clone()).collect())
    }

    /// Makes the filesystem what it was at the newest snapshot, which stays. It must not have been
    /// started, and is good only for closing afterwards.
    pub fn roll_back(&self, name: &[u8]) -> Result<()> {
        let _alone = self.snapshots.changing.lock();
        self.require_changeable()?;
        if let Some(newer) = self.snapshots_after(name)?.last() {
            return refuse(format!(
                "the snapshot \"{}\" is newer; delete it first",
                printable(newer)
            ));
        }
        let counter = self.inode_counter()?;
        self.store().roll_back(self.snapshot_named(name)?.id)?;
        // A file handle that a client has kept must not come to mean a new file.
        (self.store()).transact(Origin::User, |txn| txn.set(Key::Counter, &counter))?;
        Ok(self.commit()?)
    }

    /// What goes before a path in a snapshot to make it one in the mount.
    pub(super) fn snapshot_prefix(&self, id: SnapshotId) -> Option<Vec<u8>> {
        let snapshots = self.pool().snapshots().ok()?;
        let snapshot = snapshots.iter().find(|it| it.id == id)?;
        Some([b"/", directory::NAME, b"/", &snapshot.name].concat())
    }
}
