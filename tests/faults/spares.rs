//! A spare takes over from a lost disk.

use std::fs;

use serde_json::json;

use crate::common::{MIB, Pool, Tree, Volume, require, shell};
use crate::support::{NO_DELAY, SEGMENT, assert_held_by, disk, fill, leaves_alone, wait_for_disk};

/// `d1` is on a filesystem of its own. The spare is named at the first mount only.
fn assert_takes_over(lose: impl FnOnce(&Pool, &Volume)) {
    let mut pool = Pool::new(6).options(&[NO_DELAY, "--spare=spare"]);
    let volume = Volume::ext4(&pool.disks[1], 128 * MIB);
    let spare = pool.root().join("spare");
    let tree = fill(&mut pool, SEGMENT);
    pool.options.pop();
    pool.remount();
    assert_eq!(pool.status()["spares"], json!([spare]));

    lose(&pool, &volume);
    let status = pool.wait_for("the spare has taken over", |status| {
        status["state"] == "healthy"
            && disk(status, &spare)["state"] == "online"
            && disk(status, &pool.disks[1]).is_null()
    });
    assert_eq!(status["spares"], json!([]));

    pool.disks[1] = spare;
    assert_held_by(&mut pool, [0, 1, 2], &tree);
}

#[test]
fn from_one_that_is_emptied() {
    require!(Fuse, Loop);
    assert_takes_over(|pool, _| pool.empty_disk(1));
}

#[test]
fn from_one_whose_filesystem_is_not_mounted() {
    require!(Fuse, Loop);
    assert_takes_over(|_, volume| volume.detach());
}

#[test]
fn from_one_that_has_failed() {
    require!(Fuse, Loop);
    assert_takes_over(|pool, _| {
        shell(pool.root(), "mount -o remount,abort d1").succeeds();
        crate::common::write_seeded(&pool.path("scratch"), 1, 1);
        fs::remove_file(pool.path("scratch")).unwrap();
    });
}

#[test]
fn but_not_if_its_own_filesystem_is_not_mounted() {
    require!(Fuse, Root);
    let mut pool = Pool::new(6).options(&[NO_DELAY, "--spare=spare/disk"]);
    let volumes = ["d1", "spare"].map(|name| Volume::tmpfs(&pool.root().join(name), 128 * MIB));
    fill(&mut pool, MIB);
    volumes[1].detach();
    volumes[0].detach();
    for _ in 0..2 {
        wait_for_disk(&pool, 1, "missing", "not mounted");
        leaves_alone(&pool, &volumes[1].path, &Tree(Default::default()));
        pool.remount();
    }
}
