//! How a pool fails.

use std::borrow::Cow;
use std::fmt::Display;

use super::Place;
use super::crypto::{CryptoError, Keyring};

pub type Result<T> = std::result::Result<T, Error>;

/// Why a read or a write of an open pool failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Passes when disks return.
    #[error("too few disks are available")]
    Unavailable,
    /// With what is lost, and how.
    #[error("damaged beyond repair: {0}")]
    Lost(Cow<'static, str>),
    /// The segment was freed after its place was looked up. Look it up again.
    #[error("the data has moved")]
    Moved,
    #[error("no space left")]
    Full,
    #[error("the pool is read-only")]
    ReadOnly,
    #[error("the pool is encrypted, and that takes its key")]
    Locked,
    #[error("the snapshot has been deleted")]
    Deleted,
}

impl Error {
    /// For bytes of the index that have passed their checksums.
    pub const BAD_RECORD: Self = Self::Lost(Cow::Borrowed("a record of the index makes no sense"));

    pub fn lost(what: impl Display) -> Self {
        Self::Lost(what.to_string().into())
    }

    pub(super) fn past_the_end(place: Place) -> Self {
        Self::lost(format_args!("{place} lie past its end"))
    }

    pub fn is_lost(&self) -> bool {
        matches!(self, Self::Lost(_))
    }

    /// Adds to a loss what was being done, as in "reading the map".
    pub fn during(self, doing: impl Display) -> Self {
        match self {
            Self::Lost(what) => Self::lost(format_args!("{doing}: {what}")),
            other => other,
        }
    }
}

/// Why a pool was not made, opened or changed. The text gives the cause and the next step.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// None of the places holds a pool.
    #[error("{0}")]
    NoPool(String),
    /// Another writer has the pool.
    #[error("{0}")]
    Busy(String),
    /// The pool is there, and its newest state cannot be read.
    #[error("{0}")]
    Unavailable(String),
    /// One of these slots must be opened first. Nothing has been written.
    #[error("the pool is encrypted; give its key with --key-file FILE or --key-command COMMAND")]
    Locked(Box<Keyring>),
    #[error("{0}")]
    Other(String),
}

impl Refusal {
    /// For something that a pool in format 1 cannot have.
    pub fn needs_upgrade(what: impl Display) -> Self {
        Self::Other(format!(
            "the pool has format 1, which lacks {what}; move it to format 2 with `qcfs upgrade`"
        ))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable | Error::Lost(_) => Self::Unavailable(format!(
                "the pool cannot be used: {error}; see `qcfs status`, and bring back missing disks"
            )),
            Error::Full => Self::Other(format!("{error}; free some space on the disks")),
            Error::Moved | Error::ReadOnly | Error::Locked | Error::Deleted => {
                Self::Other(error.to_string())
            }
        }
    }
}

impl From<CryptoError> for Error {
    /// The kernel or the library has run short of something.
    fn from(error: CryptoError) -> Self {
        tracing::error!("{error}");
        Self::Unavailable
    }
}

impl From<CryptoError> for Refusal {
    fn from(error: CryptoError) -> Self {
        Self::Other(error.to_string())
    }
}
