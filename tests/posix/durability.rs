//! What outlives the daemon without an `fsync`.

use std::fs;
use std::time::Duration;

use crate::common::{Pool, eventually, files_under, require, wait_until};
use crate::script;

/// Runs each line of Python, which kills the daemon as soon as it is done, and then its check.
fn outlive_the_daemon(options: &str, cases: &[(&str, &str)]) {
    let mut pool = Pool::new(2).options(&["-o", options]).mounted();
    script(&pool, "echo data > a; echo old > b; sync a");
    for (change, check) in cases {
        let prelude = "from os import *; RW, NEW = O_RDWR, O_RDWR | O_CREAT";
        script(
            &pool,
            &format!("python3 -Sc '{prelude}; {change}; kill({}, 9)'", pool.pid()),
        );
        pool.wait_for_exit();
        pool.mount();
        script(&pool, check);
    }
}

#[test]
fn with_sync_every_change_is_durable_on_return() {
    require!(Fuse, Program("python3"));
    outlive_the_daemon(
        "sync",
        &[
            (
                r#"copy_file_range(open("a", RW), open("c", NEW), 9)"#,
                "is data cat c",
            ),
            (
                r#"copy_file_range(open("a", RW), open("b", RW), 9)"#,
                "is data cat b",
            ),
            (r#"write(open("b", RW | O_DIRECT), b"b")"#, "is bata cat b"),
            (r#"truncate("c", 2)"#, "is da cat c"),
            (r#"open("c", RW | O_TRUNC)"#, "is '' cat c"),
            (
                r#"posix_fallocate(open("c", RW), 0, 77)"#,
                "is 77 stat -c %s c",
            ),
            (r#"chmod("c", 0o600)"#, "is 600 stat -c %a c"),
            (r#"utime("c", (1, 2))"#, "is 2 stat -c %Y c"),
            (
                r#"setxattr("c", "user.x", b"y")"#,
                "is y getfattr --only-values -n user.x c",
            ),
            (r#"removexattr("c", "user.x")"#, "is '' getfattr c"),
            (r#"unlink("c")"#, "fails test -e c"),
        ],
    );
}

#[test]
fn with_dirsync_every_change_to_a_directory_is() {
    require!(Fuse, Program("python3"));
    outlive_the_daemon(
        "dirsync",
        &[
            (r#"mkdir("d"); symlink("a", "d/s")"#, "is a readlink d/s"),
            (r#"link("a", "d/l")"#, "is data cat d/l"),
            (
                r#"unlink("d/l"); unlink("d/s"); rmdir("d")"#,
                "fails test -e d",
            ),
        ],
    );
}

#[test]
fn with_o_sync_a_copy_is_as_durable_as_a_write() {
    require!(Fuse, Program("python3"));
    outlive_the_daemon(
        "rw",
        &[
            (
                r#"copy_file_range(open("a", RW), open("c", NEW | O_SYNC), 9)"#,
                "is data cat c",
            ),
            (
                r#"copy_file_range(open("a", RW), open("b", RW | O_DSYNC), 9)"#,
                "is data cat b",
            ),
            (
                r#"pwritev(open("b", RW | O_DIRECT), [b"b"], 0, RWF_DSYNC)"#,
                "is bata cat b",
            ),
            (
                r#"truncate("a", 9 << 20); copy_file_range(open("a", RW), open("b", RW | O_SYNC), 9 << 20)"#,
                "cmp a b",
            ),
        ],
    );
}

#[test]
fn changes_are_journaled_once_writers_pause_and_then_nothing_is_written() {
    require!(Fuse);
    let mut pool = Pool::new(2).mounted();
    let mut journals = files_under(&pool.disks[0]);
    journals.extend(files_under(&pool.disks[1]));
    journals.retain(|path| path.ends_with("journal"));
    assert_eq!(journals.len(), 2);
    let has_it = |journal| {
        fs::read(journal).unwrap()[..64 << 10]
            .windows(4)
            .any(|it| it == b"kept")
    };
    // A timed commit writes no journal. On a machine that is slow enough it may come first.
    wait_until("a change is journaled", || {
        fs::write(pool.path("file"), "kept").unwrap();
        eventually(Duration::from_secs(2), || journals.iter().all(has_it))
    });
    let files = || {
        let stats = files_under(&pool.disks[0])
            .into_iter()
            .flat_map(fs::metadata);
        Vec::from_iter(stats.map(|stat| stat.modified().unwrap()))
    };
    wait_until("the disks are left alone", || {
        let before = files();
        !eventually(Duration::from_millis(2500), || files() != before)
    });
    pool.kill();
    pool.mount();
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"kept");
}
