//! Tells whether a path still leads to the file that it once did.
//!
//! Birth times are missing on many filesystems and change on exFAT. Inode numbers on FAT and FUSE
//! last only while the kernel has the inode in memory. So the file is kept open: it then keeps its
//! number, and no other file can be given that.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};

use rustix::fs::CWD;
use rustix::io::Errno;

use super::file::{self, Identity};
use crate::disk::Result;

pub struct Pin {
    file: File,
    path: PathBuf,
    identity: Identity,
}

impl Pin {
    pub fn new(file: File, path: PathBuf) -> Result<Self> {
        Ok(Self {
            identity: Identity::of(&file, "")?,
            file,
            path,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub fn is_in_place(&self) -> Result<bool> {
        let is_ours = |found| Ok(found == self.identity || self.is_renumbered_as(found)?);
        match Identity::of(CWD, &self.path).and_then(is_ours) {
            Err(errno) if file::is_absent(errno) || errno == Errno::STALE => Ok(false),
            outcome => Ok(outcome?),
        }
    }

    /// Some filesystems renumber even an open file. The kernel still knows where that is.
    fn is_renumbered_as(&self, found: Identity) -> rustix::io::Result<bool> {
        let now = Identity::of(&self.file, "")?;
        if now == found || !now.shares_device_with(found) {
            return Ok(now == found);
        }
        let link = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        let known_as = rustix::fs::readlink(link, Vec::new())?;
        Ok(known_as.as_bytes() == self.path.as_os_str().as_encoded_bytes())
    }
}

impl AsFd for Pin {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
