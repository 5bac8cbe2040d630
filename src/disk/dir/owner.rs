//! Whose a pool is. What root makes on a user's disks is given to that user.
//!
//! The user may rename and link things meanwhile, and chooses the addresses that the pool remembers.
//! So only what is open, empty and has no other name is given away, and no directory in a place
//! that is not the user's business.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Component, Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{CWD, FileType, Gid, Mode, OFlags, Statx, Uid};
use rustix::io::Errno;

use super::file::{self, CAUTIOUS};
use super::filesystem::if_offered;
use super::home::DIRECTORY_MODE;
use crate::text::printable;

/// Of a directory that root keeps, and through which the owner must pass.
const PASSABLE_MODE: u32 = 0o755;

#[derive(Clone, Copy)]
pub struct Owner {
    user: u32,
    group: u32,
}

impl Owner {
    /// `None` if the file is this process's own.
    pub fn of(status: &Statx) -> Option<Self> {
        (status.stx_uid != rustix::process::geteuid().as_raw()).then_some(Self {
            user: status.stx_uid,
            group: status.stx_gid,
        })
    }

    pub fn owns(self, status: &Statx) -> bool {
        status.stx_uid == self.user
    }

    /// Gives the owner a file or directory that has just been made, where files have owners.
    pub fn receive(self, made: &File) -> rustix::io::Result<()> {
        let status = file::status(made, "")?;
        let is_new = !self.owns(&status)
            && match file::kind(&status) {
                FileType::RegularFile => status.stx_size == 0 && status.stx_nlink <= 1,
                FileType::Directory => {
                    file::names(file::open_quietly(made, ".", OFlags::DIRECTORY)?)?.is_empty()
                }
                _ => false,
            };
        if !is_new {
            return Ok(());
        }
        let (user, group) = (Uid::from_raw(self.user), Gid::from_raw(self.group));
        where_allowed(rustix::fs::fchown(made, Some(user), Some(group)))
    }
}

fn where_allowed(outcome: rustix::io::Result<()>) -> rustix::io::Result<()> {
    match if_offered(outcome) {
        Ok(_) | Err(Errno::PERM | Errno::ACCESS) => Ok(()),
        Err(errno) => Err(errno),
    }
}

/// The owners of the homes that one command has opened for writing, by the path of their disk.
#[derive(Default)]
pub struct Owners(Mutex<BTreeMap<PathBuf, Option<Owner>>>);

impl Owners {
    pub fn record(&self, disk: &Path, owner: Option<Owner>) {
        self.0.lock().insert(disk.into(), owner);
    }

    /// The user for whom root is working: the one who has more than half of the homes.
    fn majority(&self) -> Option<Owner> {
        let homes = self.0.lock();
        let owners = || homes.values().flatten().copied();
        owners()
            .find(|one| owners().filter(|other| other.user == one.user).count() * 2 > homes.len())
            .filter(|_| rustix::process::geteuid().is_root())
    }

    fn has_disk_in(&self, directory: &Path, owner: Owner) -> bool {
        self.0.lock().iter().any(|(disk, its)| {
            disk.parent() == Some(directory) && its.is_some_and(|its| its.user == owner.user)
        })
    }

    /// Durably makes a home, with its disk's directory and that one's parents if they are missing.
    pub fn make_home(&self, home: &Path) -> io::Result<()> {
        let owner = self.majority();
        let (mut parent, mut path) = (pass(CWD, Path::new("/"), owner)?, PathBuf::from("/"));
        for name in home.components().filter(|it| *it != Component::RootDir) {
            let name: &Path = name.as_ref();
            path.push(name);
            parent = match pass(&parent, name, owner) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.make_directory(&parent, &path, home, owner)?
                }
                passed => passed?,
            };
        }
        Ok(())
    }

    /// Makes the last part of `path`, which leads to `home`.
    fn make_directory(
        &self,
        parent: &File,
        path: &Path,
        home: &Path,
        owner: Option<Owner>,
    ) -> io::Result<File> {
        let (above, name) = (path.parent().zip(path.file_name())).ok_or(Errno::NOENT)?;
        let is_private = path == home || Some(path) == home.parent();
        let mode = Mode::from_raw_mode(if is_private { DIRECTORY_MODE } else { 0o777 });
        let is_made = match rustix::fs::mkdirat(parent, name, mode) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true)?,
        };
        let directory = file::open_quietly(parent, name, CAUTIOUS | OFlags::DIRECTORY)?;
        if let Some(owner) = owner.filter(|_| is_made) {
            let status = file::status(parent, "")?;
            let could_make_it = owner.owns(&status) || status.stx_mode & 0o002 != 0;
            if path == home || could_make_it || self.has_disk_in(above, owner) {
                owner.receive(&directory)?;
            } else {
                where_allowed(rustix::fs::fchmod(&directory, PASSABLE_MODE.into()))?;
            }
            file::sync_directory(&directory)?;
        }
        file::sync_directory(&file::open_quietly(parent, ".", OFlags::DIRECTORY)?)?;
        Ok(directory)
    }
}

/// Enters a directory. When working for a user, root follows only its own symlinks.
fn pass(parent: impl AsFd, name: &Path, owner: Option<Owner>) -> io::Result<File> {
    let status = file::status(&parent, name)?;
    let mut flags = OFlags::PATH | OFlags::DIRECTORY;
    if file::kind(&status) != FileType::Symlink {
        flags |= OFlags::NOFOLLOW;
    } else if owner.is_some() && Owner::of(&status).is_some() {
        let name = printable(name.as_os_str().as_encoded_bytes());
        return Err(io::Error::other(format!(
            "\"{name}\" is a user's symlink, which root does not follow"
        )));
    }
    Ok(file::open(parent, name, flags)?)
}
