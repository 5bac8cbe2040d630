//! The index as of the last root.
//!
//! `redb` never says which pages it has freed. So when most pages are free, the entries are copied
//! to a new tree in the other page space, some with each commit, and then the old pages are dropped.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Entries;
use super::overlay::Layer;
use super::tree::{Tree, TreeView};
use crate::pool::format::{decode, encode};
use crate::pool::{Committer, Error, Page, Pages, Pool, Refusal, Result};

/// The file format of `redb` that this release reads and writes.
const REDB_FORMAT: u32 = 3;
const CACHE_BYTES: usize = 96 << 20;
/// The old tree's cache during a rebuild, which must not double the memory that the index takes.
const FORMER_CACHE_BYTES: usize = 8 << 20;
/// A rebuild begins when the pages take this many times the bytes of the entries, and some more.
const MAX_SPACE_AMPLIFICATION: u64 = 3;
const SLACK_BYTES: u64 = if cfg!(test) { 96 << 10 } else { 1 << 20 };
const BORROWED_BYTES: u64 = 8 << 20;
const COPIED_PER_COMMIT: usize = if cfg!(test) { 16 } else { 1 << 17 };
const COPIED_BYTES_PER_COMMIT: usize = 8 << 20;
const COPIED_AT_ONCE: usize = if cfg!(test) { 8 } else { 256 };
const PAGES_DROPPED_PER_COMMIT: usize = 1 << 16;

/// The index's part of the root.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Header {
    redb_format: u32,
    space: u8,
    len: u64,
    entry_bytes: u64,
    /// During a rebuild: the length of the old tree, and the first key that is still in it.
    former: Option<(u64, Vec<u8>)>,
}

pub struct Index {
    pool: Arc<Pool>,
    header: Header,
    tree: Tree,
    former: Option<Tree>,
    /// The trees have changed since the last root.
    is_dirty: bool,
    /// A tree must be opened again before it is used.
    pub is_broken: bool,
    /// The old tree still has the cache that it had before the rebuild began.
    has_both_caches: bool,
    /// The other space may have pages that nothing needs.
    has_stale_pages: bool,
    /// Entries have changed since the last rebuild began. Only then may another, so it cannot loop.
    has_changed: bool,
    /// Changes that the tree has had since the last root, ahead of their commit.
    staged: Layer,
}

/// The index as of one root.
pub struct ReadView {
    view: TreeView,
    former: Option<(TreeView, Vec<u8>)>,
}

impl Header {
    fn of(pool: &Pool) -> Result<Self> {
        Self::decode(&pool.index_state().1)
    }

    /// The page spaces that have a tree, each with its first key.
    pub fn spaces(&self) -> Vec<(Vec<u8>, u8)> {
        let former = self
            .former
            .iter()
            .map(|(_, boundary)| (boundary.clone(), self.space ^ 1));
        (self.len > 0)
            .then(|| (Vec::new(), self.space))
            .into_iter()
            .chain(former)
            .collect()
    }

    pub fn entry_bytes(&self) -> u64 {
        self.entry_bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        match bytes {
            [] => Ok(Self {
                redb_format: REDB_FORMAT,
                ..Self::default()
            }),
            bytes => decode(bytes)
                .ok()
                .filter(|header: &Self| header.space < 2)
                .ok_or(Error::BAD_RECORD),
        }
    }
}

impl Index {
    pub fn check_format(pool: &Pool) -> std::result::Result<(), Refusal> {
        match Header::of(pool)?.redb_format {
            REDB_FORMAT => Ok(()),
            other => Err(Refusal::Other(format!(
                "the pool's index has format {other}, which this qcfs lacks; use a newer qcfs"
            ))),
        }
    }

