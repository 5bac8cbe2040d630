//! Unlucky orders in which disks come and go.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::disk::Address;
use crate::disk::sim::{End, Place};
use crate::fs::testing::{TestPool, contents};
use crate::pool::Change;
use crate::pool::status::{DiskState, State};
use crate::pool::{self, Refusal};

fn on(test_pool: &TestPool, disks: &[usize], act: impl Fn(&mut Place)) {
    disks
        .iter()
        .for_each(|&disk| test_pool.world.at(&test_pool.disks[disk], &act));
}

fn open(
    test_pool: &mut TestPool,
    change: impl FnOnce(&mut pool::Options),
) -> Result<Arc<Fs>, Refusal> {
    let mut options = test_pool.pool_options();
    change(&mut options);
    Fs::open(&test_pool.disks, options, Default::default())
}

fn repair(fs: &Fs) {
    fs.pool().request_repair(&[]).unwrap();
    while fs.pool().work() {}
    fs.commit().unwrap();
}

/// Leaves the last three disks stale, and the first three with a file that those lack.
fn split(seed: u64) -> TestPool {
    let mut test_pool = TestPool::new(seed);
    test_pool.open().close().unwrap();
    on(&test_pool, &[3, 4, 5], Place::move_away);
    let fs = test_pool.open();
    file(&fs, "newer", b"acknowledged");
    fs.close().unwrap();
    on(&test_pool, &[3, 4, 5], Place::bring_back);
    test_pool
}

#[test]
fn a_disk_that_cannot_be_written_to_still_shows_that_the_others_are_stale() {
    let mut test_pool = split(1);
    on(&test_pool, &[0, 1, 2], |place| {
        place.faults.read_only = true
    });
    assert!(matches!(
        open(&mut test_pool, |_| ()),
        Err(Refusal::Unavailable(_))
    ));
}

#[test]
fn a_newer_disk_whose_root_is_unreadable_is_not_overwritten() {
    let mut test_pool = split(2);
    on(&test_pool, &[0], |place| {
        for root in place
            .objects()
            .keys()
            .filter(|name| name.starts_with("root"))
        {
            place.edit(root, |bytes| bytes.fill(1));
        }
    });
    let before = test_pool
        .world
        .at(&test_pool.disks[0], |place| place.objects());
    on(&test_pool, &[0, 1, 2], Place::move_away);
    let fs = test_pool.open();
    on(&test_pool, &[0], Place::bring_back);
    fs.pool().refresh();
    assert_eq!(fs.pool().status().disks[0].state, DiskState::Foreign);
    fs.close().unwrap();
    assert!(
        before
            == test_pool
                .world
                .at(&test_pool.disks[0], |place| place.objects())
    );
}

#[test]
fn a_disk_is_of_use_until_the_spare_that_took_its_seat_is_complete() {
    for remounts in [false, true] {
        let mut test_pool = TestPool::new(3);
        let spare = Address::of_path("/spare".into());
        let fs = open(&mut test_pool, |options| {
            (options.spares, options.repair_delay) = (vec![spare], Duration::ZERO)
        })
        .unwrap();
        let expected = contents(1, 300_000);
        file(&fs, "old", &expected);
        fs.commit().unwrap();
        on(&test_pool, &[0], Place::move_away);
        (0..3).for_each(|_| fs.pool().tick());
        assert_eq!(fs.pool().status().disks[0].path, "/spare");
        fs.commit().unwrap();
        on(&test_pool, &[0], Place::bring_back);
        on(&test_pool, &[1, 2, 3], Place::destroy);
        let fs = if remounts {
            test_pool.world.end(End::PowerCut);
            test_pool.world.restart();
            test_pool.open()
        } else {
            fs
        };
        repair(&fs);
        assert!(read(&fs, ino(&fs, "old")) == expected);
        let status = fs.pool().status();
        assert_eq!((status.state, status.disks.len()), (State::Healthy, 6));
    }
}

