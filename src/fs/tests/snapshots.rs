//! What snapshots cost, what differs between them, and which the daemon keeps.

use std::time::Duration;

use super::*;
use crate::fs::testing::{SUPERUSER, TestPool, contents, settle, tree_at};
use crate::fs::{Allocate, Difference, Rename, testing};
use crate::pool;
use crate::pool::Keep;

const MIB: usize = 1 << 20;

fn stored_mib(pool: &TestPool) -> usize {
    let objects = pool.world.at(&pool.disks[0], |it| it.objects());
    (3 * objects.values().map(|it| it.len()).sum::<usize>() + MIB / 2) / MIB
}

fn names(fs: &Fs) -> Vec<String> {
    Vec::from_iter(
        fs.list_snapshots()
            .unwrap()
            .into_iter()
            .map(|it| String::from_utf8(it.name).unwrap()),
    )
}

#[test]
fn only_what_some_snapshot_needs_stays_stored() {
    let mut pool = TestPool::new(1);
    let fs = pool.open();
    let ino = file(&fs, "file", &contents(1, 8 * MIB));
    fs.create_snapshot(b"first").unwrap();
    write(&fs, ino, MIB as u64, &contents(2, 6 * MIB));
    fs.create_snapshot(b"second").unwrap();
    let second = tree_at(&fs, ROOT).unwrap();
    write(&fs, ino, 0, &contents(3, 3 * MIB));
    settle(&fs);
    assert_eq!(stored_mib(&pool), 17);
    let unique = fs
        .list_snapshots()
        .unwrap()
        .into_iter()
        .map(|it| it.unique_bytes.unwrap() >> 20);
    assert_eq!(Vec::from_iter(unique), [6, 2]);

    // The second still holds a part of the oldest segment, which is repacked.
    fs.delete_snapshot(b"first").unwrap();
    (0..3).for_each(|_| settle(&fs));
    assert_eq!(stored_mib(&pool), 11);
    fs.close().unwrap();
    let fs = pool.open();
    assert!(tree_at(&fs, fs.snapshot_root(b"second").unwrap()).unwrap() == second);
    assert_eq!(fs.check(false).unwrap().findings, []);

    fs.delete_snapshot(b"second").unwrap();
    (0..3).for_each(|_| settle(&fs));
    assert_eq!(
        (stored_mib(&pool), fs.pool().space().snapshot_bytes),
        (8, 0)
    );
}

#[test]
fn a_diff_names_each_change_once() {
    let fs = TestPool::new(1).open();
    let inos = ["same", "changed", "removed", "moved"].map(|name| file(&fs, name, b"old"));
    (0..300).for_each(|index| _ = file(&fs, &format!("filler{index}"), b""));
    fs.create_snapshot(b"before").unwrap();
    read(&fs, inos[0]);
    write(&fs, inos[1], 0, b"new");
    fs.unlink(ROOT, b"removed").unwrap();
    let how = Rename::Move {
        replace: false,
        whiteout: false,
    };
    fs.rename(&SUPERUSER, (ROOT, b"moved"), (ROOT, b"elsewhere"), how)
        .unwrap();
    file(&fs, "added", b"");
    let diff = |new: Option<&[u8]>| {
        let (mut found, mut resume) = (Vec::new(), Some(Vec::new()));
        while let Some(key) = resume {
            let batch = fs.diff(b"before", new, &key).unwrap();
            found.extend(batch.found);
            resume = batch.resume;
        }
        found.sort();
        found
    };
    let expected = [
        Difference::Added("/added".into()),
        Difference::Removed("/removed".into()),
        Difference::Changed("/changed".into()),
        Difference::Renamed("/moved".into(), "/elsewhere".into()),
    ];
    assert_eq!(diff(None), expected);
    fs.create_snapshot(b"after").unwrap();
    assert_eq!(diff(Some(b"after")), expected);
}

#[test]
fn the_daemon_takes_one_an_hour_if_anything_has_changed_and_a_jump_of_the_clock_deletes_one() {
    let mut pool = TestPool::new(1);
    let (fs, time) = (pool.open(), pool.world.time());
    let ino = file(&fs, "file", b"");
    fs.create_snapshot(b"auto-by-hand").unwrap();
    fs.keep_snapshots();
    fs.set_keep(Keep {
        hourly: 3,
        ..Keep::default()
    })
    .unwrap();
    let pass_hour = |changes: bool| {
        if changes {
            write(&fs, ino, 0, b"new");
        }
        time.run(Duration::from_secs(3600));
        while fs.keep_step() {}
        names(&fs)
    };
    let first = pass_hour(false);
    assert_eq!((first.len(), pass_hour(false)), (2, first));
    let kept = (0..5).fold(Vec::new(), |_, _| pass_hour(true));
    assert_eq!((kept.len(), &kept[0][..]), (4, "auto-by-hand"));
    time.shift_date(10 * 365 * 86_400);
    let later = pass_hour(true);
    assert_eq!((&later[1..3], later.len()), (&kept[2..], 4));
}

#[test]
fn a_claim_is_honoured_in_a_full_pool_and_after_a_mount() {
    let mut pool = TestPool::new(1);
    for disk in &pool.disks {
        pool.world
            .at(disk, |place| place.hardware.capacity_bytes = Some(40 << 20));
    }
    let fs = pool.open();
    let [claimant, greedy] = ["claimant", "greedy"].map(|name| file(&fs, name, b""));
    let (len, how) = (
        fs.pool().free_bytes() * 6 / 10 / 4096 * 4096,
        Allocate {
            zero: false,
            claim: true,
            extend: true,
        },
    );
    fs.allocate(claimant, 0, len, how).unwrap();
    assert_eq!(
        fs.allocate(greedy, 0, len, how),
        Err(pool::Error::Full.into())
    );
    fs.allocate(claimant, 0, len, how).unwrap();
    fs.close().unwrap();

    let fs = pool.open();
    assert_eq!(fs.pool().space().reserved_bytes, len);
    assert!((0..).any(|at| {
        fs.write(greedy, at << 12, &contents(at, 4096), None)
            .is_err()
    }));
    fs.create_snapshot(b"full").unwrap();
    let mut blocks = Vec::from_iter(0..len >> 12);
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    blocks
        .into_iter()
        .for_each(|at| write(&fs, claimant, at << 12, &contents(at, 4096)));
    fs.commit().unwrap();
    assert_eq!(fs.pool().space().reserved_bytes, 0);
    testing::audit(&fs);
}
