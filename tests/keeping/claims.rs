//! `fallocate` reserves, and `copy_file_range` keeps holes.

use std::os::unix::fs::MetadataExt;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::*;

#[test]
fn a_claim_lasts_and_its_first_writes_fit_in_a_full_pool() {
    require!(Fuse, Root);
    let (pool, _volumes) = on_volumes(&[60, 70, 80]);
    let mut pool = made_with(pool, &["--parity", "1"]);
    let open = |pool: &Pool, name| {
        File::options()
            .create(true)
            .append(false)
            .write(true)
            .truncate(false)
            .open(pool.path(name))
            .unwrap()
    };
    let (room, plain) = (free_bytes(&pool), FallocateFlags::empty());
    let len = room * 6 / 10 / 4096 * 4096;
    fallocate(open(&pool, "claim"), plain, 0, len).unwrap();
    assert_eq!(
        fallocate(open(&pool, "second"), plain, 0, len),
        Err(Errno::NOSPC)
    );
    pool.remount();
    assert_eq!(pool.path("claim").metadata().unwrap().blocks() * 512, len);
    assert!(
        free_bytes(&pool) <= room - len && number(&pool.status(), "/space/reserved_bytes") == len
    );

    fill(&pool.path("greedy"));
    pool.qcfs(&["snapshot", "create", "mnt", "full"]).succeeds();
    let (file, mut blocks) = (open(&pool, "claim"), Vec::from_iter(0..len / 4096));
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    blocks
        .iter()
        .for_each(|&at| file.write_all_at(&seeded(at, 4096), at * 4096).unwrap());
    file.sync_all().unwrap();
    drop(file);
    pool.remount();
    assert!(
        fs::read(pool.path("claim"))
            .unwrap()
            .chunks(4096)
            .zip(0..)
            .all(|(block, at)| *block == seeded(at, 4096))
    );
    pool.on_target(&["check"]).succeeds();
}

#[test]
fn unaligned_writes_into_a_claim_fit_in_a_full_pool() {
    require!(Fuse, Root);
    let (pool, _volumes) = on_volumes(&[60, 70, 80]);
    let mut pool = made_with(pool, &["--parity", "1"]);
    let (file, bytes) = (
        File::create(pool.path("claim")).unwrap(),
        seeded(1, 300 * 20_000),
    );
    fallocate(&file, FallocateFlags::empty(), 0, bytes.len() as u64).unwrap();
    fill(&pool.path("greedy"));
    let mut pieces = Vec::from_iter(bytes.chunks(20_000).zip((0..).step_by(20_000)));
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    for (piece, offset) in pieces {
        file.write_all_at(piece, offset).unwrap();
    }
    file.sync_all().unwrap();
    drop(file);
    pool.remount();
    assert!(fs::read(pool.path("claim")).unwrap() == bytes);
}

#[test]
fn truncating_punching_and_deleting_give_a_claim_back() {
    require!(Fuse);
    let (pool, mib) = (Pool::new(2).mounted(), MIB as u64);
    let (file, keep) = (
        File::create(pool.path("file")).unwrap(),
        FallocateFlags::KEEP_SIZE,
    );
    let reserved = || number(&pool.status(), "/space/reserved_bytes") / mib;
    fallocate(&file, keep, 0, 10 * mib).unwrap();
    file.set_len(9 * mib).unwrap();
    assert_eq!(reserved(), 10);
    file.set_len(8 * mib).unwrap();
    fallocate(&file, keep | FallocateFlags::PUNCH_HOLE, mib, 2 * mib).unwrap();
    assert_eq!(
        (reserved(), file.metadata().unwrap().blocks() * 512),
        (6, 6 * mib)
    );
    fallocate(&file, FallocateFlags::ZERO_RANGE, 0, 2 * mib).unwrap();
    assert_eq!(reserved(), 7);
    drop(file);
    fs::remove_file(pool.path("file")).unwrap();
    wait_until("nothing is reserved", || reserved() == 0);
}

#[test]
fn a_copy_keeps_holes() {
    require!(Fuse);
    let pool = Pool::new(2).mounted();
    for len in [MIB as u64, 64 * MIB as u64] {
        let source = File::create(pool.path("source")).unwrap();
        source.write_all_at(b"data", len / 2).unwrap();
        source.set_len(len).unwrap();
        fs::write(pool.path("copy"), [1; 9000]).unwrap();
        let (from, to) = (
            File::open(pool.path("source")).unwrap(),
            File::options().write(true).open(pool.path("copy")).unwrap(),
        );
        while rustix::fs::copy_file_range(&from, None, &to, None, usize::MAX >> 1).unwrap() > 0 {}
        assert_eq!(to.metadata().unwrap().blocks(), 1);
        assert!(fs::read(pool.path("copy")).unwrap() == fs::read(pool.path("source")).unwrap());
    }
}
