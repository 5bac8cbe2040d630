//! Wrong bytes, stored or only returned.

use super::home::{Bytes, Change};
use super::place::Place;
use crate::disk::blocks::STRIDE;
use crate::disk::rules::JOURNAL;

const MOST_BURIED: usize = 16;
/// Adding a multiple of CRC32's polynomial keeps the checksum.
const POLYNOMIAL: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    FlippedBit,
    /// A block holds what a deleted or replaced object had at the same offset, or else zeros.
    OldBlock,
    /// A block holds another whole block, checksum and all, of any object here.
    MisplacedBlock,
}

impl Damage {
    pub const ALL: [Self; 3] = [Self::FlippedBit, Self::OldBlock, Self::MisplacedBlock];
}

impl Place {
    /// Damages an object, or `journal`, at a random spot and for good. Tells if a byte changed.
    pub fn damage(&mut self, name: &str, damage: Damage) -> bool {
        let Some(mut bytes) = self.stored(name) else {
            return false;
        };
        let changed = self.spoil(&mut bytes, 0, damage);
        self.edit(name, |stored| *stored = bytes);
        changed
    }

    /// Changes some bytes of the last block of a shard, so that its checksum stays right.
    pub fn falsify(&mut self, name: &str) {
        let Some(len) = self.stored(name).map(|it| it.len()).filter(|&it| it >= 64) else {
            return;
        };
        let at = len - 4 - POLYNOMIAL.len() - self.rng.usize(..40);
        self.edit(name, |bytes| {
            bytes[at..]
                .iter_mut()
                .zip(POLYNOMIAL)
                .for_each(|(byte, mask)| *byte ^= mask)
        });
    }

    /// No later damage brings back what has been deleted or replaced so far.
    pub fn forget_old_blocks(&mut self) {
        self.graveyard.clear();
    }

    /// Changes an object, or `journal`, in place, which no check notices.
    pub fn edit(&mut self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let Some(mut bytes) = self.stored(name) else {
            return;
        };
        edit(&mut bytes);
        for home in self.contents.iter_mut().flat_map(|c| c.homes.values_mut()) {
            if name == JOURNAL {
                home.tamper(&Change::DropLap);
                home.tamper(&Change::Journal(0, bytes[..].into()));
            } else if home.visible.objects.contains_key(name) {
                home.tamper(&Change::Put(name.into(), bytes[..].into()));
            }
        }
    }

    fn stored(&self, name: &str) -> Option<Vec<u8>> {
        self.homes().find_map(|home| match name {
            JOURNAL => Some(home.visible.flat_journal()),
            _ => home.visible.objects.get(name).map(|bytes| bytes.to_vec()),
        })
    }

    pub(super) fn bury(&mut self, object: Bytes) {
        self.graveyard.push_front(object);
        self.graveyard.truncate(MOST_BURIED);
    }

    /// Damages, if chance has it, bytes that were read from `offset`.
    pub(super) fn misread(&mut self, bytes: &mut [u8], offset: usize) {
        if self.chance(self.faults.misread) {
            let damage = Damage::ALL[self.rng.usize(..Damage::ALL.len())];
            self.spoil(bytes, offset, damage);
        }
    }

    fn spoil(&mut self, bytes: &mut [u8], offset: usize, damage: Damage) -> bool {
        if bytes.is_empty() {
            return false;
        }
        let at = self.rng.usize(..bytes.len());
        let start = at / STRIDE * STRIDE;
        let sources: Vec<Bytes> = match damage {
            Damage::FlippedBit => {
                bytes[at] ^= 1 << self.rng.u8(..8);
                return true;
            }
            Damage::OldBlock => self.graveyard.iter().cloned().collect(),
            Damage::MisplacedBlock => self.objects().into_values().collect(),
        };
        let source = self.rng.choice(sources).unwrap_or_default();
        let from = match damage {
            Damage::OldBlock => offset + start,
            _ => self.rng.usize(..=source.len() / STRIDE) * STRIDE,
        };
        let mut changed = false;
        for (index, byte) in bytes[start..].iter_mut().take(STRIDE).enumerate() {
            let wrong = source.get(from + index).copied().unwrap_or(0);
            changed |= std::mem::replace(byte, wrong) != wrong;
        }
        changed
    }
}
