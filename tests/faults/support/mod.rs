//! What the scenarios share.

mod backing;
mod observe;
mod writer;

pub use backing::{
    Written, copy_disk, flip, home, large_shards, restore_disk, roots, ruin, ruin_pages, shards,
};
pub use observe::{changes, disk, leaves_alone, stays, wait_for_disk, without_seeming_to_work};
pub use writer::Writer;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;

use crate::common::{MIB, PATIENCE, Pool, Tree, eventually, populate, write_seeded};

/// The file data in one full segment of the default code, whose shards take 4 MiB each.
pub const SEGMENT: usize = 12 * MIB;
/// For disks that must not be rebuilt while they are away.
pub const LONG_DELAY: &str = "--repair-delay=3600";
pub const NO_DELAY: &str = "--repair-delay=0";

/// Mounts a pool, gives it a tree and a file `large`, and mounts it again with nothing cached.
pub fn fill(pool: &mut Pool, large_bytes: usize) -> Tree {
    pool.mount();
    write_seeded(&pool.path("large"), 1, large_bytes);
    pool.remount();
    populate(&pool.path("tree"), 2);
    let tree = Tree::of(&pool.mnt);
    pool.remount();
    tree
}

/// Six disks, filled.
pub fn filled(options: &[&str]) -> (Pool, Tree) {
    let mut pool = Pool::new(6).options(options);
    let tree = fill(&mut pool, SEGMENT);
    (pool, tree)
}

pub fn mount_also(pool: &mut Pool, options: &[&str]) {
    pool.mount_with(&pool.disks.clone(), options);
}

/// Unmounts, and shows that these three disks alone hold the tree.
#[track_caller]
pub fn assert_held_by(pool: &mut Pool, kept: [usize; 3], tree: &Tree) {
    pool.unmount();
    let others = || (0..pool.disks.len()).filter(|index| !kept.contains(index));
    others().for_each(|index| pool.remove_disk(index));
    pool.mount_with(&pool.some_disks(&kept), &["-o", "ro"]);
    tree.assert_at(&pool.mnt);
}

/// Makes all that has reached the daemon durable.
pub fn sync(directory: &Path) -> std::io::Result<()> {
    File::open(directory)?.sync_all()
}

/// Reads a file page by page, checks each that it gets, and returns how many gave `EIO`.
#[track_caller]
pub fn unreadable_pages(path: &Path, expected: &[u8]) -> usize {
    let file = File::open(path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let mut unreadable = 0;
    for (offset, page) in (0..).step_by(4096).zip(expected.chunks(4096)) {
        let mut found = vec![0; page.len()];
        match file.read_exact_at(&mut found, offset) {
            Ok(()) => assert!(found == page, "{path:?} is wrong at {offset}"),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => unreadable += 1,
            Err(error) => panic!("{path:?} at {offset}: {error}"),
        }
    }
    unreadable
}

/// Asserts that work gets done during a hang. Dropping `hang` ends it, which happens in any case.
pub fn despite<T>(hang: T, work: impl FnOnce() + Send) {
    thread::scope(|scope| {
        let _hang = hang;
        let worker = scope.spawn(work);
        let is_done = eventually(PATIENCE, || worker.is_finished());
        assert!(is_done, "the work waits for the disk that hangs");
    });
}
