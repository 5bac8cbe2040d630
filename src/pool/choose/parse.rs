//! From the bytes of roots and journals to what they hold. Each may be torn or damaged.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::collections::BTreeSet;

use super::merge::{DiskSummary, MergedLog, RecordCopy, RootCopy};
use super::trust::Trust;
use crate::disk::Address;
use crate::disk::Buffer;
use crate::pool::format::FormatError;
use crate::pool::format::label::MemberId;
use crate::pool::format::record::Record;
use crate::pool::format::root::{Root, RootName};
use crate::pool::format::sectors::{Purpose, SectorCodec};

/// The roots and the journal of one disk, as they were read.
pub struct DiskLog {
    pub member: MemberId,
    /// One store can show several homes, but only at its own address.
    pub address: Address,
    /// The user has named it with `--prefer`.
    pub is_vouched_for: bool,
    /// The user has named it, and no root alone.
    pub is_given: bool,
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
    fn summary(&self, pool: u128, ignored: &BTreeSet<RootName>) -> DiskSummary<'_> {
        let codec = journal_framing(pool);
        let roots = self
            .roots
            .iter()
            .filter(|it| !ignored.contains(&it.0))
            .map(|(name, copy)| RootCopy {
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
            let mut attempts = selections(&copies).map(|it| Root::from_copies(pool, name, it));
            match attempts.find(|it| !matches!(it, Err(FormatError::Damaged))) {
                Some(Ok(root)) => roots.push(root),
                Some(Err(unknown)) => unknown_format = Some(unknown),
                None => {}
            }
        }
        let journals = Vec::from_iter(disks.iter().map(|it| &it.journal[..]));
        let messages = Vec::from_iter(
            selections(&journals)
                .map(|it| LazyCell::new(move || journal_framing(pool).unwrap_all(it))),
        );
        let read_record = |stamp, root: &Root| {
            // A root that was written without the key is followed by none.
            if root.vault.as_ref().is_some_and(|it| !it.is_root_signed()) {
                return None;
            }
            // Only a signature can tell that some disk has put in a sector of its own making.
            let tried = if root.vault.is_some() && messages[0].contains_key(&stamp) {
                messages.len()
            } else {
                1
            };
            messages[..tried].iter().find_map(|messages| {
                let message = messages.get(&stamp)?.as_ref()?;
                let record = match &root.vault {
                    Some(vault) => Record::from_signed(message, &vault.keyring().public(), stamp),
                    None => Record::from_message(message, &root.format),
                };
                Some((record.ok()?, crc32fast::hash(message)))
            })
        };
        let trust = Trust::sift(pool, &disks, &mut roots, |stamp, root| {
            read_record(stamp, root).is_some()
        });
        let summaries = disks
            .iter()
            .map(|disk| disk.summary(pool, &trust.ignored))
            .collect();
        let mut merged = Self::merge(summaries, roots, read_record);
        (merged.unknown_format, merged.trust) = (unknown_format, trust);
        merged
    }
}

/// The copies to piece a message together from: all of them, each alone, and then all but one.
fn selections<'a, 'b>(copies: &'b [&'a [u8]]) -> impl Iterator<Item = Vec<&'a [u8]>> + 'b {
    let without = |at: usize| [&copies[..at], &copies[at + 1..]].concat();
    std::iter::once(copies.to_vec())
        .chain(copies.iter().map(|&it| vec![it]))
        .chain((0..copies.len()).map(without))
}
