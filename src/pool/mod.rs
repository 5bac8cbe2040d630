//! n unreliable disks as one reliable store. Knows nothing of files.
//!
//! [`Pool`] owns the parts and delegates to them. Each part keeps its state to itself and uses only the
//! parts below it. `docs/contributing.md` lists them in order, and `tests/layers.rs` holds them to that.
//! A part may hold its own locks while it calls one below, so that is also the order of the locks.

mod appender;
mod audit;
mod background;
mod backlog;
mod base;
mod catalog;
mod choose;

mod commit;
mod compaction;
mod context;
pub mod crypto;
mod damage;
mod data;
mod error;
pub mod format;
mod io;
mod locked;
mod membership;
mod monitor;
mod open;
mod options;
mod place;
mod placement;
mod reader;
mod repair;
mod report;
mod reshape;
mod scrub;
mod settings;
mod snapshots;
pub mod status;
mod store;
#[cfg(test)]
mod testing;

use std::sync::Arc;

use parking_lot::Mutex;

pub use appender::Shuffled;
pub use appender::claim_cost;
pub use audit::HeldRoot;
pub use catalog::{Correction, SnapshotChange};
#[cfg(any(test, fuzzing))]
pub use catalog::{Entry, decode_node};
pub use catalog::{PAGE_BYTES, Page, Pages};
pub use commit::{Committer, Urgency};
pub use error::{Error, Refusal, Result};
pub use format::frames::Compression;
pub use format::settings::Keep;
pub use format::snapshot::{Frozen, Snapshot, SnapshotId};
pub use io::{in_background, in_foreground};
pub use open::Blueprint;
pub use options::{Key, Options};
pub use place::{Place, SegmentId, Tag};
pub use placement::{OVERHEAD_BYTES, USUAL_WIDTH, Wish};
pub use reshape::{Change, Limit};
pub use snapshots::MOST_SNAPSHOTS;

use crate::disk::Address;
use appender::Appender;
use base::Base;
use catalog::Catalog;
use choose::State;
use commit::CommitLog;
use compaction::Compaction;
use context::Context;
use damage::DamageLog;
use membership::{Membership, Roster};
use monitor::Monitor;
use reader::Reader;
use repair::Repairer;
use reshape::Reshaper;
use scrub::Scrubber;
use store::SegmentStore;

pub struct Pool {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    monitor: Arc<Monitor>,
    store: Arc<SegmentStore>,
    catalog: Arc<Catalog>,
    appender: Arc<Appender>,
    reader: Arc<Reader>,
    compaction: Arc<Compaction>,
    log: Arc<CommitLog>,
    repairer: Arc<Repairer>,
    scrubber: Scrubber,
    reshaper: Reshaper,
    threads: background::Threads,
    /// Held for one step of background work.
    working: Mutex<()>,
}

impl Pool {
    /// Goes on from a root. The records after it are still to be replayed.
    fn new(context: Arc<Context>, roster: Roster, state: &State) -> Arc<Self> {
        let base = Base::new(context, roster, state.root);
        let reader = Reader::new(&base);
        let compaction = Compaction::new(&base, &reader);
        let log = CommitLog::new(&base, &compaction, state);
        let repairer = Repairer::new(&base, &log);
        let (scrubber, reshaper) = (
            Scrubber::new(&base, &log, &repairer),
            Reshaper::new(&base, &log),
        );
        let Base {
            context,
            membership,
            damage,
            monitor,
            store,
            catalog,
            appender,
        } = base;
        Arc::new(Self {
            context,
            membership,
            damage,
            monitor,
            store,
            catalog,
            appender,
            reader,
            compaction,
            log,
            repairer,
            scrubber,
            reshaper,
            threads: background::Threads::default(),
            working: Mutex::default(),
        })
    }

    pub fn id(&self) -> String {
        format!("{:032x}", self.context.pool)
    }

    /// Members and spares.
    pub fn addresses(&self) -> Vec<Address> {
        self.membership.view().addresses()
    }

    pub fn is_read_only(&self) -> bool {
        self.context.options.read_only
    }

    /// Whether every disk that is in use is a directory on this machine.
    pub fn is_local(&self) -> bool {
        self.membership.view().is_local()
    }

    /// Of the last root or journal record that was opened or acknowledged.
    pub fn state_checksum(&self) -> u32 {
        self.log.last_checksum()
    }

    pub fn clock(&self) -> &crate::clock::Clock {
        &self.context.options.clock
    }

    /// Starts the replacement. `Status::reshape` is present until it is over.
    pub fn replace(&self, old: &Address, new: &Address) -> std::result::Result<(), Refusal> {
        self.reshaper.replace(old, new)
    }

    /// Starts the reshape. `Status::reshape` is present until it is over.
    pub fn reshape(&self, change: &Change) -> std::result::Result<status::Shape, Refusal> {
        self.reshaper.reshape(change)
    }

    /// Caps what disks take.
    pub fn set_limits(&self, limits: &[Limit]) -> std::result::Result<(), Refusal> {
        self.reshaper.set_limits(limits)
    }

    pub fn add_spare(&self, address: &Address) -> std::result::Result<(), Refusal> {
        self.reshaper.add_spare(address)
    }

    pub fn remove_spare(&self, address: &Address) -> std::result::Result<(), Refusal> {
        self.reshaper.remove_spare(address)
    }
}
