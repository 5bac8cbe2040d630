//! Layouts: which code a segment has, and which seat holds each of its shards.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::geometry::{self, Geometry};
use super::label::Seat;
use super::segment::{LayoutId, MOST_SEGMENT_BYTES};
use crate::code::Code;
use crate::disk::blocks::{BLOCK, STRIDE};

#[derive(Clone, Debug)]
pub struct Layout {
    pub id: LayoutId,
    pub code: Code,
    /// For each slot.
    pub seats: Vec<Seat>,
    pub chunk_bytes: u32,
    pub segment_bytes: u32,
    pub class: Class,
    /// It takes no new segments, and those that it has are being recoded.
    pub is_retired: bool,
    pub moves: Vec<Move>,
}

/// Which segments a layout takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    /// Data, and what metadata format 1 has left there.
    Mixed,
    Bulk,
    /// Data that the code of bulk would pad too much.
    Small,
    /// It survives one more fault than data.
    Metadata,
}

/// A slot whose seat is still being filled. Until it is, the seat that had the slot keeps it too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub slot: usize,
    pub from: Seat,
    /// That seat's disk was lost, so the move is called off if it comes back.
    pub is_rescue: bool,
}

/// The rule of a pool whose stripes need not take all of its disks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    /// Of the widest stripe.
    pub code: Code,
    /// Only n − k is fixed, and stripes narrow as disks fill.
    pub narrows: bool,
    /// The most disks that a stripe may take, however many are added.
    pub width: usize,
    pub chunk_bytes: u32,
    /// The disks have changed, so that moving shards may gain space.
    pub is_unbalanced: bool,
}

fn is_chunk_size(bytes: u32) -> bool {
    (bytes as usize).is_multiple_of(BLOCK)
        && (BLOCK..=MOST_SEGMENT_BYTES).contains(&(bytes as usize))
}

impl Layout {
    /// For bulk data, with chunks of at most this size.
    pub fn new(id: LayoutId, code: Code, seats: Vec<Seat>, chunk_bytes: usize) -> Self {
        let (chunk, segment) = geometry::sizes(&code, chunk_bytes);
        Self {
            id,
            code,
            seats,
            chunk_bytes: chunk as u32,
            segment_bytes: segment as u32,
            class: Class::Bulk,
            is_retired: false,
            moves: Vec::new(),
        }
    }

    pub(super) fn is_sound(&self, known: &BTreeSet<Seat>) -> bool {
        let seats: BTreeSet<Seat> = self.holders().collect();
        let moved: BTreeSet<usize> = self.moves.iter().map(|it| it.slot).collect();
        self.seats.len() == self.code.n()
            && seats.len() == self.seats.len() + moved.len()
            && moved.len() == self.moves.len()
            && moved.last().is_none_or(|&slot| slot < self.seats.len())
            && seats.is_subset(known)
            && is_chunk_size(self.chunk_bytes)
            && (2 * BLOCK..=MOST_SEGMENT_BYTES).contains(&(self.segment_bytes as usize))
    }

    /// The seats of the slots, and those that slots are moving from.
    pub fn holders(&self) -> impl Iterator<Item = Seat> {
        (self.seats.iter().copied()).chain(self.moves.iter().map(|it| it.from))
    }

    pub fn slot_of(&self, seat: Seat) -> Option<usize> {
        let left = || {
            self.moves
                .iter()
                .find(|it| it.from == seat)
                .map(|it| it.slot)
        };
        self.seats
            .iter()
            .position(|&held| held == seat)
            .or_else(left)
    }

    /// Whether a slot is moving to this seat.
    pub fn is_arriving(&self, seat: Seat) -> bool {
        self.moves.iter().any(|it| self.seats[it.slot] == seat)
    }

    /// The seat that is sure to have been given the shards of a slot.
    pub fn settled_seat(&self, slot: usize) -> Option<Seat> {
        let left = self.moves.iter().find(|it| it.slot == slot);
        left.map(|it| it.from).or(self.seats.get(slot).copied())
    }

    /// The n − k of the data that goes with it.
    pub fn parity(&self) -> usize {
        // The metadata of a mirror has the same n − k, and two copies in each shard.
        let has_more = self.class == Class::Metadata && self.code.alpha() == 1;
        self.code.n() - self.code.k() - usize::from(has_more)
    }