#[test]
fn shards_that_are_cut_short_are_no_redundancy_until_they_are_repaired() {
    let mut test_pool = TestPool::new(4);
    let fs = test_pool.open();
    file(&fs, "file", &contents(1, 300_000));
    fs.close().unwrap();
    let whole = test_pool
        .world
        .at(&test_pool.disks[1], |place| place.objects());
    let shards = || whole.keys().filter(|name| name.contains('/'));
    on(&test_pool, &[1], |place| {
        shards().for_each(|shard| place.edit(shard, |bytes| bytes.truncate(bytes.len() / 3)))
    });
    let status = pool::Pool::inspect(&test_pool.disks.clone(), test_pool.pool_options()).unwrap();
    assert_eq!((status.state, status.can_lose), (State::Degraded, 2));
    repair(&test_pool.open());
    let repaired = test_pool
        .world
        .at(&test_pool.disks[1], |place| place.objects());
    assert!(shards().count() > 0 && shards().all(|shard| repaired[shard] == whole[shard]));
}

#[test]
fn compaction_of_a_full_pool_leaves_room_to_commit() {
    let mut test_pool = TestPool::new(5);
    on(&test_pool, &[0, 1, 2, 3, 4, 5], |place| {
        place.hardware.capacity_bytes = Some(100 << 20)
    });
    let fs = open(&mut test_pool, |_| ()).unwrap();
    let inos = ["a", "b", "c"].map(|name| file(&fs, name, b""));
    let block = [7; 64 << 10];
    let fits = |index: usize| {
        fs.write(
            inos[index % 3],
            (index / 3 * block.len()) as u64,
            &block,
            None,
        )
        .is_ok()
    };
    assert!((0..).take_while(|&index| fits(index)).count() > 1000);
    fs.unlink(ROOT, b"b").unwrap();
    while fs.reclaim_step().unwrap() {}
    fs.commit().unwrap();
    // Compaction waits for segments to be quiet.
    fs.pool().clock().sleep(std::time::Duration::from_secs(5));
    while fs.reclaim_step().unwrap() {}
    fs.commit().unwrap();
    assert!(fs.pool().free_bytes() > 16 << 20);
}

#[test]
fn an_old_disk_that_stands_in_does_not_push_out_the_one_that_replaced_it() {
    let mut test_pool = TestPool::new(6);
    let new = Address::of_path("/new".into());
    let fs = test_pool.open();
    fs.pool().replace(&test_pool.disks[5], &new).unwrap();
    // The old disk leaves only after a root has named the new one.
    fs.commit().unwrap();
    repair(&fs);
    let expected = contents(1, 300_000);
    file(&fs, "file", &expected);
    fs.close().unwrap();

    test_pool.world.at(&new, Place::move_away);
    let fs = open(&mut test_pool, |options| options.repair = false).unwrap();
    assert_eq!(fs.pool().status().disks[5].state, DiskState::Stale);
    on(&test_pool, &[0, 1, 2], Place::destroy);
    repair(&fs);
    test_pool.world.at(&new, Place::bring_back);
    repair(&fs);
    assert!(read(&fs, ino(&fs, "file")) == expected);
    assert_eq!(fs.pool().status().state, State::Healthy);
}

#[test]
fn a_replaced_disk_does_not_show_that_no_other_writer_has_its_successor() {
    let mut test_pool = TestPool::new(7);
    let new = Address::of_path("/new".into());
    let fs = test_pool.open();
    fs.pool().replace(&test_pool.disks[3], &new).unwrap();
    repair(&fs);
    fs.close().unwrap();
    on(&test_pool, &[0, 1], Place::move_away);
    for successor_is_away in [false, true] {
        if successor_is_away {
            test_pool.world.at(&new, Place::move_away);
        }
        let fs = open(&mut test_pool, |options| options.read_only = true).unwrap();
        let warnings = fs.pool().status().warnings;
        let doubts = warnings.iter().any(|it| it.contains("Too few disks"));
        assert_eq!(doubts, successor_is_away, "{warnings:?}");
    }
}

