//! A disk that is a directory on a mounted filesystem, local or shared.

mod disk;
mod file;
mod filesystem;
mod footprint;
mod home;
mod journal;
mod lock;
mod note;
mod owner;
mod pin;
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
mod space;
#[cfg(test)]
mod tests;
mod unflushed;
mod volume;
mod watch;
mod writer;

use std::fs::{self, File};
use std::io::{self, ErrorKind};

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{CWD, OFlags};
use rustix::io::Errno;

use super::error::READ_ONLY;
use super::holder::Holder;
use super::{Access, Disk, DiskError, Result, Site, Survey, rules};
use crate::text::printable;
pub use owner::Owners;

/// What filesystems, and the systems that format them, put in a directory that is empty.
const BUILT_IN_NAMES: [&str; 4] = [
    "lost+found",
    ".zfs",
    ".snapshot",
    "System Volume Information",
];
/// NFS and FUSE keep a hidden name for a deleted file until they have heard that it is closed.
const ERASE_ATTEMPTS: u32 = 20;
const BETWEEN_ERASE_ATTEMPTS: Duration = Duration::from_millis(25);

pub struct DirSite {
    path: PathBuf,
    /// On whose behalf locks are taken.
    holder: Holder,
    owners: Arc<Owners>,
    footprint: footprint::LastFootprint,
}

impl DirSite {
    pub fn new(path: PathBuf, holder: Holder) -> Self {
        Self {
            path,
            holder,
            owners: Arc::default(),
            footprint: Default::default(),
        }
    }

    /// Makes this one of the sites of a pool. A home that it makes gets the owner of the others.
    pub fn among(self, owners: Arc<Owners>) -> Self {
        Self { owners, ..self }
    }

    /// Who took a home's lock last.
    pub fn last_holder(&self, home: &str) -> Option<Holder> {
        let home = home::Home::open(self.path.join(rules::part(home).ok()?)).ok()?;
        Some(note::Note::find(&home).ok()??.holder)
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
            volume_is_empty: volume::leads_only_to(&volume, &self.path)?,
            volume: Some(volume),
            space: match space::around(&self.path) {
                Err(error @ DiskError::Exhausted(_)) => return Err(error),
                space => space.unwrap_or(None),
            },
        })
    }

    fn create(&self, home: &str) -> Result<()> {
        let home = self.path.join(rules::part(home)?);
        (self.owners.make_home(&home)).map_err(|error| in_words("create", error))
    }

    fn open(&self, home: &str, access: &Access) -> Result<Arc<dyn Disk>> {
        let home = Arc::new(home::Home::open(self.path.join(rules::part(home)?))?);
        let disk = disk::DirDisk::open(home.clone(), access, &self.holder, &self.footprint)?;
        if matches!(access, Access::Write { .. }) {
            self.owners.record(&self.path, home.owner);
        }
        Ok(Arc::new(disk))
    }

    fn erase(&self, home: &str) -> Result<()> {
        match remove_tree(&self.path.join(rules::part(home)?)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| file::sync_directory(&File::open(&self.path)?)),
        }
        .map_err(|error| in_words("empty", error))
    }
}

/// The names in a directory, without those that are built in.
fn visible_names(path: &Path) -> rustix::io::Result<Vec<Vec<u8>>> {
    let mut names = file::names(file::open_quietly(CWD, path, OFlags::DIRECTORY)?)?;
    names.retain(|name| !BUILT_IN_NAMES.iter().any(|it| it.as_bytes() == name));
    Ok(names)
}

fn remove_tree(path: &Path) -> io::Result<()> {
    for _ in 1..ERASE_ATTEMPTS {
        match fs::remove_dir_all(path) {
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {}
            removed => return removed,
        }
        std::thread::sleep(BETWEEN_ERASE_ATTEMPTS);
    }
    fs::remove_dir_all(path)
}

fn in_words(verb: &str, error: io::Error) -> DiskError {
    DiskError::Failed(match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => return DiskError::Full,
        ErrorKind::NotADirectory => "not a directory".into(),
        ErrorKind::PermissionDenied => format!("no permission to {verb} the directory"),
        ErrorKind::ReadOnlyFilesystem => READ_ONLY.into(),
        _ => {
            let words = format!("cannot {verb} the directory: {error}");
            if let DiskError::Exhausted(_) = error.into() {
                return DiskError::Exhausted(words);
            }
            words
        }
    })
}