    /// What each disk stores for this many bytes, were there no padding.
    pub fn height(&self, bytes: u64) -> u64 {
        let stored = u128::from(bytes) * (self.code.alpha() * STRIDE) as u128;
        u64::try_from(stored / (self.code.b() * BLOCK) as u128).unwrap_or(u64::MAX)
    }

    /// What each shard of a segment takes beyond its height, in a filesystem that gives out whole blocks.
    pub fn padding(&self, len: usize) -> u32 {
        let shard = Geometry::new(&self.code, self.chunk_bytes as usize, len).shard_room_bytes();
        shard.saturating_sub(self.height(len as u64)) as u32
    }
}

impl Spread {
    pub(super) fn is_sound(&self) -> bool {
        is_chunk_size(self.chunk_bytes) && self.width >= self.code.n()
    }

    pub fn parity(&self) -> usize {
        self.code.n() - self.code.k()
    }

    /// The pattern of the widest stripe. It has no seats, and no segment has its id.
    pub fn widest(&self) -> Layout {
        Layout::new(
            LayoutId::MAX,
            self.code.clone(),
            Vec::new(),
            self.chunk_bytes as usize,
        )
    }
}

/// How a root stores its layouts: each code once with its sizes, and then the layouts, which name them
/// by position.
pub(super) mod table {
    use serde::de::{Error, SeqAccess, Visitor};
    use serde::{Deserializer, Serializer};

    use super::*;

    #[derive(Serialize, Deserialize)]
    struct Pattern {
        code: Code,
        chunk_bytes: u32,
        segment_bytes: u32,
        class: Class,
    }

    #[derive(Serialize, Deserialize)]
    struct Row {
        id: LayoutId,
        pattern: usize,
        seats: Vec<Seat>,
        is_retired: bool,
        moves: Vec<Move>,
    }

    /// Each builds a generator, which may be hundreds of times as large as it.
    const MOST_PATTERNS: usize = 1024;

    #[derive(Default)]
    struct Patterns(Vec<Pattern>);

    impl<'de> Visitor<'de> for Patterns {
        type Value = Self;

        fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
            out.write_str("a short list of codes")
        }

        fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
            while let Some(pattern) = items.next_element()? {
                if self.0.len() == MOST_PATTERNS {
                    return Err(A::Error::custom("there are too many codes"));
                }
                self.0.push(pattern);
            }
            Ok(self)
        }
    }

    impl<'de> Deserialize<'de> for Patterns {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            from.deserialize_seq(Self::default())
        }
    }

    pub fn serialize<S: Serializer>(layouts: &[Layout], out: S) -> Result<S::Ok, S::Error> {
        let (mut patterns, mut rows) = (Vec::<Pattern>::new(), Vec::new());
        for it in layouts {
            let is_same = |known: &Pattern| {
                (known.chunk_bytes, known.segment_bytes, known.class)
                    == (it.chunk_bytes, it.segment_bytes, it.class)
                    && known.code == it.code
            };
            let pattern = patterns.iter().position(is_same).unwrap_or_else(|| {
                patterns.push(Pattern {
                    code: it.code.clone(),
                    chunk_bytes: it.chunk_bytes,
                    segment_bytes: it.segment_bytes,
                    class: it.class,
                });
                patterns.len() - 1
            });
            rows.push(Row {
                id: it.id,
                pattern,
                seats: it.seats.clone(),
                is_retired: it.is_retired,
                moves: it.moves.clone(),
            });
        }
        (patterns, rows).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Layout>, D::Error> {
        let (Patterns(patterns), rows) = <(Patterns, Vec<Row>)>::deserialize(from)?;
        let layout = |row: Row| {
            let pattern = patterns.get(row.pattern);
            let pattern = pattern.ok_or_else(|| D::Error::custom("a layout has no code"))?;
            Ok(Layout {
                id: row.id,
                code: pattern.code.clone(),
                seats: row.seats,
                chunk_bytes: pattern.chunk_bytes,
                segment_bytes: pattern.segment_bytes,
                class: pattern.class,
                is_retired: row.is_retired,
                moves: row.moves,
            })
        };
        rows.into_iter().map(layout).collect()
    }
}
