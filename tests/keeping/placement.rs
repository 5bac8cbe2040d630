//! Disks of any sizes, and more of them than a stripe takes.

use super::*;

/// The sum of the disks less the largest, and less 32 MiB each.
fn most_bytes(sizes: &[usize], parity: usize) -> f64 {
    let mut sizes = sizes.to_vec();
    sizes.sort();
    sizes[..sizes.len() - parity]
        .iter()
        .map(|mib| ((mib - 32) * MIB) as f64)
        .sum()
}

#[track_caller]
fn assert_near(found: u64, wanted: f64) {
    let share = found as f64 / wanted;
    println!("{found} bytes, {share:.3} of what was wanted");
    assert!(
        (0.95..1.05).contains(&share),
        "{found} is {share} of {wanted}"
    );
}

#[test]
fn unequal_disks_are_filled_and_a_disk_that_is_added_is_too() {
    require!(Fuse, Root);
    let sizes = if is_soak() {
        [200, 400, 600, 800, 1000, 1200, 700]
    } else {
        [60, 90, 120, 150, 180, 210, 140]
    };
    let (mut pool, _volumes) = on_volumes(&sizes);
    let added = pool.disks.pop().unwrap();
    let mut pool = made_with(pool, &["--parity", "2"]);
    let promised = free_bytes(&pool);
    let first = fill(&pool.path("first"));
    assert_near(first, most_bytes(&sizes[..6], 2));
    assert_near(promised, first as f64);
    pool.on_target(&["status"])
        .succeeds()
        .says("wise:k=4 on 6 disks")
        .says("rs:k=1 on 3 disks");

    pool.remove_disk(3);
    pool.on_target(&["repair"]).succeeds();
    let add = ["reshape", "--add", added.to_str().unwrap()];
    pool.on_target(&[&add[..], &["--dry-run"]].concat())
        .succeeds()
        .says("to rewrite");
    pool.on_target(&add).succeeds();
    let second = fill(&pool.path("second"));
    assert_near(first + second, most_bytes(&sizes, 2));
    pool.on_target(&["check"]).succeeds();
    fs::remove_file(pool.path("second")).unwrap();
    pool.unmount();
    [4, 5].into_iter().for_each(|disk| pool.remove_disk(disk));
    pool.qcfs(&["extract", "d0/pool", "--to", "out"]).succeeds();
    assert_filled(&pool.root().join("out/first"), first);
}

#[test]
fn a_pool_that_is_full_of_tiny_files_can_delete_repair_and_unmount() {
    require!(Fuse, Root);
    let (pool, _volumes) = on_volumes(&[34, 36, 38, 44]);
    let mut pool = made_with(pool, &["--parity", "1"]);
    let count = (0..)
        .find(|&index| fs::write(pool.path(index.to_string()), seeded(index, 1000)).is_err())
        .unwrap();
    assert!(count > 10_000, "{count}");
    pool.remove_disk(0);
    pool.on_target(&["repair"]).succeeds();
    pool.remount();
    (0..count).for_each(|index| fs::remove_file(pool.path(index.to_string())).unwrap());
    write_seeded(&pool.path("large"), 1, 8 * MIB);
    pool.unmount();
}

#[test]
fn a_lost_disk_is_rebuilt_into_the_others_and_used_again_when_it_returns() {
    require!(Fuse, Root);
    let mut pool = Pool::new(9).options(&["--repair-delay", "0"]);
    let volume = Volume::ext4(&pool.disks[8], 200 * MIB);
    pool.disks[8].push("pool");
    let limits =
        Vec::from_iter((0..8).map(|disk| format!("--limit=d{disk}={}MiB", 100 + 20 * disk)));
    let flags = [
        &["--code", "qc-msr", "--width", "6"][..],
        &Vec::from_iter(limits.iter().map(String::as_str)),
    ]
    .concat();
    let mut pool = made_with(pool, &flags);
    write_seeded(&pool.path("file"), 1, 120 * MIB);
    pool.remount();
    assert!(number(&pool.status(), "/disks/8/used_bytes") > 0);
    volume.detach();
    let is_rebuilt =
        |it: &serde_json::Value| it["disks"][8]["state"] != "online" && it["state"] == "healthy";
    assert_eq!(pool.wait_for("it is rebuilt", is_rebuilt)["can_lose"], 3);
    pool.unmount();
    (0..3).for_each(|disk| pool.move_away(disk));
    pool.mount_with(&pool.some_disks(&[4]), &["-o", "ro"]);
    assert_seeded(&pool.path("file"), 1, 120 * MIB);
    pool.unmount();
    (0..3).for_each(|disk| pool.move_back(disk));

    pool.mount();
    volume.mount_again();
    pool.wait_for("it is back", |it| {
        it["disks"][8]["state"] == "online" && it["reshape"].is_null()
    });
    fill(&pool.path("rest"));
    let status = pool.status();
    assert!(number(&status, "/disks/8/used_bytes") > 100 * MIB as u64);
    for disk in 0..8 {
        assert!(
            stored_bytes(&pool.disks[disk]) <= ((100 + 20 * disk) * MIB) as u64,
            "disk {disk} is over its limit"
        );
    }
    volume.detach();
    pool.wait_for("it asks for room", |it| {
        it["warnings"].to_string().contains("more room")
    });
    fs::remove_file(pool.path("rest")).unwrap();
    pool.wait_for("it is rebuilt again", is_rebuilt);
    pool.on_target(&["reshape", "--remove", "d8/pool"])
        .succeeds();
    assert_eq!(pool.status()["disks"].as_array().unwrap().len(), 8);
}

