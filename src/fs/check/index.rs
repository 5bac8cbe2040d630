//! One pass over the index of a root.

use std::collections::HashSet;

use super::fix::Fix;
use super::sieve::Sieve;
use crate::fs::extents::Extent;
use crate::fs::{InodeNumber, ROOT, claims};
use crate::meta::FrozenIndex;
use crate::meta::keys::Key;
use crate::meta::records::{Counter, Entry, Inode, Link, Record};
use crate::pool::{HeldRoot, Place, Result, SegmentId};

/// Directories that are known to hang from the root.
const MOST_REMEMBERED: usize = 1 << 16;

/// What two distant parts of the pool must agree on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Claimed {
    /// Recorded by its `Name` key, and found by its `Cookie` key: directory, cookie, name and inode.
    Name(InodeNumber, u64, Vec<u8>, InodeNumber),
    /// Recorded by the inode, and found in the directories.
    Names(InodeNumber),
    /// Recorded by the key, and found to be needed by the inode.
    Marker(Vec<u8>),
    Live(SegmentId),
}

/// What the keys of one inode add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sums {
    pub data_bytes: u64,
    pub claimed_bytes: u64,
    pub entries: u64,
    pub subdirectories: u64,
    pub xattr_name_bytes: u64,
    pub xattr_value_bytes: u64,
}

impl Sums {
    pub fn of(inode: &Inode) -> Self {
        let if_directory = |count: u64| if inode.is_directory() { count } else { 0 };
        Self {
            data_bytes: inode.data_bytes,
            claimed_bytes: inode.claimed_bytes,
            entries: if_directory(inode.size),
            subdirectories: if_directory(u64::from(inode.links).saturating_sub(2)),
            xattr_name_bytes: inode.xattr_name_bytes.into(),
            xattr_value_bytes: inode.xattr_value_bytes.into(),
        }
    }
}

#[derive(Default)]
struct Owner {
    ino: InodeNumber,
    inode: Option<Inode>,
    sums: Sums,
    /// The end of its last extent.
    reached: u64,
    last_cookie: u64,
}

pub struct Pass<'a> {
    root: &'a HeldRoot<'a>,
    index: &'a FrozenIndex,
    sieve: &'a mut Sieve<Claimed>,
    /// Takes the kind, the text and the fix, with which it may still be a loss.
    report: &'a mut dyn FnMut(&'static str, String, Fix),
    owner: Owner,
    counter: u64,
    highest: InodeNumber,
    rooted: HashSet<InodeNumber>,
    pub inodes: u64,
}

