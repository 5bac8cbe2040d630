//! A disk that is out of use may have the only good copy of a block.

use std::fs;

use crate::common::{MIB, Pool, Volume, assert_seeded, require, write_seeded};
use crate::support::{NO_DELAY, flip, shards};

const LEN: usize = 2 * MIB;

/// `d3` has one bad block when `d1` goes, so the disk that is rebuilt lacks that block.
fn lose_a_block(pool: &mut Pool, take_d1_away: impl FnOnce(&Pool)) {
    pool.mount();
    write_seeded(&pool.path("file"), 1, LEN);
    pool.remount();
    let on_d3 = shards(&pool.disks[3]).into_iter();
    flip(
        &on_d3.max_by_key(|it| it.metadata().unwrap().len()).unwrap(),
        100,
    );
    take_d1_away(pool);
    pool.wait_for("the rebuild has lost a block", |status| {
        status["state"] == "healthy" && status["damaged_files"][0] == "/file"
    });
    assert!(fs::read(pool.path("file")).is_err());
}

#[track_caller]
fn assert_told_to_keep_it(pool: &Pool) {
    let status = pool.on_target(&["status"]).exits(4).says("Keep it");
    assert!(!status.stdout.contains("Delete it"), "{status}");
}

#[test]
fn a_disk_that_a_spare_has_replaced_mends_the_loss() {
    require!(Fuse, Loop);
    let mut pool = Pool::new(6)
        .code("rs:k=5")
        .options(&[NO_DELAY, "--spare=spare"]);
    let volume = Volume::ext4(&pool.disks[1], 64 * MIB);
    lose_a_block(&mut pool, |_| volume.detach());
    assert_told_to_keep_it(&pool);
    volume.mount_again();
    pool.on_target(&["scrub"])
        .succeeds()
        .says("nothing is lost");
    volume.detach();
    pool.remove_disk(0);
    pool.remount();
    assert_seeded(&pool.path("file"), 1, LEN);
}

#[test]
fn so_does_one_that_is_moved_into_its_replacement_or_named_to_repair() {
    require!(Fuse);
    for is_named in [false, true] {
        let mut pool = Pool::new(6).code("rs:k=5").options(&[NO_DELAY]);
        lose_a_block(&mut pool, |pool| pool.move_away(1));
        assert_told_to_keep_it(&pool);
        if is_named {
            pool.unmount();
            pool.qcfs(&["repair", "d0", "d1.away"]).succeeds();
            fs::remove_dir_all(pool.away(1)).unwrap();
            pool.mount();
        } else {
            fs::rename(pool.away(1), pool.disks[1].join("old")).unwrap();
            pool.on_target(&["scrub"]).succeeds();
            fs::remove_dir_all(pool.disks[1].join("old")).unwrap();
        }
        assert_seeded(&pool.path("file"), 1, LEN);
    }
}
