//! What files take on the disks beyond an empty pool, and that it comes back unasked.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::common::{
    MIB, PATIENCE, Pool, eventually, evict, is_soak, require, seeded, write_seeded,
};
use crate::{new_pool, open};

/// A mounted pool, and what it takes while it is empty.
fn empty_pool() -> (Pool, u64) {
    let pool = new_pool();
    let empty_bytes = pool.stored_bytes();
    (pool, empty_bytes)
}

#[track_caller]
fn settles(pool: &Pool, empty_bytes: u64, limit_bytes: u64) {
    let taken_bytes = || pool.stored_bytes().saturating_sub(empty_bytes);
    let settled = eventually(PATIENCE, || taken_bytes() <= limit_bytes);
    assert!(
        settled,
        "{} bytes are taken, over {limit_bytes}",
        taken_bytes()
    );
}

fn make_files(pool: &Pool, count: u64, len: usize) {
    for index in 0..count {
        let directory = pool.path(format!("tree/{}", index / 1000));
        if index % 1000 == 0 {
            fs::create_dir_all(&directory).unwrap();
        }
        fs::write(directory.join(format!("file-{index}")), seeded(index, len)).unwrap();
    }
}

#[test]
fn small_files_are_packed() {
    require!(Fuse);
    let (mut pool, empty_bytes) = empty_pool();
    let count = if is_soak() { 100_000 } else { 20_000 };
    make_files(&pool, count, 1024);
    pool.remount();
    settles(&pool, empty_bytes, count * 1024 * 7 / 2);
    assert_eq!(
        fs::read(pool.path("tree/12/file-12345")).unwrap(),
        seeded(12_345, 1024)
    );
}

#[test]
fn the_metadata_of_deleted_files_is_given_back() {
    require!(Fuse);
    let (mut pool, empty_bytes) = empty_pool();
    make_files(&pool, if is_soak() { 1_000_000 } else { 50_000 }, 0);
    pool.remount();
    let full_bytes = pool.stored_bytes() - empty_bytes;
    fs::remove_dir_all(pool.path("tree")).unwrap();
    // An index of less than 1 MiB is not worth rebuilding, which shows in a small pool.
    let share = if is_soak() { 100 } else { 4 };
    settles(&pool, empty_bytes, full_bytes / share);
}

#[test]
fn overwritten_data_is_given_back_while_the_file_is_open() {
    require!(Fuse);
    let (mut pool, empty_bytes) = empty_pool();
    let len = if is_soak() { 512 * MIB } else { 32 * MIB };
    write_seeded(&pool.path("file"), 0, len);
    pool.remount();
    let fresh_bytes = pool.stored_bytes() - empty_bytes;

    let (file, mut expected) = (open(&pool.path("file")), seeded(0, len));
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in 0..10 * len as u64 / 4096 {
        let (offset, block) = (rng.usize(..len / 4096) * 4096, seeded(seed, 4096));
        file.write_all_at(&block, offset as u64).unwrap();
        expected[offset..][..4096].copy_from_slice(&block);
    }
    file.sync_all().unwrap();
    settles(&pool, empty_bytes, fresh_bytes * 13 / 10);
    evict(&pool.mnt);
    let mut found = vec![0; len];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == expected);

    pool.kill();
    drop(file);
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == expected);
}

#[test]
fn a_crash_during_compaction_loses_nothing() {
    require!(Fuse);
    // With half of its disks gone, a pool keeps what a crash has left: the others might need it.
    let mut pool = Pool::new(6).mounted();
    let empty_bytes = pool.stored_bytes();
    let (count, len) = (1200, 100_000);
    make_files(&pool, count, len);
    let path = |pool: &Pool, index| pool.path(format!("tree/{}/file-{index}", index / 1000));
    pool.remount();
    for index in (0..count).filter(|index| index % 3 > 0) {
        fs::remove_file(path(&pool, index)).unwrap();
    }
    fs::File::open(&pool.mnt).unwrap().sync_all().unwrap();
    let limit_bytes = count / 3 * len as u64 * 2 * 13 / 10;
    // Each daemon is killed once it has written a little more than the one before.
    let mut interruptions = 0;
    for round in 1..6 {
        let start = pool.io();
        let is_done = || pool.stored_bytes() <= empty_bytes + limit_bytes;
        assert!(eventually(PATIENCE, || (pool.io() - start).wchar
            > round * 8 * MIB as u64
            || is_done()));
        pool.kill();
        interruptions += u32::from(pool.stored_bytes() > empty_bytes + limit_bytes);
        pool.mount();
    }
    assert!(interruptions > 0, "every kill came after the compaction");
    settles(&pool, empty_bytes, limit_bytes);
    for index in (0..count).step_by(3) {
        assert!(
            fs::read(path(&pool, index)).unwrap() == seeded(index, len),
            "file {index}"
        );
    }
}
