//! Repair and reshape.

use super::*;
use crate::fs::testing::contents;
use crate::pool::Change;
use crate::pool::status::DiskState;

#[test]
fn a_reshape_reads_round_unreadable_sectors_on_every_disk() {
    let scene = Scene::new("rs:k=1", 2, 0);
    let (fs, bytes) = (scene.mount(1).unwrap(), contents(0, 3 * MIB));
    let ino = write(&fs, &bytes);
    fs.commit().unwrap();
    for (disk, offset) in scene.disks.iter().zip([0, MIB as u64]) {
        scene.world.at(disk, |place| {
            let large = place
                .objects()
                .into_iter()
                .filter(|it| it.1.len() > 2 * MIB);
            place.bad_sectors = large
                .map(|it| (it.0, offset..offset + (128 << 10)))
                .collect();
            assert!(!place.bad_sectors.is_empty());
        });
    }
    fs.pool()
        .reshape(&Change::to(Some("qc-msr"), &[], &[], false))
        .unwrap();
    settle(&fs);
    assert!(fs.pool().status().reshape.is_none());
    fs.close().unwrap();
    assert_holds(&scene.mount(2).unwrap(), ino, &bytes);
}

#[test]
fn a_reshape_that_waits_for_lost_blocks_goes_on_once_a_scrub_has_read_them() {
    let scene = Scene::new("rs:k=1", 3, 0);
    let (fs, bytes) = (scene.mount(1).unwrap(), contents(0, MIB));
    let ino = write(&fs, &bytes);
    fs.commit().unwrap();
    scene.set_faults(&[2], UNPLUGGED);
    fs.pool().tick();
    for disk in &scene.disks[..2] {
        scene.world.at(disk, |place| {
            let large = place.objects().into_iter().filter(|it| it.1.len() > MIB);
            let shards = large.filter(|it| it.0.contains('/'));
            place.bad_sectors = shards.map(|it| (it.0, 0..4096)).collect();
        });
    }
    (fs.pool()
        .reshape(&Change::to(Some("qc-msr"), &[], &scene.disks[2..], false)))
    .unwrap();
    settle(&fs);
    assert!(fs.pool().status().reshape.is_some());
    for disk in &scene.disks[..2] {
        scene.world.at(disk, |place| place.bad_sectors.clear());
    }
    fs.pool().request_scrub().unwrap();
    settle(&fs);
    assert!(fs.pool().status().reshape.is_none());
    assert_holds(&fs, ino, &bytes);
}

#[test]
fn a_misread_of_a_shards_coefficients_rebuilds_no_wrong_bytes() {
    let bytes = contents(0, 100_000);
    for seed in 1000..1060 {
        let scene = Scene::new("any-msr:k=3", 6, seed);
        let fs = scene.mount(seed).unwrap();
        let ino = write(&fs, &bytes);
        fs.commit().unwrap();
        // The first repair gives a shard coefficients of its own.
        for lost in [1, 0] {
            scene.world.at(&scene.disks[lost], |place| place.empty());
            fs.pool().request_repair(&[]).unwrap();
            if lost == 0 {
                scene.set_faults(&[3, 5], UNPLUGGED);
                scene.set_faults(
                    &[1],
                    Faults {
                        misread: 0.5,
                        ..WORKING
                    },
                );
            }
            (0..50).for_each(|_| _ = fs.pool().work());
            let _ = fs.commit();
        }
        scene.world.restart();
        scene.set_faults(&[1, 3, 5], WORKING);
        assert_holds(&scene.mount(100).unwrap(), ino, &bytes);
    }
}

#[test]
fn a_repair_fills_no_place_that_it_was_not_given() {
    let scene = Scene::new("rs:k=1", 2, 0);
    let other = Address::of_path("/other".into());
    let copy = scene.world.at(&scene.disks[0], |place| place.snapshot());
    scene.world.at(&other, |place| {
        place.mount_new();
        place.restore(&copy);
    });
    let given = [&scene.disks[..], std::slice::from_ref(&other)].concat();
    let fs = Fs::open(&given, scene.options(1), fs::Options::default()).unwrap();
    scene.world.at(&other, |place| place.unmount());
    scene.set_faults(&[1], UNPLUGGED);
    fs.commit().unwrap();
    fs.pool().request_repair(&[]).unwrap();
    settle(&fs);
    assert_eq!(scene.world.at(&other, |place| place.used_bytes()), 0);
}

#[test]
fn a_rebuild_that_resumes_is_not_called_stale() {
    let scene = Scene::new("rs:k=1", 2, 0);
    let fs = scene.mount(1).unwrap();
    write(&fs, &contents(0, 20 * MIB));
    fs.commit().unwrap();
    scene.world.at(&scene.disks[1], |place| place.empty());
    fs.pool().request_repair(&[]).unwrap();
    fs.commit().unwrap();
    while fs.pool().status().repair.last.rebuilt_bytes < MIB as u64 {
        assert!(fs.pool().work());
    }
    fs.close().unwrap();
    let fs = scene.mount(2).unwrap();
    assert_eq!(fs.pool().status().disks[1].state, DiskState::Rebuilding);
}

#[test]
fn a_disk_that_only_missed_writes_is_stale_also_after_a_remount() {
    let scene = Scene::new("rs:k=1", 2, 0);
    let fs = scene.mount(1).unwrap();
    let ino = write(&fs, &contents(0, 5 * MIB));
    fs.commit().unwrap();
    scene.set_faults(&[1], UNPLUGGED);
    fs.write(ino, 5 << 20, &contents(1, MIB), None).unwrap();
    fs.commit().unwrap();
    scene.set_faults(&[1], WORKING);
    fs.pool().refresh();
    fs.close().unwrap();
    let fs = scene.mount(2).unwrap();
    assert_eq!(fs.pool().status().disks[1].state, DiskState::Stale);
}

/// What was read counts on both sides, whether or not the rebuilt shard arrives.
#[test]
fn reed_solomon_is_said_to_read_what_it_does_also_when_the_new_disk_fails() {
    let scene = Scene::new("rs:k=2", 4, 0);
    let fs = scene.mount(1).unwrap();
    write(&fs, &contents(0, MIB));
    fs.commit().unwrap();
    scene.world.at(&scene.disks[1], |place| place.empty());
    fs.pool().request_repair(&[]).unwrap();
    scene
        .world
        .at(&scene.disks[1], |it| it.faults.hangs_on_shards = true);
    settle(&fs);
    let cost = fs.pool().status().repair.total;
    assert!(cost.read_bytes > 0 && cost.rebuilt_bytes == 0, "{cost:?}");
    assert_eq!(cost.read_bytes, cost.reed_solomon_bytes);
}
