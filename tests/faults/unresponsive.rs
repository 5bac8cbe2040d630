//! A disk on which even reads and `stat` hang. It lies in another pool, whose daemon is stopped.

use std::fs;

use rustix::process::Signal;

use crate::common::{MIB, Pool, Tree, Volume, evict, number, require, write_seeded};
use crate::support::{
    LONG_DELAY, SEGMENT, assert_held_by, despite, fill, unreadable_pages, wait_for_disk,
    without_seeming_to_work,
};

struct Stopped<'a>(&'a Pool);

impl<'a> Stopped<'a> {
    fn new(host: &'a Pool) -> Self {
        host.signal(Signal::STOP);
        Self(host)
    }
}

impl Drop for Stopped<'_> {
    fn drop(&mut self) {
        self.0.signal(Signal::CONT);
    }
}

fn with_a_host(disks: usize) -> (Pool, Pool, Tree) {
    let host = Pool::new(2).mounted();
    let mut pool = Pool::new(6).options(&[LONG_DELAY, "--deadline=4"]);
    (0..disks).for_each(|index| pool.disks[index] = host.path(format!("d{index}")));
    let tree = fill(&mut pool, SEGMENT);
    (host, pool, tree)
}

#[test]
fn reads_writes_status_and_umount_go_round_it() {
    require!(Fuse);
    let (host, mut pool, tree) = with_a_host(1);
    despite(Stopped::new(&host), || {
        tree.assert_at(&pool.mnt);
        write_seeded(&pool.path("meanwhile"), 3, MIB);
        wait_for_disk(&pool, 0, "failed", "deadline");
        pool.on_target(&["umount"]).succeeds();
    });
    assert_eq!(pool.wait_for_exit(), Some(0));
    pool.mount();
    pool.wait_for_state("healthy");
    let tree = Tree::of(&pool.mnt);
    assert_held_by(&mut pool, [0, 1, 2], &tree);
}

#[test]
fn a_mount_that_names_it_goes_on_without_it() {
    require!(Fuse);
    let (mut host, mut pool, tree) = with_a_host(1);
    pool.unmount();
    // The kernel must know none of the names.
    host.remount();
    despite(Stopped::new(&host), || {
        pool.mount();
        tree.assert_at(&pool.mnt);
        wait_for_disk(&pool, 0, "failed", "deadline");
    });
    pool.wait_for_state("healthy");
}

/// On ext4 these are started by the thread that wants them, and not by one of the disk's.
#[test]
fn small_reads_go_round_a_device_that_hangs() {
    require!(Fuse, Loop);
    let host = Pool::new(2).mounted();
    let volume = Volume::ext4_in(&host.path("image"), &host.root().join("volume"), 128 * MIB);
    let mut pool = Pool::new(6).options(&[LONG_DELAY, "--deadline=3600", "-o", "noatime"]);
    pool.disks[0] = volume.path.join("d0");
    fill(&mut pool, SEGMENT);
    let expected = fs::read(pool.path("large")).unwrap();
    pool.remount();
    evict(&host.mnt);
    despite(Stopped::new(&host), || {
        assert_eq!(unreadable_pages(&pool.path("large"), &expected), 0);
    });
    assert!(number(&pool.status(), "/reads/decoded_bytes") > 0);
    pool.unmount();
}

#[test]
fn with_four_of_them_the_status_is_never_degraded() {
    require!(Fuse);
    let (host, pool, tree) = with_a_host(4);
    despite(Stopped::new(&host), || {
        let read = || fs::read(pool.path("large")).map(|bytes| bytes.len());
        let error = without_seeming_to_work(&pool, read).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EIO));
        assert_eq!(
            pool.on_target(&["status", "--json"]).exits(4).json()["state"],
            "unavailable"
        );
    });
    pool.wait_for_state("healthy");
    tree.assert_at(&pool.mnt);
}
