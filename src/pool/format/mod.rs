//! What a pool stores, byte for byte. No I/O. `docs/design.md` describes each of these.
//!
//! The structures are encoded with `postcard`, so the order of their fields and variants is the
//! format.

pub mod geometry;
pub mod history;
pub mod label;
pub mod record;
pub mod root;
pub mod sectors;
pub mod segment;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The format that this release writes.
const VERSION: u32 = 1;
/// The optional features that this release understands.
const FEATURES: &[&str] = &[];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it is damaged")]
    Damaged,
    #[error("it has format version {0}, and this qcfs reads version {VERSION}; use a newer qcfs")]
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

/// Puts the version and the features first, where every release looks for them.
fn encode_versioned<T: Serialize>(value: &T) -> Vec<u8> {
    encode(&(VERSION, FEATURES, value))
}

fn decode_versioned<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FormatError> {
    let ((version, features), rest): ((u32, Vec<String>), _) =
        postcard::take_from_bytes(bytes).map_err(|_| FormatError::Damaged)?;
    if version != VERSION {
        return Err(FormatError::Version(version));
    }
    match features
        .into_iter()
        .find(|name| !FEATURES.contains(&name.as_str()))
    {
        Some(unknown) => Err(FormatError::Feature(unknown)),
        None => decode(rest),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_version_or_feature_is_refused_by_name() {
        let read = |version: u32, features: &[&str]| {
            decode_versioned::<u8>(&encode(&(version, features, 7u8)))
        };
        assert_eq!(read(VERSION, &[]), Ok(7));
        assert_eq!(read(9, &[]), Err(FormatError::Version(9)));
        assert_eq!(
            read(VERSION, &["zip"]),
            Err(FormatError::Feature("zip".into()))
        );
    }
}
