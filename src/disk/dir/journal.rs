//! The journal file. Its blocks are written once beforehand, so that a later write changes no
//! metadata and its sync needs no commit of the filesystem's own journal.

use rustix::fs::{FallocateFlags, IFlags};

use super::file::{self, Identity};
use super::home::Home;
use crate::disk::rules::JOURNAL;
use crate::disk::{Buffer, DiskError, JOURNAL_ALIGN, JOURNAL_BYTES, Result};

/// Makes the journal, or completes one that is short or has holes.
pub fn provide(home: &Home) -> Result<Identity> {
    let file = home.provide(JOURNAL)?;
    let len = file.metadata()?.len();
    if len == 0 {
        // Where files are copied on write, overwriting would need new space.
        let _ = rustix::fs::ioctl_getflags(&file)
            .and_then(|flags| rustix::fs::ioctl_setflags(&file, flags | IFlags::NOCOW));
    }
    if len < JOURNAL_BYTES {
        file::write(&file, len, &Buffer::zeroed((JOURNAL_BYTES - len) as usize))?;
    } else if !super::reserve::is_allocated(&file)? {
        let _ = rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, JOURNAL_BYTES);
    }
    file.sync_all()?;
    Ok(Identity::of(&file, "")?)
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
