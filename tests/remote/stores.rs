//! Stores that behave as others are documented or reported to.

use std::fs;
use std::time::{Duration, Instant};

use crate::common::{MIB, assert_seeded, is_soak, number, wait_until, write_seeded};
use crate::servers::profile::{LARGE_BYTES, Profile};
use crate::servers::{Kind, disks};

#[test]
fn a_pool_works_on_stores_that_each_lack_something() {
    let profiles = [
        Profile::BareETags,
        Profile::BrokenIfMatch,
        Profile::NoConditionalWrites,
        Profile::IgnoresRanges,
        Profile::NoBatchDelete,
        Profile::BrokenBatchDelete,
        Profile::RequestTimeoutOnce,
    ];
    let disks = disks!(&[Kind::Fronted; 7]);
    (0..7).for_each(|index| disks.front(index).behave(profiles[index]));
    let mut pool = disks.pool().code("rs:k=3").mounted();
    write_seeded(&pool.path("kept"), 1, 2 * MIB);
    (0..3).for_each(|index| write_seeded(&pool.path(format!("gone{index}")), 2, 3 * MIB));
    pool.remount();
    (0..3).for_each(|index| fs::remove_file(pool.path(format!("gone{index}"))).unwrap());
    pool.remount();
    assert_seeded(&pool.path("kept"), 1, 2 * MIB);
    pool.on_target(&["scrub"]).succeeds();
    let status = pool.status();
    assert_eq!(status["state"], "healthy");
    assert_eq!(number(&status, "/repair/rebuilt_bytes"), 0);
    assert!(!pool.log().contains("failed"));
    assert!(
        disks.visitor().try_mount(&pool.disks, &[]).is_err(),
        "two writers"
    );

    for (index, profile) in profiles.iter().enumerate() {
        assert!(!disks.front(index).intercepted().is_empty(), "{profile:?}");
        wait_until("the space is back", || disks.stored_bytes(index) < 2 * MIB);
    }
    let passed = disks.front(0).passed();
    assert!(
        passed
            .iter()
            .any(|request| request.header("if-match").is_some())
    );
    assert!(
        passed
            .iter()
            .any(|request| request.target.ends_with("?delete"))
    );
}

#[test]
fn throttling_is_waited_out() {
    let disks = disks!(&[Kind::Fronted, Kind::Local]);
    let pool = disks.pool().code("rs:k=1").mounted();
    let end = Instant::now() + Duration::from_secs(if is_soak() { 15 } else { 6 });
    disks.front(0).behave(Profile::SlowDownUntil(end));
    write_seeded(&pool.path("file"), 1, MIB);
    assert!(!disks.front(0).intercepted().is_empty());
    assert!(!pool.log().contains("failed"));
    assert!(disks.stored_bytes(0) > MIB);
}

#[test]
fn init_names_the_operation_that_a_key_may_not_do_and_leaves_nothing() {
    let disks = disks!(&[Kind::Fronted]);
    let (pool, init) = (disks.pool(), ["init", "d0", &disks.addresses[0]]);
    for operation in ["delete", "put", "get", "list"] {
        disks.front(0).behave(Profile::KeyMayNot(operation));
        pool.qcfs(&init)
            .exits(1)
            .says(&format!("not allowed to {operation} objects"));
        assert_eq!(disks.objects(), 0, "{operation}");
    }
    disks.front(0).behave(Profile::Plain);
    pool.qcfs(&init)
        .succeeds()
        .says("the slowest sets the speed");
}

#[test]
fn a_root_that_cannot_be_fetched_is_the_stores_error_and_no_empty_disk() {
    let disks = disks!(&[Kind::Fronted; 2]);
    let mut pool = disks
        .pool()
        .code("rs:k=1")
        .options(&["--repair-delay=0"])
        .mounted();
    write_seeded(&pool.path("file"), 1, MIB);
    pool.unmount();
    (0..2).for_each(|index| disks.front(index).behave(Profile::ArchivedRoots));
    let refusal = pool
        .try_mount(&pool.disks.clone(), &[])
        .expect_err("no root was read");
    for said in [refusal, pool.on_target(&["status"])] {
        let said = said.says("InvalidObjectState").to_string();
        assert!(!said.contains("empty"), "{said}");
    }

    disks.front(1).behave(Profile::Plain);
    pool.mount_with(&pool.disks.clone(), &["--minority"]);
    assert_seeded(&pool.path("file"), 1, MIB);
    pool.on_target(&["repair"]).says("InvalidObjectState");
    assert_eq!(pool.status()["disks"][0]["state"], "failed");
    disks.front(0).behave(Profile::Plain);
    // It catches up with the index, and has kept the file.
    let rebuilt = number(&pool.wait_for_state("healthy"), "/repair/rebuilt_bytes");
    assert!(rebuilt < MIB as u64 / 2, "{rebuilt}");
}

#[test]
fn a_store_that_hangs_on_shards_stalls_writers_once() {
    let disks = disks!(&[Kind::Fronted, Kind::Local, Kind::Local]);
    let mut pool = disks.pool().code("rs:k=1").mounted();
    pool.options.push("--deadline=8".into());
    pool.remount();
    disks.front(0).behave(Profile::HangsOnLargePuts);
    write_seeded(&pool.path("first"), 1, 2 * LARGE_BYTES);
    wait_until("it has failed its trial", || {
        write_seeded(&pool.path("more"), 2, 2 * LARGE_BYTES);
        let disk = &pool.status()["disks"][0];
        assert_eq!(disk["state"], "failed");
        disk["reason"]
            .to_string()
            .contains("does not carry a shard")
    });
    assert_eq!(pool.log().matches("is online").count(), 0);
    disks.front(0).behave(Profile::Plain);
    pool.wait_for_state("healthy");
}

#[test]
fn a_scheduled_scrub_reads_a_sample_and_one_by_hand_reads_everything() {
    let disks = disks!(&[Kind::S3; 2]);
    let mut pool = disks.pool().code("rs:k=1").mounted();
    (0..16).for_each(|index| write_seeded(&pool.path(index.to_string()), index, MIB / 2));
    pool.unmount();
    pool.mount_with(&pool.disks.clone(), &["--scrub-interval=1"]);
    disks.traffic();
    pool.wait_for("a sampled scrub has ended", |status| {
        status["scrub"]["kind"] == "sampled" && status["scrub"]["progress"].is_null()
    });
    let received = disks.traffic().received_bytes as usize;
    assert!(received < 8 * MIB, "{received}");
    pool.remount();
    pool.on_target(&["scrub"]).succeeds();
    assert!(disks.traffic().received_bytes as usize > 16 * MIB);
    assert_eq!(pool.status()["scrub"]["kind"], "full");
}
