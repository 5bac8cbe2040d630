//! A repair resumes where it was, and takes the data with the least redundancy first.

use crate::common::{MIB, Pool, Tree, number, object_bytes, require, wait_until, write_seeded};
use crate::support::{NO_DELAY, SEGMENT, Written, assert_held_by, fill, large_shards, mount_also};

const SEGMENTS: usize = 8;

/// Returns once `d1` has got two of its shards back.
fn in_mid_repair(rate: &str) -> (Pool, Tree) {
    let mut pool = Pool::new(6).options(&[NO_DELAY]);
    let tree = fill(&mut pool, SEGMENTS * SEGMENT);
    pool.unmount();
    pool.remove_disk(1);
    mount_also(&mut pool, &[rate]);
    wait_until("the repair is under way", || {
        large_shards(&pool.disks[1]).len() >= 2
    });
    (pool, tree)
}

fn assert_resumes_after(interrupt: fn(&mut Pool)) {
    let (mut pool, tree) = in_mid_repair("--rate=8M");
    interrupt(&mut pool);
    let had = Written::on(&pool.disks[1]);
    assert!(had.0.len() < SEGMENTS);
    let status = pool.qcfs(&["status", "--json", "d0"]).json();
    assert_eq!(status["disks"][1]["state"], "rebuilding");
    pool.mount();
    let rebuilt = number(&pool.wait_for_state("healthy"), "/repair/rebuilt_bytes");
    had.assert_kept_on(&pool.disks[1]);
    assert!(
        rebuilt < object_bytes(&pool.disks[1]) - 7 * MIB as u64,
        "{rebuilt}"
    );
    assert_held_by(&mut pool, [0, 1, 2], &tree);
}

#[test]
fn by_an_unmount() {
    require!(Fuse);
    assert_resumes_after(Pool::unmount);
}

#[test]
fn by_kill_9() {
    require!(Fuse);
    assert_resumes_after(Pool::kill);
}

#[test]
fn by_the_loss_of_a_second_disk() {
    require!(Fuse);
    let (mut pool, tree) = in_mid_repair("--rate=24M");
    let had = Written::on(&pool.disks[1]);
    pool.move_away(2);
    pool.wait_for_state("healthy");
    had.assert_kept_on(&pool.disks[1]);
    // What d1 had by then lacked one shard, and the rest two.
    let last_for_d1 = Written::on(&pool.disks[1]).0.into_values().max().unwrap();
    let on_d2 = Written::on(&pool.disks[2]);
    assert!(
        had.0.keys().all(|segment| on_d2.0[segment] >= last_for_d1),
        "{had:?} {on_d2:?}"
    );
    assert_held_by(&mut pool, [0, 1, 2], &tree);
}

#[test]
fn the_data_with_the_least_redundancy_goes_first() {
    require!(Fuse);
    let mut pool = Pool::new(6).options(&["--no-repair"]).mounted();
    write_seeded(&pool.path("early"), 1, 2 * SEGMENT);
    pool.move_away(2);
    write_seeded(&pool.path("at risk"), 2, 2 * SEGMENT);
    pool.unmount();
    pool.move_back(2);
    pool.mount();
    write_seeded(&pool.path("late"), 3, 2 * SEGMENT);
    pool.remount();
    let safer = Written::on(&pool.disks[2]);
    pool.remove_disk(1);
    pool.on_target(&["repair", "--rate=64M"]).succeeds();

    let mut order: Vec<_> = Written::on(&pool.disks[1]).0.into_iter().collect();
    order.sort_by_key(|(_, written)| *written);
    let is_safer: Vec<_> = order
        .iter()
        .map(|(segment, _)| safer.0.contains_key(segment))
        .collect();
    assert!(
        is_safer.is_sorted() && is_safer.first() < is_safer.last(),
        "{is_safer:?}"
    );
}
