//! Acknowledging changes with one write and one flush on each disk, and taking them up after a crash.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{CommitLog, Committer};
use crate::disk::JOURNAL_BYTES;
use crate::pool::format::segment::Account;

use crate::pool::format::record::{Inline, Record};
use crate::pool::format::sectors::{Purpose, SectorCodec, wrapped_len};
use crate::pool::store::OpenSegment;
use crate::pool::{Error, Result, SegmentId};

impl Committer<'_> {
    /// Whether the next changes may go to the journal. If not, they need a root.
    pub fn may_journal(&self) -> bool {
        let roster = self.log.membership.view();
        !self.chain.needs_root && roster.is_saved() && roster.fenced_by.is_none()
    }

    /// Appends the changes of the last cut, with the index's own record of them. Returns false if
    /// they need a root after all.
    pub fn journal(&mut self, index: Vec<u8>) -> Result<bool> {
        let (log, chain) = (self.log, &mut *self.chain);
        // Until this record is acknowledged the chain has a hole, which only a root can pass.
        let had_hole = std::mem::replace(&mut chain.needs_root, true);
        log.damage.check_consistent()?;
        log.appender.drain(self.cut.horizon)?;
        for &number in self.deltas.keys() {
            log.catalog.check_cut(number, log.appender.len_of(number))?;
        }
        let fresh = log.catalog.fresh(self.cut.horizon).into_iter();
        let (segments, accounts) = fresh
            .filter(|(it, _)| !chain.named.contains(&it.number))
            .unzip();
        let stamp = chain.stamp.next();
        let record = Record {
            parent: chain.parent,
            change: chain.change_for(stamp, &chain.write_set),
            next_segment: log.store.next_segment(),
            segments,
            accounts,
            inline: self.cut.inline.take(),
            deltas: std::mem::take(&mut self.deltas),
            index,
            ..Record::default()
        };
        let message = match log.context.key() {
            Some(key) => record.to_signed(key, stamp, log.context.entropy())?,
            None => record.to_message(&log.membership.view().format),
        };
        let (offset, len) = (chain.journal_offset, wrapped_len(message.len()) as u64);
        let has_new_layout = record
            .segments
            .iter()
            .any(|it| !chain.layouts.contains(&it.layout));
        if had_hole
            || has_new_layout
            || offset + len > JOURNAL_BYTES
            || !log.membership.view().is_saved()
        {
            return Ok(false);
        }
        chain.stamp = stamp;
        let codec = SectorCodec {
            pool: log.context.pool,
            purpose: Purpose::Journal,
        };
        let bytes = Arc::new(codec.wrap(stamp, &message, 1));
        let written = log.write_to_all(&chain.write_set, "writing to the journal", move |link| {
            link.disk.write_journal_and_flush(offset, &bytes)
        });
        if written != Ok(true) {
            return Ok(false);
        }
        chain
            .named
            .extend(record.segments.iter().map(|segment| segment.number));
        chain.journal_offset += len;
        chain.acknowledge(record.change, crc32fast::hash(&message));
        Ok(true)
    }
}

impl CommitLog {
    /// Takes up what the journal holds, for the next root to record.
    pub fn replay(&self, records: &[Record]) -> Result<()> {
        let mut pieces: BTreeMap<SegmentId, Vec<&Inline>> = BTreeMap::new();
        for record in records {
            self.store.skip_to(record.next_segment);
            if self.context.is_locked() {
                // They stay as they are until the key comes, and repair covers them meanwhile.
                for it in &record.segments {
                    self.catalog
                        .add_fresh(it.clone(), Account::new(it.number, it.kind, it.len, 0));
                }
                continue;
            }
            if let Some(inline) = &record.inline {
                pieces.entry(inline.segment).or_default().push(inline);
            }
            for (segment, account) in record.segments.iter().zip(&record.accounts) {
                pieces.remove(&segment.number);
                self.catalog.add_fresh(segment.clone(), *account);
            }
            self.catalog.replay(&record.deltas);
            self.notes.lock().replayed.push(record.index.clone());
        }
        for (number, pieces) in pieces {
            let misfit = || {
                Error::lost(format_args!(
                    "the journal's pieces of segment {number} do not fit together"
                ))
            };
            self.appender
                .adopt(OpenSegment::replay(number, &pieces).ok_or_else(misfit)?);
        }
        Ok(())
    }

    /// The index's part of each record that was replayed, in order.
    pub fn take_replayed(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.notes.lock().replayed)
    }
}
