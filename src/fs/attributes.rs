//! Modes, owners, times and sizes.

use libc::{S_ISGID, S_ISUID, S_IXGRP};
use rustix::io::Errno;

use super::acl::{self, Acl};
use super::error::require;
use super::typed::{TypedTxn, require_file};
use super::{Atime, Fs, InodeNumber, Node, Result, extents, xattr};
use crate::meta::records::{Inode, MAX_FILE_BYTES, Time};
use crate::meta::{Need, Origin, Txn};

const DAY_SECONDS: i64 = 24 * 3600;
/// The extended attribute that holds a program's capabilities.
pub const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Default)]
pub struct AtimePolicy {
    files: Atime,
    directories: Atime,
}

/// Who makes a call.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub uid: u32,
    pub gid: u32,
    /// Whether the caller has this supplementary group, or the privilege to do without it. Asked only
    /// where a setgid bit depends on it.
    pub acts_for_group: &'a dyn Fn(u32) -> bool,
}

impl Caller<'_> {
    /// Clears the setgid bit if the caller is an outsider to the group.
    pub(super) fn limit_setgid(&self, inode: &mut Inode) {
        if inode.mode & S_ISGID != 0 && inode.gid != self.gid && !(self.acts_for_group)(inode.gid) {
            inode.mode &= !S_ISGID;
        }
    }

    /// Clears setuid and setgid as Linux does when a file is written or given away.
    pub(super) fn clear_setid(&self, inode: &mut Inode) {
        if !inode.is_directory() {
            inode.mode &= !S_ISUID;
            if inode.mode & S_IXGRP != 0 {
                inode.mode &= !S_ISGID;
            }
            self.limit_setgid(inode);
        }
    }
}

/// The attributes to set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Change {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Clear setuid and setgid, which a change of owner does anyway.
    pub clear_setid: bool,
}

impl Fs {
    pub fn node(&self, ino: InodeNumber) -> Result<Node> {
        self.view(|txn| txn.node(ino))
    }

    pub fn set_attributes(
        &self,
        caller: &Caller<'_>,
        ino: InodeNumber,
        change: &Change,
    ) -> Result<Node> {
        require(
            change.size.is_none_or(|size| size <= MAX_FILE_BYTES),
            Errno::FBIG,
        )?;
        let body = |txn: &mut Txn<'_>, node: &mut Node| apply(txn, caller, node, change);
        self.admit_removal_from(|| self.node(ino).ok())?;
        match change.size {
            Some(size) => {
                // Growing a file keeps what it has claimed beyond its end.
                let mut shrinks = false;
                let node = self.remove_contents(ino, |txn, node| {
                    shrinks = size <= node.inode.size;
                    body(txn, node)
                })?;
                // The change has been made, whatever becomes of this.
                Ok(shrinks
                    .then(|| self.unclaim(node.clone(), size..MAX_FILE_BYTES).ok())
                    .flatten()
                    .unwrap_or(node))
            }
            None => self.change_node(ino, 0..0, body),
        }
    }

    pub fn set_atime(&self, atime: Atime, for_directories: bool) {
        *self.atime.write() = AtimePolicy {
            files: atime,
            directories: if for_directories { atime } else { Atime::Never },
        };
    }

    /// Notes that a node was read. A read does not fail for want of this.
    pub(super) fn mark_accessed(&self, node: &Node) {
        let Inode {
            accessed,
            modified,
            changed,
            ..
        } = node.inode;
        let now = Time::from(self.pool().clock().wall());
        let atime = match node.inode.is_directory() {
            true => self.atime.read().directories,
            false => self.atime.read().files,
        };
        let due = match atime {
            Atime::Never => false,
            Atime::Strict => true,
            Atime::Relative => {
                // A time in the future would make each read a write.
                [modified, changed]
                    .iter()
                    .any(|time| (accessed..=now).contains(time))
                    || now.seconds.saturating_sub(accessed.seconds) >= DAY_SECONDS
            }
        };
        if due
            && !node.ino.is_frozen()
            && !self.is_read_only()
            && !self.pool().is_overdrawn()
            && self.store().admit(Need::Nothing).is_ok()
        {
            let _: Result<()> = self.store().transact(Origin::Background, |txn| {
                let mut node = txn.node(node.ino)?;
                // If it has been set since the read began, that is the later word.
                if node.inode.accessed == accessed {
                    node.inode.accessed = now;
                    txn.save(&node)?;
                }
                Ok(())
            });
        }
    }
}

fn apply(txn: &mut Txn<'_>, caller: &Caller<'_>, node: &mut Node, change: &Change) -> Result<()> {
    let now = txn.now();
    let given_away = change.uid.or(change.gid).is_some();
    if change.clear_setid || given_away {
        caller.clear_setid(&mut node.inode);
    }
    if given_away && !node.inode.is_directory() {
        clear_capabilities(txn, node)?;
    }
    if let Some(size) = change.size {
        require_file(node)?;
        if size < node.inode.size {
            extents::discard(txn, node, size..MAX_FILE_BYTES)?;
        }
        node.inode.size = size;
        node.inode.modified = now;
        clear_capabilities(txn, node)?;
    }
    if let Some(mode) = change.mode {
        node.inode.mode = node.inode.mode & !0o7777 | mode & 0o7777;
        if let Some(bytes) = xattr::get(txn, node, acl::ACCESS)? {
            let mut list = Acl::parse(&bytes)?;
            list.set_mode(mode);
            xattr::set_access_acl(txn, node, &list)?;
        }
    }
    let inode = &mut node.inode;
    inode.uid = change.uid.unwrap_or(inode.uid);
    inode.gid = change.gid.unwrap_or(inode.gid);
    inode.accessed = change.accessed.unwrap_or(inode.accessed);
    inode.modified = change.modified.unwrap_or(inode.modified);
    inode.changed = now;
    Ok(())
}

/// A program's capabilities do not outlast a change of its contents or its owner.
pub fn clear_capabilities(txn: &mut Txn<'_>, node: &mut Node) -> Result<()> {
    xattr::put(txn, node, CAPABILITIES, None).map(drop)
}
