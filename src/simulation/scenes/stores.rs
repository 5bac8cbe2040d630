//! Disks that are neither sound nor gone, and shortages that are no disk's fault.

use super::*;
use crate::disk::Reach;
use crate::disk::sim::Operation;
use crate::fs::testing::contents;
use crate::pool::status::{DiskState, ScrubKind, State};

const OVER_QUOTA: Faults = Faults {
    quota_bytes: Some(100_000),
    ..WORKING
};

fn on_stores(spec: &str, n: usize) -> Scene {
    let scene = Scene::new(spec, n, 0);
    for disk in &scene.disks {
        scene.world.at(disk, |it| it.hardware.reach = Reach::Store);
    }
    scene
}

#[test]
fn a_store_over_its_quota_is_a_full_disk_and_deletions_last() {
    for (full, syncs) in [(&[1][..], false), (&[0, 1, 2], false), (&[0, 1, 2], true)] {
        let scene = on_stores("rs:k=2", 3);
        let fs = scene.mount(1).unwrap();
        let ino = write(&fs, &contents(0, MIB));
        fs.commit().unwrap();
        scene.set_faults(full, OVER_QUOTA);
        let mut writes = (1..100).map(|mib| fs.write(ino, mib << 20, &contents(0, MIB), None));
        let error = writes.find_map(Result::err).unwrap();
        assert_eq!(error.errno(), rustix::io::Errno::NOSPC);
        let status = fs.pool().status();
        assert!(
            status.disks[1].reason.as_ref().unwrap().contains("quota"),
            "{status:?}"
        );
        assert_eq!(status.space.free_bytes, 0);

        fs.unlink(ROOT, b"file").unwrap();
        if syncs {
            fs.sync().unwrap();
        } else {
            // At an unmount the kernel lets go of nothing.
            fs.pin(ino);
        }
        fs.close().unwrap();
        let fs = scene.mount(2).unwrap();
        assert!(fs.lookup(ROOT, b"file").unwrap().is_none());
        scene.set_faults(full, WORKING);
        fs.pool().refresh();
        write(&fs, &contents(0, MIB));
    }
}

#[test]
fn a_disk_that_hangs_on_shards_alone_is_not_taken_back() {
    let scene = on_stores("rs:k=2", 3);
    let fs = scene.mount(1).unwrap();
    scene
        .world
        .at(&scene.disks[1], |it| it.faults.hangs_on_shards = true);
    write(&fs, &contents(0, MIB));
    fs.commit().unwrap();
    for _ in 0..3 {
        scene.wait(300);
        fs.pool().tick();
        let disk = fs.pool().status().disks.remove(1);
        assert_eq!(disk.state, DiskState::Failed);
        assert!(disk.reason.unwrap().contains("does not carry a shard"));
    }
    scene.set_faults(&[1], WORKING);
    fs.pool().tick();
    settle(&fs);
    assert_eq!(fs.pool().status().state, State::Healthy);
}

#[test]
fn a_root_that_cannot_be_read_is_no_sign_of_an_empty_disk() {
    for reach in [Reach::Store, Reach::Local] {
        let scene = Scene::new("rs:k=1", 2, 0);
        for disk in &scene.disks {
            scene.world.at(disk, |place| {
                place.hardware.reach = reach;
                let roots = place
                    .objects()
                    .into_keys()
                    .filter(|it| it.starts_with("root"));
                place.bad_sectors = roots.map(|name| (name, 0..u64::MAX)).collect();
            });
        }
        let refusal = scene.mount(1).err().unwrap().to_string();
        assert!(
            refusal.contains("a sector is unreadable") && !refusal.contains("empty"),
            "{refusal}"
        );
    }
}

#[test]
fn a_shortage_of_descriptors_fails_calls_and_no_disk() {
    let scene = Scene::new("rs:k=2", 3, 0);
    let (fs, bytes) = (scene.mount(1).unwrap(), contents(0, MIB));
    let ino = write(&fs, &bytes);
    fs.commit().unwrap();
    scene.set_faults(
        &[0, 1, 2],
        Faults {
            starved: 1.0,
            ..WORKING
        },
    );
    assert!(!is_readable(&fs, ino, MIB));
    fs.create(&SUPERUSER, ROOT, b"new", &regular()).unwrap();
    assert!(fs.sync().is_err());
    let status = fs.pool().status();
    assert!(status.warnings.join(" ").contains("too many open files"));
    assert!(
        status
            .disks
            .iter()
            .all(|it| it.state == DiskState::Online && it.errors == Default::default())
    );
    assert_eq!(fs.pool().damaged(), []);
    scene.set_faults(&[0, 1, 2], WORKING);
    fs.sync().unwrap();
    assert_holds(&fs, ino, &bytes);
}

#[test]
fn a_scrub_that_skipped_a_disk_is_due_again_when_that_is_back() {
    let scene = Scene::new("rs:k=2", 3, 0);
    let fs = scene.mount(1).unwrap();
    write(&fs, &contents(0, MIB));
    scene.set_faults(&[2], UNPLUGGED);
    fs.pool().request_scrub().unwrap();
    settle(&fs);
    fs.close().unwrap();
    scene.set_faults(&[2], WORKING);
    let fs = scene.mount(2).unwrap();
    let scrub = fs.pool().status().scrub;
    assert!(scrub.skipped_disks && scrub.finished_at.is_none());
    settle(&fs);
    fs.pool().tick();
    settle(&fs);
    let scrub = fs.pool().status().scrub;
    assert!(!scrub.skipped_disks && scrub.finished_at.is_some());
}

#[test]
fn a_scheduled_scrub_reads_a_new_sample_of_a_store_and_one_by_hand_reads_all() {
    let scene = on_stores("rs:k=1", 2);
    let options = pool::Options {
        scrub_sample: 0.25,
        ..scene.options(1)
    };
    let fs = Fs::open(&scene.disks, options, fs::Options::default()).unwrap();
    write(&fs, &contents(0, 48 * MIB));
    fs.commit().unwrap();
    let shards_read = |start: &dyn Fn()| {
        start();
        scene
            .world
            .at(&scene.disks[0], |it| it.log = Some(Vec::new()));
        settle(&fs);
        let log = scene.world.at(&scene.disks[0], |it| it.log.take()).unwrap();
        let reads = log
            .into_iter()
            .filter(|it| it.operation == Operation::Get && it.len > MIB / 2);
        let names: std::collections::BTreeSet<String> = reads.map(|it| it.name).collect();
        (names, fs.pool().status().scrub.kind.unwrap())
    };
    // One that has skipped a disk makes the next one due.
    let scheduled = || {
        scene.set_faults(&[1], UNPLUGGED);
        fs.pool().request_scrub().unwrap();
        settle(&fs);
        scene.set_faults(&[1], WORKING);
        fs.pool().refresh();
        settle(&fs);
        fs.pool().tick();
    };
    let (first, second) = (shards_read(&scheduled), shards_read(&scheduled));
    let all = shards_read(&|| fs.pool().request_scrub().unwrap());
    assert_eq!(
        [first.1, second.1, all.1],
        [ScrubKind::Sampled, ScrubKind::Sampled, ScrubKind::Full]
    );
    assert!(all.0.len() >= 12 && first.0.len() + second.0.len() < all.0.len());
    assert_ne!(first.0, second.0);
}
