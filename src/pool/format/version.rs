//! The version and the optional features, with which each label and root begins.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{FormatError, encode};
use crate::code::{Code, Family};
use crate::pool::Refusal;

/// The version of new pools.
pub const NEWEST_VERSION: u32 = 2;

/// An optional part of format 2. A pool names it from its first use on, so that a release which lacks it
/// refuses only those pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    Wise,
    Placement,
    Compression,
    Encryption,
    Snapshots,
    Claims,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub version: u32,
    pub features: BTreeSet<Feature>,
}

impl Feature {
    const ALL: [Self; 6] = [
        Self::Wise,
        Self::Placement,
        Self::Compression,
        Self::Encryption,
        Self::Snapshots,
        Self::Claims,
    ];

    /// As it is stored.
    pub fn name(self) -> &'static str {
        match self {
            Self::Wise => "wise",
            Self::Placement => "placement",
            Self::Compression => "compression",
            Self::Encryption => "encryption",
            Self::Snapshots => "snapshots",
            Self::Claims => "claims",
        }
    }
}

impl Default for Format {
    fn default() -> Self {
        Self::plain(NEWEST_VERSION)
    }
}

impl Format {
    /// With no feature.
    pub fn plain(version: u32) -> Self {
        Self {
            version,
            features: BTreeSet::new(),
        }
    }

    pub fn is_v1(&self) -> bool {
        self.version == 1
    }

    /// Names the feature that a layout with this code needs, or refuses the code.
    pub fn allow(&mut self, code: &Code) -> Result<(), Refusal> {
        if self.is_v1() && !code.is_in_format_1() {
            return Err(Refusal::needs_upgrade(format_args!(
                "the code {}",
                code.spec()
            )));
        }
        self.features
            .extend((code.family() == Family::Wise).then_some(Feature::Wise));
        Ok(())
    }

    pub fn feature_names(&self) -> Vec<&'static str> {
        self.features.iter().map(|it| it.name()).collect()
    }

    /// Puts the version and the features before a value, where every release looks for them.
    pub(super) fn encode<T: Serialize>(&self, value: &T) -> Vec<u8> {
        encode(&(self.version, self.feature_names(), value))
    }

    /// The format of a message, and the rest of it.
    pub(super) fn split_off(message: &[u8]) -> Result<(Self, &[u8]), FormatError> {
        let ((version, names), rest): ((u32, Vec<String>), _) =
            postcard::take_from_bytes(message).map_err(|_| FormatError::Damaged)?;
        if !(1..=NEWEST_VERSION).contains(&version) {
            return Err(FormatError::Version(version));
        }
        let known = |name: String| {
            let feature = Feature::ALL.into_iter().find(|it| it.name() == name);
            feature
                .filter(|_| version > 1)
                .ok_or(FormatError::Feature(name))
        };
        let features = names.into_iter().map(known).collect::<Result<_, _>>()?;
        Ok((Self { version, features }, rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_version_or_feature_is_refused_by_name() {
        let read = |version: u32, features: &[&str]| {
            let message = encode(&(version, features, 7u8));
            Format::split_off(&message)
                .map(|(format, rest)| (format.encode(&rest[0]) == message, rest[0]))
        };
        assert_eq!(read(1, &[]), Ok((true, 7)));
        assert_eq!(read(2, &Feature::ALL.map(Feature::name)), Ok((true, 7)));
        assert_eq!(read(9, &[]), Err(FormatError::Version(9)));
        assert_eq!(read(2, &["zip"]), Err(FormatError::Feature("zip".into())));
        assert_eq!(read(1, &["wise"]), Err(FormatError::Feature("wise".into())));
    }
}
