//! Two halves of a pool that were mounted apart.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::common::{Pool, Tree, require, wait_until, write_seeded};
use crate::support::{
    LONG_DELAY, assert_held_by, copy_disk, filled, home, leaves_alone, restore_disk, roots, sync,
    wait_for_disk,
};

const HALVES: [[usize; 3]; 2] = [[0, 1, 2], [3, 4, 5]];

/// Writes to one half while the other is away.
fn write_apart(pool: &mut Pool, half: usize) -> Tree {
    HALVES[1 - half]
        .into_iter()
        .for_each(|index| pool.move_away(index));
    pool.mount_with(&pool.some_disks(&HALVES[half]), &[]);
    pool.on_target(&["status"]).exits(3).says("newest state");
    write_seeded(&pool.path(format!("half {half}")), half as u64, 100_000);
    let tree = Tree::of(&pool.mnt);
    pool.unmount();
    HALVES[1 - half]
        .into_iter()
        .for_each(|index| pool.move_back(index));
    tree
}

#[test]
fn neither_history_is_lost_or_merged() {
    require!(Fuse);
    for preferred in [0, 1] {
        let (mut pool, _) = filled(&[LONG_DELAY]);
        pool.unmount();
        let trees = [0, 1].map(|half| write_apart(&mut pool, half));
        let before = pool
            .disks
            .iter()
            .map(|disk| Tree::of(disk))
            .collect::<Vec<_>>();
        let refusal = pool.try_mount(&pool.disks.clone(), &[]).unwrap_err();
        refusal.says("--prefer").says("d0").says("d3");
        for command in ["status", "repair", "scrub"] {
            let ran = pool.on_target(&[command]).says("--prefer");
            assert_ne!(ran.code, Some(0));
        }
        let other = HALVES[1 - preferred];
        for (before, disk) in before.iter().zip(&pool.disks) {
            let objects = |tree: &Tree| tree.0.keys().cloned().collect::<Vec<_>>();
            assert_eq!(objects(before), objects(&Tree::of(disk)));
        }

        let choice = format!("--prefer=d{}", HALVES[preferred][1]);
        pool.mount_with(&pool.disks.clone(), &[&choice]);
        trees[preferred].assert_at(&pool.mnt);
        let before = other.map(|index| Tree::of(&pool.disks[index]));
        pool.remount();
        for (index, before) in other.into_iter().zip(&before) {
            wait_for_disk(&pool, index, "foreign", "");
            leaves_alone(&pool, &pool.disks[index], before);
        }
        assert_held_by(&mut pool, other, &trees[1 - preferred]);
    }
}

#[test]
fn a_half_that_returns_while_the_other_is_mounted_is_left_alone() {
    require!(Fuse);
    let (mut pool, _) = filled(&[LONG_DELAY]);
    pool.unmount();
    let trees = [0, 1].map(|half| write_apart(&mut pool, half));
    HALVES[0]
        .into_iter()
        .for_each(|index| pool.move_away(index));
    pool.mount();
    HALVES[0]
        .into_iter()
        .for_each(|index| pool.move_back(index));
    for index in HALVES[0] {
        wait_for_disk(&pool, index, "foreign", "--prefer");
    }
    pool.on_target(&["repair"]).exits(3);
    trees[1].assert_at(&pool.mnt);
    assert_held_by(&mut pool, HALVES[0], &trees[0]);
}

#[test]
fn naming_only_half_of_the_disks_splits_nothing() {
    require!(Fuse);
    let (mut pool, _) = filled(&[]);
    for half in HALVES {
        pool.unmount();
        pool.mount_with(&pool.some_disks(&half), &[]);
        fs::write(pool.path(format!("{half:?}")), "").unwrap();
    }
    pool.remount();
    pool.on_target(&["status"]).succeeds();
    assert!(
        HALVES
            .iter()
            .all(|half| pool.path(format!("{half:?}")).exists())
    );
}

#[test]
fn a_last_root_or_record_that_reached_one_absent_disk_is_no_conflict() {
    require!(Fuse);
    for is_record in [false, true] {
        let (mut pool, _) = filled(&[LONG_DELAY]);
        let journal = |disk: &Path| home(disk).join("journal");
        // A pause before the signal puts the change in a record, and then the root is not the first to have it.
        wait_until("the change is in the last root or record alone", || {
            wait_until("the old roots are gone", || {
                pool.disks.iter().all(|disk| roots(disk).len() == 1)
            });
            (0..6).for_each(|index| copy_disk(&pool.disks[index], &pool.away(index)));
            fs::create_dir(pool.path("never acknowledged")).unwrap();
            if is_record {
                sync(&pool.mnt).unwrap();
                pool.kill();
                return true;
            }
            pool.signal(Signal::TERM);
            pool.wait_for_exit();
            let [old, new] =
                [&pool.away(5), &pool.disks[5]].map(|it| fs::read(journal(it)).unwrap());
            if old != new {
                (0..6).for_each(|index| restore_disk(&pool, index, &pool.away(index)));
                pool.mount();
            }
            old == new
        });
        // As if the power had failed when only d5 had it.
        if is_record {
            fs::copy(journal(&pool.disks[5]), journal(&pool.away(5))).unwrap();
        } else {
            copy_disk(&pool.disks[5], &pool.away(5));
        }
        (0..6).for_each(|index| restore_disk(&pool, index, &pool.away(index)));

        pool.move_away(5);
        pool.mount();
        assert!(!pool.path("never acknowledged").exists());
        write_seeded(&pool.path("later"), 5, 100_000);
        let tree = Tree::of(&pool.mnt);
        pool.unmount();
        pool.move_back(5);
        pool.mount();
        pool.wait_for_state("healthy");
        assert_held_by(&mut pool, [3, 4, 5], &tree);
    }
}
