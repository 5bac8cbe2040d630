//! One disk as a store of named objects and a journal. Knows nothing of pools.
//!
//! A [`Site`] is whatever an address leads to: nothing, other people's files, or a *home*, the one
//! directory in which qcfs keeps everything. Opening a home gives a [`Disk`]. Calls block and may
//! hang; the pool runs them on the disk's own threads and keeps the deadline.

mod address;
pub mod blocks;
mod buffer;
#[cfg(test)]
mod contract;
mod dir;
mod error;
mod holder;
pub mod remote;
mod rules;
#[cfg(any(test, fuzzing))]
pub mod sim;
pub mod sketch;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use address::Address;
pub use buffer::Buffer;
pub use error::{DiskError, Result};

/// The size of the journal on each disk.
pub const JOURNAL_BYTES: u64 = 4 << 20;
/// Journal writes start and end at multiples of this, so that one never tears its neighbour.
pub const JOURNAL_ALIGN: usize = 4096;
/// Space that a disk really holds back, for data already accepted and for deleting when full.
pub const RESERVE_BYTES: u64 = 26 << 20;
/// No object is larger, so no request or reply needs to be.
pub const MAX_OBJECT_BYTES: usize = 128 << 20;

/// How long a caller waits for a disk, unless it says otherwise.
const USUAL_DEADLINE: Duration = Duration::from_secs(30);

/// Gives one site for each address, so that a command logs in to each host once. The sites are
/// taken to be those of one pool: a home that root makes in one belongs to the owner of the rest.
pub fn sites() -> impl Fn(&Address) -> Arc<dyn Site> {
    sites_within(USUAL_DEADLINE)
}

/// Like [`sites`], for a caller that waits this long for each call.
pub fn sites_within(deadline: Duration) -> impl Fn(&Address) -> Arc<dyn Site> {
    let (known, owners) = (Mutex::new(BTreeMap::new()), Arc::default());
    move |address| {
        let mut known = known.lock();
        let entry = known.entry(address.clone());
        entry
            .or_insert_with(|| site(address, &owners, deadline))
            .clone()
    }
}

/// The site at an address. Nothing is touched until it is used.
fn site(address: &Address, owners: &Arc<dir::Owners>, deadline: Duration) -> Arc<dyn Site> {
    match address.path() {
        Some(path) => {
            let site = dir::DirSite::new(path.into(), holder::Holder::this_process());
            Arc::new(site.among(owners.clone()))
        }
        None => remote::site(&address.to_string(), deadline),
    }
}

/// The place that an address names.
pub trait Site: Send + Sync {
    /// Looks without changing anything. A place that cannot be reached is an error, never empty.
    fn survey(&self) -> Result<Survey>;
    /// Durably makes the place, if it is missing, and an empty home in it.
    fn create(&self, home: &str) -> Result<()>;
    /// Opens a home. Writing takes its lock until the disk is released, and never creates it.
    fn open(&self, home: &str, access: &Access) -> Result<Arc<dyn Disk>>;
    /// Removes a home and all that is in it.
    fn erase(&self, home: &str) -> Result<()>;
    /// Where requests really go, if the address does not say.
    fn endpoint(&self) -> Option<String> {
        None
    }
}

