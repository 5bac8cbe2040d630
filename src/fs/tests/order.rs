//! Scattered files that are put in order.

use std::time::Duration;

use super::*;
use crate::fs::testing::{TestPool, audit, settle};

const BLOCK: usize = 16 << 10;

fn torrent(fs: &Fs, ino: InodeNumber, bytes: &[u8], commits: bool) {
    let blocks = bytes.len() / BLOCK;
    for index in 0..blocks {
        let at = (index % 32 * (blocks / 32) + index / 32) * BLOCK;
        write(fs, ino, at as u64, &bytes[at..at + BLOCK]);
        if commits && index % 128 == 0 {
            fs.commit().unwrap();
        }
    }
    fs.commit().unwrap();
}

fn rest(fs: &Fs, seconds: u64) {
    fs.pool().clock().sleep(Duration::from_secs(seconds));
    settle(fs);
}

fn places(fs: &Fs, ino: InodeNumber) -> Vec<crate::fs::extents::Extent> {
    fs.pieces(ino, 0..u64::MAX, usize::MAX).unwrap().1
}

#[test]
fn a_full_segment_is_put_in_order_before_it_is_written() {
    let mut test_pool = TestPool::new(1);
    let fs = test_pool.open();
    let (ino, bytes) = (file(&fs, "file", b""), noise(25 << 20));
    torrent(&fs, ino, &bytes, false);
    assert!(extent_count(&fs, ino) < 200, "{}", extent_count(&fs, ino));
    assert!(
        fs.pool().status().space.stored_bytes < 52 << 20,
        "the originals were written"
    );
    fs.close().unwrap();
    let fs = test_pool.open();
    assert!(read(&fs, ino) == bytes);
    audit(&fs);
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[test]
fn a_file_is_put_in_order_once_after_a_rest_that_grows() {
    let fs = TestPool::new(2).open();
    let (ino, bytes) = (file(&fs, "file", b""), noise(32 << 20));
    torrent(&fs, ino, &bytes, true);
    rest(&fs, 0);
    let scattered = extent_count(&fs, ino);
    assert!(scattered > 1000, "it is chased");
    rest(&fs, 20);
    let ordered = places(&fs, ino);
    assert!(ordered.len() <= 8 && read(&fs, ino) == bytes);
    rest(&fs, 1000);
    assert_eq!(places(&fs, ino), ordered);

    torrent(&fs, ino, &bytes, true);
    rest(&fs, 20);
    assert!(extent_count(&fs, ino) > 1000);
    rest(&fs, 20);
    assert!(extent_count(&fs, ino) <= 8 && read(&fs, ino) == bytes);
    audit(&fs);
}

#[test]
fn a_long_read_finds_what_an_earlier_mount_left_and_a_snapshot_keeps_it_in_place() {
    for is_held in [false, true] {
        let mut test_pool = TestPool::new(3);
        let fs = test_pool.open();
        let (ino, bytes) = (file(&fs, "file", b""), noise(32 << 20));
        torrent(&fs, ino, &bytes, true);
        if is_held {
            fs.create_snapshot(b"then").unwrap();
        }
        fs.close().unwrap();
        let fs = test_pool.open();
        let before = places(&fs, ino);
        for (index, expected) in bytes.chunks(1 << 20).enumerate() {
            let mut found = vec![0; expected.len()];
            assert!(fs.read(ino, (index as u64) << 20, &mut found).is_ok() && found == expected);
        }
        rest(&fs, 20);
        assert_eq!(
            (places(&fs, ino) == before, extent_count(&fs, ino) <= 8),
            (is_held, !is_held)
        );
        assert!(read(&fs, ino) == bytes);
    }
}
