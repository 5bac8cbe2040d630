//! The scrub of what every disk has a copy of.

use super::Scrubber;
use crate::disk;
use crate::pool::format::Format;
use crate::pool::format::root::MOST_ROOT_BYTES;
use crate::pool::format::sectors::{Purpose, SECTOR, SectorCodec};
use crate::pool::io::{Batch, Link, check_label, read_copy};

/// The bytes of a disk's label and root that are damaged.
fn damaged_bytes(link: &Link) -> disk::Result<u64> {
    let mut damaged = 0;
    if check_label(&*link.disk, link.label)?.is_err() {
        link.note_label(None);
        damaged += link.label.to_bytes(&Format::default()).len();
    }
    let Some(name) = link.newest_root() else {
        return Ok(damaged as u64);
    };
    let entry = link
        .disk
        .list("")?
        .into_iter()
        .find(|entry| entry.name == name.file());
    let len = entry
        .and_then(|entry| entry.len)
        .map_or(0, |len| len.min(MOST_ROOT_BYTES as u64) as usize);
    let root = read_copy(&*link.disk, &name.file(), 0, len.max(SECTOR))?;
    let codec = SectorCodec {
        pool: link.label.pool,
        purpose: Purpose::Root,
    };
    let bad = root
        .chunks(SECTOR)
        .filter(|sector| codec.sector(sector).is_none());
    Ok((damaged + bad.count().max(root.is_empty().into()) * SECTOR) as u64)
}

impl Scrubber {
    /// Returns how many of their bytes are damaged. The next root mends them.
    pub(super) fn check_labels_and_roots(&self) -> u64 {
        let mut batch = Batch::new(&self.context.options);
        let links = self.membership.view().links();
        for link in links {
            link.call(&mut batch, link.clone(), damaged_bytes);
        }
        let mut total = 0;
        for (link, damaged) in batch.finish() {
            match damaged {
                Ok(0) => {}
                Ok(bytes) => {
                    total += bytes;
                    self.membership
                        .count_error(&link, |errors| &mut errors.checksum);
                }
                Err(error) => {
                    (self.membership).fail_read(&link, &error, "checking the label and the root")
                }
            }
        }
        total
    }
}
