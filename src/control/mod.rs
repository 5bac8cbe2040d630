//! Requests to a running mount, from its owner or root only.
//!
//! The daemon listens on an abstract Unix socket, which needs no directory and vanishes with the
//! process. Clients find it in `/proc` without touching the mount, which may hang. Anyone can bind
//! or connect to such a socket, so each side checks who the other is.
//!
//! That socket exists in one network namespace only. A client in another goes through the mount.

mod channel;
mod client;
mod damage;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handler;
pub mod mounts;
mod name;
mod process;
mod rate;
mod remount;
mod server;
pub mod trust;
mod tunnel;
mod wire;

use serde::{Deserialize, Serialize};

pub use client::Connection;
pub use handler::{Handler, check_disjoint, handle_locked, locked_report};
pub use remount::MountRequest;
pub use server::Server;

use crate::disk::Address;
use crate::fs::{Checking, Differences, SnapshotInfo};
use crate::pool::Compression;
use crate::pool::Keep;
use crate::pool::Refusal;
use crate::pool::crypto::SlotKey;
use crate::pool::status::{Shape, Status};
use crate::pool::{Change, Limit};

const NOT_THE_OWNER: &str =
    "this mount belongs to another user; run the command as its owner or as root";

/// What can be asked of an open pool, mounted or not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// With `probe`, looks at the disks first.
    Status {
        probe: bool,
    },
    /// Starts a repair. An empty place among the disks may take a lost disk's seat.
    Repair {
        disks: Vec<Address>,
    },
    Scrub,
    /// Sets the rate of background work for as long as the connection lasts. `None` is no limit.
    Limit {
        bytes_per_second: Option<u64>,
    },
    Replace {
        old: Address,
        new: Address,
    },
    Reshape {
        spec: Option<String>,
        add: Vec<Address>,
        remove: Vec<Address>,
        dry_run: bool,
    },
    AddSpare(Address),
    RemoveSpare(Address),
    Commit,
    Upgrade,
    /// A reshape that `Reshape` cannot express. A daemon that lacks it refuses it.
    Restripe(Change),
    Set(NewSettings),
    AddKey(SlotKey),
    RemoveKey(u32),
    Snapshot(SnapshotRequest),
    /// Starts a check.
    Check {
        fix: bool,
    },
    CheckState,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(Vec<u8>),
    Delete(Vec<u8>),
    List,
    /// The next batch. With no `new` snapshot, against the live tree.
    Diff {
        old: Vec<u8>,
        new: Option<Vec<u8>>,
        resume: Vec<u8>,
    },
}

/// What `qcfs set` changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewSettings {
    pub limits: Vec<Limit>,
    pub compression: Option<Compression>,
    pub keep: Option<Keep>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Response {
    Done,
    Status(Box<Report>),
    Shape(Shape),
    Snapshots(Vec<SnapshotInfo>),
    Differences(Differences),
    Checking(Option<Checking>),
    Identity(Identity),
    /// See [`Refusal::Unavailable`].
    Unavailable(String),
    Refused(String),
}

/// All that `qcfs status --json` prints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub status: Status,
    /// Some data is beyond repair, and its files have not been named.
    pub unnamed_damage: bool,
    pub mount_point: Option<String>,
}

/// Who a daemon is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    pub mount_point: Address,
    /// These tell a pool from its copies, which have the same id.
    pub disks: Vec<Address>,
    pub read_only: bool,
    pub phase: Phase,
    /// The first release sends neither of these.
    #[serde(default)]
    pool: Option<String>,
    #[serde(default)]
    process: Option<process::Process>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Mounted,
    /// Gone from the mount table, but the kernel has not let go yet.
    Detached,
    /// Making the last commit.
    Closing,
}

/// What travels from a client to a daemon.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Call {
    Identify,
    /// Answered twice: at once, and with the outcome of the last commit.
    AwaitEnd,
    Pool(Request),
    MakeWritable,
}

impl From<Result<Response, Refusal>> for Response {
    fn from(result: Result<Response, Refusal>) -> Self {
        match result {
            Ok(response) => response,
            Err(Refusal::Unavailable(text)) => Self::Unavailable(text),
            Err(refusal) => Self::Refused(refusal.to_string()),
        }
    }
}

impl Response {
    fn into_result(self) -> Result<Self, Refusal> {
        match self {
            Self::Unavailable(text) => Err(Refusal::Unavailable(text)),
            Self::Refused(text) => Err(Refusal::Other(text)),
            response => Ok(response),
        }
    }
}
