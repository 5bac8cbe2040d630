//! Reading, writing, holes and truncation.

use rustix::io::Errno;

use super::*;
use crate::fs::testing::{TestPool, audit, contents, settle};
use crate::fs::{Allocate, Seek};
use crate::meta::records::MAX_FILE_BYTES;

/// A file of 100 extents, each a byte at an odd offset.
fn dotted(fs: &Fs) -> InodeNumber {
    let ino = file(fs, "dotted", b"");
    (0..100).for_each(|index| write(fs, ino, 2 * index + 1, b"x"));
    ino
}

#[test]
fn appends_make_one_extent() {
    let fs = TestPool::new(1).open();
    let ino = file(&fs, "log", b"");
    (0..100).for_each(|index| write(&fs, ino, index * 10, b"0123456789"));
    assert_eq!(extent_count(&fs, ino), 1);
}

#[test]
fn a_long_truncation_shows_at_once_and_is_finished_by_the_next_mount() {
    let mut test_pool = TestPool::new(2);
    let fs = test_pool.open();
    let ino = dotted(&fs);
    assert_eq!(truncate(&fs, ino, 0).unwrap().inode.data_bytes, 0);
    write(&fs, ino, 20, b"new");
    let extend = Allocate {
        zero: false,
        claim: true,
        extend: true,
    };
    fs.allocate(ino, 0, 200, extend).unwrap();
    assert!(
        fs.pool().live_data_bytes() > 50,
        "nothing was left for later"
    );
    fs.close().unwrap();

    let fs = test_pool.open();
    assert_eq!(read(&fs, ino), [&[0; 20][..], b"new", &[0; 177]].concat());
    assert_eq!(fs.seek(ino, 23, Seek::Data), Err(Errno::NXIO.into()));
    settle(&fs);
    assert_eq!(fs.pool().live_data_bytes(), 3);
    audit(&fs);
}

#[test]
fn a_long_punch_leaves_a_true_count_of_bytes() {
    let fs = TestPool::new(3).open();
    let ino = dotted(&fs);
    fs.allocate(
        ino,
        10,
        180,
        Allocate {
            zero: true,
            claim: false,
            extend: false,
        },
    )
    .unwrap();
    assert_eq!(fs.node(ino).unwrap().inode.data_bytes, 10);
    assert_eq!(fs.seek(ino, 10, Seek::Data), Ok(191));
}

#[test]
fn a_hole_is_found_beyond_many_extents() {
    let fs = TestPool::new(4).open();
    let ino = dotted(&fs);
    (0..90).for_each(|index| write(&fs, ino, 2 * index, b"y"));
    assert_eq!(fs.seek(ino, 0, Seek::Hole), Ok(180));
    assert_eq!(fs.seek(ino, 199, Seek::Hole), Ok(200));
    assert_eq!(fs.seek(ino, 200, Seek::Hole), Err(Errno::NXIO.into()));
}

#[test]
fn the_largest_size_is_reached_and_not_passed() {
    let fs = TestPool::new(5).open();
    let ino = file(&fs, "large", b"");
    assert_eq!(fs.write(ino, MAX_FILE_BYTES - 2, b"abcd", None), Ok(2));
    assert_eq!(
        fs.write(ino, MAX_FILE_BYTES, b"a", None),
        Err(Errno::FBIG.into())
    );
    assert_eq!(
        truncate(&fs, ino, MAX_FILE_BYTES + 1).unwrap_err(),
        Errno::FBIG.into()
    );
    let mut bytes = [9; 8];
    assert_eq!(fs.read(ino, MAX_FILE_BYTES - 3, &mut bytes), Ok(3));
    assert_eq!(&bytes[..3], b"\0ab");
    assert_eq!(fs.read(ino, u64::MAX, &mut bytes), Ok(0));
}

#[test]
fn a_read_sets_the_access_time_once_after_each_change() {
    let fs = TestPool::new(6).open();
    let ino = file(&fs, "file", b"a");
    let accessed_by_read = || {
        read(&fs, ino);
        fs.node(ino).unwrap().inode.accessed
    };
    let first = accessed_by_read();
    assert!(first > fs.node(ino).unwrap().inode.modified);
    assert_eq!(accessed_by_read(), first);
    write(&fs, ino, 0, b"b");
    assert!(accessed_by_read() > first);
}

#[test]
fn compaction_keeps_what_is_written_while_it_runs() {
    let fs = TestPool::new(7).open();
    let mut expected = contents(1, 16 << 20);
    let ino = file(&fs, "file", &expected);
    let mut rng = fastrand::Rng::with_seed(7);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for seed in 0..3000 {
                let (offset, bytes) = (rng.usize(..15 << 20), contents(seed, rng.usize(1..40_000)));
                write(&fs, ino, offset as u64, &bytes);
                expected[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
        });
        while !writer.is_finished() {
            fs.commit().unwrap();
            let segments = fs.pool().worth_compacting(true).unwrap();
            let mut plan = fs.plan_compaction(&segments).unwrap();
            while fs.compact(&mut plan).unwrap() {}
        }
    });
    assert!(read(&fs, ino) == expected);
    audit(&fs);
}
