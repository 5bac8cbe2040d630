//! Files that are open and have no name.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};

use crate::common::{MIB, Pool, assert_seeded, evict, require, seeded, wait_until, write_seeded};
use crate::{new_pool, open, used_bytes};

const LEN: usize = 32 * MIB;

fn wait_for_space(pool: &Pool, stored_bytes: u64) {
    wait_until("the space is back", || {
        used_bytes(pool) < LEN as u64 / 4 && pool.stored_bytes() < stored_bytes + LEN as u64 / 4
    });
}

fn unlinked_file(pool: &Pool) -> File {
    write_seeded(&pool.path("file"), 1, LEN);
    evict(&pool.mnt);
    let file = open(&pool.path("file"));
    fs::remove_file(pool.path("file")).unwrap();
    file.sync_all().unwrap();
    file
}

#[test]
fn it_works_until_it_is_closed_and_then_its_space_returns() {
    require!(Fuse);
    let pool = new_pool();
    let empty_bytes = pool.stored_bytes();
    let file = unlinked_file(&pool);
    // Once a file that was removed later has gone, the open one has been passed over.
    write_seeded(&pool.path("later"), 2, LEN);
    fs::remove_file(pool.path("later")).unwrap();
    wait_until("the later file is gone", || {
        used_bytes(&pool) < LEN as u64 * 3 / 2
    });

    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    file.write_all_at(b"more", LEN as u64).unwrap();
    let mut bytes = vec![0; LEN + 4];
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == [seeded(1, LEN), b"more".into()].concat());
    drop(file);
    wait_for_space(&pool, empty_bytes);
}

#[test]
fn its_space_returns_after_a_crash() {
    require!(Fuse);
    let mut pool = new_pool();
    let empty_bytes = pool.stored_bytes();
    let file = unlinked_file(&pool);
    pool.kill();
    drop(file);
    pool.mount();
    wait_for_space(&pool, empty_bytes);
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    require!(Fuse);
    let mut pool = new_pool();
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(&pool.mnt, flags, Mode::RWXU).unwrap());
    // Unlike `metadata`, this is answered from the kernel's cache.
    assert_eq!(rustix::fs::fstat(&file).unwrap().st_nlink, 0);
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    file.write_all_at(&seeded(3, MIB), 0).unwrap();
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, path, CWD, pool.path("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    pool.remount();
    assert_seeded(&pool.path("named"), 3, MIB);
    assert_eq!(pool.path("named").metadata().unwrap().nlink(), 1);
}
