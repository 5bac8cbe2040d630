//! The reserve is real space, also where zeros would take none.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use super::odd_filesystem;
use crate::common::{MIB, Pool, Volume, assert_seeded, number, require, seeded, stored_bytes};
use crate::support::home;

/// Another program takes all the space of the first disk, which is under `filled`, between a write
/// and its sync.
fn assert_accepted_data_is_stored(pool: &mut Pool, filled: &Path) {
    let mut file = File::create(pool.path("file")).unwrap();
    let mut other = File::create(filled.join("other")).unwrap();
    file.write_all(&seeded(1, 3 * MIB)).unwrap();
    for seed in 2.. {
        if (other.write_all(&seeded(seed, MIB)))
            .and_then(|()| other.sync_all())
            .is_err()
        {
            break;
        }
    }
    file.sync_all().unwrap();
    drop(file);
    pool.wait_for("it is full", |it| number(it, "/space/free_bytes") == 0);
    pool.unmount();
    pool.remove_disk(1);
    pool.mount_with(&pool.some_disks(&[0]), &["-o", "ro"]);
    assert_seeded(&pool.path("file"), 1, 3 * MIB);
}

#[test]
fn where_fallocate_makes_a_hole_and_no_size_is_reported() {
    require!(Fuse, Root);
    let mut pool = Pool::new(2);
    let backing = Volume::tmpfs(&pool.root().join("backing"), 48 * MIB);
    let _mount = odd_filesystem::mount(&backing.path, &pool.disks[0], None);
    pool.mount();
    pool.unmount();
    // As an earlier version left it.
    let reserve = home(&backing.path).join("reserve");
    File::create(&reserve)
        .unwrap()
        .set_len(26 * MIB as u64)
        .unwrap();
    pool.mount();
    assert!(stored_bytes(&backing.path) >= 30 * MIB as u64);
    let ballast = fs::read(reserve).unwrap();
    let blocks: std::collections::HashSet<_> = ballast.chunks(4096).collect();
    assert_eq!(blocks.len(), 26 * MIB / 4096, "blocks are repeated");
    assert_accepted_data_is_stored(&mut pool, &backing.path);
    pool.unmount();
}

#[test]
fn on_btrfs_that_compresses() {
    require!(Fuse, Loop, Program("mkfs.btrfs"));
    let mut pool = Pool::new(2);
    let (point, mkfs) = (pool.root().join("btrfs"), "mkfs.btrfs -q -msingle");
    let volume = Volume::other(&point, 128 * MIB, mkfs, &["-ocompress-force=zstd"]);
    pool.disks[0] = volume.path.join("d0");
    pool.mount();
    assert_accepted_data_is_stored(&mut pool, &volume.path);
}
