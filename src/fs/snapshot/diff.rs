//! What differs between two snapshots, or between one and the live tree.
//!
//! The index says which keys differ. Each is then judged by itself, so no state passes from one batch
//! to the next but a key, and memory does not grow with the change.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::fs::typed::TypedTxn;
use crate::fs::{Error, Fs, InodeNumber, ROOT, Result};
use crate::meta::keys::Key;
use crate::meta::records::{Inode, Link};
use crate::pool::{self, Refusal, SnapshotId};

const KEYS_PER_BATCH: usize = if cfg!(test) { 8 } else { 2048 };

/// Paths are from the root. What is below a directory that was renamed is not listed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Difference {
    Added(Vec<u8>),
    Removed(Vec<u8>),
    /// In its contents or attributes. A directory's entries and times do not count.
    Changed(Vec<u8>),
    Renamed(Vec<u8>, Vec<u8>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Differences {
    pub found: Vec<Difference>,
    /// To pass to the next call, unless that was all.
    pub resume: Option<Vec<u8>>,
}

/// A directory, by its live number, and a name in it.
type Name = (InodeNumber, Vec<u8>);

struct Comparison<'a> {
    fs: &'a Fs,
    old: Option<SnapshotId>,
    new: Option<SnapshotId>,
    found: Vec<Difference>,
    /// Changed files that have lost the name which they were given last, and still have another.
    unnamed: BTreeSet<InodeNumber>,
    /// The keys before this have no more to tell.
    skip_to: Vec<u8>,
}

impl Fs {
    /// The next batch of differences, which may be empty. `resume` is empty at first. With no `new`
    /// snapshot it compares with the live tree, as that is at each call.
    pub fn diff(
        &self,
        old: &[u8],
        new: Option<&[u8]>,
        resume: &[u8],
    ) -> std::result::Result<Differences, Refusal> {
        let id = |name| self.snapshot_named(name).map(|it| it.id);
        Ok(self.diff_ids(id(old)?, new.map(id).transpose()?, resume)?)
    }

    pub(super) fn diff_ids(
        &self,
        old: SnapshotId,
        new: Option<SnapshotId>,
        resume: &[u8],
    ) -> pool::Result<Differences> {
        let start = Key::Inode(ROOT).encode().max(resume.to_vec());
        let changed = (self.store()).changed_keys([Some(old), new], &start, KEYS_PER_BATCH)?;
        let mut comparison = Comparison {
            fs: self,
            old: Some(old),
            new,
            found: Vec::new(),
            unnamed: BTreeSet::new(),
            skip_to: start,
        };
        for key in changed.keys {
            // A refusal means that the live tree has moved on.
            if key >= comparison.skip_to
                && let Err(Error::Pool(error)) = comparison.judge(&key)
            {
                return Err(error);
            }
        }
        let mut found = comparison.found;
        if !comparison.unnamed.is_empty() {
            let paths = self.search_names(new, &comparison.unnamed);
            found.extend(paths.into_iter().map(Difference::Changed));
        }
        let resume = changed.resume.map(|key| key.max(comparison.skip_to));
        Ok(Differences { found, resume })
    }
}

impl Comparison<'_> {
    fn judge(&mut self, key: &[u8]) -> Result<()> {
        match Key::decode(key)? {
            Key::Name(parent, name) => self.judge_name(&(parent, name.to_vec())),
            Key::Cookie(..) => Ok(()),
            Key::Inode(ino) => self.judge_inode(ino, false),
            _ => self.judge_inode(InodeNumber::of_key(key), true),
        }
    }

    /// An orphan counts as gone.
    fn inode(&self, side: Option<SnapshotId>, ino: InodeNumber) -> Result<Option<Inode>> {
        let key = Key::Inode(ino.within(side));
        let inode = self.fs.view(|txn| txn.record::<Inode>(key))?;
        Ok(inode.filter(|inode| inode.links > 0))
    }

    fn target(&self, side: Option<SnapshotId>, name: &Name) -> Result<Option<InodeNumber>> {
        let key = Key::Name(name.0.within(side), &name.1);
        let link = self.fs.view(|txn| txn.record::<Link>(key))?;
        Ok(link.map(|link| link.ino))
    }

    fn path(&self, side: Option<SnapshotId>, (parent, name): &Name) -> Result<Vec<u8>> {
        if self.inode(side, *parent)?.is_none() {
            return Err(rustix::io::Errno::NOENT.into());
        }
        Ok([&self.fs.path(parent.within(side))?[..], b"/", name].concat())
    }

    fn last_name(&self, side: Option<SnapshotId>, ino: InodeNumber) -> Result<Option<Name>> {
        if self.inode(side, ino)?.is_none() {
            return Ok(None);
        }
        let name = self.fs.last_name(ino.within(side))?;
        Ok(name.map(|(parent, name)| (parent.local(), name)))
    }

    /// `in_contents` says that one of its extents or extended attributes differs.
    fn judge_inode(&mut self, ino: InodeNumber, in_contents: bool) -> Result<()> {
        let (old, new) = (self.inode(self.old, ino)?, self.inode(self.new, ino)?);
        let is_changed = match old.as_ref().zip(new.as_ref()) {
            // Extents may also go because a truncation from before is being finished.
            Some((old, new)) if in_contents => old.changed != new.changed,
            Some((old, new)) if attributes(old) == attributes(new) => return Ok(()),
            both => both.is_some(),
        };
        self.skip_to = match old.or(new).is_some_and(|it| it.is_directory()) {
            true => Key::Name(ino, b"").encode(),
            false => Key::Inode(ino).end_of_owner(),
        };
        if is_changed && ino == ROOT {
            self.found.push(Difference::Changed(b"/".into()));
        } else if is_changed {
            match self.last_name(self.new, ino)? {
                Some(name) => (self.found).push(Difference::Changed(self.path(self.new, &name)?)),
                None => self.unnamed.extend([ino.within(self.new)]),
            }
        }
        Ok(())
    }

    /// The name that an inode has given up, and the one that it has taken.
    fn renaming(&self, ino: InodeNumber) -> Result<Option<(Name, Name)>> {
        let (from, to) = (
            self.last_name(self.old, ino)?,
            self.last_name(self.new, ino)?,
        );
        let Some((from, to)) = from.zip(to) else {
            return Ok(None);
        };
        let kept = [self.target(self.new, &from)?, self.target(self.old, &to)?];
        Ok((!kept.contains(&Some(ino))).then_some((from, to)))
    }

    fn judge_name(&mut self, name: &Name) -> Result<()> {
        let (before, after) = (self.target(self.old, name)?, self.target(self.new, name)?);
        if before == after {
            return Ok(());
        }
        if let Some(ino) = before {
            let path = self.path(self.old, name)?;
            self.found.push(match self.renaming(ino)? {
                Some((from, to)) if from == *name => {
                    Difference::Renamed(path, self.path(self.new, &to)?)
                }
                _ => Difference::Removed(path),
            });
        }
        if let Some(ino) = after
            && self.renaming(ino)?.is_none_or(|(_, to)| to != *name)
        {
            self.found
                .push(Difference::Added(self.path(self.new, name)?));
        }
        Ok(())
    }
}

fn attributes(inode: &Inode) -> impl PartialEq {
    let contents = (!inode.is_directory()).then_some((inode.size, inode.modified));
    (inode.mode, inode.uid, inode.gid, contents)
}
