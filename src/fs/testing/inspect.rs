//! Reading a whole filesystem: as a user would, and key by key.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use rustix::fs::FileType;

use super::{Snapshot, State};
use crate::fs::extents::Extent;
use crate::fs::walk::Step;
use crate::fs::{Fs, InodeNumber, ROOT, Result};
use crate::meta::keys::Key;
use crate::meta::records::{Counter, Entry, Inode, Link, Record};

pub fn snapshot(fs: &Fs) -> Result<Snapshot> {
    tree_at(fs, ROOT)
}

pub fn tree_at(fs: &Fs, root: InodeNumber) -> Result<Snapshot> {
    let mut nodes = BTreeMap::new();
    for (path, step) in fs.walk(root, Path::new("/"))?.skip(1) {
        match step {
            Step::Visit(node) => nodes.extend([(path, node)]),
            Step::Leave(_) => {}
            Step::Unreadable(error) => return Err(error),
        }
    }
    let mut first_names = BTreeMap::new();
    let mut snapshot = Snapshot::new();
    for (path, node) in nodes {
        let contents = match node.inode.kind() {
            FileType::Symlink => fs.read_link(node.ino)?,
            FileType::RegularFile => {
                let mut bytes = vec![0xee; node.inode.size as usize + 1];
                let len = fs.read(node.ino, 0, &mut bytes)?;
                bytes.truncate(len);
                bytes
            }
            _ => Vec::new(),
        };
        let xattrs = fs.xattrs(node.ino)?.into_iter().collect();
        let state = State {
            mode: node.inode.mode,
            uid: node.inode.uid,
            contents,
            xattrs,
        };
        let first = first_names.entry(node.ino).or_insert(path.clone()).clone();
        snapshot.insert(path, (first, state));
    }
    Ok(snapshot)
}

/// What the keys add up to for one inode.
#[derive(Debug, Default, PartialEq, Eq)]
struct Sums {
    links: u32,
    entries: u64,
    data_bytes: u64,
    xattr_bytes: (u32, u32),
    orphan: bool,
    trimmed: bool,
    claimed_bytes: u64,
    is_claimant: bool,
}

/// Directory, name, cookie and inode.
type Name = (InodeNumber, Vec<u8>, u64, InodeNumber);

#[derive(Default)]
struct Audit {
    counter: u64,
    inodes: BTreeMap<InodeNumber, Inode>,
    sums: BTreeMap<InodeNumber, Sums>,
    /// As each of the two keys of a name has it.
    names: [BTreeSet<Name>; 2],
    /// The inode and end of the last extent.
    reached: (InodeNumber, u64),
    extent_bytes: u64,
}

/// Asserts that every count in the index is true, and that the pool keeps just the bytes that
/// extents refer to. Returns the number of inodes, with the root.
pub fn audit(fs: &Fs) -> usize {
    let mut audit = Audit::default();
    audit.of(ROOT).links = 1;
    fs.for_each_entry_in(None, |key, value| audit.add(key, value))
        .unwrap();
    assert_eq!(audit.names[0], audit.names[1]);
    assert_eq!(audit.extent_bytes, fs.pool().live_data_bytes());
    assert_eq!(
        audit
            .inodes
            .values()
            .map(|it| it.claimed_bytes)
            .sum::<u64>(),
        fs.pool().claimed_bytes()
    );
    for (&ino, inode) in &audit.inodes {
        assert!(ino.0 < audit.counter);
        let mut sums = audit.sums.remove(&ino).unwrap_or_default();
        if inode.links == 0 {
            // Reaping may have taken any of its other keys.
            assert!(sums.orphan && sums.links == 0, "inode {ino:?}: {sums:?}");
            continue;
        }
        sums.links += u32::from(inode.is_directory());
        let recorded = Sums {
            links: inode.links,
            entries: if inode.is_directory() { inode.size } else { 0 },
            data_bytes: inode.data_bytes,
            xattr_bytes: (inode.xattr_name_bytes, inode.xattr_value_bytes),
            orphan: false,
            trimmed: inode.trim.is_some(),
            claimed_bytes: inode.claimed_bytes,
            is_claimant: inode.claimed_bytes > 0,
        };
        assert_eq!(sums, recorded, "inode {ino:?}");
    }
    assert_eq!(audit.sums, BTreeMap::new(), "keys without an inode");
    audit.inodes.len()
}

impl Audit {
    fn of(&mut self, ino: InodeNumber) -> &mut Sums {
        self.sums.entry(ino).or_default()
    }

    fn add(&mut self, key: Key<'_>, value: &[u8]) -> crate::pool::Result<()> {
        match key {
            Key::Counter => self.counter = Counter::decode(value)?.0,
            Key::Orphan(ino) => self.of(ino).orphan = true,
            Key::Trimmed(ino) => self.of(ino).trimmed = true,
            Key::Claimant(ino) => self.of(ino).is_claimant = true,
            Key::Claim(ino, _) => {
                let claim = crate::fs::claims::decode(key, value)?;
                self.of(ino).claimed_bytes += claim.end - claim.start;
            }
            Key::Inode(ino) => self.inodes.extend([(ino, Inode::decode(value)?)]),
            Key::Target(ino) => assert_eq!(self.inodes[&ino].size, value.len() as u64),
            Key::Xattr(ino, name) => {
                self.of(ino).xattr_bytes.0 += name.len() as u32 + 1;
                self.of(ino).xattr_bytes.1 += value.len() as u32;
            }
            Key::Extent(ino, _) => self.add_extent(ino, Extent::decode(key, value)?),
            Key::Name(parent, name) => {
                let Link { ino, cookie } = Link::decode(value)?;
                self.names[0].insert((parent, name.to_vec(), cookie, ino));
            }
            Key::Cookie(parent, cookie) => {
                let entry = Entry::decode(value)?;
                assert!(cookie <= self.inodes[&parent].last_cookie);
                self.of(entry.ino).links += 1;
                self.of(parent).links += u32::from(entry.kind() == FileType::Directory);
                self.of(parent).entries += 1;
                self.names[1].insert((parent, entry.name, cookie, entry.ino));
            }
        }
        Ok(())
    }

    fn add_extent(&mut self, ino: InodeNumber, extent: Extent) {
        assert!(self.reached <= (ino, extent.start), "extents overlap");
        self.reached = (ino, extent.end());
        let inode = &self.inodes[&ino];
        let hidden = inode.trim.and_then(|trim| extent.clip(&trim.range()));
        let past_end = extent.clip(&(inode.size..u64::MAX));
        assert!(
            past_end.is_none()
                || past_end == hidden.and_then(|part| part.clip(&(inode.size..u64::MAX)))
        );
        let uncounted = hidden.filter(|_| inode.trim.is_some_and(|trim| !trim.counted));
        self.extent_bytes += u64::from(extent.place.len);
        self.of(ino).data_bytes +=
            u64::from(extent.place.len - uncounted.map_or(0, |part| part.place.len));
    }
}
