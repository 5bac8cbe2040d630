use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, SeekFrom, copy_file_range, fallocate, seek};
use rustix::io::Errno;

use crate::common::{MIB, require, seeded};
use crate::{new_pool, open};

const M: u64 = MIB as u64;

fn data_ranges(file: &File) -> Vec<(u64, u64)> {
    ranges_beside_claims(file, 0)
}

/// The ranges of data, as seeking finds them. With the claims, they must add up to the blocks that `stat` gives.
fn ranges_beside_claims(file: &File, claimed_bytes: u64) -> Vec<(u64, u64)> {
    let mut ranges: Vec<(u64, u64)> = Vec::new();
    while let Ok(start) = seek(file, SeekFrom::Data(ranges.last().map_or(0, |last| last.1))) {
        ranges.push((start, seek(file, SeekFrom::Hole(start)).unwrap()));
    }
    let data_bytes: u64 = ranges.iter().map(|(start, end)| end - start).sum();
    assert_eq!(
        file.metadata().unwrap().blocks(),
        (data_bytes + claimed_bytes).div_ceil(512)
    );
    ranges
}

#[test]
fn holes_are_made_found_and_not_counted() {
    require!(Fuse);
    let mut pool = new_pool();
    let file = open(&pool.path("file"));
    let mut expected = [vec![0; MIB], seeded(1, 6 * MIB), vec![0; 3 * MIB]].concat();
    file.write_all_at(&expected[MIB..7 * MIB], M).unwrap();
    assert_eq!(data_ranges(&file), [(M, 7 * M)]);

    fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        2 * M + 1,
        M,
    )
    .unwrap();
    expected[2 * MIB + 1..][..MIB].fill(0);
    fallocate(&file, FallocateFlags::ZERO_RANGE, 6 * M, 2 * M).unwrap();
    expected[6 * MIB..].fill(0);
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 20 * M).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 8 * M);
    fallocate(&file, FallocateFlags::empty(), 0, 10 * M).unwrap();
    assert_eq!(
        fallocate(&file, FallocateFlags::empty(), 0, 1 << 55),
        Err(Errno::NOSPC)
    );
    assert_eq!(
        fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, M),
        Err(Errno::OPNOTSUPP)
    );
    let ranges = [(M, 2 * M + 1), (3 * M + 1, 6 * M)];
    assert_eq!(ranges_beside_claims(&file, 16 * M), ranges);
    drop(file);

    pool.remount();
    assert_eq!(
        ranges_beside_claims(&open(&pool.path("file")), 16 * M),
        ranges
    );
    assert!(fs::read(pool.path("file")).unwrap() == expected);
}

#[test]
fn a_range_is_copied_up_to_the_end_of_its_source() {
    require!(Fuse);
    let mut pool = new_pool();
    let bytes = seeded(1, 3 * MIB);
    fs::write(pool.path("from"), &bytes).unwrap();
    let (from, to) = (open(&pool.path("from")), open(&pool.path("to")));
    let copied = copy_file_range(from, Some(&mut 7), to, Some(&mut 3), 4 * MIB);
    assert_eq!(copied, Ok(3 * MIB - 7));
    pool.remount();
    assert!(fs::read(pool.path("to")).unwrap() == [&[0; 3], &bytes[7..]].concat());
}
