//! Reading the contents of files.

use std::ops::Range;

use rustix::io::Errno;

use super::error::require;
use super::extents::{self, Extent};
use super::typed::TypedTxn;
use super::{BATCH, Fs, InodeNumber, Node, Result};
use crate::pool::{self, Place};

/// How often a read looks its data up again because compaction or a writer has moved it.
const MAX_ATTEMPTS: usize = 100;
const MAX_PREFETCH_EXTENTS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

impl Fs {
    /// Fills `out`, or as much of it as the file has, and returns how much.
    pub fn read(&self, ino: InodeNumber, offset: u64, out: &mut [u8]) -> Result<usize> {
        let (node, len) = self.read_noatime(ino, offset, out)?;
        self.mark_accessed(&node);
        Ok(len)
    }

    /// Like `read`, but leaves the access time alone.
    pub fn read_noatime(
        &self,
        ino: InodeNumber,
        offset: u64,
        out: &mut [u8],
    ) -> Result<(Node, usize)> {
        let range = offset..offset.saturating_add(out.len() as u64);
        let mut ahead = self
            .readahead
            .lock()
            .observe(ino, &range, self.pool().prefetch_bytes());
        for _ in 0..MAX_ATTEMPTS {
            let (node, pieces) = self.pieces(ino, range.clone(), usize::MAX)?;
            if let Some(ahead) = ahead.take().filter(|ahead| ahead.start < node.inode.size) {
                self.prefetch(ino, ahead);
            }
            let len = node.inode.size.min(range.end).saturating_sub(offset) as usize;
            match self.fill(&pieces, offset, &mut out[..len]) {
                Ok(()) => return Ok((node, len)),
                Err(pool::Error::Moved) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(pool::Error::Moved.into())
    }

    /// The first offset from `offset` on that is data, or is a hole, as the end of the file is.
    pub fn seek(&self, ino: InodeNumber, offset: u64, what: Seek) -> Result<u64> {
        let limit = if what == Seek::Data { 1 } else { BATCH };
        let (node, mut pieces) = self.pieces(ino, offset..u64::MAX, limit)?;
        require(offset < node.inode.size, Errno::NXIO)?;
        if what == Seek::Data {
            return Ok(pieces.first().ok_or(Errno::NXIO)?.start);
        }
        if node.inode.data_bytes == node.inode.size && node.inode.trim.is_none() {
            return Ok(node.inode.size);
        }
        let mut reached = offset;
        while !pieces.is_empty() {
            for piece in pieces {
                if piece.start > reached {
                    return Ok(reached);
                }
                reached = piece.end();
            }
            pieces = self.pieces(ino, reached..u64::MAX, limit)?.1;
        }
        Ok(reached)
    }

    pub(super) fn pieces(
        &self,
        ino: InodeNumber,
        range: Range<u64>,
        limit: usize,
    ) -> Result<(Node, Vec<Extent>)> {
        self.view(|txn| {
            let node = txn.file(ino)?;
            let pieces = extents::visible(txn, &node, range.clone(), limit)?;
            Ok((node, pieces))
        })
    }

    fn prefetch(&self, ino: InodeNumber, range: Range<u64>) {
        // A failure is reported to the read that gets there.
        if let Ok((_, pieces)) = self.pieces(ino, range, MAX_PREFETCH_EXTENTS) {
            self.pool().prefetch(&places(&pieces));
            self.note_read(ino, &pieces);
        }
    }

    /// Reads the pieces into the front of `out`, then moves them apart to make the holes.
    fn fill(&self, pieces: &[Extent], offset: u64, out: &mut [u8]) -> pool::Result<()> {
        let mut packed: usize = pieces.iter().map(|piece| piece.place.len as usize).sum();
        match pieces {
            [] => {}
            [only] => self.pool().read(only.place, &mut out[..packed])?,
            _ => self.pool().read_all(&places(pieces), &mut out[..packed])?,
        }
        let mut unsettled = out.len();
        for piece in pieces.iter().rev() {
            if packed == unsettled {
                return Ok(());
            }
            let (at, len) = ((piece.start - offset) as usize, piece.place.len as usize);
            packed -= len;
            out.copy_within(packed..packed + len, at);
            out[at + len..unsettled].fill(0);
            unsettled = at;
        }
        out[..unsettled].fill(0);
        Ok(())
    }
}

fn places(pieces: &[Extent]) -> Vec<Place> {
    pieces.iter().map(|piece| piece.place).collect()
}
