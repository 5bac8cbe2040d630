//! A segment while it is being filled.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::SegmentStore;
use super::payload::{Payload, PayloadWriter};
use crate::disk::blocks::BLOCK;
use crate::pool::format::record::Inline;
use crate::pool::format::segment::{Account, Kind, MOST_NODE_BYTES, TAG_BYTES, encode_tag};
use crate::pool::{Place, SegmentId, Tag};

const SMALLEST_CAPACITY: usize = 64 << 10;
/// A write this large starts at a block of its own, so that small reads of it touch one block.
const ALIGNED_FROM_BYTES: usize = 128 << 10;

pub struct OpenSegment {
    number: SegmentId,
    kind: Kind,
    writer: PayloadWriter,
    tags: Vec<(Tag, Place)>,
    /// How many bytes and tags the journal has.
    journaled: (usize, usize),
}

/// A segment that is complete, in memory.
pub struct Sealed {
    pub account: Account,
    pub payload: Arc<Payload>,
}

impl OpenSegment {
    fn new(number: SegmentId, kind: Kind, capacity: usize) -> Self {
        Self {
            number,
            kind,
            writer: PayloadWriter::new(capacity.max(SMALLEST_CAPACITY)),
            tags: Vec::new(),
            journaled: (0, 0),
        }
    }

    pub fn number(&self) -> SegmentId {
        self.number
    }

    /// It grows as bytes are added, and stays the same one when the segment is sealed.
    pub fn payload(&self) -> &Arc<Payload> {
        self.writer.payload()
    }

    /// The bytes that still fit, with a tag of their own.
    pub(super) fn room(&self) -> usize {
        self.writer
            .room()
            .saturating_sub((self.tags.len() + 1) * TAG_BYTES)
    }

    fn continues(&self, tag: Tag) -> bool {
        self.tags.last().is_some_and(|(last, place)| {
            last.owner == tag.owner && last.offset.checked_add(place.len.into()) == Some(tag.offset)
        })
    }

    /// Takes all of the bytes, or as many whole blocks of them as fit.
    pub fn add(&mut self, tag: Tag, bytes: &[u8]) -> Option<Place> {
        let (continues, len) = (self.continues(tag), self.payload().len());
        let aligns = !continues && bytes.len() >= ALIGNED_FROM_BYTES;
        let padding = if aligns {
            len.next_multiple_of(BLOCK) - len
        } else {
            0
        };
        let room = self.room().saturating_sub(padding);
        let taken = if bytes.len() <= room {
            bytes.len()
        } else {
            room / BLOCK * BLOCK
        };
        if taken == 0 {
            return None;
        }
        self.writer.append(&[0; BLOCK][..padding]);
        self.writer.append(&bytes[..taken]);
        let place = Place {
            segment: self.number,
            offset: (len + padding) as u32,
            len: taken as u32,
        };
        match self.tags.last_mut().filter(|_| continues) {
            Some((_, last)) => last.len += place.len,
            None => self.tags.push((tag, place)),
        }
        Some(place)
    }

    pub fn unjournaled_bytes(&self) -> usize {
        self.payload().len() - self.journaled.0 + (self.tags.len() - self.journaled.1) * TAG_BYTES
    }

    /// Its tags in the order of owner and offset, if they are this short on average, most follow each other in
    /// that order, and the journal has none.
    pub fn tags_if_shuffled(&self, short_bytes: usize) -> Option<Vec<(Tag, Place)>> {
        if self.journaled != (0, 0) || self.payload().len() > self.tags.len() * short_bytes {
            return None;
        }
        let mut tags = self.tags.clone();
        tags.sort_by_key(|(tag, _)| (tag.owner, tag.offset));
        let runs = tags.chunk_by(|(a, place), (b, _)| {
            a.owner == b.owner && a.offset.wrapping_add(place.len.into()) == b.offset
        });
        (runs.count() * 4 <= tags.len()).then_some(tags)
    }

    /// What the journal lacks.
    pub fn take_inline(&mut self) -> Option<Inline> {
        let len = self.payload().len();
        let (offset, tags) = std::mem::replace(&mut self.journaled, (len, self.tags.len()));
        // The last tag that the journal has may have grown since.
        let first_tag = tags.saturating_sub(1);
        (offset < len).then(|| Inline {
            segment: self.number,
            offset: offset as u32,
            bytes: self.payload()[offset..].to_vec(),
            first_tag: first_tag as u32,
            tags: self.tags[first_tag..].to_vec(),
        })
    }

    /// Adds the tags. None of it counts as live yet.
    pub fn seal(mut self) -> Sealed {
        let data_len = self.payload().len() as u32;
        for &(tag, place) in &self.tags {
            let mut bytes = [0; TAG_BYTES];
            encode_tag(tag, place, &mut bytes);
            self.writer.append(&bytes);
        }
        let payload = self.payload().clone();
        Sealed {
            account: Account::new(self.number, self.kind, payload.len() as u32, data_len),
            payload,
        }
    }

    /// Puts a segment together again from its pieces in the journal. `None` if they do not fit.
    pub fn replay(number: SegmentId, pieces: &[&Inline]) -> Option<Self> {
        let (mut bytes, mut tags) = (Vec::new(), Vec::new());
        for piece in pieces {
            if piece.offset as usize != bytes.len() || piece.first_tag as usize > tags.len() {
                return None;
            }
            bytes.extend_from_slice(&piece.bytes);
            tags.truncate(piece.first_tag as usize);
            tags.extend_from_slice(&piece.tags);
        }
        let mut open = Self::new(number, Kind::Data, bytes.len() + tags.len() * TAG_BYTES);
        open.writer.append(&bytes);
        (!bytes.is_empty()).then_some(Self { tags, ..open })
    }
}

impl SegmentStore {
    pub fn begin_segment(&self, kind: Kind) -> OpenSegment {
        let capacity = self.membership.view().segment_bytes() as usize;
        let capacity = match kind {
            Kind::Map | Kind::Node => capacity.max(MOST_NODE_BYTES as usize + TAG_BYTES),
            _ => capacity,
        };
        let number = SegmentId(self.next_segment.fetch_add(1, Ordering::Relaxed));
        OpenSegment::new(number, kind, capacity)
    }
}
