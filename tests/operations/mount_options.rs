//! What mount(8) and umount(8) expect of a filesystem.

use std::fs;
use std::os::unix::fs::chown;

use crate::common::{Namespace, ORDINARY_USER, Pool, Ran, Tree, once_idle, require, wait_until};

/// Defines `up OPTIONS`, `has FLAG...` and `lacks FLAG...`, all of the mount on `mnt`.
const PRELUDE: &str = r#"umask 022
    up() { mount -t fuse.qcfs -o "disk=$PWD/d0,$1" tank mnt; }
    flags() { findmnt -nro OPTIONS mnt | tr , '\n'; }
    has() { for flag; do grep -qx $flag <<<$(flags) || { echo no $flag in $(flags); exit 1; }; done; }
    lacks() { for flag; do ! grep -qx $flag <<<$(flags) || { echo $flag in $(flags); exit 1; }; done; }
"#;

/// A pool that is not mounted, in a namespace that has the helpers.
struct Machine {
    pool: Pool,
    namespace: Namespace,
}

impl Machine {
    fn new() -> Self {
        let (namespace, pool) = (Namespace::enter(), Pool::new(2));
        let machine = Self { pool, namespace };
        machine
            .run(": >/etc/fstab; qcfs init d0 d1; mkdir mnt bound")
            .succeeds();
        machine
    }

    #[track_caller]
    fn run(&self, script: &str) -> Ran {
        self.namespace
            .shell(0, self.pool.root(), &format!("{PRELUDE}{script}"))
    }

    /// Runs the script, and kills the daemon the moment that it is done.
    #[track_caller]
    fn crash_after(&self, script: &str) {
        let daemon = self.pool.daemon_in_background();
        self.run(&format!("{script}; kill -9 {daemon}")).succeeds();
        wait_until("the daemon is dead", || {
            rustix::fs::statfs(&self.pool.mnt).is_err()
        });
        self.run("umount mnt").succeeds();
    }
}

