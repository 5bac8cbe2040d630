//! Changing the contents of files.

use std::ops::Range;

use rustix::io::Errno;

use super::attributes::clear_capabilities;
use super::error::require;
use super::typed::{TypedTxn, require_file};
use super::{Caller, Fs, InodeNumber, Node, Result, extents};
use crate::meta::records::MAX_FILE_BYTES;
use crate::meta::{Need, Origin, Txn};
use crate::pool::{self, Tag};

const COPY_CHUNK_BYTES: u64 = 1 << 20;
/// One call copies no more, so that a program can be interrupted.
const MAX_COPY_BYTES: u64 = 64 << 20;

/// What `fallocate` does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocate {
    /// Make it a hole. Otherwise check that the pool could hold it.
    pub zero: bool,
    /// Grow the file to cover it.
    pub extend: bool,
}

impl Fs {
    /// Writes all of `bytes`, or as many as lie below the largest size, and returns how many.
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
        let len = (bytes.len() as u64).min(MAX_FILE_BYTES - offset);
        let appended = self.reclaiming_if_full(|| {
            self.store().admit(Need::Space(len))?;
            self.pool().append(
                Tag {
                    owner: ino.0,
                    offset,
                },
                &bytes[..len as usize],
            )
        })?;
        self.change_node(ino, offset..offset + len, |txn, node| {
            mark_written(txn, node)?;
            let replaced_bytes = extents::replace(txn, ino, offset, &appended.places)?;
            let inode = &mut node.inode;
            inode.data_bytes = (inode.data_bytes + len).saturating_sub(replaced_bytes);
            inode.size = inode.size.max(offset + len);
            if let Some(caller) = unprivileged {
                caller.clear_setid(inode);
            }
            Ok(())
        })?;
        Ok(len as usize)
    }

    pub fn allocate(&self, ino: InodeNumber, offset: u64, len: u64, how: Allocate) -> Result<()> {
        require(len > 0, Errno::INVAL)?;
        let end = offset.saturating_add(len);
        require(
            end <= MAX_FILE_BYTES || (how.zero && !how.extend),
            Errno::FBIG,
        )?;
        let body = |txn: &mut Txn<'_>, node: &mut Node| {
            mark_written(txn, node)?;
            if how.zero {
                extents::discard(txn, node, offset..end.min(node.inode.size))?;
            }
            if how.extend {
                node.inode.size = node.inode.size.max(end);
            }
            Ok(())
        };
        if how.zero {
            self.admit(Need::Nothing)?;
            return self.remove_contents(ino, body).map(drop);
        }
        // At least this much of the range holds no data. Counting the holes would take a walk of its extents.
        let inode = self.node(ino)?.inode;
        let beyond_bytes = end.saturating_sub(offset.max(inode.size));
        let missing_bytes = len.saturating_sub(inode.data_bytes).max(beyond_bytes);
        self.reclaiming_if_full(|| {
            self.store().admit(Need::Space(0))?;
            let fits = missing_bytes <= self.pool().space().free_bytes;
            fits.then_some(()).ok_or(pool::Error::Full)
        })?;
        self.change_node(ino, 0..0, body).map(drop)
    }

    /// Copies from one inode and offset to another, and returns how many bytes, which may be fewer
    /// than were asked for.
    pub fn copy(&self, from: (InodeNumber, u64), to: (InodeNumber, u64), len: u64) -> Result<u64> {
        // Within one file, the copy itself may move the end.
        let source = self.view(|txn| txn.file(from.0))?;
        let source_bytes = source.inode.size.saturating_sub(from.1);
        let len = len.min(source_bytes).min(MAX_COPY_BYTES);
        let mut buffer = vec![0; len.min(COPY_CHUNK_BYTES) as usize];
        let mut done = 0;
        while done < len {
            let chunk = &mut buffer[..(len - done).min(COPY_CHUNK_BYTES) as usize];
            let copied = (self.read(from.0, from.1 + done, chunk))
                .and_then(|read| self.write(to.0, to.1 + done, &chunk[..read], None));
            match copied {
                Ok(count @ 1..) => done += count as u64,
                Err(error) if done == 0 => return Err(error),
                _ => break,
            }
        }
        Ok(done)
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

fn mark_written(txn: &mut Txn<'_>, node: &mut Node) -> Result<()> {
    require_file(node)?;
    node.inode.mark_modified(txn.now());
    clear_capabilities(txn, node)
}
