//! Filesystems that lack features, or say odd things about themselves.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::mount::{MountFlags, mount_remount};

use super::disks_in;
use super::odd_filesystem::{self, Report};
use crate::common::{
    MIB, Pool, Scratch, Volume, assert_seeded, files_under, number, require, write_seeded,
};
use crate::support::changes;

/// Writes, crashes, adds and removes a disk, and scrubs. `between` comes between writes.
fn assert_serves(pool: Pool, new_disk: &Path, between: impl Fn()) {
    let mut pool = pool.code("rs:k=1");
    pool.mount();
    for seed in 0..3 {
        write_seeded(&pool.path("small"), seed, 100);
        between();
    }
    write_seeded(&pool.path("large"), 3, MIB);
    assert!(number(&pool.status(), "/space/free_bytes") > 8 * MIB as u64);
    assert_eq!(changes(&pool, None), []);
    assert!((0..pool.disks.len()).all(|disk| changes(&pool, Some(disk)).is_empty()));
    pool.kill();
    pool.mount();
    let old_disk = std::mem::replace(&mut pool.disks[0], new_disk.into());
    for (change, disk) in [("--add", new_disk), ("--remove", &old_disk)] {
        let arguments = [
            Path::new("reshape"),
            &pool.mnt,
            "--code=rs:k=1".as_ref(),
            change.as_ref(),
            disk,
        ];
        pool.qcfs(&arguments).succeeds();
    }
    pool.remount();
    assert_seeded(&pool.path("small"), 2, 100);
    assert_seeded(&pool.path("large"), 3, MIB);
    pool.on_target(&["scrub"]).succeeds();
    pool.unmount();
    assert_eq!(files_under(&old_disk), [] as [PathBuf; 0]);
}

#[test]
fn exfat_whose_inodes_the_kernel_forgets() {
    require!(
        Fuse,
        Loop,
        Program("mkfs.exfat"),
        Program("mount.exfat-fuse")
    );
    let top = Scratch::new();
    let volume = Volume::other(
        &top.path().join("exfat"),
        192 * MIB,
        "mkfs.exfat",
        &["-texfat-fuse"],
    );
    let disks = disks_in(&volume.path, 3);
    fs::create_dir_all(disks[0].join("System Volume Information")).unwrap();
    // Unlike `drop_caches`, this leaves other tests' filesystems alone.
    let forget = || mount_remount(&volume.path, MountFlags::empty(), "").unwrap();
    let pool = Pool::on([&disks[1], &disks[0]]);
    assert_serves(pool, &disks[2], forget);
}

#[test]
fn the_barest_filesystem_whatever_it_reports() {
    require!(Fuse, Root);
    let reports: [Report; _] = [
        None,
        Some((0, 0, 0, 0, 0)),
        Some((1 << 20, 1 << 19, 1000, 0, 4096)),
        Some((1 << 20, 0, 0, 0, 4096)),
        Some((u64::MAX, u64::MAX, u64::MAX, u64::MAX, u32::MAX)),
        Some((1 << 20, 1 << 62, 0, 0, 4096)),
    ];
    let top = Scratch::new();
    let (backing, points) = (
        top.path().join("backing"),
        disks_in(top.path(), reports.len()),
    );
    let _memory = Volume::tmpfs(&backing, 320 * MIB);
    let _mounts: Vec<_> = (disks_in(&backing, reports.len())
        .iter()
        .zip(&points)
        .zip(reports))
    .map(|((backing, point), report)| odd_filesystem::mount(backing, point, report))
    .collect();
    let pool = Pool::on(points.iter().map(|point| point.join("pool")));
    assert_serves(pool, &points[3].join("new"), || ());
}
