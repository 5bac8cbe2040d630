//! The filesystem without a kernel, on simulated disks.

mod check;
mod contents;
mod damage;
mod extract;
mod names;
mod order;
mod random;
mod recovery;
mod snapshots;
mod space;

use std::path::Path;

use super::testing::SUPERUSER;
use super::{Change, Fs, InodeNumber, New, ROOT};

fn make(fs: &Fs, parent: InodeNumber, name: &str, mode: u32) -> InodeNumber {
    let new = New {
        mode,
        ..New::default()
    };
    fs.create(&SUPERUSER, parent, name.as_bytes(), &new)
        .unwrap()
        .ino
}

/// Makes a file in the root.
fn file(fs: &Fs, name: &str, bytes: &[u8]) -> InodeNumber {
    let ino = make(fs, ROOT, name, libc::S_IFREG | 0o644);
    write(fs, ino, 0, bytes);
    ino
}

fn write(fs: &Fs, ino: InodeNumber, offset: u64, bytes: &[u8]) {
    assert_eq!(fs.write(ino, offset, bytes, None), Ok(bytes.len()));
}

fn read(fs: &Fs, ino: InodeNumber) -> Vec<u8> {
    let mut bytes = vec![0xee; fs.node(ino).unwrap().inode.size as usize];
    assert_eq!(fs.read(ino, 0, &mut bytes), Ok(bytes.len()));
    bytes
}

fn truncate(fs: &Fs, ino: InodeNumber, size: u64) -> super::Result<super::Node> {
    fs.set_attributes(
        &SUPERUSER,
        ino,
        &Change {
            size: Some(size),
            ..Change::default()
        },
    )
}

fn ino(fs: &Fs, path: &str) -> InodeNumber {
    fs.resolve(Path::new(path)).unwrap().1.ino
}

fn extent_count(fs: &Fs, ino: InodeNumber) -> usize {
    fs.pieces(ino, 0..u64::MAX, usize::MAX).unwrap().1.len()
}
