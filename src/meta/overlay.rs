//! The changes since the last root, which are in memory and in the journal.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use serde_bytes::{ByteBuf, Bytes};

use super::index::ReadView;
use crate::pool::format::{decode, encode};
use crate::pool::{Error, Result};

/// Any change may dirty a page, so none counts as less than this.
const MIN_CHARGED_BYTES: usize = 256;

/// A key with its new value, or `None` if it is deleted.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

#[derive(Clone, Default)]
pub struct Layer {
    pending: BTreeMap<Vec<u8>, Pending>,
    pub charged_bytes: usize,
}

#[derive(Clone)]
struct Pending {
    value: Option<Vec<u8>>,
    is_journaled: bool,
}

pub struct Overlay {
    pub active: Layer,
    /// What a commit is writing, or has failed to.
    pub frozen: Arc<Layer>,
    pub read_view: Arc<ReadView>,
    /// The keys in `active` that the journal lacks.
    unjournaled: Vec<Vec<u8>>,
    /// Counts transactions.
    pub changes: u64,
}

fn charged_bytes(key_bytes: usize, value: &Option<Vec<u8>>) -> usize {
    (key_bytes + value.as_ref().map_or(0, Vec::len)).max(MIN_CHARGED_BYTES)
}

impl Layer {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn get(&self, key: &[u8]) -> Option<&Option<Vec<u8>>> {
        self.pending.get(key).map(|pending| &pending.value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.pending
            .iter()
            .map(|(key, pending)| (&key[..], pending.value.as_deref()))
    }

    pub fn into_changes(self) -> impl Iterator<Item = Change> {
        self.pending
            .into_iter()
            .map(|(key, pending)| (key, pending.value))
    }

    /// The first changes from `start` on, and before `end`.
    pub fn scan(&self, start: &[u8], end: Option<&[u8]>, limit: usize) -> Vec<Change> {
        let pending = self
            .pending
            .range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        let pending = pending
            .take_while(|(key, _)| end.is_none_or(|end| &key[..] < end))
            .take(limit);
        pending
            .map(|(key, pending)| (key.clone(), pending.value.clone()))
            .collect()
    }

    /// Returns whether the key was already waiting for the journal.
    pub fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> bool {
        let key_bytes = key.len();
        self.charged_bytes += charged_bytes(key_bytes, &value);
        let old = self.pending.insert(
            key,
            Pending {
                value,
                is_journaled: false,
            },
        );
        old.inspect(|old| self.charged_bytes -= charged_bytes(key_bytes, &old.value))
            .is_some_and(|old| !old.is_journaled)
    }
}

impl Overlay {
    pub fn new(read_view: ReadView) -> Self {
        Self {
            active: Layer::default(),
            frozen: Arc::default(),
            read_view: Arc::new(read_view),
            unjournaled: Vec::new(),
            changes: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.active.is_empty() && self.frozen.is_empty()
    }

    pub fn apply(&mut self, changes: impl IntoIterator<Item = Change>) {
        self.changes += 1;
        for (key, value) in changes {
            if !self.active.set(key.clone(), value) {
                self.unjournaled.push(key);
            }
        }
    }

    pub fn unjournaled_keys(&self) -> usize {
        self.unjournaled.len()
    }

    /// The index's part of the next journal record: a list of changes.
    pub fn take_record(&mut self) -> Vec<u8> {
        let keys = std::mem::take(&mut self.unjournaled);
        for key in &keys {
            self.active
                .pending
                .get_mut(key)
                .into_iter()
                .for_each(|pending| pending.is_journaled = true);
        }
        let changes = keys.iter().filter_map(|key| {
            Some((
                Bytes::new(key),
                self.active.get(key)?.as_deref().map(Bytes::new),
            ))
        });
        encode(&changes.collect::<Vec<_>>())
    }

    pub fn replay(&mut self, record: &[u8]) -> Result<()> {
        let changes: Vec<(ByteBuf, Option<ByteBuf>)> =
            decode(record).map_err(|_| Error::BAD_RECORD)?;
        self.apply(
            changes
                .into_iter()
                .map(|(key, value)| (key.into_vec(), value.map(ByteBuf::into_vec))),
        );
        Ok(())
    }

    /// Sets all changes so far aside for a commit.
    pub fn freeze(&mut self) -> Arc<Layer> {
        self.unjournaled.clear();
        let active = std::mem::take(&mut self.active);
        if self.frozen.is_empty() {
            self.frozen = Arc::new(active);
        } else {
            let frozen = Arc::make_mut(&mut self.frozen);
            for (key, value) in active.into_changes() {
                frozen.set(key, value);
            }
        }
        self.frozen.clone()
    }
}
