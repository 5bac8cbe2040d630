//! The commands in the README and in the manual work as they are written.

use std::os::unix::fs::chown;

use crate::common::{Namespace, ORDINARY_USER, Pool, mounts_under, require};

/// The `sh` blocks of a page as one script, which goes on after exit code 3, for degraded.
fn script_of(page: &str) -> String {
    let blocks = page.split("\n```sh\n").skip(1);
    let commands: String = blocks
        .map(|block| block.split_once("```").unwrap().0)
        .collect();
    assert!(commands.contains("qcfs "));
    format!("set -x +e; trap '[ $? = 3 ] || exit 1' ERR\n{commands}")
}

#[test]
fn the_operations_manual_runs_from_top_to_bottom() {
    require!(Fuse, Root);
    let (namespace, mut pool) = (Namespace::enter(), Pool::new(0));
    // The manual's drives, each a filesystem of its own.
    let drives = "mount -t tmpfs tmpfs /srv; mount -t tmpfs tmpfs /mnt; : >/etc/fstab
        for drive in /mnt/{d{0..7},new,spare}; do
            mkdir $drive; mount -t tmpfs -o size=128M tmpfs $drive
        done";
    namespace.shell(0, pool.root(), drives).succeeds();
    pool.mnt = "/srv/tank".into();
    let script = script_of(include_str!("../../docs/operations.md"));
    namespace.shell(0, pool.root(), &script).succeeds();
}

#[test]
fn the_encryption_manual_runs_from_top_to_bottom() {
    require!(Fuse, Root);
    let (namespace, pool) = (Namespace::enter(), Pool::new(0));
    let script = script_of(include_str!("../../docs/encryption.md"));
    namespace.shell(0, pool.root(), &script).succeeds();
    let line =
        "echo tank $PWD/mnt fuse.qcfs disk=$PWD/d0,KEY 0 0 >/etc/fstab; mount -a; qcfs umount mnt";
    for key in [
        "key_file=$PWD/new.key",
        r"'key_command=cat\040'$PWD/new.key",
    ] {
        namespace
            .shell(0, pool.root(), &line.replace("KEY", key))
            .succeeds();
    }
}

#[test]
fn an_ordinary_user_runs_the_quick_start() {
    require!(Fuse, Root, Program("fusermount3"));
    let (namespace, pool) = (Namespace::enter(), Pool::new(0));
    chown(pool.root(), Some(ORDINARY_USER), None).unwrap();
    let script = script_of(include_str!("../../README.md"));
    let ran = namespace
        .shell(ORDINARY_USER, pool.root(), &script)
        .succeeds();
    ran.says("Reed-Solomon would read");
    assert!(mounts_under(pool.root()).is_empty());
}
