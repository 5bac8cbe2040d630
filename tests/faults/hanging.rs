//! A disk that hangs stalls nothing.

use std::fs::File;
use std::io::Write;

use crate::common::{
    MIB, Pool, Tree, Volume, assert_seeded, number, require, wait_until, write_seeded,
};
use crate::support::{
    LONG_DELAY, SEGMENT, Written, assert_held_by, despite, disk, fill, wait_for_disk,
    without_seeming_to_work,
};

/// Puts the first disks on one filesystem of their own.
fn with_a_volume(disks: usize) -> (Volume, Pool, Tree) {
    let mut pool = Pool::new(6).options(&[LONG_DELAY, "--deadline=4"]);
    let volume = Volume::ext4(&pool.root().join("volume"), 512 * MIB);
    for index in 0..disks {
        pool.disks[index] = volume.path.join(format!("d{index}"));
    }
    let tree = fill(&mut pool, SEGMENT);
    (volume, pool, tree)
}

#[test]
fn reads_writes_and_status_go_on_and_the_disk_is_taken_back() {
    require!(Fuse, Loop);
    let (volume, mut pool, tree) = with_a_volume(1);
    let had = Written::on(&pool.disks[0]);
    despite(volume.freeze(), || {
        tree.assert_at(&pool.mnt);
        write_seeded(&pool.path("meanwhile"), 3, 2 * SEGMENT);
        let status = wait_for_disk(&pool, 0, "failed", "");
        assert_eq!(
            (&status["state"], &status["can_lose"]),
            (&"degraded".into(), &2.into())
        );
        let errors = disk(&status, &pool.disks[0]);
        assert!(number(&errors, "/errors/write") + number(&errors, "/errors/read") > 0);
    });
    pool.wait_for_state("healthy");
    had.assert_kept_on(&pool.disks[0]);
    let tree = Tree::of(&pool.mnt);
    assert_held_by(&mut pool, [0, 1, 2], &tree);
}

/// The deadline is far beyond the patience of the test, so nothing here may wait for it.
#[test]
fn reads_and_status_do_not_wait_behind_a_write_that_hangs() {
    require!(Fuse, Loop);
    let (volume, mut pool, _) = with_a_volume(1);
    let tree = Tree::of(&pool.path("tree"));
    pool.unmount();
    pool.options = vec!["--deadline=3600".into()];
    pool.mount();
    let (frozen, written) = (volume.freeze(), pool.io().wchar);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| write_seeded(&pool.path("stuck"), 3, MIB));
        despite(frozen, || {
            wait_until("the other disks are written to", || {
                pool.io().wchar > written + MIB as u64
            });
            tree.assert_at(&pool.path("tree"));
            assert_seeded(&pool.path("large"), 1, SEGMENT);
            assert_eq!(pool.status()["state"], "healthy");
            assert!(!writer.is_finished());
        });
    });
    pool.remount();
    assert_seeded(&pool.path("stuck"), 3, MIB);
}

#[test]
fn umount_and_the_next_mount_go_on() {
    require!(Fuse, Loop);
    let (volume, mut pool, _) = with_a_volume(1);
    let mut next = Pool::on(&pool.disks).options(&[LONG_DELAY, "--deadline=4"]);
    next.create = false;
    std::fs::create_dir(&next.mnt).unwrap();
    despite(volume.freeze(), || {
        std::fs::write(pool.path("last"), "not synced").unwrap();
        pool.on_target(&["umount"]).succeeds();
        pool.on_target(&["status"]).exits(3).says("not mounted");
        next.mount();
        assert_eq!(std::fs::read(next.path("last")).unwrap(), b"not synced");
        write_seeded(&next.path("later"), 3, MIB);
    });
    // The writes of the first daemon land only now.
    assert_eq!(pool.wait_for_exit(), Some(0));
    next.wait_for_state("healthy");
    let tree = Tree::of(&next.mnt);
    assert_held_by(&mut next, [0, 1, 2], &tree);
}

#[test]
fn with_four_hanging_the_pool_is_unavailable_until_they_thaw() {
    require!(Fuse, Loop);
    let (volume, mut pool, _) = with_a_volume(4);
    let tree = Tree::of(&pool.path("tree"));
    despite(volume.freeze(), || {
        let write = |mut file: File| file.write_all(b"refused").and_then(|()| file.sync_all());
        let create = || File::create(pool.path("refused")).and_then(write);
        let error = without_seeming_to_work(&pool, create).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EIO));
        for _ in 0..3 {
            assert_eq!(
                pool.on_target(&["status", "--json"]).exits(4).json()["state"],
                "unavailable"
            );
        }
    });
    pool.wait_for_state("healthy");
    write_seeded(&pool.path("later"), 3, MIB);
    pool.remount();
    tree.assert_at(&pool.path("tree"));
    assert_seeded(&pool.path("later"), 3, MIB);
}
