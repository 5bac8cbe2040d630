//! Making inodes.

use libc::{S_IFDIR, S_IFLNK, S_ISGID, S_IXGRP};
use rustix::fs::FileType;
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use super::acl::{self, Acl};
use super::directory::{attach, find};
use super::error::require;
use super::typed::TypedTxn;
use super::{Caller, Fs, InodeNumber, Node, ROOT, Result, xattr};
use crate::meta::keys::Key;
use crate::meta::records::{Counter, Inode, Time};
use crate::meta::{Need, Origin, Txn};
use crate::pool;

const MAX_TARGET_BYTES: usize = 4095;
/// Inode numbers are reserved this many at a time, so that creations do not meet at the counter.
const NUMBERS_AT_ONCE: u64 = 1024;

/// What to make.
#[derive(Clone, Copy, Debug, Default)]
pub struct New<'a> {
    /// Type and permissions.
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub rdev: u32,
    /// Of a symlink.
    pub target: &'a [u8],
}

impl<'a> New<'a> {
    pub fn symlink(target: &'a [u8]) -> Self {
        Self {
            mode: S_IFLNK | 0o777,
            target,
            ..Self::default()
        }
    }
}

impl Fs {
    pub fn create(
        &self,
        caller: &Caller<'_>,
        parent: InodeNumber,
        name: &[u8],
        new: &New<'_>,
    ) -> Result<Node> {
        self.admit(Need::Space(0))?;
        let ino = self.next_number()?;
        self.store().transact(Origin::User, |txn| {
            let mut parent = txn.directory(parent)?;
            require(find(txn, parent.ino, name)?.is_none(), Errno::EXIST)?;
            let mut node = make(txn, caller, &parent, ino, new)?;
            let now = node.inode.born;
            attach(txn, &mut parent, name, &mut node, None, now)?;
            txn.save(&parent)?;
            txn.save(&node)?;
            Ok(node)
        })
    }

    /// Makes a file that has no name, and pins it once.
    pub fn create_unnamed(
        &self,
        caller: &Caller<'_>,
        parent: InodeNumber,
        new: &New<'_>,
    ) -> Result<Node> {
        self.admit(Need::Space(0))?;
        let ino = self.next_number()?;
        self.pin(ino);
        let made = self.store().transact(Origin::User, |txn| {
            let parent = txn.directory(parent)?;
            let mut node = make(txn, caller, &parent, ino, new)?;
            node.inode.links = 0;
            txn.put(&Key::Orphan(ino).encode(), Vec::new());
            txn.save(&node)?;
            Ok(node)
        });
        made.inspect_err(|_| self.unpin(ino, 1))
    }

    pub(super) fn next_number(&self) -> pool::Result<InodeNumber> {
        let mut numbers = self.numbers.lock();
        if numbers.is_empty() {
            // Read apart from the write, which every removal of a file would otherwise send round again.
            let first = match numbers.end {
                0 => {
                    self.view(|txn| txn.record::<Counter>(Key::Counter))?
                        .ok_or(pool::Error::BAD_RECORD)?
                        .0
                }
                reserved => reserved,
            };
            let end = first + NUMBERS_AT_ONCE;
            self.store()
                .transact(Origin::User, |txn| txn.set(Key::Counter, &Counter(end)))?;
            *numbers = first..end;
        }
        numbers.next().map(InodeNumber).ok_or(pool::Error::Full)
    }
}

fn blank(mode: u32, uid: u32, gid: u32, now: Time) -> Inode {
    let mut inode = Inode {
        mode,
        uid,
        gid,
        accessed: now,
        born: now,
        ..Inode::default()
    };
    inode.links = if inode.is_directory() { 2 } else { 1 };
    inode.mark_modified(now);
    inode
}

pub fn empty_root(now: Time) -> Inode {
    Inode {
        parent: ROOT,
        ..blank(S_IFDIR | 0o755, geteuid().as_raw(), getegid().as_raw(), now)
    }
}

/// A new node with what it inherits from `parent`. The caller names it and saves it.
pub fn make(
    txn: &mut Txn<'_>,
    caller: &Caller<'_>,
    parent: &Node,
    ino: InodeNumber,
    new: &New<'_>,
) -> Result<Node> {
    let now = txn.now();
    let mut inode = blank(new.mode & 0xffff, caller.uid, caller.gid, now);
    if parent.inode.mode & S_ISGID != 0 {
        inode.gid = parent.inode.gid;
        if inode.is_directory() {
            inode.mode |= S_ISGID;
        } else if inode.mode & S_IXGRP != 0 {
            caller.limit_setgid(&mut inode);
        }
    }
    match inode.kind() {
        FileType::Unknown => return Err(Errno::INVAL.into()),
        FileType::CharacterDevice | FileType::BlockDevice => inode.rdev = new.rdev,
        FileType::Symlink => {
            require(!new.target.is_empty(), Errno::NOENT)?;
            require(new.target.len() <= MAX_TARGET_BYTES, Errno::NAMETOOLONG)?;
            inode.size = new.target.len() as u64;
            txn.put(&Key::Target(ino).encode(), new.target.to_vec());
            return Ok(Node { ino, inode });
        }
        _ => {}
    }
    let mut node = Node { ino, inode };
    match xattr::get(txn, parent, acl::DEFAULT)? {
        Some(default) => inherit(txn, &mut node, &default)?,
        None => node.inode.mode &= !(new.umask & 0o777),
    }
    Ok(node)
}

fn inherit(txn: &mut Txn<'_>, node: &mut Node, default: &[u8]) -> Result<()> {
    if node.inode.is_directory() {
        xattr::put(txn, node, acl::DEFAULT, Some(default))?;
    }
    let mut list = Acl::parse(default)?;
    list.set_mode(list.mode() & node.inode.mode);
    xattr::set_access_acl(txn, node, &list)
}
