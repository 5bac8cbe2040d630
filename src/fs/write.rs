//! Changing the contents of files.

use std::ops::Range;

use rustix::io::Errno;

use super::attributes::clear_capabilities;
use super::claims;
use super::error::require;
use super::typed::{TypedTxn, require_file};
use super::{Caller, Fs, InodeNumber, Node, Result, extents};
use crate::meta::records::MAX_FILE_BYTES;
use crate::meta::{Need, Origin, Txn};
use crate::pool::{self, Tag};

/// What `fallocate` does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocate {
    /// Make it a hole.
    pub zero: bool,
    /// Keep room for it. Format 1 only checks that the pool could hold it. Otherwise its claims are given back.
    pub claim: bool,
    /// Grow the file to cover it.
    pub extend: bool,
}

impl Fs {
    /// Writes all of `bytes`, and returns how many. They are fewer at the largest size, and where a claim ends in a
    /// full pool.
    /// `unprivileged` is the writer, if setuid and setgid are to be cleared.
    pub fn write(
        &self,
        ino: InodeNumber,
        offset: u64,
        bytes: &[u8],
        unprivileged: Option<&Caller<'_>>,
    ) -> Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        require(offset < MAX_FILE_BYTES, Errno::FBIG)?;
        let wanted = (bytes.len() as u64).min(MAX_FILE_BYTES - offset);
        let (appended, len) = self.reclaiming_if_full(|| {
            let len = self.admit_write(ino, offset..offset + wanted)?;
            Ok((
                self.pool().append(
                    Tag {
                        owner: ino.0,
                        offset,
                    },
                    &bytes[..len as usize],
                )?,
                len,
            ))
        })?;
        let node = self.change_node(ino, offset..offset + len, |txn, node| {
            mark_written(txn, node)?;
            let replaced_bytes = extents::replace(txn, ino, offset, &appended.places)?;
            claims::release(txn, node, &(offset..offset + len), usize::MAX)?;
            let inode = &mut node.inode;
            inode.data_bytes = (inode.data_bytes + len).saturating_sub(replaced_bytes);
            inode.size = inode.size.max(offset + len);
            if let Some(caller) = unprivileged {
                caller.clear_setid(inode);
            }
            Ok(())
        })?;
        self.note_written(ino, offset..offset + len, node.inode.size);
        if let Some(shuffled) = appended.into_shuffled() {
            self.order_unwritten(shuffled);
        }
        Ok(len as usize)
    }

    /// How much of a write the pool takes.
    fn admit_write(&self, ino: InodeNumber, range: Range<u64>) -> pool::Result<u64> {
        let len = range.end - range.start;
        let has_room = self.pool().free_bytes() > len || self.pool().claimed_bytes() == 0;
        let claimed = if has_room {
            0
        } else {
            self.claimed_prefix(ino, range)?
        };
        if claimed < len {
            match self.store().admit(Need::Space(len)) {
                Err(pool::Error::Full) if claimed > 0 => {}
                admitted => return admitted.map(|()| len),
            }
        }
        self.store().admit(Need::Nothing)?;
        self.pool().wait_for_writers().map(|()| claimed)
    }

    pub fn allocate(&self, ino: InodeNumber, offset: u64, len: u64, how: Allocate) -> Result<()> {
        require(len > 0, Errno::INVAL)?;
        require(!ino.is_frozen(), Errno::ROFS)?;
        let end = offset.saturating_add(len);
        require(
            end <= MAX_FILE_BYTES || (how.zero && !how.extend),
            Errno::FBIG,
        )?;
        let (range, claims) = (
            offset..end.min(MAX_FILE_BYTES),
            how.claim && self.pool().may_claim(),
        );
        let promise = claims
            .then(|| self.promise(ino, range.clone(), how.zero))
            .transpose()?;
        if promise.is_some() {
            self.pool().allow_claims();
        } else if how.zero {
            self.admit_removal_from(|| self.node(ino).ok())?;
        } else {
            self.check_could_hold(ino, &range)?;
        }
        if claims && !how.zero {
            self.claim(ino, range.clone())?;
        }
        let node = self.reshape_file(ino, &range, how.zero, how.extend)?;
        match (claims, how.zero) {
            (true, true) => self.claim(ino, range),
            // The hole has been made, whatever becomes of this.
            (false, true) => self.unclaim(node, range).map(drop).or(Ok(())),
            (_, false) => Ok(()),
        }
    }

    /// Makes a range a hole, or grows the file to cover it, or both. Comes after `admit`.
    pub(super) fn reshape_file(
        &self,
        ino: InodeNumber,
        range: &Range<u64>,
        zero: bool,
        extend: bool,
    ) -> Result<Node> {
        let body = |txn: &mut Txn<'_>, node: &mut Node| {
            mark_written(txn, node)?;
            if zero {
                extents::discard(txn, node, range.start..range.end.min(node.inode.size))?;
            }
            if extend {
                node.inode.size = node.inode.size.max(range.end);
            }
            Ok(())
        };
        if zero {
            self.remove_contents(ino, body)
        } else {
            self.change_node(ino, 0..0, body)
        }
    }

    fn check_could_hold(&self, ino: InodeNumber, range: &Range<u64>) -> Result<()> {
        // At least this much of the range holds no data. Counting the holes would take a walk of its extents.
        let inode = self.node(ino)?.inode;
        let beyond_bytes = range.end.saturating_sub(range.start.max(inode.size));
        let missing_bytes = (range.end - range.start)
            .saturating_sub(inode.data_bytes)
            .max(beyond_bytes);
        Ok(self.reclaiming_if_full(|| {
            self.store().admit(Need::Space(0))?;
            (missing_bytes <= self.pool().free_bytes())
                .then_some(())
                .ok_or(pool::Error::Full)
        })?)
    }

    /// Changes a node in one transaction, once no trim of it reaches into `range`. Comes after `admit`.
    pub(super) fn change_node(
        &self,
        ino: InodeNumber,
        range: Range<u64>,
        mut body: impl FnMut(&mut Txn<'_>, &mut Node) -> Result<()>,
    ) -> Result<Node> {
        loop {
            let changed = self.store().transact(Origin::User, |txn| -> Result<_> {
                let mut node = txn.node(ino)?;
                if node
                    .inode
                    .trim
                    .is_some_and(|trim| trim.start < range.end && range.start < trim.end)
                {
                    extents::advance_trim(txn, &mut node)?;
                    return Ok(None);
                }
                body(txn, &mut node)?;
                txn.save(&node)?;
                Ok(Some(node))
            })?;
            match changed {
                Some(node) => return Ok(node),
                None => self.store().admit(Need::Nothing)?,
            }
        }
    }

    /// Makes a change that may call `extents::discard`. Comes after `admit`.
    pub(super) fn remove_contents(
        &self,
        ino: InodeNumber,
        body: impl FnMut(&mut Txn<'_>, &mut Node) -> Result<()>,
    ) -> Result<Node> {
        let node = self.change_node(ino, 0..u64::MAX, body)?;
        let Some(trim) = node.inode.trim else {
            return Ok(node);
        };
        self.reclaimer.request_reaping();
        if !trim.counted {
            return Ok(node);
        }
        // The file's count of blocks is true only once the trim is over. The change has been made
        // whatever happens here, and the reclaimer finishes what this does not.
        Ok(self
            .change_node(ino, trim.range(), |_, _| Ok(()))
            .unwrap_or(node))
    }
}

pub(super) fn mark_written(txn: &mut Txn<'_>, node: &mut Node) -> Result<()> {
    require_file(node)?;
    node.inode.mark_modified(txn.now());
    clear_capabilities(txn, node)
}
