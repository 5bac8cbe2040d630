//! Space that comes back.

use std::sync::Arc;

use super::*;
use crate::disk::Address;
use crate::disk::sim::{End, Place};
use crate::fs::testing::{TestPool, audit, contents, settle};
use crate::pool;

const BLOCK: usize = 64 << 10;

/// Writes to these files in turn until the pool is full, and returns the size of the first.
fn fill(fs: &Fs, inos: &[InodeNumber]) -> u64 {
    // The blocks are all alike.
    fs.pool().set_compression(pool::Compression::Off).unwrap();
    for index in 0.. {
        let offset = (index / inos.len() * BLOCK) as u64;
        if let Err(error) = fs.write(inos[index % inos.len()], offset, &[7; BLOCK], None) {
            assert_eq!(error, pool::Error::Full.into());
            break;
        }
    }
    fs.node(inos[0]).unwrap().inode.size
}

#[track_caller]
fn assert_takes(fs: &Fs, ino: InodeNumber, bytes: u64) {
    let found = fill(fs, &[ino]);
    assert!(found > bytes / 20 * 19, "{found} of {bytes}");
    audit(fs);
}

fn pool_with_disks_of(seed: u64, bytes: u64) -> TestPool {
    let test_pool = TestPool::new(seed);
    for disk in &test_pool.disks {
        (test_pool.world).at(disk, |it| it.hardware.capacity_bytes = Some(bytes));
    }
    test_pool
}

#[test]
fn compaction_joins_up_a_file_that_was_written_in_scraps() {
    let fs = TestPool::new(1).open();
    let (kept, removed) = (file(&fs, "kept", b""), file(&fs, "removed", b""));
    let expected = contents(1, 200 * 4096);
    for (index, block) in expected.chunks(4096).enumerate().rev() {
        write(&fs, kept, index as u64 * 4096, block);
        write(&fs, removed, (index * 4 * BLOCK) as u64, &[1; 4 * BLOCK]);
    }
    assert!(extent_count(&fs, kept) >= 200);
    fs.commit().unwrap();
    fs.unlink(ROOT, b"removed").unwrap();
    settle(&fs);
    assert!(extent_count(&fs, kept) <= 4);
    assert!(read(&fs, kept) == expected);
    audit(&fs);
}

#[test]
fn a_full_pool_finds_the_room_that_is_scattered_among_live_data() {
    let fs = pool_with_disks_of(2, 80 << 20).open();
    let inos = ["a", "b", "c"].map(|name| file(&fs, name, b""));
    let later = file(&fs, "later", b"");
    let share_bytes = fill(&fs, &inos);
    assert!(share_bytes > 20 << 20);
    fs.unlink(ROOT, b"b").unwrap();
    assert!(fill(&fs, &[later]) > share_bytes * 3 / 4);
    assert!(read(&fs, inos[0]) == vec![7; share_bytes as usize]);
    audit(&fs);
}

#[test]
fn a_full_pool_deletes_what_died_while_a_disk_was_away() {
    let mut test_pool = pool_with_disks_of(5, 60 << 20);
    let fs = test_pool.open();
    let room_bytes = fill(&fs, &[file(&fs, "old", b"")]);
    test_pool.world.at(&test_pool.disks[0], Place::unmount);
    fs.pool().refresh();
    fs.unlink(ROOT, b"old").unwrap();
    let new = file(&fs, "new", b"");
    settle(&fs);
    (test_pool.world).at(&test_pool.disks[0], Place::bring_back);
    fs.pool().refresh();
    // No root has the disk yet, so this scan deletes nothing.
    fs.pool().work();
    assert_takes(&fs, new, room_bytes);
}

#[test]
fn a_full_pool_deletes_what_a_crash_has_left() {
    let mut test_pool = pool_with_disks_of(6, 60 << 20);
    let fs = test_pool.open();
    fs.pool().set_compression(pool::Compression::Off).unwrap();
    let ino = file(&fs, "file", b"");
    fs.commit().unwrap();
    let room_bytes = fs.pool().free_bytes();
    write(&fs, ino, 0, &vec![7; 30 << 20]);
    test_pool.world.end(End::Kill);
    drop(fs);
    test_pool.world.restart();
    let fs = test_pool.open();
    assert!(fs.pool().free_bytes() < room_bytes - (20 << 20));
    assert_takes(&fs, ino, room_bytes);
}

