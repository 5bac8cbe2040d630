//! Acknowledging changes with one write and one flush on each disk.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::commit::Committer;
use crate::disk::JOURNAL_BYTES;
use crate::pool::Result;
use crate::pool::format::encode;
use crate::pool::format::frame::{Framing, Purpose, framed_len};
use crate::pool::format::record::Record;
use crate::pool::format::segment::Segment;

impl Committer<'_> {
    /// Whether the next changes may go to the journal. If not, they need a root.
    pub fn may_journal(&self) -> bool {
        let roster = self.pool.roster.lock();
        !self.log.needs_root && roster.version == roster.saved_version && roster.fenced_by.is_none()
    }

    /// Appends the changes of the last cut, with the index's own record of them. Returns false if
    /// they need a root after all.
    pub fn journal(&mut self, index: Vec<u8>) -> Result<bool> {
        let pool = self.pool;
        // Until this record is acknowledged the chain has a hole, which only a root can pass.
        let had_hole = std::mem::replace(&mut self.log.needs_root, true);
        pool.drain(self.cut.horizon)?;
        let catalog = pool.catalog.read();
        let fresh = catalog
            .fresh
            .range(..self.cut.horizon)
            .map(|(_, segment)| *segment);
        let segments: Vec<Segment> = fresh
            .filter(|it| !self.log.named.contains(&it.number))
            .collect();
        drop(catalog);
        let stamp = self.log.stamp.next();
        let record = Record {
            parent: self.log.parent,
            change: self.log.change_for(stamp, &self.log.write_set),
            next_segment: pool.next_segment.load(Ordering::Relaxed),
            segments,
            inline: self.cut.inline.take(),
            deltas: std::mem::take(&mut self.deltas),
            index,
        };
        let message = encode(&record);
        let (offset, len) = (self.log.journal_offset, framed_len(message.len()) as u64);
        let roster = pool.roster.lock();
        if had_hole || offset + len > JOURNAL_BYTES || roster.version != roster.saved_version {
            return Ok(false);
        }
        drop(roster);
        self.log.stamp = stamp;
        let bytes = Arc::new(
            Framing {
                pool: pool.id,
                purpose: Purpose::Journal,
            }
            .wrap(stamp, &message, 1),
        );
        let written = pool.write_to_all(&self.log.write_set, move |link| {
            link.disk.write_journal_and_flush(offset, &bytes)
        });
        if written != Ok(true) {
            return Ok(false);
        }
        self.log
            .named
            .extend(record.segments.iter().map(|segment| segment.number));
        self.log.journal_offset += len;
        self.log
            .acknowledge(record.change, crc32fast::hash(&message));
        Ok(true)
    }
}
