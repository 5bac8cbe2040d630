//! Removing, a batch at a time, what no reader can see any more: orphans and trimmed extents.

use super::claims;
use super::extents::{self, Extent};
use super::pins::Pins;
use super::typed::TypedTxn;
use super::{BATCH, Fs, InodeNumber, Node};
use crate::meta::keys::Key;
use crate::meta::records::Inode;
use crate::meta::{Need, Origin, Txn};
use crate::pool::Result;

/// How many markers one step looks at.
const MARKERS: usize = 32;

/// Where a pass over the markers has got to: the orphans come first, then the trims.
pub struct ReapCursor(Vec<u8>);

impl ReapCursor {
    pub fn new() -> Self {
        Self(Key::Orphan(InodeNumber(0)).encode())
    }
}

impl Fs {
    /// Takes one step. False once the pass is over.
    pub(super) fn reap(&self, pass: &mut ReapCursor) -> Result<bool> {
        // This scan does not conflict with the removals that add markers meanwhile.
        let markers = self.view(|txn| txn.scan_untracked(&pass.0, MARKERS))?;
        for (key, _) in &markers {
            let finished = match Key::decode(key)? {
                Key::Orphan(ino) => {
                    self.background_txn(|txn| remove_orphan(txn, ino, &self.pins))?
                }
                Key::Trimmed(ino) => self.background_txn(|txn| trim(txn, ino))?,
                _ => return Ok(false),
            };
            pass.0.clone_from(key);
            if !finished {
                return Ok(true);
            }
            pass.0.push(0);
        }
        Ok(markers.len() == MARKERS)
    }

    fn background_txn(&self, body: impl FnMut(&mut Txn<'_>) -> Result<bool>) -> Result<bool> {
        self.store().admit(Need::Nothing)?;
        self.store().transact(Origin::Background, body)
    }
}

/// True once the inode is gone, or if it must stay.
fn remove_orphan(txn: &mut Txn<'_>, ino: InodeNumber, pins: &Pins) -> Result<bool> {
    let inode = txn.record::<Inode>(Key::Inode(ino))?;
    // In this order, as an inode can be pinned for as long as it has a name.
    if inode.as_ref().is_some_and(|inode| inode.links > 0) || pins.contains(ino) {
        return Ok(true);
    }
    let first = Key::Target(ino);
    let batch = txn.scan(&first.encode(), &first.end_of_owner(), BATCH)?;
    for (key, value) in &batch {
        if let key @ Key::Extent(..) = Key::decode(key)? {
            txn.free(Extent::decode(key, value)?.place);
        }
        txn.delete(key);
    }
    if batch.len() == BATCH {
        return Ok(false);
    }
    if let Some(inode) = inode.clone().filter(|it| it.claimed_bytes > 0) {
        claims::count(txn, &mut Node { ino, inode }, i64::MIN);
    }
    if inode.is_some_and(|inode| inode.trim.is_some()) {
        txn.remove(Key::Trimmed(ino));
    }
    txn.remove(Key::Inode(ino));
    txn.remove(Key::Orphan(ino));
    Ok(true)
}

/// True once the trim is over.
fn trim(txn: &mut Txn<'_>, ino: InodeNumber) -> Result<bool> {
    // If the inode has been reaped since its marker was seen, there is nothing to advance.
    let mut node = Node {
        ino,
        inode: txn.record(Key::Inode(ino))?.unwrap_or_default(),
    };
    extents::advance_trim(txn, &mut node)?;
    Ok(node.inode.trim.is_none())
}
