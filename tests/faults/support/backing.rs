//! The files that a pool keeps on a disk, and ways to harm them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use crate::common::{MIB, Pool, files_under, run};

/// The one directory in a disk, which holds all the rest.
pub fn home(disk: &Path) -> PathBuf {
    let mut entries = fs::read_dir(disk)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .find(|path| name(path).starts_with("qcfs-"))
        .unwrap()
}

fn name(path: &Path) -> String {
    path.file_name().unwrap().to_string_lossy().into_owned()
}

pub fn roots(disk: &Path) -> Vec<PathBuf> {
    let mut files = files_under(disk);
    files.retain(|file| name(file).starts_with("root-"));
    files
}

/// In the order of their segments. A shard's name is `SEGMENT-NONCE.SLOT`.
pub fn shards(disk: &Path) -> Vec<PathBuf> {
    let mut files = files_under(disk);
    files.retain(|file| file.extension().is_some());
    files.sort_by_key(|file| (name(file).len(), name(file)));
    files
}

/// The shards of full segments, which hold file data and which compaction leaves as they are.
pub fn large_shards(disk: &Path) -> Vec<PathBuf> {
    let mut files = shards(disk);
    files.retain(|file| {
        file.metadata()
            .is_ok_and(|stat| stat.len() > 3 * MIB as u64)
    });
    files
}

pub fn flip(file: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(file).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

/// Puts the stored blocks that hold these bytes beyond repair, with the others of their stripe.
#[track_caller]
pub fn ruin(pool: &Pool, bytes: &[u8]) {
    let all: Vec<_> = pool.disks.iter().flat_map(|disk| shards(disk)).collect();
    let mut places = BTreeMap::new();
    for shard in &all {
        let content = fs::read(shard).unwrap();
        let symbol_len = content.len() as u64 / 2;
        for (offset, _) in (0..)
            .zip(content.windows(bytes.len()))
            .filter(|(_, it)| *it == bytes)
        {
            places.insert((shard.file_stem(), offset % symbol_len), symbol_len);
        }
    }
    assert!(!places.is_empty(), "no shard holds the bytes");
    for ((segment, offset), symbol_len) in places {
        for shard in all.iter().filter(|shard| shard.file_stem() == segment) {
            flip(shard, offset);
            flip(shard, offset + symbol_len);
        }
    }
}

/// Puts the pages of the index that hold these bytes beyond repair, and no others: which pages share a
/// stripe depends on when the commits came. Six disks keep metadata in two slots, with four of parity.
#[track_caller]
pub fn ruin_pages(pool: &Pool, bytes: &[u8]) {
    let all = pool.disks.iter().flat_map(|disk| shards(disk));
    let (data, parity): (Vec<_>, Vec<_>) = all.partition(|it| {
        it.extension()
            .is_some_and(|slot| slot == "0" || slot == "1")
    });
    let mut places = BTreeSet::new();
    for shard in &data {
        let content = fs::read(shard).unwrap();
        for (offset, _) in (0..)
            .zip(content.windows(bytes.len()))
            .filter(|(_, it)| *it == bytes)
        {
            let stripe = parity
                .iter()
                .filter(|it| it.file_stem() == shard.file_stem());
            places.extend(stripe.chain([shard]).map(|it| (it, offset)));
        }
    }
    assert!(!places.is_empty(), "no shard holds the bytes");
    places
        .into_iter()
        .for_each(|(shard, offset)| flip(shard, offset));
}

pub fn copy_disk(from: &Path, to: &Path) {
    run(Command::new("cp")
        .args(["-aT", "--sparse=always"])
        .args([from, to]))
    .succeeds();
}

/// Replaces a disk with a copy.
pub fn restore_disk(pool: &Pool, index: usize, copy: &Path) {
    pool.remove_disk(index);
    fs::rename(copy, &pool.disks[index]).unwrap();
}

/// When each large shard of a disk was written, by segment.
#[derive(Debug)]
pub struct Written(pub BTreeMap<String, SystemTime>);

impl Written {
    pub fn on(disk: &Path) -> Self {
        let entry = |shard: PathBuf| {
            let written = shard.metadata().ok()?.modified().unwrap();
            Some((name(&shard.with_extension("")), written))
        };
        Self(large_shards(disk).into_iter().filter_map(entry).collect())
    }

    /// Asserts that none of these shards has been written again.
    #[track_caller]
    pub fn assert_kept_on(&self, disk: &Path) {
        assert!(!self.0.is_empty());
        let now = Self::on(disk);
        for (segment, written) in &self.0 {
            assert_eq!(now.0.get(segment), Some(written), "segment {segment}");
        }
    }
}
