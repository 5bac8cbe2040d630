//! One writer at a time.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use rustix::process::Signal;

use crate::common::{MIB, Pool, QCFS, assert_seeded, require, run, write_seeded};
use crate::servers::{Disks, HOSTS, Kind, STORES, disks, on_each_kind};

on_each_kind!(a_second_writer_is_refused_and_a_reader_is_not);
fn a_second_writer_is_refused_and_a_reader_is_not(kinds: &[Kind]) {
    let disks = disks!(kinds);
    let mut first = disks.pool().mounted();
    write_seeded(&first.path("file"), 1, MIB);
    let mut second = disks.visitor();
    let refusal = second
        .try_mount(&first.disks, &[])
        .expect_err("two writers");
    let host = rustix::system::uname()
        .nodename()
        .to_str()
        .unwrap()
        .to_owned();
    refusal
        .exits(1)
        .says(&format!("process {} on {host}", first.pid()));
    // A commit would delete what the reader, which takes no lock, is about to read.
    first.signal(Signal::STOP);
    second.mount_with(&first.disks, &["-o", "ro"]);
    assert_seeded(&second.path("file"), 1, MIB);
    second.unmount();
    first.signal(Signal::CONT);

    write_seeded(&first.path("later"), 2, 9000);
    first.kill();
    second.mount();
    assert_seeded(&second.path("later"), 2, 9000);
}

fn write_and_sync(pool: &Pool, name: &str) -> std::io::Result<()> {
    let mut file = File::create(pool.path(name))?;
    file.write_all(&[7; MIB])?;
    file.sync_all()
}

fn a_paused_writer_is_fenced(kinds: &[Kind], new_writer_leaves_first: bool) {
    let disks = disks!(kinds);
    let mut old = disks.pool().mounted();
    write_seeded(&old.path("kept"), 1, 4 * MIB);
    write_seeded(&old.path("journalled"), 2, 100);
    old.signal(Signal::STOP);
    let mut new = disks.visitor().options(&["--takeover"]).mounted();
    assert_seeded(&new.path("journalled"), 2, 100);
    write_seeded(&new.path("new"), 3, 4 * MIB);
    if new_writer_leaves_first {
        new.unmount();
        // The old writer finds its connections broken and every lock free.
        (0..6).for_each(|index| disks.stop(index));
        (0..6).for_each(|index| disks.start(index));
    }

    old.signal(Signal::CONT);
    let _ = fs::remove_file(old.path("kept"));
    assert!(write_and_sync(&old, "stray").is_err());
    old.wait_for("it knows", |status| {
        status.to_string().contains("taken over")
    });
    assert!(write_and_sync(&old, "stray").is_err());
    old.on_target(&["umount"]);
    old.wait_for_exit();

    if !new_writer_leaves_first {
        write_seeded(&new.path("still"), 4, 100);
        new.unmount();
    }
    new.options.clear();
    new.mount();
    assert_seeded(&new.path("kept"), 1, 4 * MIB);
    assert_seeded(&new.path("new"), 3, 4 * MIB);
    assert!(!new.path("stray").exists());
    new.on_target(&["scrub"]).succeeds();
}

#[test]
fn a_paused_writer_on_s3_is_fenced() {
    a_paused_writer_is_fenced(&STORES, false);
    a_paused_writer_is_fenced(&STORES, true);
}

#[test]
fn a_paused_writer_on_ssh_is_fenced() {
    a_paused_writer_is_fenced(&HOSTS, false);
    a_paused_writer_is_fenced(&HOSTS, true);
}

on_each_kind!(writing_with_three_of_six_takes_a_flag);
fn writing_with_three_of_six_takes_a_flag(kinds: &[Kind]) {
    let disks = disks!(kinds);
    let mut pool = disks.pool().mounted();
    pool.unmount();
    (1..3).for_each(|index| disks.stop(index));
    pool.mount();
    pool.unmount();
    disks.stop(3);
    let all = pool.disks.clone();
    let refusal = pool.try_mount(&all, &[]).expect_err("three locks sufficed");
    refusal.says("--minority");
    pool.mount_with(&all, &["--minority"]);
    write_seeded(&pool.path("file"), 1, MIB);
}

/// A mount that has lost a store, on which its lock therefore stays.
fn writer_without_disk_0(disks: &Disks) -> Pool {
    let pool = disks.pool().mounted();
    disks.stop(0);
    write_seeded(&pool.path("file"), 1, MIB);
    pool
}

#[test]
fn a_store_that_missed_a_takeover_rejoins() {
    for during_the_mount in [true, false] {
        let disks = disks!(&STORES);
        let old = writer_without_disk_0(&disks);
        old.signal(Signal::STOP);
        let mut new = disks.visitor();
        new.mount_with(&old.disks, &["--takeover"]);
        if !during_the_mount {
            new.unmount();
        }
        disks.start(0);
        if !during_the_mount {
            new.mount();
        }
        new.on_target(&["repair"]).succeeds();
        assert_eq!(new.status()["state"], "healthy");
    }
}

#[test]
fn a_store_that_missed_an_unmount_keeps_no_machine_out() {
    require!(Root, Program("unshare"));
    let disks = disks!(&STORES);
    writer_without_disk_0(&disks).unmount();
    disks.start(0);
    // From another namespace, as from another machine, no one can tell that the writer has ended.
    let visitor = disks.visitor();
    let local = visitor.command();
    let variables = local
        .get_envs()
        .filter_map(|(name, value)| Some((name, value?)));
    let mut elsewhere = Command::new("unshare");
    elsewhere.env_clear().envs(variables);
    elsewhere.args(["--pid", "--fork", QCFS, "repair"]);
    run(elsewhere.args(&visitor.disks)).succeeds();
    assert_eq!(visitor.status()["state"], "healthy");
}
