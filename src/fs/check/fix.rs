//! Mending what a check has found. Users may have gone on meanwhile, so each fix is a difference, or looks again.

use rustix::fs::FileType;

use super::index::Sums;
use crate::fs::directory::{attach, detach, find};
use crate::fs::typed::TypedTxn;
use crate::fs::{Caller, Fs, InodeNumber, New, Node, ROOT, Result, claims};
use crate::meta::keys::Key;
use crate::meta::records::{Counter, Entry, Inode, Link};
use crate::meta::{Need, Txn};
use crate::pool::Correction;

const LOST_AND_FOUND: &[u8] = b"lost+found";

#[derive(Clone, Debug)]
pub enum Fix {
    /// It is a loss, and stays.
    None,
    /// A name has only one of its two keys.
    Name {
        parent: InodeNumber,
        cookie: u64,
        name: Vec<u8>,
        ino: InodeNumber,
    },
    /// The inode has so many names, and says otherwise.
    Names {
        ino: InodeNumber,
        recorded: u64,
        found: u64,
    },
    Marker(Vec<u8>),
    Sums {
        ino: InodeNumber,
        recorded: Sums,
        found: Sums,
        last_cookie: u64,
    },
    /// The file is at least this long.
    Size(InodeNumber, u64),
    Counter(InodeNumber),
    /// Finds a directory's name, or gives it one.
    Place(InodeNumber),
    /// Removes what is left of an inode that is lost.
    Reap(InodeNumber),
    /// Removes the names of an inode that is lost.
    Dangling(InodeNumber),
    Pool(Correction),
}

impl Fix {
    pub fn is_loss(&self) -> bool {
        matches!(self, Self::None | Self::Reap(_) | Self::Dangling(_))
    }

    pub fn may_delete(&self) -> bool {
        matches!(
            self,
            Self::Pool(Correction::Unowned(_) | Correction::Live(_, ..0))
        )
    }

    /// The lowest go first, and the pool is checked again before the next: a name that is mended changes counts.
    pub fn rank(&self) -> Option<u8> {
        match self {
            Self::None => None,
            Self::Pool(Correction::Live(..)) | Self::Counter(_) => Some(0),
            Self::Name { .. } | Self::Size(..) => Some(1),
            Self::Names { .. } | Self::Sums { .. } => Some(2),
            Self::Pool(Correction::Unowned(_)) | Self::Reap(_) => Some(4),
            _ => Some(3),
        }
    }
}

/// An entry with its directory and its cookie.
type Listed = (InodeNumber, u64, Entry);

fn is_listed(txn: &mut Txn<'_>, (parent, cookie, entry): &Listed) -> Result<bool> {
    let found = txn.record::<Entry>(Key::Cookie(*parent, *cookie))?;
    Ok(found.is_some_and(|it| it.ino == entry.ino))
}

fn shifted(now: u64, recorded: u64, found: u64) -> u64 {
    now.saturating_add(found).saturating_sub(recorded)
}

fn mend_name(txn: &mut Txn<'_>, parent: InodeNumber, link: Link, name: &[u8]) -> Result<()> {
    let (by_name, by_cookie) = (Key::Name(parent, name), Key::Cookie(parent, link.cookie));
    let (named, listed) = (
        txn.record::<Link>(by_name)?,
        txn.record::<Entry>(by_cookie)?,
    );
    let is_listed = listed
        .as_ref()
        .is_some_and(|it| it.ino == link.ino && it.name == name);
    match (txn.record::<Inode>(Key::Inode(link.ino))?, named, listed) {
        (Some(inode), Some(own), None) if own == link => {
            txn.set(by_cookie, &Entry::new(link.ino, inode.kind(), name))?
        }
        (Some(_), None, _) if is_listed => txn.set(by_name, &link)?,
        (_, Some(own), _) if own == link && !is_listed => txn.remove(by_name),
        (_, other, _) if is_listed && other != Some(link) => txn.remove(by_cookie),
        _ => {}
    }
    Ok(())
}

