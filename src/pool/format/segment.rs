//! A segment's entries in the two maps, the names and checksum seeds of its shards, and its tags.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::FormatError;
use super::hashes::Hashes;
use crate::pool::{Place, SegmentId, Tag};

/// Owner (8), offset there (8), offset in the segment (4), length (4).
pub const TAG_BYTES: usize = 24;
pub const MOST_SEGMENT_BYTES: usize = 32 << 20;

/// The largest is a leaf with the hashes of 255 shards for each segment.
pub const MOST_NODE_BYTES: u32 = 1 << 20;

pub type LayoutId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Data,
    /// Pages of the index.
    Page,
    /// Nodes of the physical map.
    Map,
    /// Nodes of the logical map.
    Node,
}

/// How a segment is stored: its entry in the physical map.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub number: SegmentId,
    /// Drawn at random when the segment is encoded, so that no identity names two contents.
    pub nonce: u64,
    pub layout: LayoutId,
    pub kind: Kind,
    /// Of the bytes that are coded.
    pub len: u32,
    /// What each shard takes beyond its share of those bytes.
    pub padding: u32,
    /// They begin and end with a table of frames.
    pub has_table: bool,
    /// One that was written in format 1 has none until a scrub has checked it.
    #[serde(with = "super::shared")]
    pub hashes: Option<Arc<Hashes>>,
}

/// What a segment holds: its entry in the logical map. Places count in these lengths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub number: SegmentId,
    pub kind: Kind,
    /// With the tags.
    pub len: u32,
    /// Where the tags begin.
    pub data_len: u32,
    pub live_bytes: u32,
    /// Dead bytes that a snapshot still refers to.
    pub held_bytes: u32,
    /// Dead bytes that a repack has left out.
    pub absent_bytes: u32,
    /// The first snapshot that can refer to it.
    pub born: u64,
    /// In an encrypted pool: the salt of its key, or for the physical map the fingerprint of its frames.
    pub salt: Option<[u8; 16]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardName {
    pub number: SegmentId,
    pub nonce: u64,
    pub slot: usize,
}

fn is_in_bounds(number: SegmentId, len: u32) -> bool {
    number < SegmentId::END && (1..=MOST_SEGMENT_BYTES).contains(&(len as usize))
}

impl Segment {
    /// Without hashes.
    pub const fn new(
        number: SegmentId,
        nonce: u64,
        layout: LayoutId,
        kind: Kind,
        len: u32,
    ) -> Self {
        Self {
            number,
            nonce,
            layout,
            kind,
            len,
            padding: 0,
            has_table: false,
            hashes: None,
        }
    }

    pub fn is_sound(&self) -> bool {
        is_in_bounds(self.number, self.len)
    }

    pub fn shard(&self, slot: usize) -> ShardName {
        ShardName {
            number: self.number,
            nonce: self.nonce,
            slot,
        }
    }
}

impl Account {
    /// With nothing live.
    pub const fn new(number: SegmentId, kind: Kind, len: u32, data_len: u32) -> Self {
        Self {
            number,
            kind,
            len,
            data_len,
            live_bytes: 0,
            held_bytes: 0,
            absent_bytes: 0,
            born: 0,
            salt: None,
        }
    }

    pub fn is_sound(&self) -> bool {
        is_in_bounds(self.number, self.len)
            && self.data_len <= self.len
            && self.live_bytes <= self.data_len
    }

    /// All but the tags.
    pub fn data(&self) -> Place {
        Place {
            segment: self.number,
            offset: 0,
            len: self.data_len,
        }
    }

    pub fn tags(&self) -> Place {
        Place {
            segment: self.number,
            offset: self.data_len,
            len: self.len - self.data_len,
        }
    }

    pub fn garbage_bytes(&self) -> u64 {
        u64::from(
            [self.live_bytes, self.held_bytes, self.absent_bytes]
                .into_iter()
                .fold(self.data_len, u32::saturating_sub),
        )
    }
}

impl ShardName {
    fn file(&self) -> String {
        format!("{:x}-{:016x}.{}", self.number.0, self.nonce, self.slot)
    }

    pub fn path(&self) -> String {
        format!("{}/{}", group_name(self.number.group()), self.file())
    }

    pub fn of_file(name: &str) -> Option<Self> {
        let (number, rest) = name.split_once('-')?;
        let (nonce, slot) = rest.split_once('.')?;
        let shard = Self {
            number: SegmentId(u64::from_str_radix(number, 16).ok()?),
            nonce: u64::from_str_radix(nonce, 16).ok()?,
            slot: slot.parse().ok()?,
        };
        (shard.file() == name).then_some(shard)
    }

    /// Binds the checksums of a symbol to what it is: `row` holds its coefficients.
    pub fn seed(&self, pool: u128, symbol: usize, row: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&pool.to_le_bytes());
        for field in [self.number.0, self.nonce, self.slot as u64, symbol as u64] {
            hasher.update(&field.to_le_bytes());
        }
        hasher.update(row);
        hasher.finalize()
    }

    /// The seed of the header in which a shard of a functional code records its coefficients.
    pub fn header_seed(&self, pool: u128) -> u32 {
        self.seed(pool, 0, &[])
    }
}

impl std::fmt::Display for ShardName {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            out,
            "slot {} of segment {} ({})",
            self.slot,
            self.number,
            self.path()
        )
    }
}

pub fn group_name(group: u64) -> String {
    format!("{group:04x}")
}

pub fn group_of_name(name: &str) -> Option<u64> {
    let group = u64::from_str_radix(name, 16).ok()?;
    (group < SegmentId::END.group() && group_name(group) == name).then_some(group)
}

pub fn encode_tag(tag: Tag, place: Place, out: &mut [u8]) {
    out[..8].copy_from_slice(&tag.owner.to_le_bytes());
    out[8..16].copy_from_slice(&tag.offset.to_le_bytes());
    out[16..20].copy_from_slice(&place.offset.to_le_bytes());
    out[20..TAG_BYTES].copy_from_slice(&place.len.to_le_bytes());
}

pub fn decode_tags(account: &Account, bytes: &[u8]) -> Result<Vec<(Tag, Place)>, FormatError> {
    let decode = |bytes: &[u8]| {
        let tag = Tag {
            owner: u64::from_le_bytes(*bytes.first_chunk()?),
            offset: u64::from_le_bytes(*bytes.get(8..)?.first_chunk()?),
        };
        let place = Place {
            segment: account.number,
            offset: u32::from_le_bytes(*bytes.get(16..)?.first_chunk()?),
            len: u32::from_le_bytes(*bytes.get(20..)?.first_chunk()?),
        };
        tag.offset.checked_add(place.len.into())?;
        (place.end() <= account.data_len.into()).then_some((tag, place))
    };
    bytes
        .chunks(TAG_BYTES)
        .map(|bytes| decode(bytes).ok_or(FormatError::Damaged))
        .collect()
}
