//! Typed access to a transaction.

use rustix::fs::FileType;
use rustix::io::Errno;

use super::error::require;
use super::snapshot::directory;
use super::{Fs, InodeNumber, Node, ROOT, Result, create};
use crate::meta::Txn;
use crate::meta::keys::Key;
use crate::meta::records::Time;
use crate::meta::records::{Inode, Record};
use crate::pool;
use crate::pool::SnapshotId;

pub trait TypedTxn {
    fn record<R: Record>(&mut self, key: Key<'_>) -> pool::Result<Option<R>>;
    fn set(&mut self, key: Key<'_>, record: &impl Record) -> pool::Result<()>;
    fn remove(&mut self, key: Key<'_>);
    fn own_pool(&self) -> &pool::Pool;
    /// The first `limit` entries from `start` on that have its owner and kind.
    fn scan_kind(&mut self, start: Key<'_>, limit: usize) -> pool::Result<Vec<(Vec<u8>, Vec<u8>)>>;

    fn node(&mut self, ino: InodeNumber) -> Result<Node> {
        let inode = match self.record::<Inode>(Key::Inode(ino))? {
            Some(mut inode) => {
                directory::adopt(ino, &mut inode);
                inode
            }
            // The pool has never been opened for writing.
            None if ino == ROOT => create::empty_root(Time::now()),
            None if ino == InodeNumber::SNAPSHOTS => {
                let root = self.node(ROOT)?.inode;
                directory::inode(self.own_pool(), &root)?
            }
            None => return Err(Errno::NOENT.into()),
        };
        Ok(Node { ino, inode })
    }

    fn directory(&mut self, ino: InodeNumber) -> Result<Node> {
        let node = self.node(ino)?;
        require(node.inode.is_directory(), Errno::NOTDIR)?;
        require(node.inode.links > 0, Errno::NOENT)?;
        Ok(node)
    }

    fn file(&mut self, ino: InodeNumber) -> Result<Node> {
        let node = self.node(ino)?;
        require_file(&node).map(|()| node)
    }

    fn save(&mut self, node: &Node) -> pool::Result<()> {
        self.set(Key::Inode(node.ino), &node.inode)
    }
}

pub fn require_file(node: &Node) -> Result<()> {
    require(!node.inode.is_directory(), Errno::ISDIR)?;
    require(node.inode.kind() == FileType::RegularFile, Errno::INVAL)
}

impl TypedTxn for Txn<'_> {
    fn own_pool(&self) -> &pool::Pool {
        self.pool()
    }

    fn record<R: Record>(&mut self, key: Key<'_>) -> pool::Result<Option<R>> {
        self.get(&key.encode())?
            .map(|bytes| R::decode(&bytes))
            .transpose()
    }

    fn set(&mut self, key: Key<'_>, record: &impl Record) -> pool::Result<()> {
        self.put(&key.encode(), record.encode()?);
        Ok(())
    }

    fn remove(&mut self, key: Key<'_>) {
        self.delete(&key.encode());
    }

    fn scan_kind(&mut self, start: Key<'_>, limit: usize) -> pool::Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.scan(&start.encode(), &start.end_of_kind(), limit)
    }
}

impl Fs {
    /// Visits the whole index, a page at a time, so not as of any one moment.
    pub(super) fn for_each_entry_in(
        &self,
        snapshot: Option<SnapshotId>,
        mut visit: impl FnMut(Key<'_>, &[u8]) -> pool::Result<()>,
    ) -> pool::Result<()> {
        let mut start = snapshot
            .map_or(Key::Counter, |_| Key::Inode(ROOT.within(snapshot)))
            .encode();
        loop {
            let mut page = self.view(|txn| txn.scan_untracked(&start, 256))?;
            for (key, value) in &page {
                visit(Key::decode(key)?, value)?;
            }
            let Some((last, _)) = page.pop() else {
                return Ok(());
            };
            start = last;
            start.push(0);
        }
    }
}