#[test]
fn writes_leave_the_room_that_a_rebuild_needs() {
    for (parity, remounts) in [
        (None, false),
        (None, true),
        (Some(1), false),
        (Some(1), true),
    ] {
        let mut test_pool = TestPool::made(8, 4, |_| pool::Blueprint {
            wish: pool::Wish {
                parity,
                ..Default::default()
            },
            ..Default::default()
        });
        let (world, smallest) = (test_pool.world.clone(), test_pool.disks[0].clone());
        for disk in &test_pool.disks {
            let bytes = if *disk == smallest { 50 } else { 70 } << 20;
            world.at(disk, |it| it.hardware.capacity_bytes = Some(bytes));
        }
        let mut fs = test_pool.open();
        let (old, new) = (
            file(&fs, "old", &contents(1, 30 << 20)),
            file(&fs, "new", b""),
        );
        fs.commit().unwrap();
        let room_bytes = fs.pool().free_bytes();
        world.at(&smallest, Place::empty);
        for _ in 0..2 {
            fs.pool().refresh();
            fs.pool().clock().sleep(std::time::Duration::from_secs(60));
        }
        assert!(fs.pool().status().disks[0].free_bytes > Some(19 << 20));
        if remounts {
            fs.commit().unwrap();
            world.end(End::Kill);
            drop(fs);
            world.restart();
            fs = test_pool.open();
        }
        let found = fill(&fs, &[new]);
        assert!(
            found.abs_diff(room_bytes) < room_bytes / 20,
            "{found} of {room_bytes} with {parity:?}, {remounts}"
        );
        work_and_commit(&fs);
        assert_eq!(
            fs.pool().status().can_lose,
            if parity.is_some() { 1 } else { 2 }
        );
        assert!(read(&fs, old) == contents(1, 30 << 20));
    }
}

#[test]
fn deleting_what_a_disk_lacks_frees_the_room_that_was_kept_for_it() {
    let mut test_pool = pool_with_disks_of(9, 70 << 20);
    let (world, disk) = (test_pool.world.clone(), test_pool.disks[0].clone());
    let fs = test_pool.open();
    file(&fs, "kept", &contents(1, 30 << 20));
    fs.commit().unwrap();
    let room_bytes = fs.pool().free_bytes();
    world.at(&disk, Place::unmount);
    fs.pool().refresh();
    file(&fs, "missed", &contents(2, 30 << 20));
    fs.commit().unwrap();
    world.at(&disk, Place::bring_back);
    fs.pool().refresh();
    // A scan, and no repair.
    assert!(fs.pool().work());
    assert!(fs.pool().free_bytes() < room_bytes - (29 << 20));
    fs.unlink(ROOT, b"missed").unwrap();
    settle(&fs);
    let found = fs.pool().free_bytes();
    assert!(found > room_bytes / 20 * 19, "{found} of {room_bytes}");
}

fn shards(test_pool: &TestPool, disk: &Address) -> Vec<String> {
    let names = test_pool.world.at(disk, |it| it.objects()).into_keys();
    names.filter(|it| it.contains('/')).collect()
}

fn work_and_commit(fs: &Fs) {
    for _ in 0..5 {
        while fs.pool().work() {}
        fs.commit().unwrap();
    }
}

/// A pool with one file, whose first disk is back after its shards were rebuilt elsewhere.
fn pool_with_a_returned_disk() -> (TestPool, Arc<Fs>, InodeNumber) {
    let mut test_pool = TestPool::made(7, 7, |_| pool::Blueprint {
        wish: pool::Wish {
            width: Some(6),
            ..Default::default()
        },
        ..Default::default()
    });
    let (world, disk) = (test_pool.world.clone(), test_pool.disks[0].clone());
    let fs = test_pool.open();
    let ino = file(&fs, "file", &contents(1, 30 << 20));
    work_and_commit(&fs);
    world.at(&disk, Place::unmount);
    // An empty directory would be filled again.
    world.at(&disk, |it| it.add_other_file("other"));
    fs.pool().refresh();
    fs.pool().clock().sleep(std::time::Duration::from_secs(60));
    work_and_commit(&fs);
    assert_eq!(fs.pool().status().disks[0].used_bytes, 0);
    world.end(End::Kill);
    drop(fs);
    world.restart();

    let fs = test_pool.open();
    work_and_commit(&fs);
    world.at(&disk, Place::bring_back);
    fs.pool().refresh();
    // The first scan comes before a root has the disk, and leaves the shards to the next.
    while fs.pool().work() {}
    assert!(!shards(&test_pool, &disk).is_empty());
    (test_pool, fs, ino)
}

