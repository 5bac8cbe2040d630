//! Optimistic transactions: one is run again if a key of an owner that it read has changed meanwhile.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use super::overlay::{Change, Layer};
use super::records::InodeNumber;
use super::records::Time;
use super::{Entries, Origin, Store};
use crate::pool::Pool;
use crate::pool::{Error, Place, Result};

/// Owners share this many version counters.
pub const VERSION_COUNTERS: usize = 4096;
/// After so many conflicts a transaction runs with the others kept from finishing.
const MAX_CONFLICTS: usize = 4;
const FIRST_SCAN_STEP: usize = 64;

pub struct Txn<'a> {
    store: &'a Store,
    /// The version of each owner when it was first read.
    seen: Vec<(&'a AtomicU64, u64)>,
    writes: Layer,
    retained: Vec<Place>,
    freed: Vec<Place>,
    claimed_bytes: i64,
}

impl Store {
    /// Runs a transaction, which may only read. If it fails it changes nothing. It may be run several
    /// times, so it has no side effects.
    pub fn transact<T, E: From<Error>>(
        &self,
        origin: Origin,
        mut body: impl FnMut(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let (mut conflicts, mut alone) = (0, None);
        loop {
            let mut txn = Txn {
                store: self,
                seen: Vec::new(),
                writes: Layer::default(),
                retained: Vec::new(),
                freed: Vec::new(),
                claimed_bytes: 0,
            };
            let outcome = body(&mut txn);
            let changes = outcome.is_ok()
                && !(txn.writes.is_empty() && txn.retained.is_empty() && txn.freed.is_empty());
            let has_won = if changes {
                let _among_others = alone.is_none().then(|| self.exclusive.read());
                txn.finish(origin)?
            } else {
                txn.is_current()
            };
            if has_won {
                return outcome;
            }
            conflicts += 1;
            if conflicts == MAX_CONFLICTS {
                alone = Some(self.exclusive.write());
            }
        }
    }

    fn version(&self, key: &[u8]) -> &AtomicU64 {
        let owner = key
            .first_chunk()
            .map_or(0, |owner| u64::from_be_bytes(*owner));
        &self.versions[owner as usize % VERSION_COUNTERS]
    }
}

impl Txn<'_> {
    fn is_current(&self) -> bool {
        self.seen
            .iter()
            .all(|(version, seen)| version.load(Ordering::SeqCst) == *seen)
    }

    /// False if there was a conflict.
    fn finish(self, origin: Origin) -> Result<bool> {
        let store = self.store;
        let mut overlay = store.overlay.write();
        let is_closed = store.is_closed.load(Ordering::Relaxed)
            && !(origin == Origin::Background && store.is_reclaiming.load(Ordering::Relaxed));
        if !self.is_current() {
            return Ok(false);
        } else if is_closed
            || self.writes.iter().any(|(key, _)| is_frozen(key))
            || store.pool.is_read_only()
        {
            return Err(Error::ReadOnly);
        }
        for (key, _) in self.writes.iter() {
            store.version(key).fetch_add(1, Ordering::SeqCst);
        }
        overlay.apply(self.writes.into_changes());
        if self.claimed_bytes != 0 {
            store.pool.add_claim(self.claimed_bytes);
        }
        store
            .pool
            .account(&self.retained, &self.freed, origin == Origin::User);
        if origin == Origin::User && store.user_changes.record(overlay.changes) {
            store.pool.commit_wanted().raise();
        }
        Ok(true)
    }

    /// Under the overlay's lock no transaction is half applied, so the version goes with what is read.
    fn track_read(&mut self, key: &[u8]) {
        let version = self.store.version(key);
        if !self
            .seen
            .iter()
            .rev()
            .take(8)
            .any(|(known, _)| std::ptr::eq(*known, version))
        {
            self.seen.push((version, version.load(Ordering::SeqCst)));
        }
    }

