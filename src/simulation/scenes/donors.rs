//! Disks that are out of use, and have the last copy of something.

use super::*;
use crate::fs::testing::contents;
use crate::pool::Change;
use crate::pool::status::State;

const LEN: usize = 2 * MIB;

/// Disk 1 goes while disk 2 has a bad block, and a spare is rebuilt in its stead.
fn after_a_rebuild_that_lost_a_block() -> (Scene, Arc<Fs>, InodeNumber) {
    let scene = Scene::new("rs:k=3", 4, 0);
    scene.world.at(&scene.disks[1], |place| {
        let copy = place.snapshot();
        place.mount_new();
        place.restore(&copy);
    });
    let options = pool::Options {
        repair_delay: Duration::ZERO,
        spares: vec![Address::of_path("/spare".into())],
        ..scene.options(1)
    };
    let fs = Fs::open(&scene.disks, options, fs::Options::default()).unwrap();
    let ino = write(&fs, &contents(0, LEN));
    fs.commit().unwrap();
    scene.world.at(&scene.disks[2], |place| {
        let shard = place.objects().into_iter().max_by_key(|it| it.1.len());
        place.edit(&shard.unwrap().0, |bytes| bytes[100] ^= 1);
    });
    scene.world.at(&scene.disks[1], |place| place.unmount());
    fs.pool().request_repair(&[]).unwrap();
    settle(&fs);
    assert!(!is_readable(&fs, ino, LEN) && !fs.pool().damaged().is_empty());
    let warnings = fs.pool().status().warnings.join(" ");
    assert!(
        warnings.contains("/d1 has been replaced, and may hold the last copy"),
        "{warnings}"
    );
    (scene, fs, ino)
}

#[track_caller]
fn assert_scrub_mends_all(scene: &Scene, fs: &Fs, ino: InodeNumber) {
    fs.pool().request_scrub().unwrap();
    settle(fs);
    assert_eq!(fs.pool().damaged(), []);
    scene.world.at(&scene.disks[1], |place| place.destroy());
    fs.pool().request_repair(&[]).unwrap();
    settle(fs);
    let status = fs.pool().status();
    assert_eq!(status.state, State::Healthy, "{status:?}");
    scene.set_faults(&[0], UNPLUGGED);
    assert_holds(fs, ino, &contents(0, LEN));
}

#[test]
fn a_replaced_disk_mends_a_loss_also_when_it_is_read_only() {
    for read_only in [false, true] {
        let (scene, fs, ino) = after_a_rebuild_that_lost_a_block();
        scene.world.at(&scene.disks[1], |place| place.bring_back());
        scene.set_faults(
            &[1],
            Faults {
                read_only,
                ..WORKING
            },
        );
        assert_holds(&fs, ino, &contents(0, LEN));
        assert_scrub_mends_all(&scene, &fs, ino);
    }
}

#[test]
fn a_later_mount_still_knows_where_the_replaced_disk_was() {
    let (scene, fs, ino) = after_a_rebuild_that_lost_a_block();
    fs.close().unwrap();
    let mount = |seed| {
        Fs::open(
            &scene.disks[..1],
            scene.options(seed),
            fs::Options::default(),
        )
    };
    let fs = mount(2).unwrap();
    settle(&fs);
    fs.close().unwrap();
    let fs = mount(3).unwrap();
    settle(&fs);
    scene.world.at(&scene.disks[1], |place| place.bring_back());
    assert_scrub_mends_all(&scene, &fs, ino);
}

#[test]
fn a_reshape_waits_for_a_replaced_disk_that_may_have_the_last_copy() {
    let (scene, fs, ino) = after_a_rebuild_that_lost_a_block();
    fs.pool()
        .reshape(&Change::to(Some("rs:k=2"), &[], &[], false))
        .unwrap();
    settle(&fs);
    assert!(fs.pool().status().reshape.is_some());
    scene.world.at(&scene.disks[1], |place| place.bring_back());
    // Nor is it enough that the disk opens.
    for faults in [
        Faults {
            hangs_on_shards: true,
            ..WORKING
        },
        Faults {
            starved: 1.0,
            ..WORKING
        },
    ] {
        scene.set_faults(&[1], faults);
        fs.pool().request_scrub().unwrap();
        settle(&fs);
        assert!(fs.pool().status().reshape.is_some());
    }
    scene.set_faults(&[1], WORKING);
    assert_scrub_mends_all(&scene, &fs, ino);
    assert!(fs.pool().status().reshape.is_none());
}
