//! The reserve: a file of ballast that is cut shorter when the filesystem is full.
//!
//! A filesystem that compresses or deduplicates stores zeros in no space, and may accept `fallocate`
//! without setting any aside. So unless it is known to do better, the ballast is random bytes.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, OFlags};

use super::file;
use super::filesystem::{self, if_offered};
use super::home::Home;
use crate::disk::rules::RESERVE;
use crate::disk::{DiskError, RESERVE_BYTES, Result};

const STEP_BYTES: u64 = 1 << 20;
const SAMPLE_BYTES: usize = 64;
/// What a write may need beyond its own bytes, for directories and the filesystem's records.
const SLACK_BYTES: u64 = 64 << 10;

/// The mutex keeps a refill from taking back what was just given up for a write.
#[derive(Default)]
pub struct Reserve(Mutex<()>);

impl Reserve {
    /// Runs a write, again and again with more of the reserve while the disk is full.
    pub fn backing<T>(&self, home: &Home, len: usize, write: impl Fn() -> Result<T>) -> Result<T> {
        match write() {
            Err(DiskError::Full) => {}
            outcome => return outcome,
        }
        let _alone = self.0.lock();
        let file = home.optional(home.write(RESERVE, OFlags::empty()))?;
        let file = file.ok_or(DiskError::Full)?;
        let mut wanted = len as u64 + SLACK_BYTES;
        loop {
            let left = file.metadata()?.len().saturating_sub(wanted);
            file.set_len(left)?;
            // Some filesystems reuse freed blocks only once that is on record.
            file.sync_all()?;
            match write() {
                Err(DiskError::Full) if left > 0 => wanted = wanted.saturating_mul(2),
                outcome => return outcome,
            }
        }
    }

    /// Grows the reserve as far as there is room, and tells whether it is whole.
    pub fn refill(&self, home: &Home) -> Result<bool> {
        let _alone = self.0.lock();
        match home.provide(RESERVE).and_then(|file| fill(home, &file)) {
            Ok(()) => Ok(true),
            Err(DiskError::Full) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

pub fn is_whole(home: &Home) -> Result<bool> {
    let status = home.optional(file::status(home.enter()?, RESERVE).map_err(file::not_found))?;
    Ok(status.is_some_and(|status| status.stx_size == RESERVE_BYTES))
}

/// Whether a file has no holes, which a copy of it may well have.
pub fn is_allocated(file: &File) -> Result<bool> {
    let metadata = file.metadata()?;
    Ok(metadata.blocks().saturating_mul(512) >= metadata.len())
}

fn fill(home: &Home, file: &File) -> Result<()> {
    let mut len = file.metadata()?.len();
    if len > RESERVE_BYTES || (len > 0 && !takes_its_space(home, file, len)?) {
        len = 0;
        file.set_len(0)?;
    }
    while len < RESERVE_BYTES {
        let step = STEP_BYTES.min(RESERVE_BYTES - len);
        if !(home.filesystem.keeps_exact_accounts() && allocate(file, len, step)?) {
            if is_nearly_full(home, step)? {
                return Err(DiskError::Full);
            }
            // The length must not count what the filesystem took and then could not store.
            write_noise(file, len, step).inspect_err(|_| drop(file.set_len(len)))?;
        }
        len += step;
    }
    Ok(())
}

/// Whether some space is left, but less than this. A full disk is asked every second, and would each
/// time have that written and taken back.
fn is_nearly_full(home: &Home, len: u64) -> Result<bool> {
    let report = filesystem::report(home.enter()?)?;
    Ok(report.is_some_and(|it| (1..len).contains(&it.f_bavail.saturating_mul(it.f_frsize))))
}

fn takes_its_space(home: &Home, file: &File, len: u64) -> Result<bool> {
    if home.filesystem.keeps_exact_accounts() {
        return is_allocated(file);
    }
    for offset in [0, len.saturating_sub(SAMPLE_BYTES as u64)] {
        match file::read(home.enter()?, RESERVE, offset, SAMPLE_BYTES) {
            Ok(sample) if sample.iter().any(|&byte| byte != 0) => {}
            Ok(_) | Err(DiskError::Failed(_)) => return Ok(false),
            Err(error) => return Err(error),
        }
    }
    Ok(true)
}

/// Tells whether the space has really been set aside.
fn allocate(file: &File, offset: u64, len: u64) -> Result<bool> {
    let call = || rustix::fs::fallocate(file, FallocateFlags::empty(), offset, len);
    let is_offered = if_offered(rustix::io::retry_on_intr(call))?.is_some();
    Ok(is_offered && file.metadata()?.len() >= offset + len && is_allocated(file)?)
}

/// Stores bytes that cannot be compressed, and that no other file has.
pub fn write_noise(file: &File, offset: u64, len: u64) -> Result<()> {
    let mut noise = vec![0; len as usize];
    fastrand::fill(&mut noise);
    file.write_all_at(&noise, offset)?;
    Ok(file.sync_data()?)
}
