//! Commands and daemons in other namespaces.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::net::{SocketAddr, UnixListener};

use rustix::fs::{major, minor};

use crate::common::{Namespace, ORDINARY_USER, Pool, require, wait_until};

#[test]
fn a_daemon_in_other_namespaces_is_controlled_through_its_mount() {
    require!(Fuse, Root, Program("unshare"));
    let (namespace, pool) = (Namespace::enter(), Pool::new(0));
    let run = |script| namespace.shell(0, pool.root(), script);
    run(
        "unshare -n qcfs mount --create -o allow_other a b mnt; echo data >mnt/file
        qcfs status mnt; qcfs scrub --rate 1G a; qcfs replace mnt a c; qcfs status",
    )
    .succeeds()
    .says("mounted at");
    let other_user = namespace.shell(ORDINARY_USER, pool.root(), "qcfs status mnt");
    other_user.exits(1).says("another user");
    run("setpriv --bounding-set -sys_admin sh -c 'qcfs status mnt; qcfs spare add mnt d'")
        .exits(1)
        .says("healthy")
        .says("CAP_SYS_ADMIN");
    run("unshare -Ur qcfs spare add mnt d")
        .exits(1)
        .says("CAP_SYS_ADMIN");
    let ran = run("mount -o remount,ro mnt; qcfs umount mnt").succeeds();
    assert_eq!(ran.stderr, "");

    // The first process of a namespace must stay for as long as the daemon does.
    for unshare in ["unshare -pf", "unshare -npf"] {
        let script = format!(
            "{unshare} qcfs mount -f b mnt & until qcfs status mnt; do kill -0 $!; done 2>/dev/null
            grep data mnt/file; qcfs umount mnt 2>said; [ ! -s said ]; wait $!
            qcfs mount b mnt; {unshare} qcfs scrub mnt; {unshare} qcfs umount mnt"
        );
        namespace.shell(0, pool.root(), &script).succeeds();
    }
}

#[test]
fn a_daemon_that_is_ending_does_not_hide_the_mount_that_has_its_device_number() {
    require!(Fuse, Root, Program("unshare"));
    let namespace = Namespace::enter();
    let (other, pool) = (Pool::new(2).mounted(), Pool::new(0));
    let run = |script| namespace.shell(0, pool.root(), script).succeeds();
    run("unshare -n qcfs mount --create a b mnt");

    // The other daemon's socket, as it would be named had its mount had this number.
    let [old, new] = [&other, &pool].map(|it| {
        let device = it.mnt.metadata().unwrap().dev();
        format!("/{}:{}/", major(device), minor(device))
    });
    let start = format!("@qcfs/{}/", other.status()["pool"].as_str().unwrap());
    let mut name = None;
    wait_until("the socket is listed", || {
        let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).into_owned();
        let found = table.split_whitespace().find(|it| it.starts_with(&start));
        name = found.map(|it| it[1..].replace(&old, &new));
        name.is_some()
    });
    let address = SocketAddr::from_abstract_name(name.unwrap()).unwrap();
    let _ending = UnixListener::bind_addr(&address).unwrap();

    run("qcfs scrub a; qcfs status mnt").says("mounted at");
    run("qcfs umount mnt");
}

#[test]
fn root_reaches_the_mount_of_a_user_who_has_not_allowed_others() {
    require!(Fuse, Root, Program("fusermount3"), Program("unshare"));
    let (namespace, pool) = (Namespace::enter(), Pool::new(0));
    chown(pool.root(), Some(ORDINARY_USER), None).unwrap();
    let run = |user, script| namespace.shell(user, pool.root(), script).succeeds();
    run(ORDINARY_USER, "qcfs mount --create a b mnt");
    run(0, "unshare -n qcfs scrub mnt; unshare -n qcfs umount mnt");

    run(ORDINARY_USER, "qcfs mount a mnt");
    let kill = format!(
        "kill -9 {}; until qcfs status mnt; [ $? = 4 ]; do :; done",
        pool.daemon_in_background()
    );
    namespace
        .shell(0, pool.root(), &format!("timeout 60 sh -c '{kill}'"))
        .succeeds();
    run(0, "qcfs umount mnt").says("cleared");
}
