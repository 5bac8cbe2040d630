//! The file `lock`, which names the writer. It is JSON, and fields may be added.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, OFlags, StatxFlags};
use serde::{Deserialize, Serialize};

use super::file;
use super::home::Home;
use crate::disk::holder::Holder;
use crate::disk::rules::LOCK;
use crate::disk::{DiskError, Result};

const LONGEST_BYTES: usize = 4096;
/// Notes are padded to a multiple of this, so that one can be written over another.
const PADDED_BYTES: usize = 1024;

#[derive(Clone, Serialize, Deserialize)]
pub struct Note {
    pub holder: Holder,
    pub session: u64,
    /// Drawn anew each time that the lock is taken, so that an old copy of the file evicts no one.
    pub ticket: u64,
    /// The ticket of the holder who is to give way.
    pub evicts: Option<u64>,
    /// The process that has the home open, which over SSH is not the holder. `None` once it has
    /// given the lock up.
    #[serde(default)]
    pub keeper: Option<Holder>,
    #[serde(default)]
    pub view: View,
}

/// How a writer reaches a home, which decides who else can see its `flock`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct View {
    /// Names the mounted filesystem among those of all machines. `None` if it has no `flock`.
    pub volume: Option<String>,
    pub is_share: bool,
}

impl View {
    /// Whether only one of two writers can get the `flock`. A filesystem that is no share is
    /// mounted once, so a writer that knew it by another name has ended, or has another copy.
    pub fn excludes(&self, other: &Self) -> bool {
        !(self.is_share || other.is_share) || (self.volume.is_some() && self.volume == other.volume)
    }
}

/// Changes whenever the file does, unless it is on a share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Version {
    inode: u64,
    changed: (i64, u32),
}

/// Also makes a share ask its server about the file. `None` if there is none.
pub fn version(home: &Home) -> Result<Option<Version>> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC;
    let wanted = StatxFlags::INO | StatxFlags::SIZE | StatxFlags::CTIME;
    let status = rustix::fs::statx(home.pin().as_fd(), LOCK, flags, wanted);
    let status = home.optional(status.map_err(file::not_found))?;
    Ok(status.map(|status| Version {
        inode: status.stx_ino,
        changed: (status.stx_ctime.tv_sec, status.stx_ctime.tv_nsec),
    }))
}

impl Note {
    /// `None` if the file is missing or makes no sense. Ask for its [`version`] first.
    pub fn read(home: &Home) -> Result<Option<Self>> {
        let bytes = home.optional(file::read(home.pin(), LOCK, 0, LONGEST_BYTES))?;
        Ok(bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    /// For a newcomer, to whom a note that cannot be read is none.
    pub fn find(home: &Home) -> Result<Option<Self>> {
        match version(home).and_then(|_| Self::read(home)) {
            Err(DiskError::Failed(_)) => Ok(None),
            found => found,
        }
    }

    pub fn write(&self, home: &Home) -> Result<()> {
        let replace = || {
            let (temporary, file) = home.temporary()?;
            self.write_to(&file)?;
            drop(file);
            temporary.rename(home.enter()?, LOCK)
        };
        match replace() {
            Err(DiskError::Full) => {
                let old = home.optional(home.write(LOCK, OFlags::empty()))?;
                self.write_to(&old.ok_or(DiskError::Full)?)
            }
            replaced => replaced,
        }
    }

    /// Marks the note as given up, if it has this ticket. That is done in place, so it cannot undo
    /// a newcomer's note, which is another file.
    pub fn withdraw(home: &Home, ticket: u64) -> Result<()> {
        version(home)?;
        let (file, mut bytes) = (home.write(LOCK, OFlags::RDWR)?, Vec::new());
        (&file).take(LONGEST_BYTES as u64).read_to_end(&mut bytes)?;
        match serde_json::from_slice::<Self>(&bytes) {
            Ok(mut note) if note.ticket == ticket => {
                note.keeper = None;
                note.write_to(&file)
            }
            _ => Ok(()),
        }
    }

    fn write_to(&self, file: &File) -> Result<()> {
        let mut bytes = serde_json::to_vec(self).map_err(io::Error::from)?;
        let old_len = file.metadata()?.len().min(LONGEST_BYTES as u64) as usize;
        bytes.resize(
            bytes.len().next_multiple_of(PADDED_BYTES).max(old_len),
            b' ',
        );
        file.write_all_at(&bytes, 0)?;
        if self.view.is_share {
            file.sync_data()?;
        }
        Ok(())
    }
}
