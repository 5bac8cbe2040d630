//! What befalls the daemon is not held against its disks.

use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};

use crate::common::{MIB, Pool, assert_seeded, require, wait_until, write_seeded};
use crate::support::changes;

#[track_caller]
fn assert_no_disk_was_blamed(pool: &Pool) {
    let status = pool.wait_for_state("healthy");
    for (index, disk) in status["disks"].as_array().unwrap().iter().enumerate() {
        let mut errors = disk["errors"].as_object().unwrap().values();
        assert!(errors.all(|count| count == 0), "{disk}");
        let changes = changes(pool, Some(index));
        assert!(
            changes
                .iter()
                .all(|(state, _)| state != "failed" && state != "missing"),
            "{changes:?}"
        );
    }
}

#[test]
fn a_pause_longer_than_the_deadline() {
    require!(Fuse);
    const DEADLINE: Duration = Duration::from_secs(5);
    let pool = Pool::new(6).options(&["--deadline=5"]).mounted();
    let (is_over, files) = (AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                write_seeded(&pool.path("file"), 1, MIB);
                files.fetch_add(1, Ordering::Relaxed);
            }
        });
        wait_until("writes are under way", || files.load(Ordering::Relaxed) > 3);
        pool.signal(Signal::STOP);
        let stopped = Instant::now();
        wait_until("the deadline has passed", || {
            stopped.elapsed() > DEADLINE * 5 / 4
        });
        pool.signal(Signal::CONT);
        is_over.store(true, Ordering::Relaxed);
    });
    assert_no_disk_was_blamed(&pool);
}

#[test]
fn running_out_of_descriptors() {
    require!(Fuse);
    let mut pool = Pool::new(6).options(&["--deadline=8"]).mounted();
    write_seeded(&pool.path("file"), 1, MIB);
    pool.remount();
    // Once it answers, the daemon has the descriptors with which it serves the mount.
    rustix::fs::statvfs(&pool.mnt).unwrap();
    let limit = |current| {
        let maximum = getrlimit(Resource::Nofile).maximum;
        prlimit(
            Pid::from_raw(pool.pid() as i32),
            Resource::Nofile,
            Rlimit { current, maximum },
        )
        .unwrap()
    };
    let before = limit(Some(3));
    fs::write(pool.path("new"), vec![1; MIB]).unwrap();
    assert!(File::open(pool.path("new")).unwrap().sync_all().is_err());
    assert!(pool.log().contains("No disk is at fault"));
    limit(before.current);
    assert_seeded(&pool.path("file"), 1, MIB);
    write_seeded(&pool.path("later"), 2, MIB);
    assert_no_disk_was_blamed(&pool);
    pool.remount();
    assert!(fs::read(pool.path("new")).unwrap() == vec![1; MIB]);
}