    /// Like `scan`, sees this transaction's own writes.
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(own) = self.writes.get(key) {
            return Ok(own.clone());
        } else if is_frozen(key) {
            return self.store.frozen.get(key);
        }
        let store = self.store;
        store.read_or_reopen(|| {
            let overlay = store.overlay.read();
            self.track_read(key);
            if let Some(value) = overlay.active.get(key).or_else(|| overlay.frozen.get(key)) {
                return Ok(value.clone());
            }
            let read_view = overlay.read_view.clone();
            drop(overlay);
            read_view.get(key).map_err(|error| (error, read_view))
        })
    }

    /// The first `limit` entries of `start..end`. Both bounds have the same owner.
    pub fn scan(&mut self, start: &[u8], end: &[u8], limit: usize) -> Result<Entries> {
        self.merge(start, Some(end), limit)
    }

    /// The first `limit` entries from `start` on, of any owner. Not checked for conflicts.
    pub fn scan_untracked(&mut self, start: &[u8], limit: usize) -> Result<Entries> {
        self.merge(start, None, limit)
    }

    fn merge(&mut self, start: &[u8], end: Option<&[u8]>, limit: usize) -> Result<Entries> {
        if is_frozen(start) {
            return self.store.frozen.scan(start, end, limit);
        }
        let (mut found, mut start, mut step) =
            (Entries::new(), start.to_vec(), limit.min(FIRST_SCAN_STEP));
        while found.len() < limit {
            let layers = self.layers(&start, end, step)?;
            // Past the last key of a layer that has more, its changes are not known.
            let known_to = layers
                .iter()
                .filter(|it| it.len() == step)
                .filter_map(|it| it.last())
                .map(|(key, _)| key)
                .min()
                .cloned();
            let mut merged = BTreeMap::new();
            merged.extend(layers.into_iter().flatten());
            let known = merged
                .into_iter()
                .take_while(|(key, _)| known_to.as_ref().is_none_or(|last| key <= last));
            found.extend(
                known
                    .filter_map(|(key, value)| Some((key, value?)))
                    .take(limit - found.len()),
            );
            let Some(last) = known_to else { break };
            (start, step) = ([&last[..], &[0]].concat(), (step * 4).min(4096));
        }
        Ok(found)
    }

    /// The first changes of each layer, oldest layer first.
    fn layers(
        &mut self,
        start: &[u8],
        end: Option<&[u8]>,
        limit: usize,
    ) -> Result<[Vec<Change>; 4]> {
        let store = self.store;
        store.read_or_reopen(|| {
            let overlay = store.overlay.read();
            if end.is_some() {
                self.track_read(start);
            }
            let [frozen, active, own] = [&*overlay.frozen, &overlay.active, &self.writes]
                .map(|layer| layer.scan(start, end, limit));
            let read_view = overlay.read_view.clone();
            drop(overlay);
            let stored = read_view
                .scan(start, end, limit)
                .map_err(|error| (error, read_view.clone()))?;
            Ok([
                stored
                    .into_iter()
                    .map(|(key, value)| (key, Some(value)))
                    .collect(),
                frozen,
                active,
                own,
            ])
        })
    }

    pub fn pool(&self) -> &Pool {
        &self.store.pool
    }

    /// Changes by how much the pool keeps room for claims.
    pub fn claim(&mut self, bytes: i64) {
        self.claimed_bytes += bytes;
    }

    pub fn now(&self) -> Time {
        self.store.pool.clock().wall().into()
    }

    pub fn put(&mut self, key: &[u8], value: Vec<u8>) {
        self.writes.set(key.to_vec(), Some(value));
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.writes.set(key.to_vec(), None);
    }

    /// Counts bytes as live. Each byte that a value refers to is retained exactly once.
    pub fn retain(&mut self, place: Place) {
        self.retained.push(place);
    }

    /// Counts retained bytes as dead.
    pub fn free(&mut self, place: Place) {
        self.freed.push(place);
    }
}

/// Whether a key is one of a snapshot, which can only be read.
fn is_frozen(key: &[u8]) -> bool {
    InodeNumber::of_key(key).is_frozen()
}