    pub fn open(pool: &Arc<Pool>) -> Result<Self> {
        let header = Header::of(pool)?;
        let tree = Tree::open(pool, header.space, header.len, CACHE_BYTES)?;
        let former = header
            .former
            .as_ref()
            .map(|&(len, _)| Tree::open(pool, header.space ^ 1, len, FORMER_CACHE_BYTES))
            .transpose()?;
        let has_stale_pages = former.is_none()
            && !pool
                .stored_pages(
                    Page {
                        space: header.space ^ 1,
                        number: 0,
                    },
                    1,
                )?
                .is_empty();
        Ok(Self {
            pool: pool.clone(),
            header,
            tree,
            former,
            is_dirty: false,
            is_broken: false,
            has_both_caches: false,
            has_stale_pages,
            has_changed: false,
            staged: Layer::default(),
        })
    }

    pub fn read_view(&self) -> Result<ReadView> {
        let former = self.former.as_ref().zip(self.header.former.as_ref());
        let former = former
            .map(|(tree, (_, boundary))| Ok::<_, Error>((tree.view()?, boundary.clone())))
            .transpose()?;
        Ok(ReadView {
            view: self.tree.view()?,
            former,
        })
    }

    /// Whether a commit would begin a rebuild, or take one further.
    pub fn wants_commit(&self) -> bool {
        self.has_stale_pages
            || (self.former.is_some() && self.room_bytes() > SLACK_BYTES)
            || self.is_due_for_rebuild()
    }

    /// A rebuild needs room for a second copy.
    fn is_due_for_rebuild(&self) -> bool {
        let wanted = self
            .header
            .entry_bytes
            .saturating_mul(MAX_SPACE_AMPLIFICATION);
        self.has_changed
            && self.former.is_none()
            && !self.has_stale_pages
            && self.pool.index_state().0 > wanted.saturating_add(SLACK_BYTES)
            && self.room_bytes() >= wanted
    }

    /// A small copy fits in the disks' reserves. Without it, a pool whose index had taken all of the
    /// space would stay full whatever was removed.
    fn room_bytes(&self) -> u64 {
        let is_small = self.header.entry_bytes <= BORROWED_BYTES / MAX_SPACE_AMPLIFICATION;
        let borrowed_bytes = if is_small { BORROWED_BYTES } else { 0 };
        self.pool.free_bytes().saturating_add(borrowed_bytes)
    }

    /// Does the longest part of a commit beforehand. The next commit must have all of these keys.
    pub fn stage(&mut self, changes: Layer) -> Result<()> {
        if !self.is_broken && self.former.is_none() && self.staged.is_empty() {
            self.is_dirty = true;
            let growth = self
                .tree
                .apply(changes.iter())
                .inspect_err(|_| self.is_broken = true)?;
            self.header.entry_bytes = self.header.entry_bytes.saturating_add_signed(growth);
            self.staged = changes;
        }
        Ok(())
    }

    /// Applies changes and makes them durable, with the committer's last cut.
    pub fn commit(
        &mut self,
        committer: &mut Committer,
        changes: &Layer,
        is_last: bool,
    ) -> Result<ReadView> {
        let mut pages = Pages::new();
        if self.has_stale_pages {
            let stale_pages = self.pool.stored_pages(
                Page {
                    space: self.header.space ^ 1,
                    number: 0,
                },
                PAGES_DROPPED_PER_COMMIT,
            )?;
            pages.extend(stale_pages.into_iter().map(|page| (page, None)));
        }
        let drops_all = pages.len() < PAGES_DROPPED_PER_COMMIT;
        let read_view = self
            .apply(changes)
            .and_then(|()| self.read_view())
            .inspect_err(|_| self.is_broken = true)?;
        let files = || {
            self.former
                .iter()
                .chain([&self.tree])
                .map(|tree| &tree.file)
                .filter(|_| self.is_dirty)
        };
        files().for_each(|file| file.add_staged_to(&mut pages));
        committer.commit(&pages, encode(&self.header), is_last)?;
        files().for_each(|file| file.forget_staged());
        self.is_dirty = false;
        self.has_stale_pages &= !drops_all;
        if self.header.former.is_none() && self.former.take().is_some() {
            self.has_stale_pages = true;
        }
        // Only opening a tree sets the size of its cache.
        self.is_broken |= std::mem::take(&mut self.has_both_caches) && self.former.is_some();
        Ok(read_view)
    }

