//! How a call of the filesystem fails.

use rustix::io::Errno;

use crate::pool;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// POSIX has the call fail.
    #[error(transparent)]
    Refused(#[from] Errno),
    #[error(transparent)]
    Pool(#[from] pool::Error),
}

impl Error {
    pub fn errno(&self) -> Errno {
        match self {
            Self::Refused(errno) => *errno,
            Self::Pool(pool::Error::Full) => Errno::NOSPC,
            Self::Pool(pool::Error::ReadOnly) => Errno::ROFS,
            Self::Pool(pool::Error::Deleted) => Errno::STALE,
            Self::Pool(_) => Errno::IO,
        }
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(errno) => errno.into(),
            Error::Pool(error) => Self::other(error),
        }
    }
}

/// Refuses with `errno` unless the condition holds.
pub fn require(condition: bool, errno: Errno) -> Result<()> {
    if condition { Ok(()) } else { Err(errno.into()) }
}
