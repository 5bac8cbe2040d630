//! A simulated home: what can be read, what is durable, and the changes between the two.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;

use crate::disk::{DiskError, Entry, JOURNAL_BYTES, RESERVE_BYTES, Result};

const SECTOR: usize = 512;

pub type Bytes = Arc<[u8]>;

#[derive(Clone)]
pub enum Change {
    Put(String, Bytes),
    Delete(String),
    Journal(usize, Bytes),
    DropLap,
}

#[derive(Clone, Default)]
pub struct Image {
    pub objects: BTreeMap<String, Bytes>,
    /// Writes by offset. They do not overlap.
    pub journal: BTreeMap<usize, Bytes>,
}

#[derive(Clone, Default)]
pub struct Home {
    /// Stands for the inode: a handle works only on the home that it opened.
    pub id: u64,
    pub visible: Image,
    pub durable: Image,
    unflushed: Vec<Change>,
    /// Writes that timed out and may yet land.
    pub late: Vec<Change>,
    /// The session that holds the lock, and its handles.
    pub lock: Option<(u64, BTreeSet<u64>)>,
    pub disturbances: u64,
    /// Zero until the home has been opened for writing.
    journal_bytes: u64,
    pub reserve_bytes: u64,
}

impl Image {
    fn apply(&mut self, change: &Change) {
        match change {
            Change::Put(name, bytes) => drop(self.objects.insert(name.clone(), bytes.clone())),
            Change::Delete(name) => drop(self.objects.remove(name)),
            Change::Journal(offset, bytes) => self.overwrite_journal(*offset, bytes),
            Change::DropLap => self.journal.clear(),
        }
    }

    fn overwrite_journal(&mut self, offset: usize, bytes: &Bytes) {
        let end = offset + bytes.len();
        let before_end = self.journal.range(..end).rev();
        let overlapped: Vec<(usize, Bytes)> = before_end
            .take_while(|(at, old)| *at + old.len() > offset)
            .map(|(at, old)| (*at, old.clone()))
            .collect();
        for (at, old) in overlapped {
            self.journal.remove(&at);
            if at < offset {
                self.journal.insert(at, old[..offset - at].into());
            }
            if at + old.len() > end {
                self.journal.insert(end, old[end - at..].into());
            }
        }
        if !bytes.is_empty() {
            self.journal.insert(offset, bytes.clone());
        }
    }

    /// The journal as a file would hold it, up to the end of the furthest write.
    pub fn flat_journal(&self) -> Vec<u8> {
        let mut flat = Vec::new();
        for (&offset, bytes) in &self.journal {
            flat.resize(offset, 0);
            flat.extend_from_slice(bytes);
        }
        flat
    }

    pub fn list(&self, directory: &str) -> Vec<Entry> {
        let mut entries = BTreeMap::new();
        let prefix = if directory.is_empty() {
            String::new()
        } else {
            format!("{directory}/")
        };
        let within = self.objects.range(prefix.clone()..);
        for (name, bytes) in within.take_while(|(name, _)| name.starts_with(&prefix)) {
            let (parent, leaf) = name.split_once('/').unwrap_or(("", name));
            if parent == directory {
                entries.insert(leaf, Some(bytes.len() as u64));
            } else if directory.is_empty() {
                entries.insert(parent, None);
            }
        }
        let entry = |(name, len): (&str, _)| Entry {
            name: name.into(),
            len,
        };
        entries.into_iter().map(entry).collect()
    }

    /// What is left of a change that was on its way when the power went.
    fn torn(&self, change: Change, is_atomic: bool, rng: &mut Rng) -> Change {
        let mut mix = |new: &[u8], old: &[u8]| {
            let mut mixed = new.to_vec();
            let odds = rng.f64();
            for (index, sector) in mixed.chunks_mut(SECTOR).enumerate() {
                let at = index * SECTOR;
                match old.get(at..at + sector.len()) {
                    _ if rng.f64() < odds => {}
                    Some(old) => sector.copy_from_slice(old),
                    None => sector.fill(0),
                }
            }
            mixed
        };
        match change {
            Change::Put(name, bytes) if !is_atomic && !self.objects.contains_key(&name) => {
                let mut mixed = mix(&bytes, &[]);
                if rng.bool() {
                    mixed.truncate(rng.usize(..=bytes.len() / SECTOR) * SECTOR);
                }
                Change::Put(name, mixed.into())
            }
            Change::Journal(offset, bytes) => {
                let old = self.flat_journal();
                Change::Journal(offset, mix(&bytes, old.get(offset..).unwrap_or(&[])).into())
            }
            whole => whole,
        }
    }
}

impl Home {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            ..Self::default()
        }
    }

    pub fn change(&mut self, change: Change) {
        self.visible.apply(&change);
        self.unflushed.push(change);
    }

    pub fn flush(&mut self) {
        for change in self.unflushed.drain(..) {
            self.durable.apply(&change);
        }
    }

    /// Loses, keeps or tears each unflushed change, whatever became of the others.
    pub fn crash(&mut self, rng: &mut Rng, tears_objects: bool) {
        let odds_of_loss = [0.0, 0.3, 0.7, 1.0][rng.usize(..4)];
        let mut names = BTreeSet::new();
        for mut change in self.unflushed.drain(..) {
            let replaces = matches!(&change, Change::Put(name, _) if !names.insert(name.clone()));
            if rng.f64() < odds_of_loss {
                continue;
            }
            if rng.u8(..4) == 0 {
                change = self.durable.torn(change, replaces || !tears_objects, rng);
            }
            self.durable.apply(&change);
        }
        self.visible = self.durable.clone();
    }

    /// Lands or drops every late write.
    pub fn settle_late(&mut self, rng: &mut Rng) {
        for change in std::mem::take(&mut self.late) {
            if rng.bool() {
                self.change(change);
            }
        }
    }

    /// Changes what is stored behind the back of whoever has the home open.
    pub fn tamper(&mut self, change: &Change) {
        if let Change::Put(name, _) | Change::Delete(name) = change {
            let same = |old: &Change| matches!(old, Change::Put(other, _) if other == name);
            self.unflushed.retain(|old| !same(old));
        }
        self.visible.apply(change);
        self.durable.apply(change);
    }

    pub fn used_bytes(&self) -> u64 {
        let objects = self.visible.objects.values();
        self.journal_bytes
            + self.reserve_bytes
            + objects.map(|bytes| bytes.len() as u64).sum::<u64>()
    }

    /// Makes the journal and as much of the reserve as fits.
    pub fn provide(&mut self, free_bytes: u64) -> Result<()> {
        let needed = JOURNAL_BYTES - self.journal_bytes;
        let left = free_bytes.checked_sub(needed).ok_or(DiskError::Full)?;
        self.journal_bytes = JOURNAL_BYTES;
        self.reserve_bytes = self.reserve_bytes.saturating_add(left).min(RESERVE_BYTES);
        Ok(())
    }
}