impl<'a> Pass<'a> {
    pub fn new(
        root: &'a HeldRoot<'a>,
        index: &'a FrozenIndex,
        sieve: &'a mut Sieve<Claimed>,
        report: &'a mut dyn FnMut(&'static str, String, Fix),
    ) -> Self {
        Self {
            root,
            index,
            sieve,
            report,
            owner: Owner::default(),
            counter: 0,
            highest: InodeNumber(0),
            rooted: HashSet::new(),
            inodes: 0,
        }
    }

    pub fn visit(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let ino = InodeNumber::of_key(key);
        if ino != self.owner.ino {
            self.end_owner()?;
            self.owner = Owner {
                ino,
                ..Owner::default()
            };
        }
        match Key::decode(key).and_then(|key| self.take(key, value)) {
            Err(error) if error == crate::pool::Error::BAD_RECORD => {
                (self.report)(
                    "record",
                    format!("a record of inode {} makes no sense", ino.0),
                    Fix::None,
                );
                Ok(())
            }
            taken => taken,
        }
    }

    fn take(&mut self, key: Key<'_>, value: &[u8]) -> Result<()> {
        let Owner {
            inode,
            sums,
            last_cookie,
            ..
        } = &mut self.owner;
        match key {
            Key::Counter => self.counter = Counter::decode(value)?.0,
            Key::Orphan(_) | Key::Trimmed(_) | Key::Claimant(_) => {
                self.sieve.recorded(Claimed::Marker(key.encode()), 1)
            }
            Key::Inode(_) => *inode = Some(Inode::decode(value)?),
            Key::Target(_) => {}
            Key::Xattr(_, name) => {
                sums.xattr_name_bytes += name.len() as u64 + 1;
                sums.xattr_value_bytes += value.len() as u64;
            }
            Key::Extent(..) => self.extent(Extent::decode(key, value)?)?,
            Key::Claim(..) => {
                sums.claimed_bytes = sums
                    .claimed_bytes
                    .saturating_add(claims::decode(key, value).map(|it| it.end - it.start)?)
            }
            Key::Name(parent, name) => {
                let Link { ino, cookie } = Link::decode(value)?;
                self.sieve
                    .recorded(Claimed::Name(parent, cookie, name.into(), ino), 1);
            }
            Key::Cookie(parent, cookie) => {
                let entry = Entry::decode(value)?;
                (sums.entries, *last_cookie) = (sums.entries + 1, cookie);
                sums.subdirectories += u64::from(entry.kind() == rustix::fs::FileType::Directory);
                self.sieve.found(Claimed::Names(entry.ino), 1);
                self.sieve
                    .found(Claimed::Name(parent, cookie, entry.name, entry.ino), 1);
            }
        }
        Ok(())
    }

    /// Counts a page or an extent as live.
    pub fn place(&mut self, place: Place, owner: std::fmt::Arguments) -> Result<()> {
        match self.root.has(place)? {
            true => self
                .sieve
                .found(Claimed::Live(place.segment), place.len.into()),
            false => (self.report)(
                "place",
                format!("{owner} refers to {place}, which do not exist"),
                Fix::None,
            ),
        }
        Ok(())
    }

    fn extent(&mut self, extent: Extent) -> Result<()> {
        let ino = self.owner.ino.0;
        self.place(extent.place, format_args!("inode {ino}"))?;
        if extent.start < std::mem::replace(&mut self.owner.reached, extent.end()) {
            (self.report)(
                "extent",
                format!("two extents of inode {ino} overlap at {}", extent.start),
                Fix::None,
            );
        }
        let Some(inode) = self.owner.inode.as_ref().filter(|it| it.links > 0) else {
            return Ok(());
        };
        let hidden = inode.trim.and_then(|it| extent.clip(&it.range()));
        let beyond = inode.size..u64::MAX;
        if extent.clip(&beyond) != hidden.and_then(|it| it.clip(&beyond)) {
            (self.report)(
                "extent",
                format!("inode {ino} has data beyond its end, at {}", extent.start),
                Fix::Size(self.owner.ino, extent.end()),
            );
        }
        let uncounted = hidden.filter(|_| inode.trim.is_some_and(|it| !it.counted));
        self.owner.sums.data_bytes +=
            u64::from(extent.place.len - uncounted.map_or(0, |it| it.place.len));
        Ok(())
    }

    pub fn finish(&mut self) -> Result<()> {
        self.end_owner()?;
        if self.inodes > 0 && self.highest.0 >= self.counter {
            (self.report)(
                "counter",
                "numbers that inodes have may be given out again".into(),
                Fix::Counter(self.highest),
            );
        }
        Ok(())
    }

    fn end_owner(&mut self) -> Result<()> {
        let Owner {
            ino,
            inode,
            sums,
            last_cookie,
            ..
        } = std::mem::take(&mut self.owner);
        let number = ino.0;
        let Some(inode) = inode else {
            // One that is there and makes no sense has been reported.
            if number > 0 && self.index.get(&Key::Inode(ino).encode())?.is_none() {
                (self.report)(
                    "inode",
                    format!("inode {number} is gone, and some of what it held is left"),
                    Fix::Reap(ino),
                );
            }
            return Ok(());
        };
        self.inodes += 1;
        self.highest = ino;
        let markers = [
            (inode.links == 0, Key::Orphan(ino)),
            (inode.trim.is_some(), Key::Trimmed(ino)),
            (inode.claimed_bytes > 0, Key::Claimant(ino)),
        ];
        markers
            .iter()
            .filter(|it| it.0)
            .for_each(|it| self.sieve.found(Claimed::Marker(it.1.encode()), 1));
        if inode.links == 0 {
            // Reaping may have taken any of its other keys.
            return Ok(());
        }
        let names = if inode.is_directory() {
            u64::from(ino != ROOT)
        } else {
            inode.links.into()
        };
        self.sieve.recorded(Claimed::Names(ino), names);
        if sums != Sums::of(&inode) || last_cookie > inode.last_cookie {
            let (kind, what) = match sums.subdirectories == Sums::of(&inode).subdirectories {
                true => ("inode", "counts of bytes or entries"),
                false => ("link-count", "links"),
            };
            (self.report)(
                kind,
                format!("the {what} of inode {number} are wrong"),
                Fix::Sums {
                    ino,
                    recorded: Sums::of(&inode),
                    found: sums,
                    last_cookie,
                },
            );
        }
        if inode.is_directory() && !self.is_rooted(ino, &inode)? {
            (self.report)(
                "directory",
                format!("directory {number} is not where it says, or is inside itself"),
                Fix::Place(ino),
            );
        }
        Ok(())
    }

    /// Whether a directory has the name that it records, and is in no loop. A fault further up is reported there.
    fn is_rooted(&mut self, ino: InodeNumber, inode: &Inode) -> Result<bool> {
        let entry = self
            .index
            .get(&Key::Cookie(inode.parent, inode.cookie).encode())?;
        if ino != ROOT && entry.is_none_or(|it| Entry::decode(&it).is_ok_and(|it| it.ino != ino)) {
            return Ok(false);
        }
        let (mut seen, mut above) = (HashSet::new(), Some(inode.parent));
        while let Some(next) = above
            .filter(|&it| it != ROOT && it != ino && !self.rooted.contains(&it) && seen.insert(it))
        {
            let inode = self.index.get(&Key::Inode(next).encode())?;
            above = inode
                .and_then(|it| Inode::decode(&it).ok())
                .map(|it| it.parent);
        }
        if self.rooted.len() >= MOST_REMEMBERED {
            self.rooted.clear();
        }
        // One of a loop is enough to take out.
        self.rooted.insert(ino);
        Ok(ino == ROOT || above != Some(ino))
    }
}
