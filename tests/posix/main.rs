//! POSIX on real mounts: semantics, outside suites, real programs, and space.

#[path = "../common/mod.rs"]
mod common;

mod acls;
mod caches;
mod durability;
mod fsx;
mod full_pool;
mod handles;
mod io_modes;
mod limits;
mod locks;
mod names;
mod permissions;
mod pjdfstest;
mod programs;
mod random;
mod space;
mod sparse;
mod times;
mod unlinked;
mod xattrs;

use std::fs::File;
use std::path::Path;

use common::{Pool, shell};
use rustix::io::Errno;

/// A pool as a machine's administrator would mount it, for all users.
fn healthy_pool() -> Pool {
    Pool::new(6)
        .options(&["-o", "allow_other,suid,dev"])
        .mounted()
}

/// One that has lost as many disks as it can, and is not being repaired.
fn degraded_pool() -> Pool {
    let pool = Pool::new(6)
        .options(&["-o", "allow_other,suid,dev", "--no-repair"])
        .mounted();
    [0, 2, 5]
        .into_iter()
        .for_each(|disk| pool.remove_disk(disk));
    pool.wait_for("no more disks may go", |status| status["can_lose"] == 0);
    pool
}

/// The pool of each test that does not choose one. It is degraded if `QCFS_DEGRADED` is 1.
fn new_pool() -> Pool {
    if std::env::var_os("QCFS_DEGRADED").is_some_and(|value| value == "1") {
        degraded_pool()
    } else if rustix::process::geteuid().is_root() {
        healthy_pool()
    } else {
        Pool::new(6).mounted()
    }
}

/// Sets umask 022, and defines `as UID GROUPS COMMAND…`, where the first group is the primary one;
/// `is EXPECTED COMMAND…`, which compares the output; and `fails COMMAND…`.
const PRELUDE: &str = r#"umask 022; export LC_ALL=C
    as() { setpriv --reuid "$1" --regid "${2%%,*}" --groups "$2" "${@:3}"; }
    is() { local got; got=$("${@:2}"); [[ $got == "$1" ]] || { echo "${*:2}: $got, not $1"; exit 1; }; }
    fails() { if "$@"; then echo "$* succeeded"; exit 1; fi; }
"#;

/// Runs a bash script in the mount.
#[track_caller]
fn script(pool: &Pool, text: &str) {
    shell(&pool.mnt, &format!("{PRELUDE}{text}")).succeeds();
}

/// Opens a file to read and write, making it if it is missing.
fn open(path: &Path) -> File {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
        .unwrap()
}

fn errno<T>(result: std::io::Result<T>) -> Option<Errno> {
    Errno::from_io_error(&result.err()?)
}

/// What `df` shows as used.
fn used_bytes(pool: &Pool) -> u64 {
    let space = rustix::fs::statvfs(&pool.mnt).unwrap();
    (space.f_blocks - space.f_bfree) * space.f_frsize
}
