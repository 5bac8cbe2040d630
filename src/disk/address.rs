//! Where a disk is: an absolute path with no symlinks in it, or a URL.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::remote::foreign;

/// As many symlinks as the kernel follows.
const MOST_LINKS: usize = 40;
const LONGEST_LOOKUP: Duration = Duration::from_secs(3);

/// The paths whose lookup has hung. Nobody waits for them again.
static HUNG: Mutex<BTreeSet<OsString>> = Mutex::new(BTreeSet::new());

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address(Vec<u8>);

impl Address {
    /// Reads what a user typed. The place need not exist.
    pub fn parse(typed: &OsStr) -> io::Result<Self> {
        match typed.to_str().filter(|text| is_url(text)) {
            Some(url) => super::remote::normalise(url).map(|url| Self(url.into_bytes())),
            None => {
                refuse_foreign(Path::new(typed))?;
                let path = resolve(&std::path::absolute(typed)?, MOST_LINKS)?;
                Ok(Self::of_path(path))
            }
        }
    }

    /// Like `parse`, but keeps the symlinks of a path whose lookup hangs. The pool can then give up
    /// on that disk at its deadline, and go on with the others.
    pub fn parse_in_time(typed: &OsStr) -> io::Result<Self> {
        if typed.to_str().is_some_and(is_url) {
            return Self::parse(typed);
        }
        if !HUNG.lock().contains(typed) {
            let ((sender, parsed), own) = (crossbeam_channel::bounded(1), typed.to_owned());
            std::thread::Builder::new().spawn(move || sender.send(Self::parse(&own)).is_ok())?;
            if let Ok(parsed) = crate::clock::receive_within(&parsed, LONGEST_LOOKUP) {
                return parsed;
            }
        }
        HUNG.lock().insert(typed.into());
        let absolute = std::path::absolute(typed)?;
        Ok(Self::of_path(absolute.components().collect()))
    }

    /// Takes an absolute path as it is.
    pub fn of_path(path: PathBuf) -> Self {
        Self(path.into_os_string().into_vec())
    }

    /// The directory, if the disk is local.
    pub fn path(&self) -> Option<&Path> {
        self.0
            .starts_with(b"/")
            .then(|| Path::new(OsStr::from_bytes(&self.0)))
    }

    /// The host or the bucket, if the disk is not local.
    pub fn host(&self) -> Option<String> {
        let url = self.path().is_none().then(|| self.to_string())?;
        let authority = url.split_once("://")?.1.split(['/', '?']).next()?;
        authority.rsplit('@').next().map(String::from)
    }

    /// Whether `other` is this place or lies inside it.
    pub fn contains(&self, other: &Self) -> bool {
        match (self.path(), other.path()) {
            (Some(outer), Some(inner)) => inner.starts_with(outer),
            _ => super::remote::contains(&self.to_string(), &other.to_string()),
        }
    }
}

fn is_url(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| {
        !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric())
    })
}

/// Refuses another tool's remote address, lest a user take a local directory for a place off site.
/// A directory of such a name that is already in use is what it is.
fn refuse_foreign(typed: &Path) -> io::Result<()> {
    let text = typed.to_string_lossy();
    let share = text
        .strip_prefix("//")
        .and_then(|rest| rest.split_once('/'));
    let is_share = share.is_some_and(|(host, _)| !Path::new("/").join(host).exists());
    if !(is_share || foreign::looks_remote(&text)) || is_in_use(typed) || is_beside_its_pool(typed)
    {
        return Ok(());
    }
    let local = if is_share {
        "begin it with one /"
    } else {
        "put ./ before it"
    };
    Err(io::Error::new(
        io::ErrorKind::InvalidInput,
        format!(
            "that looks like another tool's address of a remote place; write {}. \
             For a local directory of that name, {local}",
            foreign::our_spelling(&text)
        ),
    ))
}

/// Whether a directory holds something, or has something mounted on it.
fn is_in_use(path: &Path) -> bool {
    let device = |path: &Path| path.metadata().map(|it| it.dev()).ok();
    match std::fs::read_dir(path) {
        Ok(mut entries) => entries.next().is_some() || device(path) != device(&path.join("..")),
        // Something is there, or was mounted there and has died.
        Err(error) => !matches!(
            error.kind(),
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory | io::ErrorKind::InvalidFilename
        ),
    }
}

/// Whether a directory of almost this name holds a disk, as `d:0` does beside a `d:1` that is lost.
fn is_beside_its_pool(path: &Path) -> bool {
    let entries = |path: &Path| {
        std::fs::read_dir(Path::new(".").join(path))
            .into_iter()
            .flatten()
            .flatten()
    };
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return false;
    };
    entries(parent).any(|sibling| {
        let distance = strsim::levenshtein(
            &name.to_string_lossy(),
            &sibling.file_name().to_string_lossy(),
        );
        distance <= 1
            && entries(&sibling.path()).any(|it| it.file_name().as_bytes().starts_with(b"qcfs-"))
    })
}

/// Follows symlinks as far as the path exists, dangling ones too.
fn resolve(path: &Path, links_left: usize) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(component);
        if let Ok(target) = std::fs::read_link(&resolved) {
            let left = links_left.checked_sub(1).ok_or(rustix::io::Errno::LOOP)?;
            resolved.pop();
            resolved = resolve(&resolved.join(target), left)?;
        }
    }
    Ok(resolved)
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&crate::text::printable(&self.0))
    }
}
