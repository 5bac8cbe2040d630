//! The hashes of a segment, which tell wrong bytes that have a right checksum.
//!
//! All are XXH3. They are made of the digests of symbols, so a data symbol is hashed once, however many
//! shards hold it.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hashes {
    /// Of the B data symbols. It decides: a shard may have been wrong when it was hashed.
    #[serde(with = "postcard::fixint::le")]
    pub data: u128,
    /// For each slot, of its α symbols as the code's own rows give them.
    pub shards: Vec<u64>,
}

/// Of the blocks of one symbol so far, without their checksums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(u128);

impl Digest {
    /// Takes in the payload of the next block.
    pub fn absorb(&mut self, block: &[u8]) {
        let pair = [self.0, XxHash3_128::oneshot(block)].map(u128::to_le_bytes);
        self.0 = XxHash3_128::oneshot(pair.as_flattened());
    }
}

impl Hashes {
    pub fn of_data(symbols: &[Digest]) -> u128 {
        let bytes: Vec<_> = symbols.iter().map(|it| it.0.to_le_bytes()).collect();
        XxHash3_128::oneshot(bytes.as_flattened())
    }

    pub fn of_shard(symbols: &[Digest]) -> u64 {
        Self::of_data(symbols) as u64
    }
}

/// Stores the hashes that the copies of a segment's entry share.
pub(super) mod shared {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    type Shared = Option<Arc<super::Hashes>>;

    pub fn serialize<S: Serializer>(hashes: &Shared, serializer: S) -> Result<S::Ok, S::Error> {
        hashes.as_deref().serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Shared, D::Error> {
        Ok(Option::deserialize(deserializer)?.map(Arc::new))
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
