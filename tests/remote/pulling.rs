//! Servers that stop, return and lose their data.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::time::Duration;

use crate::common::{
    MIB, Pool, Tree, assert_seeded, is_soak, number, populate, require, seeded, write_seeded,
};
use crate::servers::store::Server;
use crate::servers::{Kind, MIX, disks, on_each_kind, s3_address, with_keys};

fn filled(pool: Pool) -> (Pool, Tree) {
    let pool = pool.mounted();
    populate(&pool.path("tree"), 1);
    let tree = Tree::of(&pool.path("tree"));
    (pool, tree)
}

on_each_kind!(any_three_addresses_read_everything);
fn any_three_addresses_read_everything(kinds: &[Kind]) {
    let disks = disks!(kinds);
    let (mut pool, tree) = filled(disks.pool());
    pool.unmount();
    disks.traffic();
    let is_tried = |choice: &u8| is_soak() || [0b000111, 0b111000, 0b101010].contains(choice);
    for choice in (0u8..64).filter(|choice| choice.count_ones() == 3 && is_tried(choice)) {
        let (kept, gone): (Vec<usize>, Vec<usize>) = (0..6).partition(|i| choice >> i & 1 == 1);
        gone.iter().for_each(|&index| disks.stop(index));
        let mut visitor = disks.visitor();
        visitor.mount_with(&pool.some_disks(&kept), &["-o", "ro"]);
        tree.assert_at(&visitor.path("tree"));
        visitor.unmount();
        gone.iter().for_each(|&index| disks.start(index));
    }
    let mut requests = disks.traffic().requests;
    requests.retain(|request| !request.starts_with("GET") && !request.starts_with("HEAD"));
    assert_eq!(requests, [""; 0], "a read-only mount wrote");
}

on_each_kind!(stopped_servers_cause_no_error_and_catch_up);
fn stopped_servers_cause_no_error_and_catch_up(kinds: &[Kind]) {
    let disks = disks!(kinds);
    let (mut pool, tree) = filled(disks.pool().options(&["--repair-delay", "3600"]));
    let bytes = seeded(2, 36 * MIB);
    let mut file = File::create(pool.path("large")).unwrap();
    for (index, part) in [1, 2, 4].into_iter().zip(bytes.chunks(12 * MIB)) {
        file.write_all(part).unwrap();
        disks.stop(index);
    }
    file.sync_all().unwrap();
    drop(file);
    assert_eq!(pool.wait_for_state("degraded")["can_lose"], 0);
    [1, 2, 4].into_iter().for_each(|index| disks.start(index));
    pool.wait_for_state("healthy");

    pool.remount();
    let mut file = File::open(pool.path("large")).unwrap();
    for (index, part) in [0, 3, 5].into_iter().zip(bytes.chunks(12 * MIB)) {
        disks.stop(index);
        let mut found = vec![0; part.len()];
        file.read_exact(&mut found).unwrap();
        assert!(found == part);
    }
    tree.assert_at(&pool.path("tree"));
}

#[test]
fn a_server_that_never_answers_is_failed_and_not_rebuilt() {
    let disks = disks!(&MIX);
    let (pool, tree) = filled(disks.pool().options(&["--repair-delay=0", "--deadline=8"]));
    write_seeded(&pool.path("before"), 2, 12 * MIB);
    let silent = [1, 2];
    for index in silent {
        disks.proxy(index).delay(Duration::from_secs(3600));
    }
    write_seeded(&pool.path("meanwhile"), 3, MIB);
    let status = pool.wait_for_state("degraded");
    for index in silent {
        assert_eq!(status["disks"][index]["state"], "failed", "{status}");
        disks.stop(index);
        disks.proxy(index).delay(Duration::ZERO);
        disks.start(index);
    }
    assert_eq!(status["repair"]["rebuilt_bytes"], 0);
    let rebuilt = number(&pool.wait_for_state("healthy"), "/repair/rebuilt_bytes");
    // Each disk has 4 MiB of the first file.
    assert!((1..4 * MIB as u64).contains(&rebuilt), "{rebuilt}");
    tree.assert_at(&pool.path("tree"));
}

on_each_kind!(wiped_disks_are_rebuilt);
fn wiped_disks_are_rebuilt(kinds: &[Kind]) {
    let disks = disks!(kinds);
    let (mut pool, tree) = filled(disks.pool().options(&["--repair-delay", "1"]));
    write_seeded(&pool.path("before"), 2, MIB);
    [0, 1, 2].into_iter().for_each(|index| disks.wipe(index));
    write_seeded(&pool.path("after"), 3, MIB);
    pool.wait_for("three disks are rebuilt", |status| {
        status["state"] == "healthy" && status["repair"]["rebuilt_bytes"] != 0
    });
    pool.unmount();
    [3, 4, 5].into_iter().for_each(|index| disks.wipe(index));
    pool.mount_with(&pool.disks.clone(), &["-o", "ro"]);
    tree.assert_at(&pool.path("tree"));
    assert_seeded(&pool.path("before"), 2, MIB);
    assert_seeded(&pool.path("after"), 3, MIB);
}

on_each_kind!(an_outage_of_four_destroys_nothing);
fn an_outage_of_four_destroys_nothing(kinds: &[Kind]) {
    let disks = disks!(kinds);
    let (mut pool, tree) = filled(disks.pool().options(&["--repair-delay", "3600"]));
    write_seeded(&pool.path("file"), 2, 8 * MIB);
    pool.remount();
    (1..5).for_each(|index| disks.stop(index));
    let error = fs::read(pool.path("file")).expect_err("two disks gave a whole file");
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    pool.wait_for_state("unavailable");
    pool.on_target(&["status"])
        .exits(4)
        .says(&disks.addresses[1]);
    (1..5).for_each(|index| disks.start(index));
    pool.wait_for_state("healthy");
    assert_seeded(&pool.path("file"), 2, 8 * MIB);
    tree.assert_at(&pool.path("tree"));
    write_seeded(&pool.path("new"), 3, MIB);
}

#[test]
fn a_store_that_restarts_catches_up() {
    require!(Fuse);
    let Some(mut store) = Server::own() else {
        return;
    };
    let remote = ["a", "b", "c"].map(|prefix| s3_address(prefix, store.port));
    let local = ["d3", "d4", "d5"].map(String::from);
    let (mut pool, tree) = filled(with_keys(Pool::on(remote.iter().chain(&local))));
    write_seeded(&pool.path("before"), 2, MIB);
    store.stop();
    write_seeded(&pool.path("meanwhile"), 3, MIB);
    pool.wait_for_state("degraded");
    pool.on_target(&["status"])
        .exits(3)
        .says("cannot reach the store");
    store.start();
    pool.wait_for_state("healthy");
    pool.unmount();
    for disk in local {
        fs::remove_dir_all(pool.root().join(disk)).unwrap();
    }
    pool.mount_with(&pool.some_disks(&[0, 1, 2]), &["-o", "ro"]);
    tree.assert_at(&pool.path("tree"));
    assert_seeded(&pool.path("meanwhile"), 3, MIB);
}
