//! Which disk of which pool a home is. Its name says so, and its label says so again with the
//! format version. A home whose label is damaged is therefore still known.

use serde::{Deserialize, Serialize};

use super::history::Stamp;
use super::sectors::{Purpose, SectorCodec};
use super::{Format, FormatError};
use crate::disk::Buffer;

pub const LABEL: &str = "label";

/// A disk's part in the pool, which passes to the disk that is rebuilt in its stead.
pub type Seat = u32;
/// Drawn at random for each home.
pub type MemberId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Label {
    pub pool: u128,
    pub seat: Seat,
    pub member: MemberId,
}

impl Label {
    pub fn home(&self) -> String {
        format!("qcfs-{:032x}-{}-{:016x}", self.pool, self.seat, self.member)
    }

    pub fn of_home(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix("qcfs-")?.split('-');
        let label = Self {
            pool: u128::from_str_radix(parts.next()?, 16).ok()?,
            seat: parts.next()?.parse().ok()?,
            member: u64::from_str_radix(parts.next()?, 16).ok()?,
        };
        (label.home() == name).then_some(label)
    }

    fn codec(&self) -> SectorCodec {
        SectorCodec {
            pool: self.pool,
            purpose: Purpose::Label,
        }
    }

    pub fn to_bytes(self, format: &Format) -> Buffer {
        self.codec()
            .wrap(Stamp::default(), &format.encode(&self), 1)
    }

    /// Checks that stored bytes are this label, in a format that this release reads, and returns that.
    pub fn check(&self, stored: &[u8]) -> Result<Format, FormatError> {
        let message = self
            .codec()
            .unwrap_all([stored])
            .into_values()
            .flatten()
            .next();
        let (format, _) = Format::split_off(&message.ok_or(FormatError::Damaged)?)?;
        if *stored == *self.to_bytes(&format) {
            Ok(format)
        } else {
            Err(FormatError::Damaged)
        }
    }
}
