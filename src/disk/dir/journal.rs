//! The journal file. Its blocks are written once beforehand, so that a later write changes no
//! metadata and its sync needs no commit of the filesystem's own journal.

use std::fs::File;

use rustix::fs::{FallocateFlags, IFlags, OFlags};

use super::file;
use super::home::{Home, not_the_owners};
use super::pin::Pin;
use super::reserve::Reserve;
use crate::disk::rules::JOURNAL;
use crate::disk::{Buffer, DiskError, JOURNAL_ALIGN, JOURNAL_BYTES, Result};

/// Makes the journal, or completes one that is short or has holes.
pub fn provide(home: &Home) -> Result<Pin> {
    let file = home.provide(JOURNAL)?;
    let len = file.metadata()?.len();
    if len == 0 {
        overwrite_in_place(&file);
    }
    if len < JOURNAL_BYTES {
        file::write(&file, len, &Buffer::zeroed((JOURNAL_BYTES - len) as usize))?;
    } else if home.filesystem.keeps_exact_accounts() && !super::reserve::is_allocated(&file)? {
        let _ = rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, JOURNAL_BYTES);
    }
    file.sync_all()?;
    // Not open for writing, so that the filesystem can be made read-only.
    let pinned = file::open(home.enter()?, JOURNAL, OFlags::PATH | OFlags::NOFOLLOW)?;
    Pin::new(pinned, home.path().join(JOURNAL))
}

/// Where files are copied on write, overwriting would need new space.
fn overwrite_in_place(empty: &File) {
    let _ = rustix::fs::ioctl_getflags(empty)
        .and_then(|flags| rustix::fs::ioctl_setflags(empty, flags | IFlags::NOCOW));
}

/// Replaces the journal with a copy, which a writer that has the old file open cannot reach.
pub fn move_to_new_file(home: &Home) -> Result<()> {
    let status = file::status(home.enter()?, JOURNAL).map_err(file::not_found);
    let Some(status) = home.optional(status)? else {
        return Ok(());
    };
    if home.owner.is_some_and(|owner| !owner.owns(&status)) {
        return Err(not_the_owners(JOURNAL));
    }
    let records = read(home)?;
    Reserve::default().backing(home, records.len(), || {
        let (temporary, file) = home.temporary()?;
        overwrite_in_place(&file);
        file::write(&file, 0, &records)?;
        file.sync_all()?;
        drop(file);
        temporary.rename(home.enter()?, JOURNAL)
    })
}

/// Reads the whole journal. What is missing comes back as zeros. What is unreadable comes back as
/// ones, so that it does not pass for a part that was never written.
pub fn read(home: &Home) -> Result<Buffer> {
    let mut journal = Buffer::zeroed(JOURNAL_BYTES as usize);
    let failure = salvage(home, 0, &mut journal)?;
    home.enter()?;
    failure.map_or(Ok(journal), Err)
}

/// Halves a range that cannot be read. Gives the error if no part of it can.
fn salvage(home: &Home, offset: usize, part: &mut [u8]) -> Result<Option<DiskError>> {
    match file::read(home.enter()?, JOURNAL, offset as u64, part.len()) {
        Ok(bytes) => part[..bytes.len()].copy_from_slice(&bytes),
        Err(DiskError::NotFound) => {}
        Err(error @ DiskError::Exhausted(_)) => return Err(error),
        Err(error) if part.len() <= JOURNAL_ALIGN => {
            part.fill(u8::MAX);
            return Ok(Some(error));
        }
        Err(_) => {
            let (first, second) = part.split_at_mut(part.len() / 2);
            let failure = salvage(home, offset, first)?;
            return Ok(failure.and(salvage(home, offset + first.len(), second)?));
        }
    }
    Ok(None)
}
