//! Pools on small real filesystems, filled until they refuse.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::common::{
    MIB, Pool, Scratch, Volume, assert_seeded, require, seeded, wait_until, write_seeded,
};
use crate::{errno, open};

const FILE_BYTES: usize = 3 * MIB;

/// The fields are dropped in this order.
struct Small {
    pool: Pool,
    volumes: Vec<Volume>,
    _home: Scratch,
    /// Files `0..acknowledged` were written and synced without an error.
    acknowledged: u64,
}

impl Small {
    fn new(make: fn(&Path, usize) -> Volume, sizes_mib: [usize; 6]) -> Self {
        let home = Scratch::new();
        let volume =
            |(index, mib): (usize, &usize)| make(&home.path().join(index.to_string()), mib * MIB);
        let volumes: Vec<_> = sizes_mib.iter().enumerate().map(volume).collect();
        let pool = Pool::on(volumes.iter().map(|volume| volume.path.join("disk"))).mounted();
        Self {
            pool,
            volumes,
            _home: home,
            acknowledged: 0,
        }
    }

    fn add_file(&mut self) -> io::Result<()> {
        let mut file = File::create(self.pool.path(self.acknowledged.to_string()))?;
        file.write_all(&seeded(self.acknowledged, FILE_BYTES))?;
        file.sync_all()?;
        self.acknowledged += 1;
        Ok(())
    }

    fn fill(&mut self) {
        assert_eq!(
            errno((0..1000).try_for_each(|_| self.add_file())),
            Some(Errno::NOSPC)
        );
    }

    fn assert_whole(&self, first: u64) {
        for seed in first..self.acknowledged {
            assert_seeded(&self.pool.path(seed.to_string()), seed, FILE_BYTES);
        }
        assert_eq!(self.pool.status()["state"], "healthy");
    }

    /// All that must work when the pool is full.
    fn recovers(&mut self) {
        self.assert_whole(0);
        self.pool.remount();
        self.assert_whole(0);
        self.pool.kill();
        self.pool.mount();
        let removed = self.acknowledged * 3 / 4;
        for seed in 0..removed {
            fs::remove_file(self.pool.path(seed.to_string())).unwrap();
        }
        write_seeded(&self.pool.path("again"), 1, FILE_BYTES);
        self.pool.remount();
        self.assert_whole(removed);
        assert_seeded(&self.pool.path("again"), 1, FILE_BYTES);
    }
}

fn fills_as_df_says(mut small: Small) {
    let space = rustix::fs::statvfs(&small.pool.mnt).unwrap();
    let promised_bytes = space.f_bavail * space.f_frsize;
    small.fill();
    let stored_bytes = small.acknowledged * FILE_BYTES as u64;
    assert!(
        stored_bytes.abs_diff(promised_bytes) <= promised_bytes / 10,
        "{stored_bytes} of {promised_bytes}"
    );
    small.recovers();
}

#[test]
fn writing_works_again_after_one_removal_or_truncation() {
    require!(Fuse, Root);
    let mut small = Small::new(Volume::tmpfs, [60; 6]);
    let (first, second) = (small.pool.path("first"), small.pool.path("second"));
    write_seeded(&first, 1, 4 * FILE_BYTES);
    write_seeded(&second, 2, 4 * FILE_BYTES);
    small.fill();
    fs::remove_file(&first).unwrap();
    small.add_file().unwrap();
    small.fill();
    fs::rename(&second, &first).unwrap();
    open(&first).set_len(1000).unwrap();
    small.add_file().unwrap();
    small.pool.remount();
    small.assert_whole(0);
    assert_eq!(fs::read(first).unwrap(), seeded(2, 4 * FILE_BYTES)[..1000]);
}

#[test]
fn the_data_of_a_file_is_no_room_for_extending_it() {
    require!(Fuse, Root);
    let small = Small::new(Volume::tmpfs, [50; 6]);
    let space = rustix::fs::statvfs(&small.pool.mnt).unwrap();
    let len = space.f_bavail * space.f_frsize * 3 / 4;
    write_seeded(&small.pool.path("file"), 1, len as usize);
    let file = open(&small.pool.path("file"));
    let allocate = |offset| fallocate(&file, FallocateFlags::empty(), offset, len);
    assert_eq!((allocate(0), allocate(len)), (Ok(()), Err(Errno::NOSPC)));
}

#[test]
fn disks_of_equal_size() {
    require!(Fuse, Loop);
    fills_as_df_says(Small::new(Volume::ext4, [112; 6]));
}

#[test]
fn disks_of_unequal_size() {
    require!(Fuse, Root);
    fills_as_df_says(Small::new(Volume::tmpfs, [200, 200, 80, 120, 200, 100]));
}

#[test]
fn another_program_takes_the_space() {
    require!(Fuse, Root);
    let mut small = Small::new(Volume::tmpfs, [100; 6]);
    (0..24).try_for_each(|_| small.add_file()).unwrap();
    // These bytes have been accepted, and are not yet on the disks.
    fs::write(small.pool.path("accepted"), seeded(1, FILE_BYTES)).unwrap();
    let taken = small.volumes[4].path.join("taken");
    let mut other = File::create(&taken).unwrap();
    assert_eq!(
        errno(io::copy(&mut io::repeat(1), &mut other)),
        Some(Errno::NOSPC)
    );
    drop(other);
    small.fill();
    small.recovers();
    assert_seeded(&small.pool.path("accepted"), 1, FILE_BYTES);

    small.fill();
    fs::remove_file(taken).unwrap();
    wait_until("the space is noticed", || small.add_file().is_ok());
}

/// Each removal dirties pages of the index, and gives back almost nothing at first.
#[test]
fn small_files_are_removed_in_any_order() {
    require!(Fuse, Root);
    let mut small = Small::new(Volume::tmpfs, [34; 6]);
    let mnt = small.pool.mnt.clone();
    let path = |index: u64| mnt.join(format!("{:x}", index.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let mut made = Vec::new();
    let filled = (0..1_000_000).try_for_each(|index| {
        fs::write(path(index), seeded(index, 100)).map(|()| made.push(index))
    });
    assert_eq!(errno(filled), Some(Errno::NOSPC));
    assert!(made.len() > 10_000, "{} files", made.len());
    small.pool.remount();
    fastrand::Rng::with_seed(1).shuffle(&mut made);
    for index in made.split_off(1000) {
        fs::remove_file(path(index)).unwrap();
    }
    (0..2).try_for_each(|_| small.add_file()).unwrap();
    small.pool.remount();
    small.assert_whole(0);
    for index in made {
        assert_eq!(fs::read(path(index)).unwrap(), seeded(index, 100));
    }
}

#[test]
fn a_file_that_takes_most_of_the_space_can_be_rewritten() {
    require!(Fuse, Root);
    let mut small = Small::new(Volume::tmpfs, [50; 6]);
    let space = rustix::fs::statvfs(&small.pool.mnt).unwrap();
    let blocks = (space.f_bavail * space.f_frsize) as usize / 4096 * 3 / 4;
    let (file, mut expected) = (open(&small.pool.path("file")), seeded(0, blocks * 4096));
    file.write_all_at(&expected, 0).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in 0..2 * blocks as u64 {
        let (offset, block) = (rng.usize(..blocks) * 4096, seeded(seed, 4096));
        file.write_all_at(&block, offset as u64).unwrap();
        expected[offset..][..4096].copy_from_slice(&block);
    }
    drop(file);
    small.pool.remount();
    assert!(fs::read(small.pool.path("file")).unwrap() == expected);
}