    fn apply(&mut self, changes: &Layer) -> Result<()> {
        let boundary = self
            .header
            .former
            .as_ref()
            .map(|(_, boundary)| boundary.clone());
        let staged = std::mem::take(&mut self.staged);
        let is_new = |(key, value): &(&[u8], Option<&[u8]>)| {
            staged.get(key).is_none_or(|it| it.as_deref() != *value)
        };
        let is_former = |key: &[u8]| {
            boundary
                .as_ref()
                .is_some_and(|boundary| key >= &boundary[..])
        };
        for (tree, side) in [(Some(&self.tree), false), (self.former.as_ref(), true)] {
            let mut own = changes
                .iter()
                .filter(|(key, _)| is_former(key) == side)
                .filter(is_new)
                .peekable();
            if let Some(tree) = tree.filter(|_| own.peek().is_some()) {
                self.is_dirty = true;
                self.header.entry_bytes = self
                    .header
                    .entry_bytes
                    .saturating_add_signed(tree.apply(own)?);
            }
        }
        self.has_changed |= !changes.is_empty();
        if self.is_due_for_rebuild() {
            self.has_changed = false;
            let tree = Tree::open(&self.pool, self.header.space ^ 1, 0, CACHE_BYTES)?;
            self.has_both_caches = true;
            self.former = Some(std::mem::replace(&mut self.tree, tree));
            self.header.space ^= 1;
            self.is_dirty = true;
            self.header.former = Some((0, Vec::new()));
        }
        self.copy_some()?;
        if self.is_dirty {
            self.header.len = self.tree.file.len();
            if let Some(((len, _), tree)) = self.header.former.as_mut().zip(self.former.as_ref()) {
                *len = tree.file.len();
            }
        }
        Ok(())
    }

    fn copy_some(&mut self) -> Result<()> {
        let most_bytes = (self.room_bytes() / 4).min(COPIED_BYTES_PER_COMMIT as u64) as usize;
        let Some((former, (_, boundary))) = self.former.as_ref().zip(self.header.former.as_mut())
        else {
            return Ok(());
        };
        let (view, mut entries, mut bytes) = (former.view()?, Entries::new(), 0);
        if most_bytes == 0 {
            return Ok(());
        }
        let mut is_over = false;
        while !is_over && entries.len() < COPIED_PER_COMMIT && bytes < most_bytes {
            let batch = view.scan(boundary, None, COPIED_AT_ONCE)?;
            is_over = batch.len() < COPIED_AT_ONCE;
            bytes += batch
                .iter()
                .map(|(key, value)| key.len() + value.len())
                .sum::<usize>();
            if let Some((last, _)) = batch.last() {
                *boundary = [last, &[0][..]].concat();
            }
            entries.extend(batch);
        }
        self.is_dirty = true;
        self.tree.apply(
            entries
                .iter()
                .map(|(key, value)| (&key[..], Some(&value[..]))),
        )?;
        if is_over {
            self.header.former = None;
        }
        Ok(())
    }
}

impl ReadView {
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match &self.former {
            Some((former, boundary)) if key >= &boundary[..] => former.get(key),
            _ => self.view.get(key),
        }
    }

    pub fn scan(&self, start: &[u8], end: Option<&[u8]>, limit: usize) -> Result<Entries> {
        let mut entries = self.view.scan(start, end, limit)?;
        if let Some((former, boundary)) = self.former.as_ref().filter(|_| entries.len() < limit) {
            entries.extend(former.scan(start.max(boundary), end, limit - entries.len())?);
        }
        Ok(entries)
    }
}
