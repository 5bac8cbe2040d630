//! A journal record: every change since the root or record before it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::history::Change;
use super::segment::{Account, MOST_SEGMENT_BYTES, Segment, TAG_BYTES};
use super::{Format, FormatError, decode, encode, v1};
use crate::pool::{Place, SegmentId, Tag};

/// By how much the live bytes of each segment have changed.
pub type Deltas = BTreeMap<SegmentId, i64>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    /// The checksum of the root or record before.
    pub parent: u32,
    pub change: Option<Change>,
    pub next_segment: SegmentId,
    /// Segments that have become durable.
    pub segments: Vec<Segment>,
    /// One for each of those.
    pub accounts: Vec<Account>,
    pub inline: Option<Inline>,
    pub deltas: Deltas,
    /// Belongs to the layer above.
    #[serde(with = "serde_bytes")]
    pub index: Vec<u8>,
    /// In an encrypted pool, the record as it was read. Until that is opened, only `segments` and the fields before it count.
    #[serde(skip)]
    pub signed: Vec<u8>,
}

/// The latest bytes of the segment that is still being filled.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inline {
    pub segment: SegmentId,
    pub offset: u32,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
    /// These take the place of the segment's tags from `first_tag` on.
    pub first_tag: u32,
    pub tags: Vec<(Tag, Place)>,
}

impl Record {
    /// A record has the format of the root that it follows.
    pub fn to_message(&self, format: &Format) -> Vec<u8> {
        match format.is_v1() {
            true => encode(&v1::Record::from(self)),
            false => encode(self),
        }
    }

    pub fn from_message(message: &[u8], format: &Format) -> Result<Self, FormatError> {
        let record = match format.is_v1() {
            true => decode::<v1::Record>(message)?.into(),
            false => decode(message)?,
        };
        Some(record)
            .filter(Self::is_sound)
            .ok_or(FormatError::Damaged)
    }

    fn is_sound(&self) -> bool {
        let fits = |inline: &Inline| {
            let tags = u64::from(inline.first_tag) + inline.tags.len() as u64;
            let end = u64::from(inline.offset) + inline.bytes.len() as u64;
            end + tags * TAG_BYTES as u64 <= MOST_SEGMENT_BYTES as u64
        };
        self.next_segment < SegmentId::END
            && self.segments.iter().all(Segment::is_sound)
            && self.accounts.iter().all(Account::is_sound)
            && (self.segments.iter().map(|it| it.number))
                .eq(self.accounts.iter().map(|it| it.number))
            && self.inline.as_ref().is_none_or(fits)
    }
}
