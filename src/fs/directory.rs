//! Names: finding, listing, adding and removing them.
//!
//! A name has two keys: one to find it by, and one at its *cookie*, a position in the listing that it
//! keeps for as long as it exists.

use rustix::fs::FileType;
use rustix::io::Errno;

use super::error::require;
use super::snapshot::directory as snapshots;
use super::typed::TypedTxn;
use super::{Fs, InodeNumber, Node, Result};
use crate::meta::Origin;
use crate::meta::keys::Key;
use crate::meta::records::{Entry, Link, MAX_NAME_BYTES, Record, Time, is_name};
use crate::meta::{Need, Txn};
use crate::pool;

const MAX_LINKS: u32 = 65_000;
/// The cookie of `..`, which follows that of `.`.
pub const DOTS: u64 = 2;

impl Fs {
    pub fn lookup(&self, parent: InodeNumber, name: &[u8]) -> Result<Option<Node>> {
        self.view(|txn| {
            find(txn, parent, name)?
                .map(|link| linked(txn, link))
                .transpose()
        })
    }

    /// What `..` leads to.
    pub fn parent(&self, directory: InodeNumber) -> Result<InodeNumber> {
        Ok(self.view(|txn| txn.directory(directory))?.inode.parent)
    }

    /// Entries with their cookies, from the one after cookie `after` on: `.` and `..`, then at most
    /// `limit` others.
    pub fn list(&self, ino: InodeNumber, after: u64, limit: usize) -> Result<Vec<(u64, Entry)>> {
        let (directory, found) = self.view(|txn| -> Result<_> {
            Ok((
                txn.directory(ino)?,
                txn.scan_kind(Key::Cookie(ino, after.saturating_add(1)), limit)?,
            ))
        })?;
        let dots = [(1, ino, &b"."[..]), (DOTS, directory.inode.parent, b"..")];
        let mut entries: Vec<_> = (dots.into_iter().filter(|dot| dot.0 > after))
            .map(|(cookie, ino, name)| (cookie, Entry::new(ino, FileType::Directory, name)))
            .collect();
        for (key, value) in found {
            let Key::Cookie(_, cookie) = Key::decode(&key)? else {
                return Err(pool::Error::BAD_RECORD.into());
            };
            let entry = Entry::decode(&value)?;
            entries.push((
                cookie,
                Entry {
                    ino: entry.ino.within(ino.snapshot()),
                    ..entry
                },
            ));
        }
        if ino == InodeNumber::SNAPSHOTS {
            entries.extend(snapshots::list(self.pool(), after, limit)?);
        }
        if after == 0 {
            self.mark_accessed(&directory);
        }
        Ok(entries)
    }

    pub fn read_link(&self, ino: InodeNumber) -> Result<Vec<u8>> {
        let (node, target) = self.view(|txn| -> Result<_> {
            Ok((txn.node(ino)?, txn.get(&Key::Target(ino).encode())?))
        })?;
        let target = target.ok_or(Errno::INVAL)?;
        self.mark_accessed(&node);
        Ok(target)
    }

    pub fn link(&self, ino: InodeNumber, parent: InodeNumber, name: &[u8]) -> Result<Node> {
        require(!ino.is_frozen() || parent.is_frozen(), Errno::XDEV)?;
        self.change(Need::Space(0), |txn| {
            let mut parent = txn.directory(parent)?;
            let mut node = txn.node(ino)?;
            require(find(txn, parent.ino, name)?.is_none(), Errno::EXIST)?;
            require(!node.inode.is_directory(), Errno::PERM)?;
            require(node.inode.links < MAX_LINKS, Errno::MLINK)?;
            if node.inode.links == 0 {
                // Reaping may have begun on an orphan that is not pinned.
                require(self.pins.contains(ino), Errno::NOENT)?;
                txn.remove(Key::Orphan(ino));
            }
            node.inode.links += 1;
            let now = txn.now();
            attach(txn, &mut parent, name, &mut node, None, now)?;
            txn.save(&parent)?;
            txn.save(&node)?;
            Ok(node)
        })
    }

    pub fn unlink(&self, parent: InodeNumber, name: &[u8]) -> Result<()> {
        self.remove_name(parent, name, false)
    }

