//! The inodes that someone still refers to by number. One with no name lives while it is held.

use std::collections::HashMap;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::error::require;
use super::{Fs, Node, Result};

/// Small tables grow and shrink without stalling a caller, or needing twice the memory meanwhile.
const TABLES: usize = 32;

#[derive(Default)]
pub struct Holds([Mutex<HashMap<u64, u64>>; TABLES]);

impl Holds {
    fn table(&self, ino: u64) -> &Mutex<HashMap<u64, u64>> {
        &self.0[ino as usize % TABLES]
    }

    pub fn has(&self, ino: u64) -> bool {
        self.table(ino).lock().contains_key(&ino)
    }
}

impl Fs {
    pub fn hold(&self, ino: u64) {
        *self.holds.table(ino).lock().entry(ino).or_default() += 1;
    }

    /// Holds an inode that was not reached by a name, if it has one.
    pub fn hold_by_number(&self, ino: u64) -> Result<Node> {
        // In this order, as reaping begins only on an inode that has no name and is not held.
        self.hold(ino);
        self.node(ino)
            .and_then(|node| require(node.inode.links > 0, Errno::NOENT).map(|()| node))
            .inspect_err(|_| self.release(ino, 1))
    }

    pub(super) fn release_all(&self) {
        self.holds.0.iter().for_each(|table| table.lock().clear());
    }

    /// Undoes `count` holds.
    pub fn release(&self, ino: u64, count: u64) {
        let mut table = self.holds.table(ino).lock();
        let Some(held) = table.get_mut(&ino) else {
            return;
        };
        *held = held.saturating_sub(count);
        if *held == 0 {
            table.remove(&ino);
            if table.capacity() > 8 * table.len().max(128) {
                table.shrink_to_fit();
            }
            self.upkeep.want_reaping();
        }
    }
}
