//! From format 1 to format 2.

use std::process::Command;

use serde_json::json;

use super::*;

#[test]
fn a_mounted_pool_is_upgraded_and_a_disk_that_was_away_catches_up() {
    require!(Fuse);
    let mut pool = made_with(
        Pool::new(6).options(&["--repair-delay", "1h"]),
        &["--format", "1"],
    );
    populate(&pool.path("tree"), 1);
    write_seeded(&pool.path("large"), 1, 20 * MIB);
    let tree = Tree::of(&pool.mnt);
    pool.remount();
    for feature in [
        &["set", "--compress", "lz4"][..],
        &["set", "--keep", "daily=1"],
        &["reshape", "--parity", "2"],
    ] {
        pool.on_target(feature).exits(1).says("qcfs upgrade");
    }
    pool.qcfs(&["snapshot", "create", "mnt", "first"])
        .exits(1)
        .says("qcfs upgrade");
    assert!(!pool.path(".snapshots").exists());
    pool.on_target(&["check"]).succeeds();
    pool.on_target(&["upgrade", "--dry-run"])
        .succeeds()
        .says("cannot be undone");
    assert_eq!(pool.status()["format"]["version"], 1);

    let data = largest_shard(&pool.disks[0]);
    pool.move_away(5);
    pool.on_target(&["upgrade"]).succeeds();
    pool.on_target(&["status"])
        .exits(3)
        .says("no hashes")
        .says("extra parity");
    assert!(pool.path(".snapshots").is_dir());
    pool.move_back(5);
    let status = pool.wait_for("nothing remains", |it| {
        it["upgrade"] == json!({"unhashed_bytes": 0, "has_old_metadata": false})
    });
    assert_eq!(status["format"], json!({"version": 2, "features": []}));
    assert!(data.exists() && status["settings"]["compress"] == "off");
    pool.on_target(&["check"]).succeeds();

    pool.on_target(&["reshape", "--parity", "2"]).succeeds();
    pool.unmount();
    (0..2).for_each(|disk| pool.remove_disk(disk));
    pool.mount();
    tree.assert_at(&pool.mnt);
}

#[test]
fn a_directory_named_snapshots_outlives_the_upgrade() {
    require!(Fuse);
    let pool = made_with(Pool::new(2), &["--format", "1"]);
    fs::create_dir_all(pool.path(".snapshots/mine")).unwrap();
    pool.on_target(&["upgrade"]).succeeds();
    pool.qcfs(&["snapshot", "create", "mnt", "first"])
        .succeeds();
    assert!(pool.path(".snapshots/mine").exists());
    pool.wait_for("it says so", |it| {
        it["warnings"].to_string().contains("hides the snapshots")
    });
    fs::rename(pool.path(".snapshots"), pool.path("old")).unwrap();
    assert!(pool.path(".snapshots/first/.snapshots/mine").exists());
}

#[test]
fn metadata_outlives_data() {
    require!(Fuse);
    for (n, k, flags) in [(6, 3, &[][..]), (6, 4, &["--parity", "2"]), (2, 1, &[])] {
        let mut pool = made_with(Pool::new(n).options(&["--no-repair"]), flags);
        (0..300).for_each(|index| {
            fs::write(pool.path(index.to_string()), seeded(index, 2000)).unwrap()
        });
        pool.unmount();
        (k..n).for_each(|disk| pool.remove_disk(disk));
        shards(&pool.disks[0])
            .iter()
            .for_each(|shard| xor(shard, 10, &[1]));
        pool.mount();
        assert_eq!(
            fs::read_dir(&pool.mnt)
                .unwrap()
                .map(|it| it.unwrap().metadata().unwrap().len())
                .sum::<u64>(),
            600_000
        );
        pool.on_target(&["scrub"]).exits(4);
        write_seeded(&pool.path("new"), 1, MIB);
        let status = pool.status();
        assert!(
            status["metadata_lost"] == false && status["damaged_files"] != json!([]),
            "{status:#}"
        );
        pool.remount();
        assert_seeded(&pool.path("new"), 1, MIB);
    }
}

#[test]
fn a_check_finds_a_shard_that_is_gone_and_writes_only_when_told_to() {
    require!(Fuse);
    let mut pool = made_with(Pool::new(4), &[]);
    populate(&pool.path("tree"), 1);
    File::open(&pool.mnt).unwrap().sync_all().unwrap();
    pool.kill();
    assert_eq!(
        pool.qcfs(&["check", "--json", "d0"]).succeeds().json()["findings"],
        json!([])
    );
    pool.mount();
    pool.unmount();
    fs::remove_file(largest_shard(&pool.disks[1])).unwrap();
    let before = Tree::of(&pool.disks[0]);
    pool.on_target(&["check"])
        .exits(3)
        .says("d1 lacks 1 of its shards");
    before.assert_at(&pool.disks[0]);
    pool.on_target(&["check", "--fix"]).succeeds();
    pool.on_target(&["check"])
        .succeeds()
        .says("Everything agrees");
    (0..3).for_each(|disk| fs::remove_file(largest_shard(&pool.disks[disk])).unwrap());
    pool.on_target(&["check"]).exits(4);
}

/// `scripts/test --first-release` builds that, and names it here.
#[test]
fn the_first_release_and_this_one_take_turns_on_a_pool() {
    let Some(old) = std::env::var_os("QCFS_FIRST_RELEASE") else {
        return;
    };
    let mut pool = Pool::new(6);
    let old = |pool: &Pool, arguments: &[&str]| {
        run(Command::new(&old).args(arguments).current_dir(pool.root()))
    };
    old(
        &pool,
        &[
            "mount", "--create", "d0", "d1", "d2", "d3", "d4", "d5", "mnt",
        ],
    )
    .succeeds();
    populate(&pool.path("old"), 1);
    // A new command, and an old daemon.
    assert_eq!(pool.status()["format"]["version"], 1);
    once_idle(|| old(&pool, &["umount", "mnt"])).succeeds();
    pool.create = false;
    pool.mount();
    populate(&pool.path("new"), 2);
    pool.remove_disk(2);
    for command in [
        &["repair"][..],
        &["reshape", "--code", "rs:k=4"],
        &["reshape", "--add", "d6"],
        &["scrub"],
        &["check"],
    ] {
        pool.on_target(command).succeeds();
    }
    old(&pool, &["status", "mnt"]).succeeds();
    write_seeded(&pool.path("journaled"), 3, 1000);
    let tree = Tree::of(&pool.mnt);
    pool.kill();
    old(&pool, &["mount", "d0", "mnt"]).succeeds();
    tree.assert_at(&pool.mnt);
    old(&pool, &["scrub", "mnt"]).succeeds().says("no damage");
    once_idle(|| old(&pool, &["umount", "mnt"])).succeeds();
    pool.qcfs(&["upgrade", "d0"]).succeeds();
    old(&pool, &["mount", "d0", "mnt"])
        .exits(1)
        .says("newer qcfs");
    pool.mount();
    tree.assert_at(&pool.mnt);
}
