//! Directories, links and renames.

use std::collections::BTreeSet;

use super::*;
use crate::fs::testing::{TestPool, audit, settle};
use crate::fs::{Options, Rename};
use crate::pool;

#[test]
fn a_listing_meets_each_file_once_while_they_are_renamed_and_removed() {
    let fs = TestPool::new(1).open();
    let inos: Vec<InodeNumber> = (0..50)
        .map(|index| file(&fs, &index.to_string(), b""))
        .collect();
    let (mut after, mut seen) = (2, Vec::new());
    while let Some((cookie, entry)) = fs.list(ROOT, after, 1).unwrap().pop() {
        assert!(seen.len() < inos.len());
        let renamed = [&entry.name[..], b".old"].concat();
        let how = Rename::Move {
            replace: false,
            whiteout: false,
        };
        fs.rename(&SUPERUSER, (ROOT, &entry.name), (ROOT, &renamed), how)
            .unwrap();
        if cookie % 2 == 0 {
            fs.unlink(ROOT, &renamed).unwrap();
        }
        seen.push(entry.ino);
        after = cookie;
    }
    assert_eq!(seen, inos);
}

#[test]
fn an_orphan_lives_until_it_is_released_or_the_next_mount() {
    let mut test_pool = TestPool::new(2);
    let fs = test_pool.open();
    let inos = ["a", "b"].map(|name| {
        let ino = file(&fs, name, b"data");
        fs.pin(ino);
        fs.pin(ino);
        fs.unlink(ROOT, name.as_bytes()).unwrap();
        fs.unpin(ino, 1);
        ino
    });
    settle(&fs);
    assert_eq!(inos.map(|ino| read(&fs, ino)), [b"data", b"data"]);
    fs.unpin(inos[0], 1);
    settle(&fs);
    assert_eq!((audit(&fs), fs.pool().live_data_bytes()), (2, 4));
    fs.close().unwrap();

    let fs = test_pool.open();
    settle(&fs);
    assert_eq!((audit(&fs), fs.pool().live_data_bytes()), (1, 0));
}

#[test]
fn an_unnamed_file_that_is_given_a_name_stays() {
    let fs = TestPool::new(3).open();
    let new = New {
        mode: libc::S_IFREG,
        ..New::default()
    };
    let unnamed = fs.create_unnamed(&SUPERUSER, ROOT, &new).unwrap().ino;
    write(&fs, unnamed, 0, b"data");
    settle(&fs);
    fs.link(unnamed, ROOT, b"named").unwrap();
    fs.unpin(unnamed, 1);
    settle(&fs);
    assert_eq!(read(&fs, ino(&fs, "named")), b"data");
    audit(&fs);
}

#[test]
fn no_inode_number_is_used_twice() {
    let mut test_pool = TestPool::new(4);
    let mut seen = BTreeSet::from([ROOT]);
    for _ in 0..2 {
        let fs = test_pool.open();
        for _ in 0..1100 {
            assert!(seen.insert(file(&fs, "file", b"")));
            fs.unlink(ROOT, b"file").unwrap();
        }
        settle(&fs);
        fs.close().unwrap();
    }
}

#[test]
fn a_pool_that_was_never_mounted_is_empty_when_read_only() {
    let mut test_pool = TestPool::new(5);
    let options = pool::Options {
        read_only: true,
        ..test_pool.pool_options()
    };
    let fs = Fs::open(&test_pool.disks, options, Options::default()).unwrap();
    assert_eq!(fs.node(ROOT).unwrap().inode.mode, libc::S_IFDIR | 0o755);
    assert_eq!(fs.list(ROOT, 0, 10).unwrap().len(), 2);
    let refused = fs.create(&SUPERUSER, ROOT, b"a", &New::symlink(b"b"));
    assert_eq!(refused.unwrap_err(), pool::Error::ReadOnly.into());
    assert_eq!(fs.reclaim_step(), Ok(false));
}
