//! What may be assumed of the filesystem under a disk. Of one that is not named here, nothing is.

use std::os::fd::BorrowedFd;

use rustix::fs::StatVfs;
use rustix::io::Errno;

use super::file;
use crate::disk::Result;

// Values of `f_type`.
const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const TMPFS: u32 = 0x0102_1994;
const FUSE: u32 = 0x6573_5546;
const OTHER_LOCAL: [u32; 12] = [
    0x2fc1_2fc1, // ZFS
    0xca45_1a4e, // bcachefs
    0xf2f5_2010, // F2FS
    0x3153_464a, // JFS
    0x5265_4973, // ReiserFS
    0x0000_3434, // NILFS
    0x0000_4d44, // FAT
    0x2011_bab0, // exFAT
    0x7366_746e, // NTFS
    0x0000_482b, // HFS+
    0x8584_58f6, // ramfs
    0x794c_7630, // overlay
];

#[derive(Clone, Copy)]
pub struct Filesystem {
    magic: u32,
    has_device: bool,
}

impl Filesystem {
    pub fn of(directory: BorrowedFd<'_>) -> Result<Self> {
        let report = if_reported(rustix::fs::fstatfs(directory))?;
        Ok(Self {
            magic: report.map_or(0, |report| report.f_type as u32),
            has_device: file::status(directory, "")?.stx_dev_major != 0,
        })
    }

    /// Whether this may be one of several mounts of the same files, as of NFS, SMB and most of FUSE.
    /// Each such mount has locks and caches of its own.
    pub fn may_be_share(self) -> bool {
        let owns_a_device = self.magic == FUSE && self.has_device;
        !(self.keeps_exact_accounts() || owns_a_device || OTHER_LOCAL.contains(&self.magic))
    }

    /// Whether `fallocate` sets space aside, and the counts of blocks and inodes mean what they say.
    pub fn keeps_exact_accounts(self) -> bool {
        [EXT4, XFS, BTRFS, TMPFS].contains(&self.magic)
    }

    /// FUSE and network filesystems ask their server even to open a file, so only these will do.
    pub fn starts_reads_at_once(self) -> bool {
        [EXT4, XFS, BTRFS].contains(&self.magic)
    }
}

/// `None` if the filesystem does not have the feature that a call needs.
pub fn if_offered<T>(outcome: rustix::io::Result<T>) -> rustix::io::Result<Option<T>> {
    match outcome {
        Err(Errno::NOSYS | Errno::OPNOTSUPP | Errno::INVAL) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// What the filesystem says of itself, if anything.
pub fn report(directory: BorrowedFd<'_>) -> rustix::io::Result<Option<StatVfs>> {
    if_reported(rustix::fs::fstatvfs(directory))
}

/// A `statfs` that fails does not make a disk unsound. One that is, shows it in other calls.
pub fn if_reported<T>(outcome: rustix::io::Result<T>) -> rustix::io::Result<Option<T>> {
    match outcome {
        Err(errno @ (Errno::NOMEM | Errno::NOENT | Errno::NOTCONN)) => Err(errno),
        outcome => Ok(outcome.ok()),
    }
}
