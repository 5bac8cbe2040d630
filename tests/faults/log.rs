//! Each change of state is logged once, with its reason.

use crate::common::{Pool, require, wait_until, write_seeded};
use crate::support::{LONG_DELAY, changes, filled, stays};

#[track_caller]
fn wait_for_log(pool: &Pool, disk: Option<usize>, state: &str) {
    wait_until(state, || {
        changes(pool, disk)
            .last()
            .is_some_and(|change| change.0 == state)
    });
}

#[test]
fn a_disk_goes_returns_is_lost_and_is_rebuilt() {
    require!(Fuse);
    let (pool, _) = filled(&[LONG_DELAY]);
    assert_eq!(changes(&pool, None), []);

    pool.move_away(1);
    wait_for_log(&pool, None, "degraded");
    write_seeded(&pool.path("missed"), 1, 100_000);
    let log = pool.log();
    stays("the log is quiet", || {
        pool.status()["state"] == "degraded" && pool.log() == log
    });
    pool.move_back(1);
    wait_for_log(&pool, None, "healthy");
    pool.remove_disk(1);
    wait_for_log(&pool, None, "degraded");
    pool.on_target(&["repair"]).succeeds();
    wait_for_log(&pool, None, "healthy");

    let states = |disk| {
        let changes = changes(&pool, disk);
        assert!(changes.iter().all(|(_, reason)| !reason.is_empty()));
        changes
            .into_iter()
            .map(|(state, _)| state)
            .collect::<Vec<_>>()
            .join(" ")
    };
    // A disk that is caught while `rm -rf` is at work is stale first.
    let of_disk = states(Some(1)).replace("stale missing", "missing");
    assert_eq!(of_disk, "missing stale online missing rebuilding online");
    assert!(states(None).starts_with("degraded repairing healthy "));
    assert!(states(None).ends_with(" degraded repairing healthy"));
    assert!(
        changes(&pool, None)
            .windows(2)
            .all(|pair| pair[0].0 != pair[1].0)
    );
    assert_eq!(states(Some(0)), "");
}
