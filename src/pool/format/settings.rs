//! What a user has chosen with `qcfs set`, beside the limits of disks.

use serde::{Deserialize, Serialize};

use super::frames::Compression;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// For what is written from now on.
    pub compression: Compression,
    pub keep: Keep,
}

/// For how many periods of each length the daemon keeps a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keep {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
}

impl Keep {
    pub fn is_off(&self) -> bool {
        *self == Self::default()
    }
}
