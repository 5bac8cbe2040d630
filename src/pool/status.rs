//! What a pool says about itself. The field names are those of `qcfs status --json`.

use super::format::frames::Compression;
pub use super::format::root::Errors;
use super::format::settings::Keep;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    #[serde(default)]
    pub format: FormatStatus,
    #[serde(default)]
    pub upgrade: Upgrade,
    pub state: State,
    /// How many more disks may go.
    pub can_lose: usize,
    /// Of the widest stripe.
    pub code: CodeStatus,
    /// The stripes in use.
    #[serde(default)]
    pub layouts: Vec<LayoutStatus>,
    #[serde(default)]
    pub settings: Settings,
    #[serde(default)]
    pub encryption: Option<Encryption>,
    /// Why nothing can be written, if so.
    pub read_only: Option<String>,
    /// Things that the user should know, each a sentence.
    pub warnings: Vec<String>,
    /// The filesystems and hosts whose loss alone would lose data, each in a sentence.
    #[serde(default)]
    pub risks: Vec<String>,
    pub disks: Vec<DiskStatus>,
    /// How many of the disks that are not online must return before data is available.
    pub disks_needed: usize,
    pub spares: Vec<String>,
    pub space: Space,
    pub reads: Reads,
    pub repair: Repair,
    pub scrub: Scrub,
    /// A reshape or a replacement that is under way.
    pub reshape: Option<Progress>,
    /// Some metadata is beyond repair.
    pub metadata_lost: bool,
    /// Left empty by the pool, which knows nothing of files.
    pub damaged_files: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Healthy,
    Degraded,
    Repairing,
    Unavailable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FormatStatus {
    pub version: u32,
    pub features: Vec<String>,
}

/// A daemon that does not say has format 1.
impl Default for FormatStatus {
    fn default() -> Self {
        Self {
            version: 1,
            features: Vec::new(),
        }
    }
}

/// What the guarantees of format 2 have yet to reach, of that which was written in format 1.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Upgrade {
    pub unhashed_bytes: u64,
    /// Some metadata may lack its extra parity.
    pub has_old_metadata: bool,
}

/// All the stripes of one code and purpose.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LayoutStatus {
    #[serde(flatten)]
    pub code: CodeStatus,
    pub is_metadata: bool,
    /// Of their segments, without redundancy.
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Encryption {
    pub cipher: String,
    /// The pool is open without its key, so nothing is known of its files.
    pub locked: bool,
    pub keys: Vec<KeyStatus>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeyStatus {
    pub number: u32,
    /// Seconds since 1970.
    pub added_at: u64,
}

/// What a user has chosen, and the pool keeps.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    /// Present if stripes narrow as disks fill.
    pub parity: Option<usize>,
    /// Present if stripes need not take all disks.
    pub width: Option<usize>,
    /// `None` without the key.
    pub compress: Option<Compression>,
    pub keep: Option<Keep>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CodeStatus {
    pub spec: String,
    pub n: usize,
    pub k: usize,
}

impl CodeStatus {
    pub fn of(code: &crate::code::Code) -> Self {
        Self {
            spec: code.spec(),
            n: code.n(),
            k: code.k(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub path: String,
    pub state: DiskState,
    /// Why it is in that state, and what to do about it.
    pub reason: Option<String>,
    /// Kept across mounts.
    pub errors: Errors,
    /// What its shards take.
    #[serde(default)]
    pub used_bytes: u64,
    /// `None` if it is away, or has neither a size nor a limit.
    #[serde(default)]
    pub free_bytes: Option<u64>,
    #[serde(default)]
    pub limit_bytes: Option<u64>,
    /// Where its requests go, if the path does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    Missing,
    Stale,
    Rebuilding,
    Failed,
    Foreign,
}

/// In bytes of file data.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Space {
    /// Before compression.
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// What the used bytes take after compression, without redundancy.
    #[serde(default)]
    pub stored_bytes: u64,
    /// What only snapshots hold, likewise.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// What `fallocate` has claimed, and nothing has been written to.
    #[serde(default)]
    pub reserved_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Reads {
    pub systematic_bytes: u64,
    pub decoded_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Repair {
    /// Since the mount.
    #[serde(flatten)]
    pub total: RepairCost,
    /// The repair that is running, or else the last one.
    pub last: RepairCost,
    pub progress: Option<Progress>,
    /// A repair is running or about to: one that was asked for is over when this is false.
    pub pending: bool,
    /// A disk has just gone, and the repair delay is running.
    pub delayed: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RepairCost {
    /// What helpers read from their disks.
    pub read_bytes: u64,
    /// What helpers handed over.
    pub sent_bytes: u64,
    pub rebuilt_bytes: u64,
    /// What Reed-Solomon with the same n and k would have read, meeting the same faults.
    pub reed_solomon_bytes: u64,
}

impl std::ops::AddAssign for RepairCost {
    fn add_assign(&mut self, more: Self) {
        self.read_bytes += more.read_bytes;
        self.sent_bytes += more.sent_bytes;
        self.rebuilt_bytes += more.rebuilt_bytes;
        self.reed_solomon_bytes += more.reed_solomon_bytes;
    }
}

/// The scrub that is running, or else the last one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    /// Present from the moment that a scrub is asked for until it is over.
    pub progress: Option<Progress>,
    /// Seconds since 1970.
    pub finished_at: Option<u64>,
    pub checked_bytes: u64,
    pub mended_bytes: u64,
    pub lost_bytes: u64,
    /// `None` until the first scrub begins.
    #[serde(default)]
    pub kind: Option<ScrubKind>,
    /// Disks were away, so it does not count as finished.
    #[serde(default)]
    pub skipped_disks: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ScrubKind {
    Full,
    /// Of the shards in object stores, all were listed and only some were read.
    Sampled,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// What a reshape leads to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub code: CodeStatus,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// Only the added disks are written to.
    pub in_place: bool,
    /// About how much is rewritten, if that is not everything.
    #[serde(default)]
    pub moved_bytes: Option<u64>,
}

/// A change of state. The pool has logged it already.
#[derive(Clone, Debug)]
pub struct Event {
    /// The disk whose state changed, or `None` for the pool as a whole.
    pub disk: Option<String>,
    pub state: String,
    pub reason: String,
}