#[test]
fn disks_parity_and_width_change_while_mounted() {
    require!(Fuse, Root);
    let (mut pool, _volumes) = on_volumes(&[120, 120, 120, 120, 120, 44, 200]);
    pool.disks.truncate(5);
    let mut pool = made_with(pool, &["--parity", "1"]);
    write_seeded(&pool.path("file"), 1, 70 * MIB);
    for (command, can_lose) in [
        (&["replace", "mnt", "d0/pool", "d5/pool"][..], 1),
        (&["replace", "mnt", "d1/pool", "d6/pool"], 1),
        (&["reshape", "mnt", "--parity", "2"], 2),
        (&["reshape", "mnt", "--width", "4"], 2),
        (&["reshape", "mnt", "--remove", "d2/pool"], 2),
    ] {
        pool.qcfs(command).succeeds();
        assert_eq!(pool.status()["can_lose"], can_lose, "{command:?}");
    }
    pool.qcfs(&["reshape", "mnt", "--parity", "3"])
        .exits(1)
        .says("has room for");
    pool.qcfs(&["reshape", "mnt", "--parity", "4"])
        .exits(1)
        .says("--parity 3");
    pool.on_target(&["check"]).succeeds();
    pool.unmount();
    [3, 4].into_iter().for_each(|disk| pool.remove_disk(disk));
    pool.mount_with(&[pool.root().join("d6/pool")], &[]);
    assert_seeded(&pool.path("file"), 1, 70 * MIB);
}

#[test]
fn a_new_disk_that_another_program_fills_is_named_and_can_be_replaced_in_turn() {
    require!(Fuse, Root);
    let (mut pool, _volumes) = on_volumes(&[100; 5]);
    pool.disks.truncate(3);
    let mut pool = made_with(pool, &["--parity", "1"]);
    write_seeded(&pool.path("file"), 1, 60 * MIB);
    let arguments = ["replace", "--rate", "1KiB", "mnt", "d0/pool", "d3/pool"];
    let mut slow = pool.command().args(arguments).spawn().unwrap();
    pool.wait_for("the new disk", |it| !it["disks"][3].is_null());
    fill(&pool.root().join("d3/other"));
    slow.kill().unwrap();
    slow.wait().unwrap();
    pool.wait_for("a warning", |it| {
        it["warnings"].to_string().contains("d3/pool has no room")
    });
    pool.qcfs(&["replace", "mnt", "d3/pool", "d4/pool"])
        .succeeds();
    pool.wait_for_state("healthy");
    pool.unmount();
    [0, 1].into_iter().for_each(|disk| pool.remove_disk(disk));
    pool.mount_with(&[pool.root().join("d4/pool")], &[]);
    assert_seeded(&pool.path("file"), 1, 60 * MIB);
}

#[test]
fn init_and_status_say_what_a_choice_of_disks_costs() {
    require!(Fuse, Root);
    let (pool, _volumes) = on_volumes(&[40, 80, 120, 160]);
    pool.on_target(&["init", "--code", "rs:k=3"])
        .succeeds()
        .says("--parity 1");
    assert_eq!(pool.status()["risks"], serde_json::json!([]));
    let shared = Pool::new(3);
    shared
        .on_target(&["init", "--parity", "3"])
        .exits(1)
        .says("--parity 2");
    shared
        .on_target(&["init", "--parity", "1", "--limit", "d7=1G"])
        .exits(1)
        .says("not among the disks");
    shared.on_target(&["init", "--parity", "1"]).succeeds();
    fs::create_dir(&shared.mnt).unwrap();
    let shared = shared.mounted();
    write_seeded(&shared.path("file"), 1, MIB);
    shared
        .on_target(&["status"])
        .says("would lose data: 3 of the disks");
    shared
        .on_target(&["set", "--limit", "d0=1GiB"])
        .succeeds()
        .says("d0=1.0 GiB");
    let sizes = shared
        .qcfs(&[
            "codes",
            "--json",
            "--sizes",
            "2T,4T,6T,8T,10T,12T",
            "--parity",
            "2",
        ])
        .json();
    assert_eq!(sizes["parities"][0]["usable_bytes"], 20_000_000_000_000u64);
    assert_eq!(
        sizes["parities"][0]["raid"]["usable_bytes"],
        8_000_000_000_000u64
    );
}
