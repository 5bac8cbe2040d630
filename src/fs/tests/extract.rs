//! Copying files out of a pool.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};

use super::*;
use crate::fs::extract::Report;
use crate::fs::testing::TestPool;
use crate::fs::typed::TypedTxn;
use crate::fs::{SetXattr, extract};
use crate::meta::Origin;
use crate::meta::keys::Key;
use crate::meta::records::{Entry, Time};

fn paths(problems: &[crate::fs::Problem]) -> Vec<&str> {
    problems
        .iter()
        .map(|problem| problem.path.to_str().unwrap())
        .collect()
}

fn run(pool: &Fs, from: &str, to: &Path) -> Report {
    let mut last = (0, 1);
    let report = extract(pool, ROOT, Path::new(from), to, &mut |done, total| {
        last = (done, total)
    })
    .unwrap();
    assert_eq!(last.0, report.bytes);
    report
}

fn stamp(pool: &Fs, ino: InodeNumber) {
    let change = Change {
        uid: Some(rustix::process::geteuid().as_raw()),
        gid: Some(rustix::process::getegid().as_raw()),
        modified: Some(Time {
            seconds: -5,
            nanos: 7,
        }),
        ..Change::default()
    };
    pool.set_attributes(&SUPERUSER, ino, &change).unwrap();
}

#[test]
fn attributes_links_and_holes_are_kept() {
    let pool = TestPool::new(1).open();
    let top = make(&pool, ROOT, "top", libc::S_IFDIR | 0o750);
    let inner = make(&pool, top, "inner", libc::S_IFDIR | 0o700);
    let sparse = make(&pool, inner, "sparse", libc::S_IFREG | 0o440);
    write(&pool, sparse, 8 << 20, b"data");
    truncate(&pool, sparse, 16 << 20).unwrap();
    pool.set_xattr(&SUPERUSER, sparse, b"user.a", b"b", SetXattr::Either)
        .unwrap();
    pool.link(sparse, top, b"link").unwrap();
    let fifo = make(&pool, top, "fifo", libc::S_IFIFO | 0o604);
    let soft = pool
        .create(&SUPERUSER, top, b"soft", &New::symlink(b"link"))
        .unwrap()
        .ino;
    [top, inner, sparse, fifo, soft]
        .into_iter()
        .for_each(|ino| stamp(&pool, ino));

    let out = tempfile::tempdir().unwrap();
    let report = run(&pool, "top/inner/..", out.path());
    assert_eq!(
        (paths(&report.unreadable), paths(&report.not_restored)),
        (vec![], vec![])
    );
    assert_eq!((report.files, report.bytes), (6, 4));
    let stat = |path| fs::symlink_metadata(out.path().join(path)).unwrap();
    for path in ["top", "top/inner", "top/link", "top/fifo", "top/soft"] {
        assert_eq!(
            (stat(path).mtime(), stat(path).mtime_nsec()),
            (-5, 7),
            "{path}"
        );
        assert_eq!(
            stat(path).mode(),
            pool.node(ino(&pool, path)).unwrap().inode.mode,
            "{path}"
        );
    }
    assert_eq!(stat("top/link").ino(), stat("top/inner/sparse").ino());
    assert!(stat("top/link").blocks() < 1024 && stat("top/fifo").file_type().is_fifo());
    assert!(fs::read(out.path().join("top/soft")).unwrap() == read(&pool, sparse));
    assert_eq!(
        rustix::fs::getxattr(out.path().join("top/link"), "user.a", &mut [0; 8][..]),
        Ok(1)
    );
}

#[test]
fn nothing_is_overwritten_and_no_symlink_is_followed() {
    let pool = TestPool::new(2).open();
    let directory = make(&pool, ROOT, "directory", libc::S_IFDIR | 0o755);
    make(&pool, directory, "inside", libc::S_IFREG | 0o644);
    ["dangling", "taken", "free"]
        .into_iter()
        .for_each(|name| stamp(&pool, file(&pool, name, b"new")));
    let (out, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    symlink(outside.path(), out.path().join("directory")).unwrap();
    symlink(outside.path().join("made"), out.path().join("dangling")).unwrap();
    fs::write(out.path().join("taken"), "old").unwrap();

    let report = run(&pool, "/", out.path());
    assert_eq!(
        paths(&report.not_restored),
        ["/directory", "/dangling", "/taken"]
    );
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    assert_eq!(fs::read(out.path().join("taken")).unwrap(), b"old");
    assert_eq!(fs::read(out.path().join("free")).unwrap(), b"new");
}

#[test]
fn a_forged_index_leads_neither_outside_nor_round_in_circles() {
    let pool = TestPool::new(3).open();
    let payload = file(&pool, "payload", b"x");
    let [escape, cycle] =
        ["escape", "cycle"].map(|name| make(&pool, ROOT, name, libc::S_IFDIR | 0o755));
    let forged = pool.store().transact(Origin::User, |txn| {
        let [file, directory] = [
            rustix::fs::FileType::RegularFile,
            rustix::fs::FileType::Directory,
        ];
        txn.set(
            Key::Cookie(escape, 3),
            &Entry::new(payload, file, b"../../out"),
        )?;
        txn.set(
            Key::Cookie(cycle, 3),
            &Entry::new(cycle, directory, b"again"),
        )?;
        txn.set(Key::Cookie(cycle, 4), &Entry::new(ROOT, directory, b"root"))
    });
    forged.unwrap();
    let out = tempfile::tempdir().unwrap();
    let report = run(&pool, "/", &out.path().join("to"));
    assert_eq!(
        paths(&report.unreadable),
        ["/escape", "/cycle/again", "/cycle/root"]
    );
    assert_eq!(fs::read_dir(out.path()).unwrap().count(), 1);
}
