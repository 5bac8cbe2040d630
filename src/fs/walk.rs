//! Walking a tree, depth first, without recursion.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::io::Errno;

use super::InodeNumber;
use super::directory::DOTS;
use super::error::require;
use super::{Error, Fs, Node, ROOT, Result};
use crate::meta::records::Entry;
use crate::pool;

const PAGE_ENTRIES: usize = 256;

pub enum Step {
    /// If it is a directory, its entries follow, and then `Leave`.
    Visit(Node),
    Leave(Node),
    /// An inode, or the rest of a directory, that cannot be read.
    Unreadable(Error),
}

struct Level {
    path: PathBuf,
    node: Node,
    /// The next entry is the last.
    page: Vec<(u64, Entry)>,
    /// The cookie to list from, or `None` at the end.
    after: Option<u64>,
}

/// Yields each step with its absolute path in the pool.
pub struct Walk<'a> {
    fs: &'a Fs,
    first: Option<(PathBuf, Node)>,
    levels: Vec<Level>,
}

impl Fs {
    /// What a path from the root of a tree names, and that path in its plain form. Follows no symlink.
    pub fn resolve_in(&self, root: InodeNumber, path: &Path) -> Result<(PathBuf, Node)> {
        let mut plain = PathBuf::from("/");
        let mut node = self.node(root)?;
        for component in path.components() {
            require(node.inode.is_directory(), Errno::NOTDIR)?;
            match component {
                Component::Normal(name) => {
                    node = self
                        .lookup(node.ino, name.as_bytes())?
                        .ok_or(Errno::NOENT)?;
                    plain.push(name);
                }
                Component::ParentDir if node.ino != root => {
                    node = self.node(node.inode.parent)?;
                    plain.pop();
                }
                _ => {}
            }
        }
        Ok((plain, node))
    }

    #[cfg(any(test, fuzzing))]
    pub fn resolve(&self, path: &Path) -> Result<(PathBuf, Node)> {
        self.resolve_in(ROOT, path)
    }

    pub(super) fn walk(&self, root: InodeNumber, path: &Path) -> Result<Walk<'_>> {
        Ok(Walk {
            fs: self,
            first: Some(self.resolve_in(root, path)?),
            levels: Vec::new(),
        })
    }
}

impl Walk<'_> {
    /// Passes over the directory that was just visited. It gets no `Leave`.
    pub fn skip_directory(&mut self) {
        self.levels.pop();
    }

    fn visit(&mut self, path: PathBuf, node: Node) -> (PathBuf, Step) {
        if node.inode.is_directory() {
            self.levels.push(Level {
                path: path.clone(),
                node: node.clone(),
                page: Vec::new(),
                after: Some(DOTS),
            });
        }
        (path, Step::Visit(node))
    }
}

impl Iterator for Walk<'_> {
    type Item = (PathBuf, Step);

    fn next(&mut self) -> Option<Self::Item> {
        if let Some((path, node)) = self.first.take() {
            return Some(self.visit(path, node));
        }
        let level = self.levels.last_mut()?;
        if let Some(after) = level.after.take_if(|_| level.page.is_empty()) {
            match self.fs.list(level.node.ino, after, PAGE_ENTRIES) {
                Ok(page) => level.page = page,
                Err(error) => return Some((level.path.clone(), Step::Unreadable(error))),
            }
            level.after = level
                .page
                .last()
                .map(|last| last.0)
                .filter(|&last| last > after);
            level.page.reverse();
        }
        let Some((cookie, entry)) = level.page.pop() else {
            return self
                .levels
                .pop()
                .map(|level| (level.path, Step::Leave(level.node)));
        };
        let path = level.path.join(OsStr::from_bytes(&entry.name));
        let place = (level.node.ino, cookie);
        // A directory is entered only by the one name that it records, so no index can form a loop.
        let is_its_own_entry =
            |node: &Node| node.ino != ROOT && (node.inode.parent, node.inode.cookie) == place;
        Some(match self.fs.node(entry.ino) {
            Ok(node) if !node.inode.is_directory() || is_its_own_entry(&node) => {
                self.visit(path, node)
            }
            Ok(_) => (path, Step::Unreadable(pool::Error::BAD_RECORD.into())),
            Err(error) => (path, Step::Unreadable(error)),
        })
    }
}
