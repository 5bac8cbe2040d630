//! What format 2 adds, on real mounts.

#[path = "../common/mod.rs"]
mod common;

mod claims;
mod compression;
mod encryption;
mod placement;
mod samba;
mod snapshots;
mod upgrade;
mod wrong_bytes;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use common::*;

/// A mounted pool that `qcfs init` has made with these flags.
fn made_with(mut pool: Pool, flags: &[&str]) -> Pool {
    pool.on_target(&[&["init"], flags].concat()).succeeds();
    fs::create_dir_all(&pool.mnt).unwrap();
    pool.create = false;
    pool.mounted()
}

/// Disks of these sizes in MiB, each a filesystem of its own. The pool must be dropped first.
fn on_volumes(sizes: &[usize]) -> (Pool, Vec<Volume>) {
    let mut pool = Pool::new(sizes.len());
    let volumes = Vec::from_iter(
        pool.disks
            .iter()
            .zip(sizes)
            .map(|(disk, mib)| Volume::tmpfs(disk, mib * MIB)),
    );
    pool.disks.iter_mut().for_each(|it| it.push("pool"));
    (pool, volumes)
}

fn free_bytes(pool: &Pool) -> u64 {
    let stat = rustix::fs::statvfs(&pool.mnt).unwrap();
    stat.f_bavail * stat.f_frsize
}

/// Writes until there is no room, and returns how much fitted.
fn fill(path: &Path) -> u64 {
    let (mut file, bytes) = (File::create(path).unwrap(), seeded(9, MIB));
    let error = std::iter::repeat_with(|| file.write_all(&bytes))
        .find_map(Result::err)
        .unwrap();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    file.sync_all().unwrap();
    file.metadata().unwrap().len()
}

fn assert_filled(path: &Path, len: u64) {
    let (found, bytes) = (fs::read(path).unwrap(), seeded(9, MIB));
    assert!(found.len() as u64 == len && found.chunks(MIB).all(|it| bytes.starts_with(it)));
}

fn shards(disk: &Path) -> Vec<PathBuf> {
    let is_shard = |path: &PathBuf| {
        path.extension()
            .is_some_and(|it| it.to_str().unwrap().parse::<u8>().is_ok())
    };
    objects_under(disk).into_iter().filter(is_shard).collect()
}

fn largest_shard(disk: &Path) -> PathBuf {
    shards(disk)
        .into_iter()
        .max_by_key(|it| it.metadata().unwrap().len())
        .unwrap()
}

fn xor(path: &Path, offset: u64, mask: &[u8]) {
    let (file, mut bytes) = (
        File::options().read(true).write(true).open(path).unwrap(),
        mask.to_vec(),
    );
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
        .iter_mut()
        .zip(mask)
        .for_each(|(byte, mask)| *byte ^= mask);
    file.write_all_at(&bytes, offset).unwrap();
}

/// Changes a block, and keeps its CRC32.
fn falsify(path: &Path, offset: u64) {
    xor(path, offset, &[0x41, 0x06, 0x71, 0xdb, 0x01]);
}