    pub fn remove_directory(&self, parent: InodeNumber, name: &[u8]) -> Result<()> {
        self.remove_name(parent, name, true)
    }

    fn remove_name(&self, parent: InodeNumber, name: &[u8], directory: bool) -> Result<()> {
        require(!parent.is_frozen(), Errno::ROFS)?;
        self.admit_removal_from(|| self.lookup(parent, name).ok()?)?;
        self.store().transact(Origin::User, |txn| -> Result<()> {
            let now = txn.now();
            let mut parent = txn.directory(parent)?;
            let link = find(txn, parent.ino, name)?.ok_or(Errno::NOENT)?;
            let mut node = linked(txn, link)?;
            detach(txn, &mut parent, name, link, &node, now);
            drop_link(txn, &mut node, directory, now)?;
            Ok(txn.save(&parent)?)
        })?;
        self.reclaimer.request_reaping();
        Ok(())
    }
}

pub fn find(txn: &mut Txn<'_>, parent: InodeNumber, name: &[u8]) -> Result<Option<Link>> {
    require(name.len() <= MAX_NAME_BYTES, Errno::NAMETOOLONG)?;
    require(is_name(name), Errno::INVAL)?;
    match txn.record::<Link>(Key::Name(parent, name))? {
        Some(link) => Ok(Some(Link {
            ino: link.ino.within(parent.snapshot()),
            ..link
        })),
        None => Ok(snapshots::find(txn.pool(), parent, name)?),
    }
}

/// The node that a name leads to, whose absence is damage.
pub fn linked(txn: &mut Txn<'_>, link: Link) -> Result<Node> {
    txn.node(link.ino).map_err(|error| {
        if error == Errno::NOENT.into() {
            pool::Error::BAD_RECORD.into()
        } else {
            error
        }
    })
}

/// Enters a name, at a cookie that has just become free or else at the end. The caller saves both nodes.
pub fn attach(
    txn: &mut Txn<'_>,
    parent: &mut Node,
    name: &[u8],
    node: &mut Node,
    cookie: Option<u64>,
    now: Time,
) -> Result<()> {
    let directory = &mut parent.inode;
    let cookie = cookie.unwrap_or_else(|| {
        directory.last_cookie = directory.last_cookie.max(DOTS) + 1;
        directory.last_cookie
    });
    if node.inode.is_directory() {
        directory.links = directory.links.checked_add(1).ok_or(Errno::MLINK)?;
    }
    directory.size += 1;
    directory.mark_modified(now);
    node.inode.parent = parent.ino;
    node.inode.cookie = cookie;
    node.inode.changed = now;
    txn.set(
        Key::Name(parent.ino, name),
        &Link {
            ino: node.ino,
            cookie,
        },
    )?;
    Ok(txn.set(
        Key::Cookie(parent.ino, cookie),
        &Entry::new(node.ino, node.inode.kind(), name),
    )?)
}

/// Takes a name out. The caller saves the parent.
pub fn detach(
    txn: &mut Txn<'_>,
    parent: &mut Node,
    name: &[u8],
    link: Link,
    node: &Node,
    now: Time,
) {
    txn.remove(Key::Name(parent.ino, name));
    txn.remove(Key::Cookie(parent.ino, link.cookie));
    let directory = &mut parent.inode;
    directory.links = directory
        .links
        .saturating_sub(node.inode.is_directory().into());
    directory.size = directory.size.saturating_sub(1);
    directory.mark_modified(now);
}

/// Saves a node that has lost a name, if it is a directory or not, as the caller expects.
pub fn drop_link(txn: &mut Txn<'_>, node: &mut Node, directory: bool, now: Time) -> Result<()> {
    let inode = &mut node.inode;
    if directory {
        require(inode.is_directory(), Errno::NOTDIR)?;
        require(inode.size == 0, Errno::NOTEMPTY)?;
        inode.links = 0;
    } else {
        require(!inode.is_directory(), Errno::ISDIR)?;
        inode.links = inode.links.saturating_sub(1);
    }
    inode.changed = now;
    if inode.links == 0 {
        txn.put(&Key::Orphan(node.ino).encode(), Vec::new());
    }
    Ok(txn.save(node)?)
}
