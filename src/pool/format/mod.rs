//! What a pool stores, byte for byte. No I/O. `docs/design.md` describes each of these.
//!
//! The structures are encoded with `postcard`, so the order of their fields and variants is the
//! format. Those in memory are of the newest version; [`v1`] converts to and from the first.

pub mod contents;
pub mod frames;
pub mod geometry;
pub mod hashes;
pub mod history;
pub mod label;
pub mod layout;
pub mod record;
pub mod root;
pub mod sectors;
pub mod segment;
pub mod settings;
pub mod snapshot;
pub mod v1;
pub mod vault;
mod version;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use version::{Feature, Format, NEWEST_VERSION};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it is damaged")]
    Damaged,
    #[error(
        "it has format version {0}, and this qcfs reads versions up to {NEWEST_VERSION}; use a newer qcfs"
    )]
    Version(u32),
    #[error("it needs the feature {0:?}, which this qcfs lacks; use a newer qcfs")]
    Feature(String),
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    // Writing to a vector fails only for a sequence of unknown length, and there is none here.
    postcard::to_stdvec(value).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FormatError> {
    postcard::from_bytes(bytes).map_err(|_| FormatError::Damaged)
}

/// Stores a value that the copies of an entry share.
mod shared {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Serialize, S: Serializer>(
        value: &Option<Arc<T>>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        value.as_deref().serialize(out)
    }

    pub fn deserialize<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Arc<T>>, D::Error> {
        Ok(Option::deserialize(from)?.map(Arc::new))
    }
}
