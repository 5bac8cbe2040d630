//! The inodes that someone still refers to by number. One with no name lives while it is pinned.

use std::collections::HashMap;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::error::require;
use super::{Fs, InodeNumber, Node, Result};

/// Small tables grow and shrink without stalling a caller, or needing twice the memory meanwhile.
const TABLES: usize = 32;

#[derive(Default)]
pub struct Pins([Mutex<HashMap<InodeNumber, u64>>; TABLES]);

impl Pins {
    fn table(&self, ino: InodeNumber) -> &Mutex<HashMap<InodeNumber, u64>> {
        &self.0[ino.0 as usize % TABLES]
    }

    pub fn contains(&self, ino: InodeNumber) -> bool {
        self.table(ino).lock().contains_key(&ino)
    }
}

impl Fs {
    pub fn pin(&self, ino: InodeNumber) {
        *self.pins.table(ino).lock().entry(ino).or_default() += 1;
    }

    /// Pins an inode that was not reached by a name, if it has one.
    pub fn pin_by_number(&self, ino: InodeNumber) -> Result<Node> {
        // In this order, as reaping begins only on an inode that has no name and is not pinned.
        self.pin(ino);
        self.node(ino)
            .and_then(|node| require(node.inode.links > 0, Errno::NOENT).map(|()| node))
            .inspect_err(|_| self.unpin(ino, 1))
    }

    pub(super) fn unpin_all(&self) {
        self.pins.0.iter().for_each(|table| table.lock().clear());
    }

    /// Undoes `count` pins.
    pub fn unpin(&self, ino: InodeNumber, count: u64) {
        let mut table = self.pins.table(ino).lock();
        let Some(pins) = table.get_mut(&ino) else {
            return;
        };
        *pins = pins.saturating_sub(count);
        if *pins == 0 {
            table.remove(&ino);
            if table.capacity() > 8 * table.len().max(128) {
                table.shrink_to_fit();
            }
            self.reclaimer.request_reaping();
        }
    }
}
