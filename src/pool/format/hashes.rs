//! The hashes of a segment, which tell wrong bytes that have a right checksum.
//!
//! All are XXH3. They are made of the digests of symbols, so a data symbol is hashed once, however many
//! shards hold it.

use crate::code::Code;
use crate::disk::sketch::{Digest, FOLD_BYTES};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hashes {
    /// Of the B data symbols. It decides: a shard may have been wrong when it was hashed.
    #[serde(with = "postcard::fixint::le")]
    pub data: u128,
    /// For each slot, of its α symbols as the code's own rows give them.
    pub shards: Vec<[u8; 8]>,
    /// In a code whose shards change in repair, a [`Hashes::sum`] of each data symbol.
    pub sums: Vec<[u8; 8]>,
}

impl Hashes {
    pub fn of_data(symbols: &[Digest]) -> u128 {
        let bytes: Vec<_> = symbols.iter().map(|it| it.0.to_le_bytes()).collect();
        XxHash3_128::oneshot(bytes.as_flattened())
    }

    pub fn of_shard(symbols: &[Digest]) -> [u8; 8] {
        (Self::of_data(symbols) as u64).to_le_bytes()
    }

    /// From the digests of all the symbols of all slots, as the code's own rows give them.
    pub fn of_symbols(code: &Code, symbols: &[Digest], sums: Vec<[u8; 8]>) -> Self {
        let copy = |data| {
            let (slot, symbol) = code.copies(data)[0];
            symbols[slot * code.alpha() + symbol]
        };
        Self {
            data: Self::of_data(&Vec::from_iter((0..code.b()).map(copy))),
            shards: symbols.chunks(code.alpha()).map(Self::of_shard).collect(),
            sums,
        }
    }

    /// Shortens a symbol's fold, whose seed is the segment's nonce. It stays linear.
    pub fn sum(fold: &[u8; FOLD_BYTES]) -> [u8; 8] {
        std::array::from_fn(|at| {
            fold[at..FOLD_BYTES / 2]
                .iter()
                .step_by(8)
                .fold(0, |sum, byte| sum ^ byte)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(blocks: &[&[u8]]) -> Digest {
        let mut digest = Digest::default();
        blocks.iter().for_each(|block| digest.absorb(block));
        digest
    }

    #[test]
    fn the_function_is_xxh3_and_order_matters() {
        // The value for no input, from the xxHash specification.
        assert_eq!(Hashes::of_data(&[]), 0x99aa06d3014798d86001c324468d497f);
        let [ab, ba] = [digest(&[b"a", b"b"]), digest(&[b"b", b"a"])];
        assert_ne!(ab, ba);
        assert_ne!(Hashes::of_shard(&[ab, ba]), Hashes::of_shard(&[ba, ab]));
    }
}
