//! A disk that turns read-only is skipped, and repair does not loop on it.

use rustix::mount::{UnmountFlags, unmount};

use crate::common::{MIB, Pool, Tree, Volume, number, require, shell, wait_until, write_seeded};
use crate::support::{
    NO_DELAY, SEGMENT, Written, assert_held_by, changes, disk, fill, stays, wait_for_disk,
};

fn assert_skipped_until(pool: &mut Pool, cure: impl FnOnce()) {
    let had = Written::on(&pool.disks[1]);
    write_seeded(&pool.path("meanwhile"), 3, MIB);
    wait_for_disk(pool, 1, "failed", "read-only");
    pool.on_target(&["repair"]).exits(3);
    stays("nothing is repaired", || {
        number(&pool.status(), "/repair/read_bytes") == 0
    });
    assert_eq!(changes(pool, Some(1)).len(), 1);

    cure();
    pool.wait_for_state("healthy");
    had.assert_kept_on(&pool.disks[1]);
    let tree = Tree::of(&pool.mnt);
    assert_held_by(pool, [1, 2, 3], &tree);
}

#[test]
fn after_an_error_in_its_filesystem() {
    require!(Fuse, Loop);
    let mut pool = Pool::new(6).options(&[NO_DELAY]);
    let volume = Volume::ext4(&pool.disks[1], 128 * MIB);
    fill(&mut pool, SEGMENT);
    shell(pool.root(), "mount -o remount,abort d1").succeeds();
    assert_skipped_until(&mut pool, || {
        wait_until("the daemon lets go", || {
            unmount(&volume.path, UnmountFlags::empty()).is_ok()
        });
        volume.mount_again();
    });
    // The pool has been mounted again since the errors.
    assert!(number(&disk(&pool.status(), &pool.disks[1]), "/errors/write") > 0);
}

#[test]
fn from_the_start_of_the_mount() {
    require!(Fuse, Root);
    let mut pool = Pool::new(6).options(&[NO_DELAY]);
    let volume = Volume::tmpfs(&pool.disks[1], 128 * MIB);
    fill(&mut pool, SEGMENT);
    pool.unmount();
    shell(&volume.path, "mount -o remount,ro .").succeeds();
    pool.mount();
    assert_skipped_until(&mut pool, || {
        drop(shell(&volume.path, "mount -o remount,rw .").succeeds())
    });
}
