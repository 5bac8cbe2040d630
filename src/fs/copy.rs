//! `copy_file_range`. Holes stay holes.

use rustix::io::Errno;

use super::error::require;
use super::typed::TypedTxn;
use super::write::mark_written;
use super::{Fs, InodeNumber, Result, claims, extents};
use crate::meta::Need;
use crate::meta::records::MAX_FILE_BYTES;
use crate::pool::Error;
use crate::pool::Tag;

const CHUNK_BYTES: u64 = 1 << 20;
/// One call takes no more steps, so that a program can be interrupted.
const MOST_STEPS: usize = 64;
/// The reply has 32 bits for the count.
const MOST_BYTES: u64 = 1 << 30;

type Position = (InodeNumber, u64);

impl Fs {
    /// Copies from one inode and offset to another, and returns how many bytes, which may be fewer
    /// than were asked for.
    pub fn copy(&self, from: Position, to: Position, len: u64) -> Result<u64> {
        // Within one file, the copy itself may move the end.
        let source = self.view(|txn| txn.file(from.0))?;
        let len = len
            .min(source.inode.size.saturating_sub(from.1))
            .min(MOST_BYTES);
        require(len == 0 || to.1 < MAX_FILE_BYTES, Errno::FBIG)?;
        let len = len.min(MAX_FILE_BYTES.saturating_sub(to.1));
        let (mut buffer, mut done) = (vec![0; len.min(CHUNK_BYTES) as usize], 0);
        for _ in 0..MOST_STEPS {
            match self.copy_step(
                (from.0, from.1 + done),
                (to.0, to.1 + done),
                len - done,
                &mut buffer,
            ) {
                Ok(count @ 1..) => done += count,
                Err(error) if done == 0 => return Err(error),
                _ => break,
            }
        }
        Ok(done)
    }

    /// Copies a long hole, or one chunk, in one transaction.
    fn copy_step(&self, from: Position, to: Position, len: u64, buffer: &mut [u8]) -> Result<u64> {
        if len == 0 {
            return Ok(0);
        }
        let first = self.pieces(from.0, from.1..from.1 + len, 1)?.1.pop();
        let hole = first.map_or(len, |it| it.start - from.1);
        if hole >= len.min(CHUNK_BYTES) {
            self.admit_removal_from(|| self.node(to.0).ok())?;
            return self
                .reshape_file(to.0, &(to.1..to.1 + hole), true, true)
                .map(|_| hole);
        }
        let buffer = &mut buffer[..len.min(CHUNK_BYTES) as usize];
        let len = self.read(from.0, from.1, buffer)? as u64;
        let pieces = self.pieces(from.0, from.1..from.1 + len, usize::MAX)?.1;
        let part = |run: &[extents::Extent]| {
            let (start, end) = (run[0].start - from.1, run[run.len() - 1].end() - from.1);
            (
                Tag {
                    owner: to.0.0,
                    offset: to.1 + start,
                },
                &buffer[start as usize..end as usize],
            )
        };
        let parts = Vec::from_iter(pieces.chunk_by(|a, b| a.end() == b.start).map(part));
        if let [(tag, whole)] = parts[..]
            && whole.len() as u64 == len
        {
            return Ok(self.write(to.0, tag.offset, whole, None)? as u64);
        }
        let data_bytes = parts.iter().map(|it| it.1.len() as u64).sum();
        let appended = self.reclaiming_if_full(|| {
            let is_claimed = |(tag, bytes): &(Tag, &[u8])| {
                self.claimed_prefix(to.0, tag.offset..tag.offset + bytes.len() as u64)
                    == Ok(bytes.len() as u64)
            };
            match self.store().admit(Need::Space(data_bytes)) {
                Err(Error::Full) if parts.iter().all(is_claimed) => {
                    self.pool().wait_for_writers()?
                }
                admitted => admitted?,
            }
            self.pool().append_all(&parts)
        })?;
        self.change_node(to.0, to.1..to.1 + len, |txn, node| {
            mark_written(txn, node)?;
            let replaced_bytes = extents::punch(txn, to.0, &(to.1..to.1 + len))?;
            let mut places = appended.places.iter();
            for (tag, bytes) in &parts {
                let range = tag.offset..tag.offset + bytes.len() as u64;
                let mut start = range.start;
                while start < range.end
                    && let Some(&place) = places.next()
                {
                    extents::replace(txn, to.0, start, &[place])?;
                    start += u64::from(place.len);
                }
                claims::release(txn, node, &range, usize::MAX)?;
            }
            node.inode.data_bytes =
                (node.inode.data_bytes + data_bytes).saturating_sub(replaced_bytes);
            node.inode.size = node.inode.size.max(to.1 + len);
            Ok(())
        })?;
        Ok(len)
    }
}
