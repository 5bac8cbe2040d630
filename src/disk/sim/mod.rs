//! Simulated disks that keep the [`Disk`](super::Disk) contract and nothing more. Every choice
//! comes from the seed, and each place has its own stream of them, so the same calls on a place
//! give the same results.

mod damage;
mod disk;
mod home;
mod place;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::{Address, Site};
use crate::clock::simulated::Time;
pub use damage::Damage;
pub use place::{Contents, Faults, Io, Operation, Place};

#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

struct State {
    seed: u64,
    places: BTreeMap<Address, Place>,
    /// Sites and disks work only in the life in which they were made.
    life: u64,
    operations: u64,
    /// Of all calls so far, in order.
    trace: std::hash::DefaultHasher,
    /// The count of operations at which this life ends, and how.
    end: Option<(u64, End)>,
    running: bool,
    time: Arc<Time>,
    /// The chance that the process is stopped for an hour during a call.
    pause_odds: f64,
}

/// How the process that uses the disks dies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// Each unflushed change is lost, kept or torn.
    PowerCut,
    /// Unflushed changes stay visible, and stay unflushed.
    Kill,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            seed,
            places: BTreeMap::new(),
            life: 0,
            operations: 0,
            trace: Default::default(),
            end: None,
            running: true,
            time: Arc::default(),
            pause_odds: 0.0,
        })))
    }

    /// It passes in calls that are slow or hang, and when a test lets it.
    pub fn time(&self) -> Arc<Time> {
        self.0.lock().time.clone()
    }

    /// Has the process stopped for an hour in this share of the calls.
    pub fn pause_calls(&self, odds: f64) {
        self.0.lock().pause_odds = odds;
    }

    /// A site that works until the next [`end`](Self::end). After that, ask again.
    pub fn site(&self, address: &Address) -> Arc<dyn Site> {
        Arc::new(disk::SimSite {
            world: self.clone(),
            address: address.clone(),
            life: self.0.lock().life,
        })
    }

    /// Looks at a place or does something to it, from outside. It starts with no directory.
    pub fn at<T>(&self, address: &Address, act: impl FnOnce(&mut Place) -> T) -> T {
        act(self.0.lock().place(address))
    }

    /// Ends this life now. Every call fails, on new sites too, until [`restart`](Self::restart).
    pub fn end(&self, end: End) {
        self.0.lock().stop(end);
    }

    /// Lets so many more calls through, on all disks together, and ends this life in the next.
    pub fn end_after(&self, operations: u64, end: End) {
        let mut state = self.0.lock();
        state.end = Some((state.operations + operations + 1, end));
    }

    /// Calls off an end that is still to come.
    pub fn reprieve(&self) {
        self.0.lock().end = None;
    }

    pub fn has_ended(&self) -> bool {
        !self.0.lock().running
    }

    /// Starts the next life. An end that was still to come comes now.
    pub fn restart(&self) {
        let mut state = self.0.lock();
        let end = state.end.map_or(End::Kill, |(_, end)| end);
        state.stop(end);
        state.life += 1;
        state.running = true;
    }

    /// How many calls have been made, on all disks.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// A hash of the disk, kind, object and range of every call so far.
    pub fn trace(&self) -> u64 {
        self.0.lock().trace.finish()
    }
}

impl State {
    fn trace(&mut self, part: impl Hash) {
        part.hash(&mut self.trace);
    }
    fn place(&mut self, address: &Address) -> &mut Place {
        self.places.entry(address.clone()).or_insert_with(|| {
            let name = address.to_string();
            let salt = Rng::with_seed(crc32fast::hash(name.as_bytes()).into()).u64(..);
            Place::new(name, Rng::with_seed(self.seed ^ salt))
        })
    }

    fn stop(&mut self, end: End) {
        self.running = false;
        self.end = None;
        self.places.values_mut().for_each(|place| place.stop(end));
    }
}
