//! The kernel's table of mounts. Reading it touches no filesystem.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::io::Errno;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};

use crate::clock;
use crate::fs::Atime;
use crate::fuse::Flags;

pub const TABLE: &str = "/proc/self/mountinfo";
const TYPE: &[u8] = b"fuse.qcfs";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: PathBuf,
    /// `major:minor`. The kernel reuses it as soon as the filesystem is gone.
    pub device: String,
    source: Vec<u8>,
    /// The user and group who mounted it. `None` unless it is a qcfs.
    owner: Option<(u32, u32)>,
}

/// A line of the table.
struct Row {
    mount: Mount,
    flags: Flags,
    /// The filesystem is, and not just this mount of it.
    is_read_only: bool,
}

/// The qcfs that is mounted at this path, unless something else covers it.
pub fn at(point: &Path) -> io::Result<Option<Mount>> {
    let top = table()?.into_iter().rfind(|row| row.mount.point == point);
    Ok(top
        .map(|row| row.mount)
        .filter(|mount| mount.owner.is_some()))
}

/// The innermost qcfs that this path lies in.
pub fn around(path: &Path) -> io::Result<Option<Mount>> {
    let around = ours()?.filter(|mount| path.starts_with(&mount.point));
    Ok(around.max_by_key(|mount| mount.point.as_os_str().len()))
}

/// The first mount of each qcfs.
pub fn filesystems() -> io::Result<Vec<Mount>> {
    let mut devices = BTreeSet::new();
    Ok(ours()?
        .filter(|mount| devices.insert(mount.device.clone()))
        .collect())
}

fn ours() -> io::Result<impl Iterator<Item = Mount>> {
    let mounts = table()?.into_iter().map(|row| row.mount);
    Ok(mounts.filter(|mount| mount.owner.is_some()))
}

impl Mount {
    pub fn owner(&self) -> Option<u32> {
        self.owner.map(|(user, _)| user)
    }

    /// As the table spells it.
    pub(super) fn source(&self) -> &[u8] {
        &self.source
    }

    /// Everywhere that this filesystem is mounted now, which includes bind mounts.
    pub fn points(&self) -> io::Result<Vec<PathBuf>> {
        Ok(self
            .rows()?
            .into_iter()
            .map(|row| row.mount.point)
            .collect())
    }

    pub fn points_with_flags(&self) -> io::Result<Vec<(PathBuf, Flags)>> {
        let rows = self.rows()?.into_iter();
        Ok(rows.map(|row| (row.mount.point, row.flags)).collect())
    }

    /// The flags of this mount, or else of another of its filesystem. `read_only` is the filesystem's.
    pub fn filesystem_flags(&self) -> io::Result<Option<Flags>> {
        let rows = self.rows()?;
        let row = rows.iter().find(|row| row.mount == *self).or(rows.first());
        Ok(row.map(|row| Flags {
            read_only: row.is_read_only,
            ..row.flags
        }))
    }

    /// Whether its daemon has gone. Hangs if it is there and stuck.
    pub fn is_dead(&self) -> bool {
        let mount = self.clone();
        let is_dead = move || {
            let fails = || {
                matches!(
                    rustix::fs::statfs(&mount.point),
                    Err(Errno::NOTCONN | Errno::CONNABORTED)
                )
            };
            fails() || (mount.become_owner() && fails())
        };
        clock::run_within(None, is_dead).unwrap_or(false)
    }

    /// Turns the calling thread from root into the owner, for good. Without `allow_other` the kernel
    /// keeps even root out of a mount.
    #[allow(unsafe_code)]
    pub(super) fn become_owner(&self) -> bool {
        #[cfg(not(any(target_arch = "arm", target_arch = "x86")))]
        use libc::{SYS_setresgid, SYS_setresuid};
        #[cfg(any(target_arch = "arm", target_arch = "x86"))]
        use libc::{SYS_setresgid32 as SYS_setresgid, SYS_setresuid32 as SYS_setresuid};

        // SAFETY: neither call takes a pointer. Unlike their wrappers, they leave other threads alone.
        let set = |call, id: u32| unsafe { libc::syscall(call, id, id, id) } == 0;
        let has_changed = rustix::process::geteuid().is_root()
            && (self.owner)
                .is_some_and(|(user, group)| set(SYS_setresgid, group) && set(SYS_setresuid, user));
        // A change of ids resets this to the system's default, and the process may hold a key.
        has_changed && set_dumpable_behavior(DumpableBehavior::NotDumpable).is_ok()
    }

    fn rows(&self) -> io::Result<Vec<Row>> {
        let mut rows = table()?;
        rows.retain(|row| row.mount.device == self.device && row.mount.source == self.source);
        Ok(rows)
    }
}

impl Row {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let device = String::from_utf8_lossy(fields.nth(2)?).into_owned();
        let point = OsString::from_vec(unescape(fields.nth(1)?)).into();
        let of_mount = String::from_utf8_lossy(fields.next()?);
        fields.find(|field| *field == b"-")?;
        let (kind, source) = (fields.next()?, fields.next()?.to_vec());
        let of_filesystem = String::from_utf8_lossy(fields.next()?);
        let options = || of_filesystem.split(',');
        let id = |name| options().find_map(|option| option.strip_prefix(name)?.parse().ok());
        let owner = id("user_id=").zip(id("group_id=")).filter(|_| kind == TYPE);
        // These are what the table leaves unsaid.
        let mut flags = Flags {
            suid: true,
            dev: true,
            atime: Atime::Strict,
            ..Flags::default()
        };
        for option in options().chain(of_mount.split(',')) {
            flags.set(option);
        }
        Some(Self {
            mount: Mount {
                point,
                device,
                source,
                owner,
            },
            flags,
            is_read_only: options().any(|option| option == "ro"),
        })
    }
}

fn table() -> io::Result<Vec<Row>> {
    let table = fs::read(TABLE).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot read {TABLE}: {error}; mount /proc"),
        )
    })?;
    let lines = table.split(|&byte| byte == b'\n');
    Ok(lines.filter_map(Row::parse).collect())
}

/// The table writes white space and backslashes as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let octal = |digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok();
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let escaped = rest.get(..3).filter(|_| *first == b'\\').and_then(octal);
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_the_point_the_device_and_the_owner() {
        let line =
            br"50 28 0:44 / /a\040b\134c rw shared:1 - fuse.qcfs tank rw,user_id=7,group_id=8";
        let mount = Row::parse(line).unwrap().mount;
        assert_eq!(mount.point, Path::new(r"/a b\c"));
        assert_eq!((mount.device.as_str(), mount.owner()), ("0:44", Some(7)));
    }

    #[test]
    fn another_fuse_filesystem_is_not_ours() {
        let line = b"50 28 0:44 / /a rw - fuse.sshfs qcfs rw,user_id=7,group_id=8";
        assert_eq!(Row::parse(line).unwrap().mount.owner, None);
    }
}