fn mend_marker(txn: &mut Txn<'_>, key: Key<'_>) -> Result<()> {
    let (Key::Orphan(ino) | Key::Trimmed(ino) | Key::Claimant(ino)) = key else {
        return Ok(());
    };
    let is_needed = txn
        .record::<Inode>(Key::Inode(ino))?
        .is_some_and(|inode| match key {
            Key::Orphan(_) => inode.links == 0,
            Key::Trimmed(_) => inode.trim.is_some(),
            _ => inode.claimed_bytes > 0,
        });
    if is_needed {
        txn.put(&key.encode(), Vec::new())
    } else {
        txn.remove(key)
    }
    Ok(())
}

fn mend_sums(txn: &mut Txn<'_>, node: &mut Node, recorded: &Sums, found: &Sums) {
    let (now, inode) = (Sums::of(&node.inode), &mut node.inode);
    let right = |field: fn(&Sums) -> u64| shifted(field(&now), field(recorded), field(found));
    inode.data_bytes = right(|it| it.data_bytes);
    (inode.xattr_name_bytes, inode.xattr_value_bytes) = (
        right(|it| it.xattr_name_bytes) as u32,
        right(|it| it.xattr_value_bytes) as u32,
    );
    if inode.is_directory() && inode.links > 0 {
        (inode.size, inode.links) = (
            right(|it| it.entries),
            right(|it| it.subdirectories).saturating_add(2) as u32,
        );
    }
    claims::count(
        txn,
        node,
        found.claimed_bytes as i64 - recorded.claimed_bytes as i64,
    );
}

