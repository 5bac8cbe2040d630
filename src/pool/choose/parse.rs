//! From the bytes of roots and journals to what they hold. Each may be torn or damaged.

use std::collections::BTreeMap;

use super::merge::{DiskSummary, MergedLog, RecordCopy, RootCopy};
use crate::disk::Buffer;
use crate::pool::format::label::MemberId;
use crate::pool::format::record::Record;
use crate::pool::format::root::{Root, RootName};
use crate::pool::format::sectors::{Purpose, SectorCodec};
use crate::pool::format::{Format, FormatError};

/// The roots and the journal of one disk, as they were read.
pub struct DiskLog {
    pub member: MemberId,
    pub roots: Vec<(RootName, Buffer)>,
    pub journal: Buffer,
    /// The disk could not be locked and read again, so a writer may have gone on since.
    pub may_be_behind: bool,
}

fn journal_framing(pool: u128) -> SectorCodec {
    SectorCodec {
        pool,
        purpose: Purpose::Journal,
    }
}

impl DiskLog {
    fn summary(&self, pool: u128) -> DiskSummary<'_> {
        let codec = journal_framing(pool);
        let roots = self.roots.iter().map(|(name, copy)| RootCopy {
            name: *name,
            is_whole: Root::from_copies(pool, *name, [&copy[..]]).is_ok(),
            is_damaged: Root::is_damaged(pool, copy),
        });
        let messages = codec.unwrap_all([&self.journal[..]]).into_iter();
        let records = messages.map(|(stamp, message)| RecordCopy {
            stamp,
            is_whole: message.is_some(),
        });
        DiskSummary {
            member: self.member,
            roots: roots.collect(),
            records: records.collect(),
            is_rotten: Box::new(move |stamp| codec.is_rotten(&self.journal, stamp)),
            may_be_behind: self.may_be_behind,
        }
    }
}

impl<'a> MergedLog<'a> {
    /// Pieces each root and record together from the good sectors of all the disks.
    pub fn new(pool: u128, disks: impl IntoIterator<Item = &'a DiskLog>) -> Self {
        let disks = Vec::from_iter(disks);
        let mut copies: BTreeMap<RootName, Vec<&[u8]>> = BTreeMap::new();
        for (name, copy) in disks.iter().flat_map(|disk| &disk.roots) {
            copies.entry(*name).or_default().push(copy);
        }
        let (mut roots, mut unknown_format) = (Vec::new(), None);
        for (name, copies) in copies {
            match Root::from_copies(pool, name, copies) {
                Ok(root) => roots.push(root),
                Err(FormatError::Damaged) => {}
                Err(unknown) => unknown_format = Some(unknown),
            }
        }
        let messages = journal_framing(pool).unwrap_all(disks.iter().map(|it| &it.journal[..]));
        let read_record = |stamp, format: &Format| {
            let message = messages.get(&stamp)?.as_ref()?;
            Some((
                Record::from_message(message, format).ok()?,
                crc32fast::hash(message),
            ))
        };
        let summaries = disks.iter().map(|disk| disk.summary(pool)).collect();
        let mut merged = Self::merge(summaries, roots, read_record);
        merged.unknown_format = unknown_format;
        merged
    }
}
