//! Whether only root can write to a pool's disks. Whoever can is able to forge a setuid file.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use crate::clock;
use crate::disk::Address;

/// For a disk that hangs.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The magic numbers of filesystems that no other machine and no user's process serves.
const LOCAL_FILESYSTEMS: &[u32] = &[
    0x0000_ef53, // ext2, ext3, ext4
    0x5846_5342, // XFS
    0x9123_683e, // btrfs
    0x2fc1_2fc1, // ZFS
    0xca45_1a4e, // bcachefs
    0xf2f5_2010, // F2FS
    0x3153_464a, // JFS
    0x0000_3434, // NILFS
    0x0000_4d44, // FAT
    0x2011_bab0, // exFAT
    0x7366_746e, // ntfs3
    0x0102_1994, // tmpfs
    0x8584_58f6, // ramfs
    0x794c_7630, // overlayfs
    0x7371_7368, // SquashFS
    0xe0f5_e1e2, // EROFS
    0x0000_9660, // ISO 9660
    0x1501_3346, // UDF
];

/// Says why not, if not.
pub fn only_root_can_write(disks: &[Address]) -> Result<(), String> {
    disks.iter().try_for_each(|disk| {
        let path = disk.path().ok_or(format!("{disk} is remote"))?.to_owned();
        let checked = clock::run_within(Some(TIMEOUT), move || check(&path));
        match checked.and_then(|checked| checked) {
            Ok(None) => Ok(()),
            Ok(Some(reason)) => Err(format!("{disk} {reason}")),
            Err(error) => Err(format!("{disk} cannot be checked ({error})")),
        }
    })
}

fn check(disk: &Path) -> io::Result<Option<&'static str>> {
    const WRITABLE: Option<&str> = Some("can be changed by users other than root");
    let mut is_nearest = true;
    for path in disk.ancestors() {
        let stat = match path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            stat => stat?,
        };
        if !LOCAL_FILESYSTEMS.contains(&(rustix::fs::statfs(path)?.f_type as u32)) {
            return Ok(Some("is not on a local filesystem"));
        }
        // In a sticky directory others may add names, such as that of an absent disk, and no more.
        let is_sticky_above = !is_nearest && stat.uid() == 0 && stat.mode() & libc::S_ISVTX != 0;
        let is_safe = match path == disk {
            true => is_tree_protected(path, &stat)?,
            false => is_protected(&stat) || is_sticky_above,
        };
        if !is_safe {
            return Ok(WRITABLE);
        }
        is_nearest = false;
    }
    Ok(None)
}

/// The group's bits also bound what an ACL grants. A symlink has all bits, and so never passes.
fn is_protected(stat: &Metadata) -> bool {
    stat.uid() == 0 && stat.mode() & 0o022 == 0
}

/// Looks only where others can go, which is not far in what qcfs has made.
fn is_tree_protected(path: &Path, stat: &Metadata) -> io::Result<bool> {
    if !is_protected(stat) || !stat.is_dir() || stat.mode() & 0o011 == 0 {
        return Ok(is_protected(stat));
    }
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        match entry
            .metadata()
            .and_then(|stat| is_tree_protected(&entry.path(), &stat))
        {
            Ok(true) => {}
            // The daemon deletes files meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            verdict => return verdict,
        }
    }
    Ok(true)
}
