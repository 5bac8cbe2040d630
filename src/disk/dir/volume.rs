//! The filesystem that a directory is on.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{CWD, OFlags, StatxFlags};
use rustix::io::Errno;

use super::filesystem::if_reported;
use super::{file, visible_names};
use crate::disk::holder::BOOT_ID;
use crate::disk::{DiskError, Result, Volume};

/// The filesystem that holds a path, or would if it were made.
pub fn holding(path: &Path) -> io::Result<Volume> {
    let mut found = None;
    for ancestor in path.ancestors() {
        // The dot follows a symlink that has been put there since the address was read.
        match (mount_of(&ancestor.join(".")), found) {
            (Err(Errno::NOENT), None) => {}
            (Err(errno), _) => return Err(errno.into()),
            (Ok(mount), Some((below, _))) if mount != below => break,
            (Ok(mount), _) => found = Some((mount, ancestor)),
        }
    }
    let (_, mount_point) = found.ok_or(Errno::NOENT)?;
    Ok(Volume {
        mount_point: mount_point.as_os_str().as_bytes().to_vec(),
        uuid: uuid(mount_point)?,
    })
}

/// Kernels before 5.8 give no mount id, and bind mounts within one filesystem go unseen there.
fn mount_of(path: &Path) -> rustix::io::Result<u64> {
    let status = file::status(CWD, path)?;
    Ok(if status.stx_mask & StatxFlags::MNT_ID.bits() == 0 {
        rustix::fs::makedev(status.stx_dev_major, status.stx_dev_minor)
    } else {
        status.stx_mnt_id
    })
}

fn uuid(mount_point: &Path) -> io::Result<String> {
    let directory = match file::open_quietly(CWD, mount_point, OFlags::DIRECTORY) {
        Err(errno) if is_shortage(errno) => return Err(errno.into()),
        opened => opened.ok(),
    };
    if let Some(uuid) = directory.as_ref().and_then(reported_uuid) {
        return Ok(format!("{uuid:032x}"));
    }
    let report = if_reported(rustix::fs::statvfs(mount_point))?;
    Ok(format!("{:016x}", report.map_or(0, |it| it.f_fsid)))
}

fn is_shortage(errno: Errno) -> bool {
    matches!(errno.into(), DiskError::Exhausted(_))
}

#[allow(unsafe_code)]
fn reported_uuid(directory: &File) -> Option<u128> {
    /// `struct fsuuid2`: a length, then the UUID.
    type Reply = [u8; 17];
    const FS_IOC_GETFSUUID: libc::Ioctl = libc::_IOR::<Reply>(0x15, 0);
    let mut reply: Reply = [0; _];
    // SAFETY: the request encodes the size of `reply`, and the kernel writes no more than that.
    let outcome = unsafe { libc::ioctl(directory.as_raw_fd(), FS_IOC_GETFSUUID, &raw mut reply) };
    let [_, uuid @ ..] = reply;
    Some(u128::from_be_bytes(uuid)).filter(|&uuid| outcome == 0 && uuid != 0)
}

/// Whether the filesystem holds nothing but the directories that lead to `path`.
pub fn leads_only_to(volume: &Volume, path: &Path) -> Result<bool> {
    let mount_point = Path::new(OsStr::from_bytes(&volume.mount_point));
    let mut child: Option<&OsStr> = None;
    for ancestor in path.ancestors().take_while(|a| a.starts_with(mount_point)) {
        let on_the_way = |name: &Vec<u8>| Some(OsStr::from_bytes(name)) == child;
        match visible_names(ancestor) {
            Ok(names) if names.iter().all(on_the_way) => {}
            Err(Errno::NOENT) => {}
            Err(errno) if is_shortage(errno) => return Err(errno.into()),
            _ => return Ok(false),
        }
        child = ancestor.file_name();
    }
    Ok(true)
}

/// A name that only directories on the same filesystem of the same machine share. For a device
/// that is not real it comes from the mount table, because `stat` gives each btrfs subvolume a device of its own.
pub fn name(directory: BorrowedFd<'_>) -> Result<String> {
    let status = file::status(directory, "")?;
    let table = match status.stx_dev_major {
        0 => match std::fs::read("/proc/self/mountinfo").map_err(DiskError::from) {
            Err(error @ DiskError::Exhausted(_)) => return Err(error),
            table => table.unwrap_or_default(),
        },
        _ => Vec::new(),
    };
    let prefix = format!("{} ", status.stx_mnt_id);
    let device = String::from_utf8_lossy(&table)
        .lines()
        .find_map(|line| Some(line.strip_prefix(&prefix)?.split(' ').nth(1)?.to_owned()))
        .unwrap_or_else(|| format!("{}:{}", status.stx_dev_major, status.stx_dev_minor));
    Ok(format!("{}/{device}", *BOOT_ID))
}
