//! One `redb` database with one table. Once a call to it has failed, all others fail with
//! [`Error::Moved`] until it is opened again.

use std::sync::Arc;

use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::Entries;
use super::pages::{Backend, PageFile};
use crate::pool::{Error, Pool, Result};

pub const TABLE_NAME: &str = "index";
const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new(TABLE_NAME);
/// What the tree spends on an entry beside its key and value.
const ENTRY_BYTES: usize = 8;

pub struct Tree {
    pub file: Arc<PageFile>,
    database: Database,
}

/// A tree as of one moment.
pub struct TreeView(ReadOnlyTable<&'static [u8], &'static [u8]>);

/// Recovers the pool's own error from what `redb` made of it.
fn pool_error(error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::PreviousIo | redb::Error::DatabaseClosed => Error::Moved,
        error => {
            let inner = if let redb::Error::Io(io) = &error {
                io.get_ref()
            } else {
                None
            };
            inner
                .and_then(|inner| inner.downcast_ref::<Error>())
                .cloned()
                .unwrap_or_else(|| {
                    tracing::error!("the index cannot be used: {error}");
                    Error::BAD_RECORD
                })
        }
    }
}

impl Tree {
    /// With a length of zero, makes an empty one.
    pub fn open(pool: &Arc<Pool>, space: u8, len: u64, cache_bytes: usize) -> Result<Self> {
        let file = PageFile::new(pool, space, len);
        let database = Database::builder()
            .set_cache_size(cache_bytes)
            .create_with_backend(Backend(file.clone()));
        let tree = Self {
            file,
            database: database.map_err(pool_error)?,
        };
        if len == 0 {
            tree.apply([])?;
        }
        Ok(tree)
    }

    pub fn view(&self) -> Result<TreeView> {
        Ok(TreeView(
            self.database
                .begin_read()
                .map_err(pool_error)?
                .open_table(TABLE)
                .map_err(pool_error)?,
        ))
    }

    /// Puts and deletes keys, and returns by how many bytes the contents have grown.
    pub fn apply<'a>(
        &self,
        changes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> Result<i64> {
        let mut transaction = self.database.begin_write().map_err(pool_error)?;
        // Otherwise opening it, which is always as if after a crash, reads all of it.
        transaction.set_quick_repair(true);
        let mut table = transaction.open_table(TABLE).map_err(pool_error)?;
        let mut growth = 0;
        for (key, value) in changes {
            let old = match value {
                Some(value) => table.insert(key, value),
                None => table.remove(key),
            };
            let charged_bytes = |value: &[u8]| (key.len() + value.len() + ENTRY_BYTES) as i64;
            growth += value.map_or(0, charged_bytes)
                - old
                    .map_err(pool_error)?
                    .map_or(0, |old| charged_bytes(old.value()));
        }
        drop(table);
        transaction.commit().map_err(pool_error)?;
        Ok(growth)
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.file.retire();
    }
}

impl TreeView {
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(ReadableTable::get(&self.0, key)
            .map_err(pool_error)?
            .map(|value| value.value().to_vec()))
    }

    /// The first entries from `start` on, and before `end`.
    pub fn scan(&self, start: &[u8], end: Option<&[u8]>, limit: usize) -> Result<Entries> {
        let range = match end {
            Some(end) if end <= start => return Ok(Vec::new()),
            Some(end) => ReadableTable::range(&self.0, start..end),
            None => ReadableTable::range(&self.0, start..),
        };
        let entries = range.map_err(pool_error)?.take(limit);
        entries
            .map(|entry| {
                entry
                    .map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))
                    .map_err(pool_error)
            })
            .collect()
    }
}
