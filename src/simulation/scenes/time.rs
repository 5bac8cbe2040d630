//! Deadlines, delays and pauses, by the simulated clock.

use super::*;
use crate::fs::testing::contents;
use crate::pool::status::{DiskState, State};

fn slow(seconds: u64) -> Faults {
    Faults {
        delay: Duration::from_secs(seconds),
        ..WORKING
    }
}

#[test]
fn a_disk_is_dropped_at_the_deadline_and_no_sooner() {
    // A write and its flush make one call.
    for (seconds, state) in [(14, DiskState::Online), (15, DiskState::Failed)] {
        let scene = Scene::new("rs:k=2", 3, 0);
        let fs = scene.mount(1).unwrap();
        let ino = write(&fs, b"first");
        scene.set_faults(&[1], slow(seconds));
        fs.write(ino, 0, b"again", None).unwrap();
        fs.sync().unwrap();
        assert_eq!(fs.pool().status().disks[1].state, state);
    }
}

#[test]
fn a_pause_in_every_call_fails_no_disk_and_starts_no_rebuild() {
    let scene = Scene::new("rs:k=2", 4, 0);
    let fs = scene.mount(1).unwrap();
    scene.world.at(&scene.disks[3], |place| place.move_away());
    fs.pool().tick();
    scene.world.pause_calls(1.0);
    let ino = write(&fs, b"kept");
    scene.world.pause_calls(0.0);
    let states: Vec<_> = fs.pool().status().disks.iter().map(|it| it.state).collect();
    assert_eq!(states[..3], [DiskState::Online; 3]);
    assert_holds(&fs, ino, b"kept");

    scene.world.at(&scene.disks[3], |place| place.bring_back());
    fs.pool().tick();
    scene.world.at(&scene.disks[3], |place| place.move_away());
    fs.pool().tick();
    scene.world.time().pause(Duration::from_secs(3600));
    fs.pool().tick();
    assert!(fs.pool().status().repair.delayed);
}

#[test]
fn a_spare_takes_over_after_the_repair_delay() {
    let scene = Scene::new("rs:k=2", 3, 0);
    let fs = scene.mount(1).unwrap();
    fs.pool()
        .add_spare(&Address::of_path("/spare".into()))
        .unwrap();
    write(&fs, &contents(0, MIB));
    scene.set_faults(&[1], UNPLUGGED);
    for (seconds, state) in [
        (0, State::Degraded),
        (4, State::Degraded),
        (1, State::Healthy),
    ] {
        scene.wait(seconds);
        fs.pool().tick();
        settle(&fs);
        let status = fs.pool().status();
        assert_eq!(
            (status.state, status.repair.delayed),
            (state, state == State::Degraded)
        );
    }
}

#[test]
fn reads_go_round_a_slow_disk_and_try_it_again_later() {
    let scene = Scene::new("rs:k=2", 3, 0);
    let (fs, bytes) = (scene.mount(1).unwrap(), contents(0, MIB));
    let ino = write(&fs, &bytes);
    fs.commit().unwrap();
    let decodes = || {
        let before = fs.pool().status().reads.decoded_bytes;
        scene.wait(4);
        fs.pool().tick();
        assert_holds(&fs, ino, &bytes);
        fs.pool().status().reads.decoded_bytes > before
    };
    scene.set_faults(&[0], slow(1));
    assert!((0..10).any(|_| decodes()));
    assert_eq!(fs.pool().status().state, State::Healthy);
    scene.set_faults(&[0], WORKING);
    assert!((0..10).any(|_| !decodes()));
}

#[test]
fn a_store_that_hangs_on_shards_stalls_writers_once() {
    let scene = Scene::new("rs:k=2", 3, 0);
    let fs = scene.mount(1).unwrap();
    let ino = write(&fs, b"first");
    scene
        .world
        .at(&scene.disks[1], |it| it.faults.hangs_on_shards = true);
    let mut stalls = 0;
    for _ in 0..40 {
        let began = fs.pool().clock().now();
        fs.write(ino, 0, &contents(0, 300_000), None).unwrap();
        fs.sync().unwrap();
        stalls += u32::from(fs.pool().clock().since(began) >= Duration::from_secs(30));
        scene.wait(20);
        fs.pool().tick();
    }
    assert_eq!(stalls, 1);
}