#[test]
fn a_reshape_keeps_damaged_data_that_a_disk_it_removes_can_still_decode() {
    for accept_loss in [false, true] {
        let mut test_pool = TestPool::new(8);
        let fs = open(&mut test_pool, |options| options.accept_loss = accept_loss).unwrap();
        let expected = contents(1, 300_000);
        file(&fs, "file", &expected);
        fs.commit().unwrap();
        let shape = fs.pool().reshape(&Change::to(
            Some("rs:k=2"),
            &[],
            &test_pool.disks[3..],
            false,
        ));
        shape.unwrap();
        fs.commit().unwrap();
        on(&test_pool, &[3, 4, 5], |place| place.faults.error = 1.0);
        on(&test_pool, &[0], |place| {
            let objects = place.objects();
            let (largest, _) = objects.iter().max_by_key(|(_, bytes)| bytes.len()).unwrap();
            place.edit(largest, |bytes| bytes[5000] ^= 1);
        });
        (0..8).for_each(|_| repair(&fs));
        let status = fs.pool().status();
        assert_eq!(status.reshape.is_none(), accept_loss);
        if !accept_loss {
            assert!(
                status
                    .warnings
                    .iter()
                    .any(|it| it.contains("--accept-loss"))
            );
            on(&test_pool, &[3, 4, 5], |place| place.faults.error = 0.0);
            (0..8).for_each(|_| repair(&fs));
            assert!(fs.pool().status().reshape.is_none() && fs.pool().damaged().is_empty());
            assert!(read(&fs, ino(&fs, "file")) == expected);
        }
    }
}

#[test]
fn a_spare_that_cannot_be_used_does_not_hold_a_repair_up() {
    let mut test_pool = TestPool::new(9);
    let spare = Address::of_path("/spare".into());
    let fs = test_pool.open();
    fs.pool().add_spare(&spare).unwrap();
    test_pool
        .world
        .at(&spare, |place| place.add_other_file("mine"));
    on(&test_pool, &[2], Place::destroy);
    repair(&fs);
    assert_eq!(fs.pool().status().state, State::Healthy);
}

#[test]
fn a_home_that_was_never_filled_does_not_spoil_a_spare() {
    let mut test_pool = TestPool::new(10);
    let spare = Address::of_path("/spare".into());
    let fs = test_pool.open();
    fs.pool().add_spare(&spare).unwrap();
    let blank = format!("qcfs-{}-0-{:016x}", fs.pool().id(), 1);
    test_pool.world.site(&spare).create(&blank).unwrap();
    on(&test_pool, &[2], |place| place.faults.error = 1.0);
    repair(&fs);
    let status = fs.pool().status();
    assert_eq!(
        (status.state, &*status.disks[2].path),
        (State::Healthy, "/spare")
    );
}

#[test]
fn a_tiny_segment_is_mended_from_the_one_symbol_that_is_not_padding() {
    let mut test_pool = TestPool::new(11);
    let fs = test_pool.open();
    file(&fs, "file", b"a few bytes");
    fs.commit().unwrap();
    let objects = || {
        test_pool
            .world
            .at(&test_pool.disks[0], |place| place.objects())
    };
    let pins = |bytes: &[u8]| bytes.starts_with(b"a few bytes");
    let (name, _) = objects().into_iter().find(|it| pins(&it.1)).unwrap();
    for slot in 1..6 {
        let shard = name.replace(".0", &format!(".{slot}"));
        on(&test_pool, &[slot], |place| {
            place.edit(&shard, |bytes| bytes.fill(1))
        });
    }
    fs.pool().request_scrub().unwrap();
    repair(&fs);
    fs.close().unwrap();
    on(&test_pool, &[0, 1, 2], Place::destroy);
    let fs = test_pool.open();
    assert_eq!(read(&fs, ino(&fs, "file")), b"a few bytes");
}
