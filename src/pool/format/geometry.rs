//! Where each byte of a segment lies in its shards.
//!
//! The segment is cut into stripes of B chunks, and chunk `i` of every stripe goes to data symbol
//! `i`. The last stripe has shorter chunks. A shard is an optional header and then its α symbols,
//! each one run of checksummed blocks.

use std::ops::Range;

use super::segment::MOST_SEGMENT_BYTES;
use crate::code::{Code, Family};
use crate::disk::blocks::{BLOCK, STRIDE, stored_len};

/// A full shard holds this many of the largest chunks.
const CHUNKS_PER_SHARD: usize = 16;
/// The chunks of a tiny segment are multiples of this.
const SMALLEST_CHUNK_BYTES: usize = 64;
/// A stripe of `wise` has so many chunks that shorter ones are not rounded up to whole blocks.
const WISE_WHOLE_BLOCKS_BYTES: usize = 32 * BLOCK;

/// The chunk size and the segment size for a code, given the largest chunk that is wanted.
pub fn sizes(code: &Code, largest_chunk_bytes: usize) -> (usize, usize) {
    let shard_bytes = largest_chunk_bytes * CHUNKS_PER_SHARD;
    let room = (shard_bytes / code.alpha())
        .min(MOST_SEGMENT_BYTES / code.b())
        .max(BLOCK);
    let chunk = match code.family() {
        // One stripe, as large as may be: neighbouring symbols of a shard are then read together, and
        // the few runs that a repair reads are long.
        Family::Wise => room / BLOCK * BLOCK,
        _ => largest_chunk_bytes.min(1 << room.ilog2()).max(BLOCK),
    };
    (chunk, (room / chunk * chunk * code.b()).max(2 * BLOCK))
}

/// The bytes of a segment in which a long read comes by each disk that holds data.
pub fn round_bytes(code: &Code, chunk_bytes: u32) -> u32 {
    let chunks = match code.family() {
        Family::Wise => code.k(),
        _ => code.b(),
    };
    chunk_bytes * chunks as u32
}

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    b: usize,
    alpha: usize,
    chunk: usize,
    full_stripes: usize,
    last_chunk: usize,
    /// With its checksums.
    pub header_len: usize,
}

/// Bytes that are contiguous both in the segment and in a data symbol.
#[derive(Debug, PartialEq, Eq)]
pub struct Piece {
    pub data: usize,
    pub in_symbol: usize,
    pub in_segment: usize,
    pub len: usize,
}

impl Geometry {
    pub fn new(code: &Code, chunk: usize, segment_len: usize) -> Self {
        let (b, alpha) = (code.b(), code.alpha());
        let last = (segment_len % (b * chunk)).div_ceil(b);
        let most_unaligned = match code.family() {
            Family::Wise => WISE_WHOLE_BLOCKS_BYTES,
            _ => BLOCK,
        };
        let unit = if last > most_unaligned {
            BLOCK
        } else {
            SMALLEST_CHUNK_BYTES
        };
        Self {
            b,
            alpha,
            chunk,
            full_stripes: segment_len / (b * chunk),
            last_chunk: last.next_multiple_of(unit),
            header_len: if code.is_functional() {
                stored_len(alpha * b)
            } else {
                0
            },
        }
    }

    pub fn stripe_bytes(&self) -> usize {
        self.b * self.chunk
    }

    pub fn symbol_bytes(&self) -> usize {
        self.full_stripes * self.chunk + self.last_chunk
    }

    pub fn blocks(&self) -> Range<usize> {
        0..self.symbol_bytes().div_ceil(BLOCK)
    }

    pub fn shard_len(&self) -> usize {
        self.header_len + self.alpha * stored_len(self.symbol_bytes())
    }

    /// What a shard takes in a filesystem that gives out whole blocks.
    pub fn shard_room_bytes(&self) -> u64 {
        self.shard_len().next_multiple_of(BLOCK) as u64
    }

    /// The bytes of a symbol, without checksums, in these blocks.
    pub fn payload_bytes(&self, blocks: &Range<usize>) -> usize {
        (blocks.end * BLOCK).min(self.symbol_bytes()) - blocks.start * BLOCK
    }

    pub fn offset_in_shard(&self, symbol: usize, block: usize) -> u64 {
        (self.header_len + symbol * stored_len(self.symbol_bytes()) + block * STRIDE) as u64
    }

    fn chunk_of(&self, stripe: usize) -> usize {
        if stripe < self.full_stripes {
            self.chunk
        } else {
            self.last_chunk
        }
    }

    /// Cuts a range, which lies within the segment, at the ends of chunks.
    pub fn pieces(&self, mut range: Range<usize>) -> impl Iterator<Item = Piece> {
        std::iter::from_fn(move || {
            if range.is_empty() {
                return None;
            }
            let (stripe, within) = (
                range.start / self.stripe_bytes(),
                range.start % self.stripe_bytes(),
            );
            let chunk = self.chunk_of(stripe);
            let piece = Piece {
                data: within / chunk,
                in_symbol: stripe * self.chunk + within % chunk,
                in_segment: range.start,
                len: (chunk - within % chunk).min(range.len()),
            };
            range.start += piece.len;
            Some(piece)
        })
    }

    /// The range of the segment that a block of a data symbol holds. It may reach past the end.
    pub fn in_segment(&self, data: usize, block: usize) -> Range<usize> {
        let (stripe, within) = (block * BLOCK / self.chunk, block * BLOCK % self.chunk);
        let start = stripe * self.stripe_bytes() + data * self.chunk_of(stripe) + within;
        start..start + self.payload_bytes(&(block..block + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wise_pads_a_segment_of_any_length_by_little() {
        for (n, k) in [(6, 4), (9, 6), (14, 10), (24, 20)] {
            let code = Code::cheapest_repair(n, n - k).unwrap();
            let (chunk, segment) = sizes(&code, 256 << 10);
            assert!(segment <= MOST_SEGMENT_BYTES && segment == chunk * code.b());
            for len in (1..=segment).step_by(4099) {
                let padding = Geometry::new(&code, chunk, len).symbol_bytes() * code.b() - len;
                assert!(padding <= (k * BLOCK).max(len / 32), "{padding} on {len}");
            }
        }
    }

    #[test]
    fn both_directions_agree_on_every_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        for (spec, n) in [("qc-msr", 6), ("rs:k=1", 2), ("rs:k=5", 7), ("wise:k=2", 4)] {
            let code = Code::build(&spec.parse().unwrap(), n).unwrap();
            for _ in 0..100 {
                let len = random.usize(1..1 << 18) >> random.usize(0..12) | 1;
                let geometry = Geometry::new(&code, 4 * BLOCK, len);
                let mut covered = 0;
                for piece in geometry.pieces(0..len) {
                    assert!(piece.in_symbol + piece.len <= geometry.symbol_bytes());
                    let back = geometry.in_segment(piece.data, piece.in_symbol / BLOCK);
                    assert_eq!(back.start + piece.in_symbol % BLOCK, covered);
                    covered += piece.len;
                }
                assert_eq!(covered, len);
            }
        }
    }
}
