//! One `redb` database with one table. Once a call to it has failed, all others fail with
//! [`Error::Moved`] until it is opened again.

use std::sync::Arc;

use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::Entries;
use super::pages::{Backend, PageFile};
use crate::pool::{Error, Pool, Result};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("index");
/// What the tree spends on an entry beside its key and value.
const ENTRY_BYTES: usize = 8;

pub struct Tree {
    pub file: Arc<PageFile>,
    database: Database,
}

/// A tree as of one moment.
pub struct View(ReadOnlyTable<&'static [u8], &'static [u8]>);

/// Recovers the pool's own error from what `redb` made of it.
fn cause(error: impl Into<redb::Error>) -> Error {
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
                    Error::Lost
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
            database: database.map_err(cause)?,
        };
        if len == 0 {
            tree.apply([])?;
        }
        Ok(tree)
    }

    pub fn view(&self) -> Result<View> {
        Ok(View(
            self.database
                .begin_read()
                .map_err(cause)?
                .open_table(TABLE)
                .map_err(cause)?,
        ))
    }

    /// Puts and deletes keys, and returns by how many bytes the contents have grown.
    pub fn apply<'a>(
        &self,
        changes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> Result<i64> {
        let mut transaction = self.database.begin_write().map_err(cause)?;
        // Otherwise opening it, which is always as if after a crash, reads all of it.
        transaction.set_quick_repair(true);
        let mut table = transaction.open_table(TABLE).map_err(cause)?;
        let mut growth = 0;
        for (key, value) in changes {
            let old = match value {
                Some(value) => table.insert(key, value),
                None => table.remove(key),
            };
            let weight = |value: &[u8]| (key.len() + value.len() + ENTRY_BYTES) as i64;
            growth +=
                value.map_or(0, weight) - old.map_err(cause)?.map_or(0, |old| weight(old.value()));
        }
        drop(table);
        transaction.commit().map_err(cause)?;
        Ok(growth)
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.file.retire();
    }
}

impl View {
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(ReadableTable::get(&self.0, key)
            .map_err(cause)?
            .map(|value| value.value().to_vec()))
    }

    /// The first entries from `start` on, and before `end`.
    pub fn scan(&self, start: &[u8], end: Option<&[u8]>, limit: usize) -> Result<Entries> {
        let range = match end {
            Some(end) if end <= start => return Ok(Vec::new()),
            Some(end) => ReadableTable::range(&self.0, start..end),
            None => ReadableTable::range(&self.0, start..),
        };
        let entries = range.map_err(cause)?.take(limit);
        entries
            .map(|entry| {
                entry
                    .map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))
                    .map_err(cause)
            })
            .collect()
    }
}
