//! How much room a filesystem has, as far as what it reports can be believed.

use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{CWD, OFlags, StatVfs};

use super::filesystem::{self, Filesystem};
use super::home::Home;
use super::{file, reserve, volume};
use crate::disk::{DiskError, RESERVE_BYTES, Result, Space};

/// A larger size is a way of saying that there is no limit.
const LARGEST_BYTES: u64 = 1 << 60;
const TRIAL_BYTES: u64 = 1 << 20;

/// Measures the filesystem of one home.
pub struct Gauge {
    volume: String,
    /// The filesystem has taken a write while it claimed to have no free block.
    is_never_free: bool,
}

impl Gauge {
    pub fn new(home: &Home, may_write: bool) -> Result<Self> {
        let is_doubtful = || -> Result<bool> {
            let report = filesystem::report(home.enter()?)?;
            Ok(report.is_some_and(|report| is_doubtfully_full(&report, home.filesystem)))
        };
        Ok(Self {
            volume: volume::name(home.enter()?)?,
            is_never_free: may_write && is_doubtful()? && takes_a_write(home)? && is_doubtful()?,
        })
    }

    /// Whatever the filesystem says, it is full while the reserve cannot be made whole.
    pub fn measure(&self, home: &Home, reserve_is_whole: bool) -> Result<Option<Space>> {
        let report = filesystem::report(home.enter()?)?;
        let space = report
            .filter(|report| !(self.is_never_free && is_doubtfully_full(report, home.filesystem)))
            .and_then(|report| interpret(&report, home.filesystem, &self.volume));
        if reserve_is_whole {
            return Ok(space);
        }
        Ok(Some(Space {
            volume: self.volume.clone(),
            total_bytes: space.map_or(RESERVE_BYTES, |space| space.total_bytes),
            free_bytes: 0,
        }))
    }
}

/// The space of the filesystem that holds a path, or would, if it can be measured.
pub fn around(path: &Path) -> Result<Option<Space>> {
    let open = |ancestor| match file::open(CWD, ancestor, OFlags::PATH | OFlags::DIRECTORY) {
        Err(errno) if file::is_absent(errno) => None,
        opened => Some(opened),
    };
    let Some(directory) = path.ancestors().find_map(open).transpose()? else {
        return Ok(None);
    };
    let directory = directory.as_fd();
    let (filesystem, volume) = (Filesystem::of(directory)?, volume::name(directory)?);
    // If it really is full, making a home there will show that.
    let report = filesystem::report(directory)?.filter(|it| !is_doubtfully_full(it, filesystem));
    Ok(report.and_then(|report| interpret(&report, filesystem, &volume)))
}

fn is_doubtfully_full(report: &StatVfs, filesystem: Filesystem) -> bool {
    let has_none_free = report.f_blocks > 0 && report.f_bfree == 0 && report.f_bavail == 0;
    has_none_free && !filesystem.keeps_exact_accounts()
}

fn takes_a_write(home: &Home) -> Result<bool> {
    let trial = || {
        let (_temporary, file) = home.temporary()?;
        reserve::write_noise(&file, 0, TRIAL_BYTES)
    };
    match trial() {
        Err(DiskError::Full) => Ok(false),
        written => written.map(|()| true),
    }
}

/// `None` for a filesystem with no fixed size, such as ramfs, which reports no blocks at all.
fn interpret(report: &StatVfs, filesystem: Filesystem, volume: &str) -> Option<Space> {
    let total_bytes = report.f_blocks.saturating_mul(report.f_frsize);
    let lacks_inodes =
        filesystem.keeps_exact_accounts() && report.f_files > 0 && report.f_favail == 0;
    // Some servers count what root has taken beyond the limit as negative.
    let is_overdrawn = report.f_bavail.cast_signed() < 0;
    let free_blocks = match lacks_inodes || is_overdrawn {
        true => 0,
        false => report.f_bavail.min(report.f_blocks),
    };
    (1..=LARGEST_BYTES).contains(&total_bytes).then(|| Space {
        volume: volume.into(),
        total_bytes,
        free_bytes: free_blocks * report.f_frsize,
    })
}
