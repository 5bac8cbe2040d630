//! The root: everything that is needed to find everything else.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Feature;
use super::contents::Contents;
use super::history::{Change, History, MountId, Stamp};
use super::label::{Label, MemberId, Seat};
use super::layout::{Class, Layout, Spread};
use super::sectors::{Purpose, SectorCodec};
use super::settings::Settings;
use super::vault::Vault;
use super::{Format, FormatError, decode, v1};
use crate::disk::{Address, Buffer, Volume};
use crate::pool::SegmentId;
use crate::pool::crypto::is_encrypted;

pub const MOST_ROOT_BYTES: usize = 16 << 20;

/// Sorts older roots first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RootName {
    /// Higher than that of any root on the disks that this one was written to.
    pub epoch: u64,
    pub stamp: Stamp,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Root {
    /// It is stored before the rest.
    #[serde(skip)]
    pub format: Format,
    pub name: RootName,
    /// The checksum of the root or record before.
    pub parent: u32,
    /// The mount wrote nothing after this.
    pub closed: bool,
    pub change: Option<Change>,
    pub history: History,
    pub write_set: Vec<MemberId>,
    pub members: Vec<MemberRecord>,
    pub spares: Vec<Spare>,
    #[serde(with = "super::layout::table")]
    pub layouts: Vec<Layout>,
    /// Without it, every stripe takes all disks.
    pub spread: Option<Spread>,
    pub next_segment: SegmentId,
    pub contents: Contents,
    pub damaged: Damage,
    pub scrub: ScrubRecord,
    pub settings: Settings,
    /// Of an encrypted pool, as it was read. Until that is opened, the logical map and the settings are blank.
    #[serde(skip)]
    pub vault: Option<Arc<Vault>>,
}

