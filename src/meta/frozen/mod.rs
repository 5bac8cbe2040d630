//! The index as a snapshot holds it.
//!
//! Its pages are read here, and not by `redb`, which could not compare two trees without reading both
//! whole, and would keep an allocator and a cache for each. So all snapshots share one small cache.

mod cursor;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod numbers;
mod page;

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

pub use cursor::ChangedKeys;

use super::Entries;
use super::index::Header;
use super::records::InodeNumber;
use super::tree::TABLE_NAME;
use crate::pool::{Error, Frozen, PAGE_BYTES, Page, Place, Pool, Result, SnapshotId};
use cursor::Cursor;
use numbers::key_within;
use page::{Child, FileHeader, TreePage};

const CACHED_PAGES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(2047);
const OPEN_INDEXES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(255);
/// A read that loses this many races with commits has met a fault.
const MOST_TRIES: usize = 16;

/// By place, so snapshots that share a page share its entry.
type PageCache = Mutex<LruCache<Place, Arc<TreePage>>>;

/// Answers for the keys whose owners are in snapshots.
pub struct FrozenIndexes {
    pool: Arc<Pool>,
    pages: Arc<PageCache>,
    open: Mutex<LruCache<SnapshotId, Arc<FrozenIndex>>>,
}

pub struct FrozenIndex {
    pool: Arc<Pool>,
    pages: Arc<PageCache>,
    frozen: Arc<Frozen>,
    /// Each has the keys from its own first one to that of the next. There are two during a rebuild.
    trees: Vec<(Vec<u8>, TreeFile)>,
}

struct TreeFile {
    space: u8,
    header: FileHeader,
    root: Option<Child>,
}

impl FrozenIndex {
    fn open(pool: &Arc<Pool>, pages: &Arc<PageCache>, frozen: Arc<Frozen>) -> Result<Self> {
        let spaces = Header::decode(&frozen.index)?.spaces();
        let mut index = Self {
            pool: pool.clone(),
            pages: pages.clone(),
            frozen,
            trees: Vec::new(),
        };
        for (first_key, space) in spaces {
            let file = index.open_file(space)?;
            index.trees.push((first_key, file));
        }
        Ok(index)
    }

    fn open_file(&self, space: u8) -> Result<TreeFile> {
        let header = FileHeader::parse(&self.read(space, 0..1)?)?;
        let mut file = TreeFile {
            space,
            header,
            root: header.tables,
        };
        let table = self.get_in(&file, TABLE_NAME.as_bytes())?;
        file.root = Child::of_table(&table.ok_or(Error::BAD_RECORD)?)?;
        Ok(file)
    }

    fn place(&self, space: u8, number: u64) -> Result<Option<Place>> {
        self.pool.frozen_page(&self.frozen, Page { space, number })
    }

    /// A page that is not stored holds zeros.
    fn read(&self, space: u8, numbers: std::ops::Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; numbers.clone().count() * PAGE_BYTES];
        for (number, out) in numbers.zip(bytes.chunks_mut(PAGE_BYTES)) {
            if let Some(place) = self.place(space, number)? {
                self.pool.read(place, out)?;
            }
        }
        Ok(bytes)
    }

    fn page(&self, file: &TreeFile, child: Child) -> Result<Arc<TreePage>> {
        let numbers = file.header.locate(child)?;
        let place = self.place(file.space, numbers.start)?;
        // The few that are larger hold one long value each.
        let place = place.filter(|_| numbers.end - numbers.start == 1);
        if let Some(page) = place.and_then(|it| self.pages.lock().get(&it).cloned()) {
            return Ok(page);
        }
        let page = Arc::new(TreePage::parse(self.read(file.space, numbers)?)?);
        if let Some(place) = place {
            self.pages.lock().put(place, page.clone());
        }
        Ok(page)
    }

    fn get_in(&self, file: &TreeFile, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut cursor = Cursor::empty(self);
        cursor.enter(file, file.root, key)?;
        cursor.value_of(key)
    }

    /// About the bytes of all entries.
    pub fn entry_bytes(&self) -> u64 {
        Header::decode(&self.frozen.index).map_or(0, |it| it.entry_bytes())
    }

    pub fn scan(&self, start: &[u8], limit: usize) -> Result<Entries> {
        self.cursor(start)?.take(None, limit)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.trees.iter().rfind(|(first, _)| &first[..] <= key) {
            Some((_, file)) => self.get_in(file, key),
            None => Ok(None),
        }
    }

    fn cursor(&self, start: &[u8]) -> Result<Cursor<'_>> {
        let mut cursor = Cursor::empty(self);
        for (first, file) in self.trees.iter().rev() {
            cursor.enter(file, file.root, start.max(first))?;
        }
        Ok(cursor)
    }
}