/// An open home. Object names are `name` or `directory/name`, of ASCII letters, digits, `-`
/// and `.`, and no part starts with a dot. `journal`, `reserve` and `lock` are the disk's own.
pub trait Disk: Send + Sync {
    /// Stores an object. After a crash it is as it was before, or whole: repair takes a shard
    /// that is listed for one that was written.
    /// Durable after the next [`flush`](Disk::flush). Draws on the reserve when the disk is full.
    fn put(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()>;
    /// Reads a range, or the part of it that the object has, which may be nothing.
    fn get(&self, name: &str, offset: u64, len: usize) -> Result<Buffer>;
    /// Starts a [`get`](Disk::get) from the caller's thread, if that cannot hang. A small read from
    /// flash is over in less time than it takes to hand it to another thread and back.
    fn start_get(&self, _name: &str, _offset: u64, _len: usize, _: Reuse) -> Option<Started> {
        None
    }
    /// Lists a directory, `""` for the top. One that does not exist in a sound home is empty.
    fn list(&self, directory: &str) -> Result<Vec<Entry>>;
    /// Deletes an object, if it is there.
    fn delete(&self, name: &str) -> Result<()>;
    /// Deletes objects, in as few requests as the disk allows.
    fn delete_all(&self, names: &[String]) -> Result<()> {
        names.iter().try_for_each(|name| self.delete(name))
    }
    /// Writes into the journal, within [`JOURNAL_BYTES`]. Durable after the next flush.
    /// A write at offset 0 starts a new lap: what the journal held may be dropped.
    fn write_journal(&self, offset: u64, bytes: &Arc<Buffer>) -> Result<()>;
    /// Returns at least every write of the current lap, in any order, each at a multiple of
    /// [`JOURNAL_ALIGN`]. Older writes and zeros may lie among them.
    fn read_journal(&self) -> Result<Buffer>;
    /// Makes every finished put and journal write durable, and *then* checks that the home is
    /// still at its address and that the lock is still ours.
    fn flush(&self) -> Result<()>;
    /// A [`put`](Disk::put) and a flush, in one round trip where the disk allows.
    fn put_and_flush(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        self.put(name, bytes)?;
        self.flush()
    }
    /// A [`write_journal`](Disk::write_journal) and a flush, likewise.
    fn write_journal_and_flush(&self, offset: u64, bytes: &Arc<Buffer>) -> Result<()> {
        self.write_journal(offset, bytes)?;
        self.flush()
    }
    /// Checks that the home is still there and still ours. Called about once a second; a disk
    /// that pays for requests may answer from its last contact.
    fn check(&self) -> Result<Condition>;
    /// Tops up the reserve if it can, and measures the space. `None` if there is no limit.
    fn space(&self) -> Result<Option<Space>>;
    /// Checks runs of blocks and returns linear combinations of them.
    fn combine(&self, request: &Combine) -> Result<Combined> {
        blocks::combine(request, |offset, len| self.get(&request.name, offset, len))
    }
    /// Checks runs of blocks and returns a sketch of each, or `None` if a block is bad.
    fn sketch(&self, request: &sketch::Sketching) -> Result<Option<Vec<sketch::Sketch>>> {
        sketch::sketch(request, |offset, len| self.get(&request.name, offset, len))
    }

    /// How often this site, on opening the home to write, has found shards added or deleted by someone
    /// else since it last wrote there. A disk that cannot tell says 0. Does not block.
    fn outside_changes(&self) -> u64 {
        0
    }
    /// How far away the disk is.
    fn reach(&self) -> Reach;
    /// Whether another machine may write to the disk, and so its lock may outlive its holder.
    fn is_shared(&self) -> bool {
        self.reach() != Reach::Local
    }
    /// Gives up the lock. Writes fail from here on.
    fn release(&self);
    /// For a home that is gone: lets go of its files, which keep their space while they are open. It waits for nothing.
    fn abandon(&self) {}
}

/// Waits for a read, this long at most. After any other error, [`Disk::get`] tells what is wrong.
pub type Started = Box<dyn FnOnce(Duration) -> Result<Buffer>>;

/// Whether the bytes that are read, or their neighbours, will be wanted again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    Unlikely,
    Likely,
}

/// What a disk is opened for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Access {
    /// Takes no lock and writes nothing at all.
    Read,
    Write {
        /// Drawn at random by each mount, which may take its own lock again.
        session: u64,
        /// Take the lock from a writer on another machine, which is then fenced.
        takeover: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Local,
    /// Across a network, and [`Disk::combine`] and [`Disk::sketch`] run at the far end.
    Host,
    /// Across a network, and only stored bytes can be fetched.
    Store,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Intact,
    /// Someone else has deleted or replaced something in the home since it was opened.
    Disturbed,
}

/// What is at an address.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Survey {
    /// The names at the top, without the likes of `lost+found`. `None` if the directory does not exist.
    pub entries: Option<Vec<String>>,
    /// The filesystem that holds the directory, or would. `None` for an object store.
    pub volume: Option<Volume>,
    /// The filesystem holds nothing but the directories that lead to this one.
    pub volume_is_empty: bool,
    /// `None` if there is no limit.
    pub space: Option<Space>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub mount_point: Vec<u8>,
    /// The filesystem's UUID, or the nearest thing to one that it has.
    pub uuid: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    /// `None` for a directory.
    pub len: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Space {
    /// Equal for disks that draw on the same free space.
    pub volume: String,
    pub total_bytes: u64,
    /// Not counting the reserve. Zero while the reserve is not whole.
    pub free_bytes: u64,
}

/// A request to check equally long runs of blocks in one object, and to combine them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Combine {
    pub name: String,
    /// Each run's offset in the object, and the checksum seed of its first block.
    pub runs: Vec<(u64, u32)>,
    /// The length of each run, without checksums.
    pub payload_bytes: usize,
    /// For each output, one coefficient per run. With no rows the runs are only checked.
    pub rows: Vec<Vec<u8>>,
    /// Output `i` is checksummed from the seed `output_seed + i`, so damage on the way shows.
    pub output_seed: u32,
}

pub struct Combined {
    /// One checksummed run for each row. Empty if any block was bad.
    pub outputs: Vec<Buffer>,
    /// For each run, the blocks that failed their check.
    pub bad: Vec<Vec<Range<usize>>>,
}
