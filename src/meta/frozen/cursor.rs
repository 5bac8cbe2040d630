//! Going through a frozen index in order, and through two side by side.

use std::cmp::Ordering;
use std::sync::Arc;

use super::page::{Child, TreePage};
use super::{FrozenIndex, TreeFile};
use crate::meta::Entries;
use crate::pool::{Error, Result};

/// A tree that is deeper has a loop.
const MOST_DEPTH: usize = 32;
/// One comparison passes at most this many entries.
const MOST_COMPARED: usize = if cfg!(test) { 64 } else { 1 << 15 };

pub struct Cursor<'a> {
    index: &'a FrozenIndex,
    /// What comes next is in the last.
    levels: Vec<Level<'a>>,
}

struct Level<'a> {
    file: &'a TreeFile,
    page: Arc<TreePage>,
    next: usize,
    /// Zero for a leaf.
    height: usize,
}

#[derive(Clone, Copy)]
enum Next<'a> {
    Entry(&'a [u8], &'a [u8]),
    /// With the height of the page that refers to it.
    Subtree(Child, usize),
    End,
}

/// The keys that differ between two indexes, as far as one comparison has got.
pub struct ChangedKeys {
    pub keys: Vec<Vec<u8>>,
    /// Where to go on, unless that was all.
    pub resume: Option<Vec<u8>>,
}

impl<'a> Cursor<'a> {
    pub fn empty(index: &'a FrozenIndex) -> Self {
        let levels = Vec::new();
        Self { index, levels }
    }

    /// Puts the entries of a tree, from `start` on, ahead of those that were to come.
    pub fn enter(&mut self, file: &'a TreeFile, root: Option<Child>, start: &[u8]) -> Result<()> {
        let (first, mut below) = (self.levels.len(), root);
        while let Some(child) = below {
            if self.levels.len() - first == MOST_DEPTH {
                return Err(Error::BAD_RECORD);
            }
            let page = self.index.page(file, child)?;
            let at = page.position(start);
            below = (!page.is_leaf()).then(|| page.child(at)).transpose()?;
            self.levels.push(Level {
                file,
                next: at + usize::from(below.is_some()),
                page,
                height: 0,
            });
        }
        for (height, level) in self.levels[first..].iter_mut().rev().enumerate() {
            level.height = height;
        }
        self.leave_finished();
        Ok(())
    }

    fn leave_finished(&mut self) {
        while self.levels.pop_if(|it| it.next >= it.page.len()).is_some() {}
    }

    fn peek(&self) -> Result<Next<'_>> {
        Ok(match self.levels.last() {
            None => Next::End,
            Some(it) if it.height == 0 => Next::Entry(it.page.key(it.next), it.page.value(it.next)),
            Some(it) => Next::Subtree(it.page.child(it.next)?, it.height),
        })
    }

    fn skip(&mut self) {
        if let Some(level) = self.levels.last_mut() {
            level.next += 1;
        }
        self.leave_finished();
    }

    /// Replaces the subtree that comes next by what is in its first page.
    fn descend(&mut self) -> Result<()> {
        let level = self.levels.last().ok_or(Error::BAD_RECORD)?;
        let (file, height) = (level.file, level.height - 1);
        let page = self.index.page(file, level.page.child(level.next)?)?;
        if page.is_leaf() != (height == 0) {
            return Err(Error::BAD_RECORD);
        }
        self.skip();
        self.levels.push(Level {
            file,
            page,
            next: 0,
            height,
        });
        self.leave_finished();
        Ok(())
    }

    /// The value of the key at which a tree was entered.
    pub fn value_of(&self, wanted: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(match self.peek()? {
            Next::Entry(key, value) if key == wanted => Some(value.to_vec()),
            _ => None,
        })
    }

    /// The next entries that are before `end`.
    pub fn take(mut self, end: Option<&[u8]>, limit: usize) -> Result<Entries> {
        let mut found = Entries::new();
        while found.len() < limit {
            match self.peek()? {
                Next::Subtree(..) => self.descend()?,
                Next::Entry(key, value) if end.is_none_or(|end| key < end) => {
                    found.push((key.to_vec(), value.to_vec()));
                    self.skip();
                }
                _ => break,
            }
        }
        Ok(found)
    }

    /// Reads no subtree that both have, so the work follows what differs.
    pub fn compare(mut self, mut other: Self, limit: usize) -> Result<ChangedKeys> {
        let (mut keys, mut compared) = (Vec::new(), 0);
        loop {
            let (key, order, differs) = match (self.peek()?, other.peek()?) {
                (Next::End, Next::End) => return Ok(ChangedKeys { keys, resume: None }),
                (Next::Subtree(one, _), Next::Subtree(two, _)) if one == two => {
                    self.skip();
                    other.skip();
                    continue;
                }
                (Next::Subtree(_, low), Next::Subtree(_, high)) if low < high => {
                    other.descend()?;
                    continue;
                }
                (Next::Subtree(..), _) => {
                    self.descend()?;
                    continue;
                }
                (_, Next::Subtree(..)) => {
                    other.descend()?;
                    continue;
                }
                (Next::Entry(key, _), Next::End) => (key, Ordering::Less, true),
                (Next::End, Next::Entry(key, _)) => (key, Ordering::Greater, true),
                (Next::Entry(one, old), Next::Entry(two, new)) => {
                    (one.min(two), one.cmp(two), (one, old) != (two, new))
                }
            };
            if keys.len() >= limit || compared >= MOST_COMPARED {
                let resume = Some(key.to_vec());
                return Ok(ChangedKeys { keys, resume });
            }
            keys.extend(differs.then(|| key.to_vec()));
            compared += 1;
            if order.is_le() {
                self.skip();
            }
            if order.is_ge() {
                other.skip();
            }
        }
    }
}
