//! What repair, scrub and reads move, counted on the wire.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::common::{MIB, assert_seeded, number, objects_under, write_seeded};
use crate::servers::{HOSTS, Kind, STORES, disks, on_each_kind};

const FILE_BYTES: usize = 48 * MIB;
const REPAIRED_BYTES: usize = 18 * MIB;

/// Rebuilds one disk, and compares the bytes received for each byte rebuilt with the code's figure.
fn repair_moves(spec: &str, kinds: &[Kind], figure: f64) {
    let disks = disks!(kinds);
    let options = ["--no-repair"];
    let mut pool = disks.pool().code(spec).options(&options).mounted();
    write_seeded(&pool.path("file"), 1, REPAIRED_BYTES);
    pool.unmount();
    disks.wipe(1);
    pool.mount();
    disks.traffic();
    pool.on_target(&["repair"]).succeeds();
    let written = disks.proxy(1).take().sent_bytes as f64;
    let received = disks.traffic().received_bytes as f64;
    let rebuilt = number(&pool.status(), "/repair/rebuilt_bytes") as f64;
    let cost = received / rebuilt;
    println!(
        "{spec} on {} disks: {cost:.3} bytes received per byte rebuilt",
        kinds.len()
    );
    assert!(
        (0.95..1.05).contains(&(written / rebuilt)),
        "{written} of {rebuilt}"
    );
    assert!((0.9..1.1).contains(&(cost / figure)), "{cost} for {figure}");
    pool.remount();
    assert_seeded(&pool.path("file"), 1, REPAIRED_BYTES);
}

#[test]
fn repair_from_stores_costs_what_the_code_says() {
    repair_moves("rs:k=3", &STORES, 3.0);
    repair_moves("qc-msr", &STORES, 2.0);
    repair_moves("wise:k=4", &STORES, 2.5);
    repair_moves("qc-mbr:k=2,d=2", &STORES, 1.0);
    repair_moves("rbt-mbr:k=3", &STORES[..5], 1.0);
}

#[test]
fn repair_from_hosts_costs_what_the_code_says() {
    repair_moves("qc-msr", &HOSTS, 2.0);
    repair_moves("wise:k=4", &HOSTS, 2.5);
    repair_moves("any-msr:k=3", &HOSTS, 2.0);
    repair_moves("near-msr:k=3", &HOSTS[..5], 2.0);
}

#[test]
fn a_scrub_of_hosts_moves_no_data() {
    let disks = disks!(&HOSTS);
    let mut pool = disks.pool().mounted();
    write_seeded(&pool.path("file"), 1, FILE_BYTES);
    pool.remount();
    disks.traffic();
    pool.on_target(&["scrub"]).succeeds();
    let received = disks.traffic().received_bytes as usize;
    println!("a scrub received {received} bytes");
    assert!(received < FILE_BYTES / 100, "{received}");
    assert!(number(&pool.status(), "/scrub/checked_bytes") >= 2 * FILE_BYTES as u64);

    let shards = objects_under(&disks.directory(4)).into_iter();
    let shard = shards
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    let sound = fs::read(&shard).unwrap();
    let file = File::options().write(true).open(&shard).unwrap();
    file.write_all_at(b"rot", sound.len() as u64 - 100).unwrap();
    pool.on_target(&["scrub"]).succeeds().says("mended");
    assert!(fs::read(&shard).unwrap() == sound);
}

#[test]
fn reads_prefer_local_disks() {
    let disks = disks!(&[
        Kind::S3,
        Kind::Local,
        Kind::Ssh,
        Kind::Local,
        Kind::S3,
        Kind::Local
    ]);
    let mut pool = disks.pool().mounted();
    write_seeded(&pool.path("file"), 1, FILE_BYTES);
    pool.remount();
    disks.traffic();
    assert_seeded(&pool.path("file"), 1, FILE_BYTES);
    let received = disks.traffic().received_bytes as usize;
    assert!(received < FILE_BYTES / 100, "{received}");
}

on_each_kind!(reads_go_round_a_slow_disk);
fn reads_go_round_a_slow_disk(kinds: &[Kind]) {
    let disks = disks!(kinds);
    let mut pool = disks.pool().options(&["--deadline", "3600"]).mounted();
    write_seeded(&pool.path("file"), 1, FILE_BYTES);
    pool.remount();
    disks.proxy(2).delay(Duration::from_secs(100));
    disks.traffic();
    assert_seeded(&pool.path("file"), 1, FILE_BYTES);
    let from_slow = disks.proxy(2).take().received_bytes as usize;
    assert!(from_slow < MIB, "the read waited for {from_slow} bytes");
    disks.stop(2);
    assert!(number(&pool.status(), "/reads/decoded_bytes") > 0);
}

#[test]
fn a_slow_uplink_fails_no_disk() {
    let disks = disks!(&[Kind::S3, Kind::Ssh]);
    let options = ["--deadline", "12"];
    let pool = disks.pool().code("rs:k=1").options(&options).mounted();
    // A shard takes a third of the deadline, and four are ready at once.
    (0..2).for_each(|index| disks.proxy(index).limit(MIB));
    write_seeded(&pool.path("file"), 1, 16 * MIB);
    assert!(!pool.log().contains("failed"));
    assert_eq!(pool.status()["state"], "healthy");
}
