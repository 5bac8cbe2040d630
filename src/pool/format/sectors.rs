//! Labels, roots and journal records are mirrored on every disk, in sectors that each carry a
//! checksum and say what they are part of. So a message can be pieced together from copies that are
//! all damaged.

use std::collections::BTreeMap;
use std::ops::Range;

use super::history::{MountId, Stamp};
use crate::disk::{Buffer, JOURNAL_ALIGN};

pub const SECTOR: usize = 512;
/// Checksum (4), mount (8), sequence (8), length of the message (4), position (4).
const HEADER: usize = 28;
const PAYLOAD: usize = SECTOR - HEADER;

#[derive(Clone, Copy)]
pub enum Purpose {
    Label = 1,
    Root = 2,
    Journal = 3,
}

#[derive(Clone, Copy)]
pub struct SectorCodec {
    pub pool: u128,
    pub purpose: Purpose,
}

pub struct Sector<'a> {
    pub stamp: Stamp,
    pub message_len: usize,
    /// Counts on through the repeats.
    pub position: usize,
    payload: &'a [u8],
}

/// The bytes that one copy of a message takes, padding included.
pub fn wrapped_len(message_len: usize) -> usize {
    (sectors(message_len) * SECTOR).next_multiple_of(JOURNAL_ALIGN)
}

fn sectors(message_len: usize) -> usize {
    message_len.div_ceil(PAYLOAD).max(1)
}

impl SectorCodec {
    pub fn checksum(&self, sector: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.pool.to_le_bytes());
        hasher.update(&[self.purpose as u8]);
        hasher.update(&sector[4..]);
        hasher.finalize().to_le_bytes()
    }

    /// Cuts a message into sectors, and repeats them to fill the room of `copies` copies.
    pub fn wrap(&self, stamp: Stamp, message: &[u8], copies: usize) -> Buffer {
        let mut wrapped = Buffer::zeroed(wrapped_len(message.len()) * copies);
        for (position, sector) in wrapped.chunks_exact_mut(SECTOR).enumerate() {
            let start = position % sectors(message.len()) * PAYLOAD;
            let part = &message[start..message.len().min(start + PAYLOAD)];
            sector[4..12].copy_from_slice(&stamp.mount.0.to_le_bytes());
            sector[12..20].copy_from_slice(&stamp.sequence.to_le_bytes());
            sector[20..24].copy_from_slice(&(message.len() as u32).to_le_bytes());
            sector[24..28].copy_from_slice(&(position as u32).to_le_bytes());
            sector[HEADER..HEADER + part.len()].copy_from_slice(part);
            let checksum = self.checksum(sector);
            sector[..4].copy_from_slice(&checksum);
        }
        wrapped
    }

    pub fn sector<'a>(&self, bytes: &'a [u8]) -> Option<Sector<'a>> {
        if bytes.len() != SECTOR || is_blank(bytes) || bytes[..4] != self.checksum(bytes) {
            return None;
        }
        Some(Sector {
            stamp: Stamp {
                mount: MountId(u64::from_le_bytes(*bytes[4..].first_chunk()?)),
                sequence: u64::from_le_bytes(*bytes[12..].first_chunk()?),
            },
            message_len: u32::from_le_bytes(*bytes[20..].first_chunk()?) as usize,
            position: u32::from_le_bytes(*bytes[24..].first_chunk()?) as usize,
            payload: &bytes[HEADER..],
        })
    }

    /// Every message that has a good sector in one of the copies: `None` if it is not whole.
    pub fn unwrap_all<'a>(
        &self,
        copies: impl IntoIterator<Item = &'a [u8]>,
    ) -> BTreeMap<Stamp, Option<Vec<u8>>> {
        let mut parts: BTreeMap<Stamp, (usize, BTreeMap<usize, &[u8]>)> = BTreeMap::new();
        let all = copies
            .into_iter()
            .flat_map(|copy| copy.chunks_exact(SECTOR));
        for sector in all.filter_map(|bytes| self.sector(bytes)) {
            let (len, found) = parts
                .entry(sector.stamp)
                .or_insert((sector.message_len, BTreeMap::new()));
            if *len == sector.message_len {
                found.insert(sector.position % sectors(*len), sector.payload);
            }
        }
        let join = |len: usize, found: BTreeMap<usize, &[u8]>| {
            (found.len() == sectors(len)).then(|| {
                let mut message = found.into_values().collect::<Vec<_>>().concat();
                message.truncate(len);
                message
            })
        };
        parts
            .into_iter()
            .map(|(stamp, (len, found))| (stamp, join(len, found)))
            .collect()
    }

    /// A torn write leaves sectors that are old or blank; only damage leaves ones that fail their check.
    pub fn has_damage(&self, bytes: &[u8]) -> bool {
        let is_damaged = |sector: &[u8]| !is_blank(sector) && self.sector(sector).is_none();
        bytes.chunks_exact(SECTOR).any(is_damaged)
    }

    /// Whether a message has rotted in this copy.
    pub fn is_rotten(&self, copy: &[u8], stamp: Stamp) -> bool {
        if let Some(span) = self.span(copy, stamp) {
            return self.has_damage(&copy[span]);
        }
        // Nothing may be left of it. It would follow the record before, or else begin the lap.
        let before = Stamp {
            sequence: stamp.sequence.saturating_sub(1),
            ..stamp
        };
        let start = self.span(copy, before).map_or(0, |span| span.end);
        copy.get(start..start + JOURNAL_ALIGN)
            .is_some_and(|block| block.chunks_exact(SECTOR).all(|it| self.has_damage(it)))
    }

    /// Where a message lies in a copy, if any sector of it is good.
    fn span(&self, copy: &[u8], stamp: Stamp) -> Option<Range<usize>> {
        let mut all = copy.chunks_exact(SECTOR).enumerate();
        all.find_map(|(at, bytes)| {
            let sector = self.sector(bytes).filter(|sector| sector.stamp == stamp)?;
            let start = at.saturating_sub(sector.position) * SECTOR;
            Some(start..copy.len().min(start + wrapped_len(sector.message_len)))
        })
    }
}

