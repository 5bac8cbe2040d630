//! A disk that is a directory on a local filesystem.

mod disk;
mod file;
mod home;
mod journal;
mod lock;
mod reserve;
#[cfg_attr(
    not(all(
        feature = "io-uring",
        any(
            target_arch = "x86_64",
            target_arch = "aarch64",
            target_arch = "riscv64",
            target_arch = "loongarch64",
            target_arch = "powerpc64"
        )
    )),
    path = "no_ring.rs"
)]
mod ring;
#[cfg(test)]
mod tests;
mod unflushed;
mod volume;
mod watch;
mod writer;

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, OFlags};
use rustix::io::Errno;

use super::error::READ_ONLY;
use super::holder::Holder;
use super::{Access, Disk, DiskError, Result, Site, Survey, rules};
use crate::text::printable;

pub struct DirSite {
    path: PathBuf,
    /// On whose behalf locks are taken.
    holder: Holder,
}

impl DirSite {
    pub fn new(path: PathBuf, holder: Holder) -> Self {
        Self { path, holder }
    }

    /// Who took a home's lock last.
    pub fn last_holder(&self, home: &str) -> Option<Holder> {
        lock::last_holder(&home::Home::open(self.path.join(rules::part(home).ok()?)).ok()?)
    }
}

impl Site for DirSite {
    fn survey(&self) -> Result<Survey> {
        let entries = match visible_names(&self.path) {
            Ok(names) => Some(names.iter().map(|name| printable(name)).collect()),
            Err(Errno::NOENT) => None,
            Err(errno) => return Err(in_words("read", errno.into())),
        };
        let volume = volume::holding(&self.path).map_err(|error| in_words("read", error))?;
        Ok(Survey {
            entries,
            volume_is_empty: volume::leads_only_to(&volume, &self.path),
            volume: Some(volume),
            space: volume::space_around(&self.path),
        })
    }

    fn create(&self, home: &str) -> Result<()> {
        let home = self.path.join(rules::part(home)?);
        make_durably(&self.path, home::DIRECTORY_MODE)
            .and_then(|()| make_durably(&home, home::DIRECTORY_MODE))
            .map_err(|error| in_words("create", error))
    }

    fn open(&self, home: &str, access: &Access) -> Result<Arc<dyn Disk>> {
        let path = self.path.join(rules::part(home)?);
        Ok(Arc::new(disk::DirDisk::open(path, access, &self.holder)?))
    }

    fn erase(&self, home: &str) -> Result<()> {
        match fs::remove_dir_all(self.path.join(rules::part(home)?)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| File::open(&self.path)?.sync_all()),
        }
        .map_err(|error| in_words("empty", error))
    }
}

/// The names in a directory, without `lost+found`.
fn visible_names(path: &Path) -> rustix::io::Result<Vec<Vec<u8>>> {
    let mut names = file::names(file::open_quietly(CWD, path, OFlags::DIRECTORY)?)?;
    names.retain(|name| name != b"lost+found");
    Ok(names)
}

/// Makes a directory and its missing parents, which get the usual mode.
fn make_durably(path: &Path, mode: u32) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    make_durably(parent, 0o777)?;
    match DirBuilder::new().mode(mode).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && !path.is_dir() => {
            Err(ErrorKind::NotADirectory.into())
        }
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => File::open(parent)?.sync_all(),
    }
}

fn in_words(verb: &str, error: io::Error) -> DiskError {
    DiskError::Failed(match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => return DiskError::Full,
        ErrorKind::NotADirectory => "not a directory".into(),
        ErrorKind::PermissionDenied => format!("no permission to {verb} the directory"),
        ErrorKind::ReadOnlyFilesystem => READ_ONLY.into(),
        _ => format!("cannot {verb} the directory: {error}"),
    })
}
