//! The home directory. A descriptor keeps working after `mv`, `rm -rf` or a lazy unmount, so it is
//! handed out only after a check that the path still leads to it.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::file::{self, CAUTIOUS};
use super::filesystem::Filesystem;
use super::owner::Owner;
use super::pin::Pin;
use crate::disk::{DiskError, Entry, Result, rules};

pub const DIRECTORY_MODE: u32 = 0o700;
/// Starts the name of a file that is still being written.
pub const TEMPORARY: &str = ".new-";

pub struct Home {
    pin: Pin,
    pub filesystem: Filesystem,
    /// Set if the home is another user's, who must be able to read what root adds to it.
    pub owner: Option<Owner>,
}

impl Home {
    pub fn open(path: PathBuf) -> Result<Self> {
        let directory =
            file::open_quietly(CWD, &path, CAUTIOUS | OFlags::DIRECTORY).map_err(|errno| {
                match errno {
                    errno if file::is_absent(errno) => DiskError::Gone,
                    errno => super::in_words("read", errno.into()),
                }
            })?;
        Ok(Self {
            filesystem: Filesystem::of(directory.as_fd())?,
            owner: Owner::of(&file::status(&directory, "")?),
            pin: Pin::new(directory, path)?,
        })
    }

    pub fn path(&self) -> &Path {
        self.pin.path()
    }

    /// The home, wherever it is now.
    pub fn pin(&self) -> &Pin {
        &self.pin
    }

    /// The home, if it is still at its path.
    pub fn enter(&self) -> Result<BorrowedFd<'_>> {
        match self.pin.is_in_place()? {
            true => Ok(self.pin.as_fd()),
            false => Err(DiskError::Gone),
        }
    }

    /// Opens a directory of the home, `""` for the top.
    pub fn directory(&self, name: &str) -> Result<File> {
        let name = if name.is_empty() { "." } else { name };
        file::open_quietly(self.enter()?, name, CAUTIOUS | OFlags::DIRECTORY)
            .map_err(file::not_found)
    }

    /// Takes "not found" as an answer only from a home that is still there.
    pub fn optional<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(DiskError::NotFound) => self.enter().map(|_| None),
            other => other.map(Some),
        }
    }

    pub fn list(&self, name: &str) -> Result<Vec<Entry>> {
        let Some(directory) = self.optional(self.directory(name))? else {
            return Ok(Vec::new());
        };
        let mut entries = Vec::new();
        for name in file::names(directory.try_clone()?)? {
            let Some(name) = String::from_utf8(name).ok().filter(|n| rules::is_part(n)) else {
                continue;
            };
            let len = match file::status(&directory, &name).map(|s| (file::kind(&s), s.stx_size)) {
                Ok((FileType::RegularFile, len)) => Some(len),
                Ok((FileType::Directory, _)) => None,
                Ok(_) | Err(Errno::NOENT) => continue,
                Err(errno) => return Err(errno.into()),
            };
            entries.push(Entry { name, len });
        }
        self.enter()?;
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    pub fn directories(&self) -> Result<Vec<String>> {
        let entries = self.list("")?.into_iter();
        Ok(entries
            .filter_map(|entry| entry.len.is_none().then_some(entry.name))
            .collect())
    }

    pub fn make_directory(&self, name: &str) -> Result<File> {
        match rustix::fs::mkdirat(self.enter()?, name, Mode::from_raw_mode(DIRECTORY_MODE)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        let directory = self
            .optional(self.directory(name))?
            .ok_or_else(|| DiskError::Failed(format!("{name} in its home is not a directory")))?;
        if let Some(owner) = self.owner {
            owner.receive(&directory)?;
        }
        Ok(directory)
    }

    /// Opens a file at the top for writing, and with `RDWR` for reading too.
    pub fn write(&self, name: &str, mut flags: OFlags) -> Result<File> {
        flags.set(OFlags::WRONLY, !flags.contains(OFlags::RDWR));
        let file = file::open(self.enter()?, name, CAUTIOUS | flags).map_err(file::not_found)?;
        let Some(owner) = self.owner else {
            return Ok(file);
        };
        let status = file::status(&file, "")?;
        // A link that has gone from here since the file was opened would leave it with one, elsewhere.
        let has_only_this_name = || {
            let named = file::status(self.enter().ok()?, name).ok()?;
            Some(named.stx_ino == status.stx_ino && named.stx_nlink <= 1)
        };
        if !flags.contains(OFlags::EXCL)
            && !owner.owns(&status)
            && has_only_this_name() != Some(true)
        {
            return Err(not_the_owners(name));
        }
        if flags.contains(OFlags::CREATE) {
            owner.receive(&file)?;
        }
        Ok(file)
    }

    /// Opens one of the disk's own files, which is made anew if it is missing or not a file.
    pub fn provide(&self, name: &str) -> Result<File> {
        let home = self.enter()?;
        if file::status(home, name).is_ok_and(|s| file::kind(&s) != FileType::RegularFile) {
            rustix::fs::unlinkat(home, name, AtFlags::empty())?;
        }
        self.write(name, OFlags::CREATE)
    }

    pub fn temporary(&self) -> Result<(Temporary<'_>, File)> {
        let name = format!("{TEMPORARY}{:016x}", fastrand::u64(..));
        let file = self.write(&name, OFlags::CREATE | OFlags::EXCL);
        let name = Some(name);
        let temporary = Temporary { home: self, name };
        Ok((temporary, file?))
    }

    pub fn remove_temporaries(&self) -> Result<()> {
        for name in file::names(self.directory("")?)? {
            if name.starts_with(TEMPORARY.as_bytes()) {
                let _ = rustix::fs::unlinkat(self.enter()?, name, AtFlags::empty());
            }
        }
        Ok(())
    }
}

pub fn not_the_owners(name: &str) -> DiskError {
    DiskError::Failed(format!(
        "the file \"{name}\" in its home does not belong to the home's owner; see what it is, and then \
         remove it or use chown"
    ))
}

/// A file that is removed unless it is given its name.
pub struct Temporary<'a> {
    home: &'a Home,
    name: Option<String>,
}

impl Temporary<'_> {
    pub fn rename(mut self, directory: impl AsFd, leaf: &str) -> Result<()> {
        if let Some(name) = &self.name {
            rustix::fs::renameat(self.home.enter()?, name, directory, leaf)?;
        }
        self.name = None;
        Ok(())
    }
}

impl Drop for Temporary<'_> {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            let _ = rustix::fs::unlinkat(&self.home.pin, name, AtFlags::empty());
        }
    }
}
