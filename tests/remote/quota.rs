//! Stores that are at their quota.

use std::fs::{self, File};
use std::io::Write;

use crate::common::{MIB, Pool, assert_seeded, seeded, wait_until, write_seeded};
use crate::servers::profile::Profile;
use crate::servers::{Disks, Kind, disks};

/// Writes until the pool is full, with an `fsync` after each piece.
fn fill(pool: &Pool, name: &str, piece_bytes: usize) {
    let (mut file, piece) = (
        File::create(pool.path(name)).unwrap(),
        seeded(9, piece_bytes),
    );
    let outcome = (0..100).try_for_each(|_| file.write_all(&piece).and_then(|()| file.sync_all()));
    let error = outcome.expect_err("the pool never filled");
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
}

fn assert_status_names_the_store(pool: &Pool, disks: &Disks) {
    let said = pool.on_target(&["status"]);
    let is_named = |line: &str| line.contains(&disks.addresses[0]) && line.contains("is full");
    assert!(said.stdout.lines().any(is_named), "{said}");
}

fn wait_for_room(pool: &Pool) {
    wait_until("the pool takes data again", || {
        let mut file = File::create(pool.path("new"));
        (file.as_mut()).is_ok_and(|file| {
            file.write_all(&[1; MIB])
                .and_then(|()| file.sync_all())
                .is_ok()
        })
    });
}

/// The stores refuse every shard, and deleting does not change that.
fn deletions_last_over_quota(kinds: &[Kind], full: usize, old_bytes: usize) {
    let disks = disks!(kinds);
    let mut pool = disks.pool().code("rs:k=1").mounted();
    write_seeded(&pool.path("kept"), 1, MIB);
    write_seeded(&pool.path("old"), 2, old_bytes);
    (0..full).for_each(|index| disks.front(index).behave(Profile::OverQuota));
    fill(&pool, "big", MIB);
    assert_status_names_the_store(&pool, &disks);
    fs::remove_file(pool.path("old")).unwrap();
    fs::remove_file(pool.path("big")).unwrap();
    pool.remount();
    assert!(!pool.path("old").exists() && !pool.path("big").exists());
    assert_seeded(&pool.path("kept"), 1, MIB);

    (0..full).for_each(|index| disks.front(index).behave(Profile::Plain));
    wait_for_room(&pool);
    pool.wait_for_state("healthy");
}

#[test]
fn one_store_over_quota_is_a_full_disk() {
    deletions_last_over_quota(&[Kind::Fronted, Kind::S3, Kind::Local], 1, MIB);
}

#[test]
fn with_every_store_over_quota_deletions_last() {
    // Enough for some ballast, which is given up in vain.
    deletions_last_over_quota(&[Kind::Fronted; 2], 2, 24 * MIB);
}

#[test]
fn stores_with_no_byte_to_spare_take_what_was_accepted_and_then_a_deletion() {
    let disks = disks!(&[Kind::Fronted; 2]);
    let mut pool = disks.pool().code("rs:k=1").mounted();
    write_seeded(&pool.path("old"), 1, 24 * MIB);
    pool.unmount();
    // Not even the lock fits, nor does all the ballast once the mount has deleted what the last one left.
    let quota = |index| Profile::ByteQuota(disks.stored_bytes(index) - MIB / 4);
    (0..2).for_each(|index| disks.front(index).behave(quota(index)));
    pool.mount();
    assert_status_names_the_store(&pool, &disks);
    pool.unmount();

    let quota = |index| Profile::ByteQuota(disks.stored_bytes(index) + 4 * MIB);
    (0..2).for_each(|index| disks.front(index).behave(quota(index)));
    pool.mount();
    fill(&pool, "big", MIB);
    assert_status_names_the_store(&pool, &disks);
    let accepted = fs::read(pool.path("big")).unwrap();
    pool.remount();
    assert_status_names_the_store(&pool, &disks);
    fs::remove_file(pool.path("old")).unwrap();
    pool.remount();
    assert!(!pool.path("old").exists());
    assert!(fs::read(pool.path("big")).unwrap() == accepted);
    wait_for_room(&pool);
    pool.wait_for_state("healthy");
}
