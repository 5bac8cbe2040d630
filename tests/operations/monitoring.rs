//! Logs, events and metrics.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::time::Duration;

use crate::common::{
    MIB, Namespace, PATIENCE, Pool, QCFS, eventually, require, shell, wait_until, write_seeded,
};

#[test]
fn the_log_goes_to_syslog_in_the_background() {
    require!(Fuse, Root);
    let (_namespace, pool) = (Namespace::enter(), Pool::new(2));
    let syslog = UnixDatagram::bind("/dev/log").unwrap();
    syslog.set_read_timeout(Some(PATIENCE)).unwrap();
    let ran = pool
        .qcfs(&["mount", "--create", "d0", "d1", "mnt"])
        .succeeds();
    assert_eq!(ran.stderr + &ran.stdout, "");
    pool.move_away(1);
    let mut messages = std::iter::repeat_with(|| {
        let mut message = [0; 4096];
        let len = syslog.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    });
    // The facility is daemon, and the severities are info and warning.
    assert!(messages.any(|text| text.starts_with("<30>qcfs[") && text.contains("mounted pool")));
    assert!(messages.any(|text| text.starts_with("<28>qcfs[") && text.contains("d1 is missing")));
}

#[test]
fn each_change_is_logged_and_runs_the_command_with_details_in_its_environment() {
    require!(Fuse);
    let command = r#"echo "$QCFS_DISK|$QCFS_STATE|$QCFS_MOUNT_POINT|${QCFS_POOL:+pool}|${QCFS_REASON:+why}" >>events"#;
    let mut pool = Pool::new(2).options(&["--no-repair", "--on-event", command]);
    pool.disks[1] = pool.root().join("it's $(echo a) `echo b`; disk");
    pool.mount();
    let await_event = |disk: &str, state: &str| {
        let line = format!("{disk}|{state}|{}|pool|why", pool.mnt.display());
        wait_until(&line, || {
            let events = fs::read_to_string(pool.root().join("events"));
            events.is_ok_and(|events| events.lines().any(|event| event == line))
        });
    };
    let disk = pool.disks[1].to_str().unwrap();
    pool.move_away(1);
    await_event(disk, "missing");
    await_event("", "degraded");
    pool.on_target(&["repair"]).succeeds();
    await_event(disk, "online");
    await_event("", "healthy");
    assert!(pool.log().contains(&format!("disk {disk} is missing")));
}

#[test]
fn promtool_accepts_the_metrics_in_every_state() {
    require!(Fuse, Program("promtool"));
    let mut pool = Pool::new(2).options(&["--no-repair"]);
    pool.disks[1] = pool.root().join("quote \" and \\");
    pool.mount();
    for (lost, state) in ["healthy", "degraded", "unavailable"]
        .into_iter()
        .enumerate()
    {
        pool.wait_for_state(state);
        let script = format!(
            "('{QCFS}' status --prometheus mnt || true) >metrics
            promtool check metrics <metrics; grep ^qcfs_state metrics"
        );
        shell(pool.root(), &script)
            .succeeds()
            .says(&format!("state=\"{state}\"}} 1"));
        if lost < 2 {
            pool.move_away(lost);
        }
    }
}

#[test]
fn with_no_target_status_shows_every_mounted_pool() {
    require!(Fuse, Root, Program("promtool"));
    let (namespace, first) = (Namespace::enter(), Pool::new(2));
    let run = |script| namespace.shell(0, first.root(), script);
    run("qcfs status").succeeds().says("no mounted pool");
    assert_eq!(run("qcfs status --json").succeeds().stdout, "[]\n");

    let mut pools = [
        Pool::new(2).mounted(),
        Pool::new(2).options(&["--no-repair"]).mounted(),
    ];
    let points = pools.each_ref().map(|pool| pool.mnt.display().to_string());
    let bind = format!(
        "mkdir bound; mount --bind {} bound; qcfs status --json; umount bound",
        points[0]
    );
    let listed = namespace.shell(0, first.root(), &bind).succeeds().json();
    let listed = listed
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["mount_point"].as_str().unwrap());
    assert_eq!(Vec::from_iter(listed), points);
    let metrics = format!(
        "'{QCFS}' status --prometheus >all; promtool check metrics <all; grep -c ^qcfs_scrub_skipped_disks all"
    );
    assert_eq!(shell(first.root(), &metrics).succeeds().stdout, "2\n");
    pools[1].move_away(0);
    run("qcfs status")
        .exits(3)
        .says(&points[0])
        .says("degraded");
    pools[0].kill();
    run("qcfs status")
        .exits(4)
        .says("has died")
        .says("degraded");
}

#[test]
fn the_rate_returns_only_when_the_last_command_that_set_it_ends() {
    require!(Fuse);
    let mut pool = Pool::new(2).mounted();
    write_seeded(&pool.path("file"), 1, 24 * MIB);
    pool.remount();
    let [mut first, mut second] = ["1k", "2k"].map(|rate| {
        let mut command = pool.command();
        command
            .args(["scrub", "--rate", rate, "mnt"])
            .stderr(Stdio::piped());
        let mut scrub = command.spawn().unwrap();
        // Its first line of progress comes after it has set the rate.
        let mut line = String::new();
        BufReader::new(scrub.stderr.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        assert!(line.starts_with("scrub:"), "{line}");
        scrub
    });
    let is_over = || pool.status()["scrub"]["progress"].is_null();
    second.kill().and_then(|()| second.wait()).unwrap();
    let was_unlimited = eventually(Duration::from_secs(2), is_over);
    first.kill().and_then(|()| first.wait()).unwrap();
    assert!(!was_unlimited);
    wait_until("the scrub is over", is_over);
}
