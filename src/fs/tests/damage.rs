//! Files whose data is beyond repair.

use super::*;
use crate::fs::extract;
use crate::fs::testing::{TestPool, contents, settle};

const MARK: &[u8] = b"this is where the damage goes";

/// Destroys, on every disk, the blocks that code the marked bytes.
fn destroy_mark(test_pool: &TestPool) {
    let objects = |disk| test_pool.world.at(disk, |place| place.objects());
    let marked = test_pool
        .disks
        .iter()
        .flat_map(objects)
        .find_map(|(name, bytes)| {
            let at = bytes.windows(MARK.len()).position(|part| part == MARK)?;
            Some((name.rsplit_once('.')?.0.to_owned(), at % (bytes.len() / 2)))
        });
    let (segment, at) = marked.unwrap();
    // The ρ of all the disks could give the bytes back, so both halves of a shard are hit.
    let spoil = |bytes: &mut Vec<u8>| {
        let half = bytes.len() / 2;
        bytes[at] ^= 1;
        bytes[at + half] ^= 1;
    };
    for (disk, slot) in test_pool.disks.iter().zip(0..) {
        let shard = format!("{segment}.{slot}");
        test_pool.world.at(disk, |place| place.edit(&shard, spoil));
    }
}

#[test]
fn a_damaged_file_is_named_until_its_damage_is_gone() {
    let mut test_pool = TestPool::new(1);
    let fs = test_pool.open();
    let mut bytes = contents(1, 8 << 20);
    bytes[(4 << 20) + 100..][..MARK.len()].copy_from_slice(MARK);
    let damaged = file(&fs, "first", &bytes);
    let directory = make(&fs, ROOT, "in\nhere", libc::S_IFDIR | 0o755);
    fs.link(damaged, directory, b"second").unwrap();
    file(&fs, "sound", b"sound");
    fs.close().unwrap();
    destroy_mark(&test_pool);

    let fs = test_pool.open();
    assert_eq!(fs.damaged_files(), [""; 0]);
    let out = tempfile::tempdir().unwrap();
    let report = extract(&fs, ROOT, Path::new("/"), out.path(), &mut |_, _| {}).unwrap();
    assert!(!report.unreadable.is_empty());
    assert!(
        report
            .unreadable
            .iter()
            .all(|problem| problem.path == Path::new("/first"))
    );
    let saved = std::fs::read(out.path().join("first")).unwrap();
    let lost = || {
        saved
            .iter()
            .zip(&bytes)
            .filter(|(saved, written)| saved != written)
    };
    assert!(saved.len() == bytes.len() && lost().all(|(&saved, _)| saved == 0));
    assert!((4096..64 << 10).contains(&lost().count()));

    assert_eq!(fs.damaged_files(), ["/first", "/in\\nhere/second"]);
    fs.unlink(directory, b"second").unwrap();
    assert_eq!(fs.damaged_files(), ["/first"]);
    truncate(&fs, damaged, 6 << 20).unwrap();
    settle(&fs);
    assert_eq!(fs.damaged_files(), ["/first"]);
    write(&fs, damaged, 0, &bytes);
    assert_eq!(fs.damaged_files(), [""; 0]);
}
