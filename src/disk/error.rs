//! How a disk fails.

use std::io;

use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, DiskError>;

pub(super) const READ_ONLY: &str = "its filesystem is read-only";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum DiskError {
    /// The disk works, and has no such object.
    #[error("no such object")]
    NotFound,
    /// The disk works, and the home is no longer at its address.
    #[error("it is gone: moved, deleted or unmounted")]
    Gone,
    #[error("no space left")]
    Full,
    /// Another writer, named here, holds the lock.
    #[error("in use by {0}")]
    Busy(String),
    /// Another writer, named here, has taken the lock from us.
    #[error("taken over by {0}")]
    Fenced(String),
    #[error("no answer within the deadline")]
    TimedOut,
    /// Anything else, with the reason in words for the user.
    #[error("{0}")]
    Failed(String),
    /// This process or its machine ran short of something, such as descriptors or memory. That
    /// says nothing about the disk. A far end sends it as [`Failed`](Self::Failed).
    #[error("{0}")]
    Exhausted(String),
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> Self {
        if let Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS) =
            error.raw_os_error()
        {
            return Self::Exhausted(error.to_string());
        }
        match error.kind() {
            io::ErrorKind::NotFound => Self::NotFound,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            io::ErrorKind::ReadOnlyFilesystem => Self::Failed(READ_ONLY.into()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<rustix::io::Errno> for DiskError {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}