#[test]
fn a_disk_that_returns_loses_the_shards_that_were_rebuilt_elsewhere() {
    let (test_pool, fs, ino) = pool_with_a_returned_disk();
    work_and_commit(&fs);
    assert_eq!(shards(&test_pool, &test_pool.disks[0]).len(), 0);
    assert!(read(&fs, ino) == contents(1, 30 << 20));
}

#[test]
fn a_disk_that_returns_keeps_a_shard_whose_new_copy_has_gone() {
    let (test_pool, fs, _) = pool_with_a_returned_disk();
    let (returned, others) = test_pool.disks.split_first().unwrap();
    let old = shards(&test_pool, returned);
    let holds_a_copy = |disk| {
        let name = (shards(&test_pool, disk).into_iter()).find(|it| old.contains(it))?;
        Some((disk, name))
    };
    let (holder, name) = others.iter().find_map(holds_a_copy).unwrap();
    fs.commit().unwrap();
    test_pool.world.at(holder, |it| it.remove(&name));
    fs.pool().sweep();
    assert_eq!(shards(&test_pool, returned), std::slice::from_ref(&name));
    // A disk that someone has changed is left alone for a while.
    fs.pool().clock().sleep(std::time::Duration::from_secs(60));
    fs.pool().tick();
    work_and_commit(&fs);
    assert!(shards(&test_pool, holder).contains(&name));
    assert_eq!(shards(&test_pool, returned).len(), 0);
}

#[test]
fn no_disk_takes_more_than_its_limit() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let limits =
            Vec::from_iter((0..random.usize(4..10)).map(|_| random.u64(48 << 20..80 << 20)));
        let wish = match random.bool() {
            true => pool::Wish {
                parity: Some(random.usize(1..4)),
                ..Default::default()
            },
            false => pool::Wish {
                width: Some(random.usize(2..=limits.len())),
                ..Default::default()
            },
        };
        let limit = |(disk, &bytes): (&Address, _)| pool::Limit {
            disk: disk.clone(),
            bytes: Some(bytes),
        };
        let mut test_pool = TestPool::made(seed, limits.len(), |disks| pool::Blueprint {
            limits: disks.iter().zip(&limits).map(limit).collect(),
            wish,
            ..Default::default()
        });
        let fs = test_pool.open();
        assert!(fill(&fs, &[file(&fs, "file", b"")]) > 8 << 20);
        for (disk, limit) in test_pool.disks.iter().zip(limits) {
            let taken = test_pool.world.at(disk, |it| it.used_bytes());
            assert!(taken <= limit, "seed {seed}: {taken} of {limit}");
        }
    }
}

#[test]
fn what_is_removed_while_the_index_is_rebuilt_is_given_back_too() {
    let fs = TestPool::new(3).open();
    let names: Vec<String> = (0..3000).map(|index| format!("{index:0200}")).collect();
    let remove = |names: &[String]| {
        (names.iter()).for_each(|name| fs.unlink(ROOT, name.as_bytes()).unwrap());
        settle(&fs);
    };
    let index_bytes_after_commits = |count| {
        (0..count).for_each(|_| fs.commit().unwrap());
        fs.pool().index_state().0
    };
    for name in &names {
        file(&fs, name, b"");
    }
    let full_bytes = index_bytes_after_commits(1);
    remove(&names[..2400]);
    assert!(index_bytes_after_commits(80) > full_bytes);
    remove(&names[2400..]);
    assert!(index_bytes_after_commits(20) < 128 << 10);
}

#[test]
fn changes_are_committed_sooner_the_less_room_there_is() {
    let files_before_a_commit = |disk_bytes: u64| {
        let fs = pool_with_disks_of(4, disk_bytes).open();
        fs.commit().unwrap();
        let committed = fs.pool().index_state();
        let made = (0..).map(|index| file(&fs, &format!("{index}"), b""));
        let count = made
            .take_while(|_| fs.pool().index_state() == committed)
            .count();
        (count as u64, fs.pool().free_bytes())
    };
    let [(few, little_bytes), (many, more_bytes)] = [40 << 20, 80 << 20].map(files_before_a_commit);
    assert!(more_bytes > 3 * little_bytes && more_bytes < 256 << 20);
    assert!(many > 2 * few, "{many} and {few}");
    // Had each of them rewritten two pages of 4 KiB, they would still fit.
    assert!(few * 8192 < little_bytes && many * 8192 < more_bytes);
}
