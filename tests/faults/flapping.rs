//! A disk that comes and goes. Repair neither loops nor starts over.

use crate::common::{
    MIB, Pool, Tree, Volume, number, object_bytes, require, wait_until, write_seeded,
};
use crate::support::{
    LONG_DELAY, NO_DELAY, SEGMENT, Written, assert_held_by, disk, fill, large_shards, mount_also,
    wait_for_disk,
};

fn go_and_come(pool: &Pool, seed: u64) {
    pool.move_away(1);
    write_seeded(&pool.path(seed.to_string()), seed, MIB);
    wait_for_disk(pool, 1, "missing", "");
    pool.move_back(1);
    pool.wait_for("it is back", |status| {
        disk(status, &pool.disks[1])["state"] != "missing"
    });
}

#[test]
fn only_what_it_missed_is_written() {
    require!(Fuse);
    let mut pool = Pool::new(6).options(&[LONG_DELAY]);
    fill(&mut pool, 2 * SEGMENT);
    let had = Written::on(&pool.disks[1]);
    (0..8).for_each(|seed| go_and_come(&pool, seed));
    let rebuilt = number(&pool.wait_for_state("healthy"), "/repair/rebuilt_bytes");
    assert!(rebuilt < 8 * MIB as u64, "{rebuilt}");
    had.assert_kept_on(&pool.disks[1]);
    let tree = Tree::of(&pool.mnt);
    assert_held_by(&mut pool, [1, 2, 3], &tree);
}

#[test]
fn with_gaps_longer_than_the_repair_delay() {
    require!(Fuse, Loop);
    let mut pool = Pool::new(6).options(&[NO_DELAY]);
    let volume = Volume::ext4(&pool.disks[1], 128 * MIB);
    fill(&mut pool, 2 * SEGMENT);
    let had = Written::on(&pool.disks[1]);
    for seed in 0..4 {
        volume.detach();
        write_seeded(&pool.path(seed.to_string()), seed, MIB);
        pool.wait_for_state("degraded");
        volume.mount_again();
        pool.wait_for_state("healthy");
    }
    let rebuilt = number(&pool.status(), "/repair/rebuilt_bytes");
    assert!(rebuilt < 2 * MIB as u64, "{rebuilt}");
    had.assert_kept_on(&pool.disks[1]);
    let tree = Tree::of(&pool.mnt);
    assert_held_by(&mut pool, [1, 2, 3], &tree);
}

#[test]
fn while_it_is_being_rebuilt() {
    require!(Fuse);
    let mut pool = Pool::new(6);
    fill(&mut pool, 6 * SEGMENT);
    pool.unmount();
    pool.remove_disk(1);
    mount_also(&mut pool, &[NO_DELAY, "--rate=8M"]);
    wait_until("the repair has begun", || {
        !large_shards(&pool.disks[1]).is_empty()
    });
    pool.unmount();
    mount_also(&mut pool, &[LONG_DELAY, "--rate=16M"]);
    for seed in 0..4 {
        let had = Written::on(&pool.disks[1]);
        go_and_come(&pool, seed);
        wait_until("the repair goes on", || {
            Written::on(&pool.disks[1]).0.len() > had.0.len().min(5)
        });
        had.assert_kept_on(&pool.disks[1]);
    }
    let rebuilt = number(&pool.wait_for_state("healthy"), "/repair/rebuilt_bytes");
    assert!(rebuilt <= object_bytes(&pool.disks[1]), "{rebuilt}");
    let tree = Tree::of(&pool.mnt);
    assert_held_by(&mut pool, [1, 2, 3], &tree);
}
