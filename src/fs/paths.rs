//! From an inode back to its names. A path starts at the root of the inode's own tree, live or frozen.

use std::collections::BTreeSet;

use super::typed::TypedTxn;
use super::{Fs, InodeNumber, ROOT, Result};
use crate::meta::keys::Key;
use crate::meta::records::{Entry, Record};
use crate::pool::{self, SnapshotId};

impl Fs {
    /// The directory and the name that an inode was given last, if it still has that name.
    pub(super) fn last_name(&self, ino: InodeNumber) -> Result<Option<(InodeNumber, Vec<u8>)>> {
        self.view(|txn| {
            let inode = txn.node(ino)?.inode;
            let entry = txn.record::<Entry>(Key::Cookie(inode.parent, inode.cookie))?;
            let entry = entry.filter(|entry| entry.ino == ino.local());
            Ok(entry.map(|entry| (inode.parent, entry.name)))
        })
    }

    /// Follows the hints up to the root, whose own path is empty.
    pub(super) fn path(&self, mut ino: InodeNumber) -> Result<Vec<u8>> {
        let mut path = Vec::new();
        let mut seen = BTreeSet::new();
        while ino.local() != ROOT {
            let (parent, name) = (self.last_name(ino)?)
                .filter(|_| seen.insert(ino))
                .ok_or(pool::Error::BAD_RECORD)?;
            path = [b"/", &name[..], &path].concat();
            ino = parent;
        }
        Ok(path)
    }

    /// Every name of these inodes of one tree, from a pass over all its directories. One whose names
    /// cannot be read is given by its number.
    pub(super) fn search_names(
        &self,
        snapshot: Option<SnapshotId>,
        inos: &BTreeSet<InodeNumber>,
    ) -> Vec<Vec<u8>> {
        let mut paths = Vec::new();
        let mut missing = inos.clone();
        let _ = self.for_each_entry_in(snapshot, |key, value| {
            if let Key::Cookie(parent, _) = key
                && let entry = Entry::decode(value)?
                && let ino = entry.ino.within(snapshot)
                && inos.contains(&ino)
                && let Ok(directory) = self.path(parent)
            {
                paths.push([&directory[..], b"/", &entry.name].concat());
                missing.remove(&ino);
            }
            Ok(())
        });
        let by_number = |ino: &InodeNumber| format!("inode {}", ino.local().0).into_bytes();
        paths.extend(missing.iter().map(by_number));
        paths
    }
}