impl Fs {
    fn mend(&self, body: impl FnMut(&mut Txn<'_>) -> Result<()>) -> Result<()> {
        self.change(Need::Nothing, body)
    }

    fn mend_node(
        &self,
        ino: InodeNumber,
        mut body: impl FnMut(&mut Txn<'_>, &mut Node) -> Result<()>,
    ) -> Result<()> {
        self.mend(|txn| {
            let mut node = txn.node(ino)?;
            body(txn, &mut node)?;
            Ok(txn.save(&node)?)
        })?;
        self.announce_fix(ino, None);
        Ok(())
    }

    /// A rename meanwhile may show as two entries, or as none.
    fn entries_of(&self, ino: InodeNumber) -> Result<Vec<Listed>> {
        let mut entries = Vec::new();
        self.for_each_entry_in(None, |key, value| {
            if let (Key::Cookie(parent, cookie), Ok(entry)) =
                (key, <Entry as crate::meta::records::Record>::decode(value))
            {
                entries.extend((entry.ino == ino).then_some((parent, cookie, entry)));
            }
            Ok(())
        })?;
        Ok(entries)
    }

    /// Does nothing if the entry that is to be kept has gone.
    fn remove_entry(
        &self,
        ino: InodeNumber,
        (parent, cookie, entry): &Listed,
        kept: Option<&Listed>,
    ) -> Result<()> {
        let node = Node {
            ino,
            inode: Inode {
                mode: entry.kind().as_raw_mode(),
                ..Inode::default()
            },
        };
        self.mend_node(*parent, |txn, parent| {
            let (link, now) = (
                Link {
                    ino,
                    cookie: *cookie,
                },
                txn.now(),
            );
            if find(txn, parent.ino, &entry.name)? == Some(link)
                && kept.map_or(Ok(true), |it| is_listed(txn, it))?
            {
                detach(txn, parent, &entry.name, link, &node, now);
            }
            Ok(())
        })?;
        self.announce_fix(*parent, Some(&entry.name));
        Ok(())
    }

    /// Gives an inode that has no name one in `/lost+found`.
    fn adopt(&self, ino: InodeNumber) -> Result<()> {
        let owner = self.node(ROOT)?.inode;
        let caller = Caller {
            uid: owner.uid,
            gid: owner.gid,
            acts_for_group: &|_| false,
        };
        let new = New {
            mode: FileType::Directory.as_raw_mode() | 0o700,
            ..New::default()
        };
        let home = self
            .lookup(ROOT, LOST_AND_FOUND)?
            .map_or_else(|| self.create(&caller, ROOT, LOST_AND_FOUND, &new), Ok)?;
        self.announce_fix(ROOT, Some(LOST_AND_FOUND));
        let name = format!("#{}", ino.0);
        self.mend_node(ino, |txn, node| {
            let (mut home, now) = (txn.directory(home.ino)?, txn.now());
            if find(txn, home.ino, name.as_bytes())?.is_none() && node.inode.links > 0 {
                node.inode.links = if node.inode.is_directory() {
                    node.inode.links
                } else {
                    1
                };
                attach(txn, &mut home, name.as_bytes(), node, None, now)?;
            }
            Ok(txn.save(&home)?)
        })?;
        self.announce_fix(home.ino, Some(name.as_bytes()));
        Ok(())
    }

    /// A directory has one name, which leads from the root.
    fn place_directory(&self, ino: InodeNumber) -> Result<()> {
        let mut entries = self.entries_of(ino)?;
        let is_outside = |parent: InodeNumber| {
            let above =
                std::iter::successors(Some(parent), |&it| Some(self.node(it).ok()?.inode.parent));
            above.take(1 << 16).find(|&it| it == ROOT || it == ino) == Some(ROOT)
        };
        let kept = entries
            .iter()
            .position(|it| is_outside(it.0))
            .map(|at| entries.remove(at));
        entries
            .iter()
            .try_for_each(|it| self.remove_entry(ino, it, kept.as_ref()))?;
        let Some(kept) = kept else {
            return self.adopt(ino);
        };
        self.mend_node(ino, |txn, node| {
            if is_listed(txn, &kept)? {
                (node.inode.parent, node.inode.cookie, node.inode.links) =
                    (kept.0, kept.1, node.inode.links.max(2));
                txn.remove(Key::Orphan(ino));
            }
            Ok(())
        })
    }

    pub(super) fn apply_fix(&self, fix: &Fix) -> Result<()> {
        match *fix {
            Fix::None => Ok(()),
            Fix::Name {
                parent,
                cookie,
                ref name,
                ino,
            } => self
                .mend(|txn| mend_name(txn, parent, Link { ino, cookie }, name))
                .map(|()| self.announce_fix(parent, Some(name))),
            Fix::Names { ino, .. } if self.node(ino)?.inode.is_directory() => {
                self.place_directory(ino)
            }
            Fix::Place(ino) => self.place_directory(ino),
            Fix::Names { ino, found: 0, .. } => self.adopt(ino),
            Fix::Names {
                ino,
                recorded,
                found,
            } => self.mend_node(ino, |txn, node| {
                node.inode.links = shifted(node.inode.links.into(), recorded, found).max(1) as u32;
                txn.remove(Key::Orphan(ino));
                Ok(())
            }),
            Fix::Marker(ref key) => self.mend(|txn| mend_marker(txn, Key::decode(key)?)),
            Fix::Sums {
                ino,
                recorded,
                found,
                last_cookie,
            } => self.mend_node(ino, |txn, node| {
                mend_sums(txn, node, &recorded, &found);
                node.inode.last_cookie = node.inode.last_cookie.max(last_cookie);
                Ok(())
            }),
            Fix::Size(ino, size) => self.mend_node(ino, |txn, node| {
                let is_there = txn.get(&Key::Extent(ino, size).encode())?.is_some()
                    && node.inode.trim.is_none();
                node.inode.size = node.inode.size.max(if is_there { size } else { 0 });
                Ok(())
            }),
            Fix::Counter(ino) => {
                let mut numbers = self.numbers.lock();
                *numbers = 0..0;
                self.mend(|txn| {
                    let counter = txn.record::<Counter>(Key::Counter)?.map_or(0, |it| it.0);
                    Ok(txn.set(Key::Counter, &Counter(counter.max(ino.0 + 1)))?)
                })
            }
            Fix::Reap(ino) => {
                self.mend(|txn| {
                    txn.put(&Key::Orphan(ino).encode(), Vec::new());
                    Ok(())
                })?;
                Ok(self.reap_now()?)
            }
            Fix::Dangling(ino) => self
                .entries_of(ino)?
                .iter()
                .try_for_each(|it| self.remove_entry(ino, it, None)),
            Fix::Pool(correction) => {
                self.pool().correct(correction);
                Ok(())
            }
        }
    }
}
