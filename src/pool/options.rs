//! The settings of an open pool.

use std::sync::Arc;
use std::time::Duration;

use super::crypto::PoolKey;
use super::status::Event;
use crate::clock::Clock;
use crate::disk::{Address, Site};

/// What an address leads to.
pub type Sites = Arc<dyn Fn(&Address) -> Arc<dyn Site> + Send + Sync>;
/// Must not block.
pub type Listener = Arc<dyn Fn(&Event) + Send + Sync>;

/// What a command has, or needs, to open a pool that is encrypted.
#[derive(Clone, Default)]
pub enum Key {
    /// Such a pool is refused with its slots, so that one can be opened.
    #[default]
    Needed,
    /// The same, and a pool that is not encrypted is refused too.
    Expected,
    /// Such a pool is opened for its upkeep alone.
    Unneeded,
    Given(Arc<PoolKey>),
}

#[derive(Clone)]
pub struct Options {
    pub key: Key,
    pub sites: Sites,
    pub clock: Clock,
    /// Take no lock and write nothing.
    pub read_only: bool,
    /// How long a disk may take over one request before it counts as failed.
    pub deadline: Duration,
    /// How long a disk must be gone before it is rebuilt.
    pub repair_delay: Duration,
    /// Repair without being asked.
    pub repair: bool,
    /// Take the repair that sends least, where the default is the one that reads least.
    pub save_traffic: bool,
    /// A limit on what repair, scrub and reshape read, in bytes per second.
    pub background_rate: Option<u64>,
    /// The time from one scrub to the next.
    pub scrub_interval: Option<Duration>,
    /// The share of the shards in object stores that a scheduled scrub reads, from 0 to 1.
    pub scrub_sample: f64,
    /// Added to those that the pool remembers.
    pub spares: Vec<Address>,
    /// Open the newest state that can be read, though a newer one was acknowledged.
    pub accept_loss: bool,
    /// Of two histories that have diverged, open the one that this disk has.
    pub prefer: Option<Address>,
    /// Fence a writer on another machine.
    pub takeover: bool,
    /// Write with too few remote disks to keep a second writer out.
    pub minority: bool,
    pub listener: Option<Listener>,
    /// For new layouts, the most that goes to one disk before the next. A full shard is 16 of these.
    pub chunk_bytes: usize,
    /// Run on the caller's thread alone and draw every random value from this seed, so that a
    /// simulation replays. Each mount needs a seed of its own.
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            sites: Arc::new(crate::disk::sites()),
            key: Key::default(),
            clock: Clock::default(),
            read_only: false,
            deadline: Duration::from_secs(30),
            repair_delay: Duration::from_secs(5),
            repair: true,
            save_traffic: false,
            background_rate: None,
            scrub_interval: Some(Duration::from_secs(30 * 24 * 3600)),
            scrub_sample: 0.01,
            spares: Vec::new(),
            accept_loss: false,
            prefer: None,
            takeover: false,
            minority: false,
            listener: None,
            chunk_bytes: 256 << 10,
            seed: None,
        }
    }
}

impl Options {
    /// On simulated disks and by their clock, so that a run replays from its seed.
    #[cfg(any(test, fuzzing))]
    pub fn simulated(world: &crate::disk::sim::World, seed: u64) -> Self {
        let (clock, world) = (Clock::Simulated(world.time()), world.clone());
        Self {
            sites: Arc::new(move |address| world.site(address)),
            clock,
            seed: Some(seed),
            ..Self::default()
        }
    }
    /// How many threads to use where `wanted` would do.
    pub(super) fn threads(&self, wanted: usize) -> usize {
        if self.seed.is_some() { 0 } else { wanted }
    }

    /// How long a read waits for a disk before it goes round it.
    pub(super) fn patience(&self) -> Duration {
        (self.deadline / 4).min(Duration::from_secs(2))
    }
}