impl FrozenIndexes {
    pub fn new(pool: &Arc<Pool>) -> Self {
        Self {
            pool: pool.clone(),
            pages: Arc::new(Mutex::new(LruCache::new(CACHED_PAGES))),
            open: Mutex::new(LruCache::new(OPEN_INDEXES)),
        }
    }

    pub fn open_alone(&self, frozen: Arc<Frozen>) -> Result<FrozenIndex> {
        FrozenIndex::open(&self.pool, &self.pages, frozen)
    }

    /// With `None`, the index as of the last root, which can be read only until it moves.
    fn index(&self, snapshot: Option<SnapshotId>) -> Result<Arc<FrozenIndex>> {
        if let Some(index) = snapshot.and_then(|id| self.open.lock().get(&id).cloned()) {
            return Ok(index);
        }
        let frozen = self.pool.frozen(snapshot)?;
        let index = Arc::new(FrozenIndex::open(&self.pool, &self.pages, frozen)?);
        if let Some(id) = snapshot {
            self.open.lock().put(id, index.clone());
        }
        Ok(index)
    }

    /// Runs a read, again if a segment has moved under it. Whatever a snapshot that is deleted
    /// meanwhile has made of it, it fails with [`Error::Deleted`].
    fn reading<T>(
        &self,
        snapshots: &[Option<SnapshotId>],
        read: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let require_all = || {
            let mut ids = snapshots.iter().flatten();
            ids.try_for_each(|&id| self.pool.require_snapshot(id))
        };
        for _ in 0..MOST_TRIES {
            require_all()?;
            match read() {
                Err(Error::Moved) => {}
                Err(error) => return require_all().and(Err(error)),
                found => return found,
            }
        }
        Err(Error::Unavailable)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let id @ Some(_) = InodeNumber::of_key(key).snapshot() else {
            return Ok(None);
        };
        self.reading(&[id], || self.index(id)?.get(&key_within(key, None)))
    }

    /// The first entries from `start` on and before `end`, in the snapshot that `start` is in.
    pub fn scan(&self, start: &[u8], end: Option<&[u8]>, limit: usize) -> Result<Entries> {
        let id @ Some(_) = InodeNumber::of_key(start).snapshot() else {
            return Ok(Entries::new());
        };
        let (start, end) = (key_within(start, None), end.map(|it| key_within(it, None)));
        let mut found = self.reading(&[id], || {
            (self.index(id)?.cursor(&start)?).take(end.as_deref(), limit)
        })?;
        for (key, _) in &mut found {
            *key = key_within(key, id);
        }
        Ok(found)
    }

    /// Compares two snapshots from a key on, or with `None` one of them and the last root.
    pub fn compare(
        &self,
        sides: [Option<SnapshotId>; 2],
        start: &[u8],
        limit: usize,
    ) -> Result<ChangedKeys> {
        self.reading(&sides, || {
            let (one, other) = (self.index(sides[0])?, self.index(sides[1])?);
            one.cursor(start)?.compare(other.cursor(start)?, limit)
        })
    }
}