/// The ranges of each segment that are beyond repair.
pub type Damage = BTreeMap<SegmentId, Vec<Range<u32>>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberRecord {
    pub id: MemberId,
    pub seat: Seat,
    pub address: Address,
    /// False if the pool has been copied or moved since, so that the address is the original's.
    pub address_is_ours: bool,
    pub volume: Option<Volume>,
    /// It holds its shard of every segment.
    pub complete: bool,
    pub role: Role,
    pub errors: Errors,
    /// The most that it may take, with its journal and its reserve.
    pub limit_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spare {
    pub address: Address,
    pub volume: Option<Volume>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errors {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Settled,
    /// A user added it, and it is not yet complete.
    Joining,
    /// It goes once the disk that joins in its seat is complete.
    Leaving,
    /// It goes once its slots have moved to other seats.
    Draining,
    /// It was lost, and its slots have moved. No quorum counts it until it returns.
    Evacuated,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// When the last scrub ended or the pool was made, in seconds since 1970.
    pub rested_at: u64,
    pub has_finished: bool,
    /// The next segment to check, while a scrub is under way.
    pub cursor: Option<SegmentId>,
    /// Shards are multiples of four bytes long, so the two lowest bits are free for [`ScrubMark`]s.
    checked_bytes: u64,
    pub mended_bytes: u64,
    pub lost_bytes: u64,
}

/// What a scrub has left out.
#[derive(Clone, Copy)]
pub enum ScrubMark {
    /// Most of the shards in object stores.
    Sampled = 1,
    /// Disks that were away.
    Skipped = 2,
}

impl ScrubRecord {
    const MARKS: u64 = 3;

    /// The record of a pool that was made at this time.
    pub fn unscrubbed(now: u64) -> Self {
        Self {
            rested_at: now,
            ..Self::default()
        }
    }

    pub fn begin(&mut self) {
        (self.cursor, self.checked_bytes) = (Some(SegmentId(0)), 0);
        (self.mended_bytes, self.lost_bytes) = (0, 0);
    }

    pub fn checked_bytes(&self) -> u64 {
        self.checked_bytes & !Self::MARKS
    }

    pub fn count_checked(&mut self, bytes: u64) {
        self.checked_bytes = self.checked_bytes.wrapping_add(bytes & !Self::MARKS);
    }

    pub fn mark(&mut self, mark: ScrubMark) {
        self.checked_bytes |= mark as u64;
    }

    pub fn is(&self, mark: ScrubMark) -> bool {
        self.checked_bytes & mark as u64 != 0
    }
}

impl RootName {
    pub fn file(&self) -> String {
        format!(
            "root-{:x}-{:x}-{:016x}",
            self.epoch, self.stamp.sequence, self.stamp.mount.0
        )
    }

    pub fn of_file(file: &str) -> Option<Self> {
        let mut parts = file.strip_prefix("root-")?.split('-');
        let mut field = || u64::from_str_radix(parts.next()?, 16).ok();
        let (epoch, sequence, mount) = (field()?, field()?, MountId(field()?));
        let name = Self {
            epoch,
            stamp: Stamp { mount, sequence },
        };
        (name.file() == file).then_some(name)
    }
}

fn codec(pool: u128) -> SectorCodec {
    SectorCodec {
        pool,
        purpose: Purpose::Root,
    }
}

impl Root {
    /// The stored bytes, and the checksum that the next root or record names as its parent.
    pub fn to_bytes(&self, pool: u128) -> (Buffer, u32) {
        let message = match self.format.is_v1() {
            true => self.format.encode(&v1::Root::from(self)),
            false => self.format.encode(self),
        };
        self.wrap(pool, &message)
    }

    pub(super) fn wrap(&self, pool: u128, message: &[u8]) -> (Buffer, u32) {
        (
            codec(pool).wrap(self.name.stamp, message, 2),
            crc32fast::hash(message),
        )
    }

    /// Pieces a root together from copies of it.
    pub fn from_copies<'a>(
        pool: u128,
        name: RootName,
        copies: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<(Self, u32), FormatError> {
        let mut messages = codec(pool).unwrap_all(copies);
        let message = messages
            .remove(&name.stamp)
            .flatten()
            .ok_or(FormatError::Damaged)?;
        let root = Self::from_message(&message)?;
        if root.name == name
            && root.vault.as_ref().map_or(!is_encrypted(pool), |it| {
                it.keyring().public().pool() == pool
            })
        {
            Ok((root, crc32fast::hash(&message)))
        } else {
            Err(FormatError::Damaged)
        }
    }

    /// Whether a copy has sectors that fail their check. A torn write leaves none.
    pub fn is_damaged(pool: u128, copy: &[u8]) -> bool {
        codec(pool).has_damage(copy)
    }

    pub fn from_message(message: &[u8]) -> Result<Self, FormatError> {
        let (format, rest) = Format::split_off(message)?;
        let root = match format.is_v1() {
            true => decode::<v1::Root>(rest)?.into(),
            false if format.features.contains(&Feature::Encryption) => Self {
                format,
                ..super::vault::decode_root(message, rest)?
            },
            false => Self {
                format,
                ..decode(rest)?
            },
        };
        Some(root)
            .filter(Self::is_sound)
            .ok_or(FormatError::Damaged)
    }

    fn is_sound(&self) -> bool {
        let seats: BTreeSet<Seat> = self.members.iter().map(|member| member.seat).collect();

        let takes_data = |it: &Layout| !it.is_retired && it.class <= Class::Bulk;
        self.spread
            .as_ref()
            .map_or(self.layouts.iter().any(takes_data), Spread::is_sound)
            && self.next_segment < SegmentId::END
            && self.layouts.iter().all(|layout| layout.is_sound(&seats))
            && self.contents.is_sound()
    }
}

impl MemberRecord {
    pub fn new(label: Label, address: &Address, role: Role, complete: bool) -> Self {
        Self {
            id: label.member,
            seat: label.seat,
            address: address.clone(),
            address_is_ours: true,
            volume: None,
            complete,
            role,
            errors: Errors::default(),
            limit_bytes: None,
        }
    }
}