fn is_blank(sector: &[u8]) -> bool {
    sector == [0; SECTOR]
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAMING: SectorCodec = SectorCodec {
        pool: 5,
        purpose: Purpose::Journal,
    };
    const STAMP: Stamp = Stamp {
        mount: MountId(1),
        sequence: 2,
    };

    fn message() -> Vec<u8> {
        (0..PAYLOAD * 8).map(|at| (at % 251) as u8).collect()
    }

    #[test]
    fn damaged_copies_are_pieced_together() {
        let (mut a, mut b) = (
            FRAMING.wrap(STAMP, &message(), 1),
            FRAMING.wrap(STAMP, &message(), 1),
        );
        a[100] ^= 1;
        b[SECTOR + 100] ^= 1;
        assert_eq!(FRAMING.unwrap_all([&a[..]])[&STAMP], None);
        assert_eq!(
            FRAMING.unwrap_all([&a[..], &b[..]])[&STAMP],
            Some(message())
        );
    }

    #[test]
    fn a_torn_write_is_told_from_rot() {
        let mut copy = FRAMING.wrap(STAMP, &message(), 1);
        copy[..SECTOR].fill(0);
        assert!(!FRAMING.is_rotten(&copy, STAMP));
        copy[3 * SECTOR + 9] ^= 4;
        assert!(FRAMING.is_rotten(&copy, STAMP));
    }

    #[test]
    fn sectors_of_another_pool_are_not_read() {
        let copy = FRAMING.wrap(STAMP, &message(), 1);
        assert!(
            SectorCodec { pool: 6, ..FRAMING }
                .unwrap_all([&copy[..]])
                .is_empty()
        );
    }
}
