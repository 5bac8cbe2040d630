//! A scrub checks every block, also those that no read would touch.

use std::fs;
use std::path::PathBuf;

use crate::common::{Pool, number, require, wait_until};
use crate::support::{SEGMENT, fill, filled, flip, large_shards, mount_also};

/// Flips a bit in the parity of each disk, and returns what the shards held.
fn harm_parity(pool: &Pool) -> Vec<(PathBuf, Vec<u8>)> {
    let harm = |(index, disk): (u64, &PathBuf)| {
        let shard = large_shards(disk).remove(0);
        let sound = fs::read(&shard).unwrap();
        flip(&shard, sound.len() as u64 - 1 - index * 100_000);
        (shard, sound)
    };
    (0..).zip(&pool.disks).map(harm).collect()
}

fn is_mended(shards: &[(PathBuf, Vec<u8>)]) -> bool {
    shards
        .iter()
        .all(|(shard, sound)| fs::read(shard).unwrap() == *sound)
}

#[test]
fn mends_mounted_or_not() {
    require!(Fuse);
    let (mut pool, _) = filled(&["--no-repair"]);
    for is_mounted in [true, false] {
        if !is_mounted {
            pool.unmount();
        }
        let shards = harm_parity(&pool);
        pool.on_target(&["scrub"])
            .succeeds()
            .says("mended")
            .says("nothing is lost");
        assert!(is_mended(&shards));
        let status = pool.status();
        assert!(number(&status, "/scrub/mended_bytes") > 0);
        assert!(number(&status, "/scrub/checked_bytes") >= 2 * SEGMENT as u64);
        pool.on_target(&["scrub"]).succeeds().says("no damage");
    }
}

#[test]
fn replaces_a_shard_that_has_just_been_deleted() {
    require!(Fuse);
    let (pool, _) = filled(&[]);
    let shards = harm_parity(&pool);
    fs::remove_file(&shards[0].0).unwrap();
    pool.on_target(&["scrub"]).succeeds();
    assert!(is_mended(&shards));
}

#[test]
fn runs_on_a_schedule_and_shows_progress() {
    require!(Fuse);
    let mut pool = Pool::new(6);
    fill(&mut pool, 3 * SEGMENT);
    pool.unmount();
    let shards = harm_parity(&pool);
    mount_also(&mut pool, &["--scrub-interval=1s", "--rate=32M"]);
    pool.wait_for("a scrub is part of the way", |status| {
        let [done, total] =
            ["done_bytes", "total_bytes"].map(|name| status["scrub"]["progress"][name].as_u64());
        Some(0) < done && done < total
    });
    wait_until("the shards are mended", || is_mended(&shards));
}

#[test]
fn that_skipped_a_disk_is_not_finished_and_runs_again_when_the_disk_is_back() {
    require!(Fuse);
    let (pool, _) = filled(&[crate::support::LONG_DELAY]);
    let shards = harm_parity(&pool);
    pool.move_away(2);
    pool.on_target(&["scrub"]).says("skipped disks");
    assert!(pool.status()["scrub"]["finished_at"].is_null());
    pool.move_back(2);
    pool.wait_for("a scrub has finished", |it| {
        it["scrub"]["finished_at"].is_u64()
    });
    assert!(is_mended(&shards));
}