#[test]
fn setuid_and_devices_are_assumed_only_where_root_alone_can_write_the_disks() {
    require!(Fuse, Root);
    let machine = Machine::new();
    let run = |script| machine.run(script).succeeds();
    run(
        "up dev,suid; lacks nodev nosuid; mknod mnt/null c 1 3; echo >mnt/null; umount mnt
        up nosuid; has nosuid; lacks nodev; umount mnt
        up user; has nosuid nodev; umount mnt
        qcfs mount d0 mnt; has nosuid nodev; mount -o remount,ro mnt; has nosuid nodev; umount mnt",
    );
    for (open, close) in [
        ("chmod g+w d1", "chmod g-w d1"),
        ("chmod 755 d1; chown 1 d1/*", "chown 0 d1/*"),
        ("chown 1 .", "chown 0 ."),
    ] {
        let script = format!("{open}; up dev,suid; has nosuid nodev; umount mnt; {close}");
        machine
            .run(&script)
            .succeeds()
            .says("users other than root");
    }
    run("mv d1 away; up repair_delay=3600; lacks nosuid nodev; mkdir d1; mount -t tmpfs -o mode=777 tmpfs d1
        for try in {1..1200}; do ! grep -qx nosuid <<<$(flags) || break; sleep 0.1; done
        has nosuid nodev; umount mnt d1; rmdir d1; mv away d1");
    run("up defaults; qcfs spare add mnt safe; lacks nosuid nodev
        mkdir theirs; chown 1 theirs; qcfs spare add mnt theirs/pool; has nosuid nodev");
    let on_fuse =
        "qcfs init mnt/a mnt/b; mount -t fuse.qcfs $PWD/mnt/a bound; findmnt bound; umount bound";
    run(on_fuse)
        .says("nosuid,nodev,")
        .says("not on a local filesystem");
}

#[test]
fn every_generic_option_is_accepted_and_those_of_the_kernel_apply() {
    require!(Fuse, Root);
    let machine = Machine::new();
    let all = "async,atime,noatime,auto,noauto,defaults,dev,nodev,diratime,nodiratime,dirsync,exec,noexec,\
        group,iversion,noiversion,mand,nomand,_netdev,nofail,relatime,norelatime,strictatime,nostrictatime,\
        lazytime,nolazytime,suid,nosuid,silent,loud,owner,ro,rw,sync,user,nouser,users,X-a.b,x-a.b,nosymfollow,\
        scrub_sample=5";
    let contexts = ["context", "fscontext", "defcontext", "rootcontext"];
    let contexts = contexts.map(|name| format!(r#"{name}="system_u:object_r:tmp_t:s0:c1,c2""#));
    let contexts = match fs::exists("/sys/fs/selinux/enforce").unwrap() {
        true => contexts[0].clone(),
        false => contexts.join(","),
    };
    let script = format!(
        "qcfs mount -o '{all},{contexts}' d0 mnt; has nosymfollow nodiratime relatime noexec sync dirsync
        mkdir mnt/d; touch -d @1 mnt/d; ls mnt/d; [ $(stat -c %X mnt/d) = 1 ]; umount mnt
        up nosymfollow,strictatime,iversion,silent; has nosymfollow; lacks relatime
        ln -s d mnt/link; LC_ALL=C ls mnt/link/"
    );
    machine.run(&script).exits(2).says("Too many levels");
}

#[test]
fn a_remount_commits_and_turns_read_only_and_goes_back() {
    require!(Fuse, Root);
    let machine = Machine::new();
    let run = |script| machine.run(script).succeeds();
    run("up noatime");
    machine
        .run("exec 3>mnt/open; mount -o remount,ro mnt")
        .exits(32)
        .says("is busy");
    machine.crash_after("echo one >mnt/file; mount -o remount,ro mnt; has ro noatime");

    // As at shutdown, with no helper. A read would now set the access time, were it allowed to.
    run("up strictatime; grep one mnt/file; echo two >mnt/file; mount -io remount,ro mnt");
    machine.pool.wait_for("the daemon has noticed", |status| {
        status["read_only"].is_string()
    });
    run("mount -o remount,ro mnt");
    let disk = Tree::of(&machine.pool.disks[0]);
    run("dd if=mnt/file iflag=direct | grep two; mount -o remount,ro mnt");
    disk.assert_at(&machine.pool.disks[0]);
    machine.run("touch mnt/file").exits(1).says("Read-only");

    machine.crash_after("mount -o remount,rw,sync mnt; truncate -s 2 mnt/file");
    run(
        r#"up ro; [ $(cat mnt/file) = tw ]; mount -o remount,rw mnt; echo three >mnt/new
        qcfs scrub mnt; umount mnt; up ro; grep three mnt/new
        qcfs mount d0 bound; echo four >bound/new; umount bound"#,
    );
    machine
        .run("mount -o remount,rw mnt")
        .exits(32)
        .says("has changed since");
    run("has ro; umount mnt; up rw; grep four mnt/new; exec 3<mnt/new; umount -r mnt; has ro");
}

#[test]
fn umount_of_a_bind_mount_removes_that_mount_only() {
    require!(Fuse, Root);
    let machine = Machine::new();
    let script = "up defaults; mkdir mnt/d; touch mnt/d/file file
        mount --bind mnt bound; umount bound
        mount --bind mnt/d bound; qcfs umount bound
        mount --bind mnt/d/file file; umount file
        mount --bind mnt mnt; umount mnt
        qcfs status mnt
        mount --bind mnt bound; umount mnt; qcfs status bound
        umount bound; qcfs status d0";
    machine.run(script).succeeds().says("not mounted");
}

/// While autofs waits for a mount, any other process group that touches the path waits too.
#[test]
fn the_daemon_mounts_from_the_process_group_that_started_it_and_then_leaves() {
    require!(Fuse, Root, Program("fusermount3"));
    let (namespace, pool) = (Namespace::enter(), Pool::new(0));
    chown(pool.root(), Some(ORDINARY_USER), None).unwrap();
    let script = r#"
        printf '#!/bin/sh\ncut -d" " -f5 /proc/$$/stat >%s/group\nexec fusermount3 "$@"\n' $PWD >helper
        chmod +x helper; FUSERMOUNT_PATH=$PWD/helper qcfs mount --create a b mnt
        [ $(cat group) = $(cut -d" " -f5 /proc/$$/stat) ]"#;
    namespace
        .shell(ORDINARY_USER, pool.root(), script)
        .succeeds();
    let daemon = rustix::process::Pid::from_raw(pool.daemon_in_background() as i32);
    assert_eq!(rustix::process::getsid(daemon).ok(), daemon);
    once_idle(|| pool.qcfs(&["umount", "mnt"])).succeeds();
}
