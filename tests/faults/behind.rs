//! A disk that comes back having missed some changes.

use std::fs;

use crate::common::{MIB, Pool, Tree, number, object_bytes, require, wait_until, write_seeded};
use crate::support::{
    LONG_DELAY, SEGMENT, Written, assert_held_by, copy_disk, fill, large_shards, restore_disk,
    stays, sync, wait_for_disk,
};

const MISSED_BYTES: usize = 3 * MIB;

fn large_pool() -> Pool {
    let mut pool = Pool::new(6).options(&[LONG_DELAY]);
    fill(&mut pool, 3 * SEGMENT);
    write_seeded(&pool.path("doomed"), 3, SEGMENT / 2);
    pool.remount();
    pool
}

fn delete_and_rename(pool: &Pool) -> Tree {
    fs::remove_file(pool.path("doomed")).unwrap();
    fs::remove_dir_all(pool.path("tree/with space")).unwrap();
    fs::rename(pool.path("tree/a"), pool.path("b")).unwrap();
    fs::rename(pool.path("large"), pool.path("b/renamed")).unwrap();
    write_seeded(&pool.path("new"), 4, MISSED_BYTES);
    sync(&pool.mnt).unwrap();
    Tree::of(&pool.mnt)
}

#[track_caller]
fn assert_catches_up(mut pool: Pool, had: &Written, tree: &Tree) {
    pool.wait_for("it is written to", |status| {
        status["repair"]["rebuilt_bytes"] != 0
    });
    let rebuilt = number(&pool.wait_for_state("healthy"), "/repair/rebuilt_bytes");
    // Its share is a third. Compaction may have moved the small files meanwhile.
    assert!(
        (MISSED_BYTES / 3..=MISSED_BYTES).contains(&(rebuilt as usize)),
        "{rebuilt}"
    );
    had.assert_kept_on(&pool.disks[1]);
    tree.assert_at(&pool.mnt);
    wait_until("it has dropped what was deleted", || {
        object_bytes(&pool.disks[1]) < object_bytes(&pool.disks[0]) + MIB as u64
    });
    assert_held_by(&mut pool, [1, 4, 5], tree);
}

#[test]
fn moved_away_and_back() {
    require!(Fuse);
    let pool = large_pool();
    let had = Written::on(&pool.disks[1]);
    pool.move_away(1);
    let tree = delete_and_rename(&pool);
    wait_for_disk(&pool, 1, "missing", "");
    pool.move_back(1);
    assert_catches_up(pool, &had, &tree);
}

#[test]
fn replaced_by_an_old_copy_of_itself() {
    require!(Fuse);
    for is_mounted in [false, true] {
        let mut pool = large_pool();
        pool.unmount();
        let copy = pool.root().join("copy");
        copy_disk(&pool.disks[1], &copy);
        let had = Written::on(&copy);
        pool.mount();
        let tree = delete_and_rename(&pool);
        pool.remount();
        if is_mounted {
            restore_disk(&pool, 1, &copy);
        } else {
            pool.unmount();
            restore_disk(&pool, 1, &copy);
            pool.mount_with(&pool.some_disks(&[1, 0, 2, 3, 4, 5]), &[]);
        }
        assert_catches_up(pool, &had, &tree);
    }
}

#[test]
fn three_old_copies_do_not_outvote_three_current_disks() {
    require!(Fuse);
    let mut pool = large_pool();
    pool.unmount();
    (0..3).for_each(|index| copy_disk(&pool.disks[index], &pool.away(index)));
    pool.mount();
    let tree = delete_and_rename(&pool);
    pool.unmount();
    (0..3).for_each(|index| restore_disk(&pool, index, &pool.away(index)));
    pool.mount();
    pool.wait_for_state("healthy");
    assert_held_by(&mut pool, [0, 1, 2], &tree);
}

#[test]
fn upkeep_of_its_own_is_no_conflict() {
    require!(Fuse);
    let mut pool = large_pool();
    pool.unmount();
    (0..3).for_each(|index| pool.move_away(index));
    pool.mount();
    pool.on_target(&["scrub"]).exits(3);
    pool.unmount();
    (0..3).for_each(|index| pool.move_back(index));
    (3..6).for_each(|index| pool.move_away(index));
    pool.mount();
    let tree = delete_and_rename(&pool);
    pool.unmount();
    (3..6).for_each(|index| pool.move_back(index));
    pool.mount();
    pool.wait_for_state("healthy");
    assert_held_by(&mut pool, [3, 4, 5], &tree);
}

#[test]
fn moved_away_robbed_of_a_shard_and_back() {
    require!(Fuse);
    let mut pool = Pool::new(6).options(&[LONG_DELAY]);
    let tree = fill(&mut pool, SEGMENT);
    let shard = large_shards(&pool.disks[1]).remove(0);
    let sound = fs::read(&shard).unwrap();
    pool.move_away(1);
    wait_for_disk(&pool, 1, "missing", "");
    stays("it is away", || pool.status()["state"] == "degraded");
    let within = shard.strip_prefix(&pool.disks[1]).unwrap();
    fs::remove_file(pool.away(1).join(within)).unwrap();
    pool.move_back(1);
    pool.wait_for_state("healthy");
    assert!(fs::read(&shard).unwrap() == sound);
    assert_held_by(&mut pool, [1, 4, 5], &tree);
}
