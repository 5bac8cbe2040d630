//! Random operations, a simple model of what they do, and ways to compare a filesystem with it.

mod inspect;
mod model;
mod operation;

use std::sync::Arc;

pub use inspect::{audit, snapshot, tree_at};
pub use model::{Model, Snapshot, State, assert_same};
pub use operation::{Operation, contents};

use super::{Caller, Fs, Options};
use crate::disk::Address;
use crate::disk::sim::World;
use crate::pool::{self, Pool};

pub const SUPERUSER: Caller<'static> = Caller {
    uid: 0,
    gid: 0,
    acts_for_group: &|_| true,
};

/// A pool on simulated disks, six as a rule, which starts no threads.
pub struct TestPool {
    pub world: World,
    pub disks: Vec<Address>,
    rng: fastrand::Rng,
}

impl TestPool {
    pub fn new(seed: u64) -> Self {
        Self::made(seed, 6, |_| pool::Blueprint::default())
    }

    /// On so many disks, by a blueprint for them.
    pub fn made(seed: u64, count: usize, plan: impl FnOnce(&[Address]) -> pool::Blueprint) -> Self {
        let disks = (0..count)
            .map(|index| Address::of_path(format!("/sim/d{index}").into()))
            .collect();
        let mut test_pool = Self {
            world: World::new(seed),
            disks,
            rng: fastrand::Rng::with_seed(seed),
        };
        let options = test_pool.pool_options();
        Pool::format(&test_pool.disks, &plan(&test_pool.disks), &options).unwrap();
        test_pool
    }

    pub fn pool_options(&mut self) -> pool::Options {
        pool::Options::simulated(&self.world, self.rng.u64(..))
    }

    pub fn open(&mut self) -> Arc<Fs> {
        let options = self.pool_options();
        Fs::open(&self.disks, options, Options::default()).unwrap()
    }
}

/// Reaps and compacts until nothing is left to do.
pub fn settle(fs: &Fs) {
    for _ in 0..2 {
        // Compaction waits for segments to be quiet.
        fs.pool().clock().sleep(std::time::Duration::from_secs(5));
        assert!(
            (0..100_000).any(|_| !fs.reclaim_step().unwrap()),
            "reclaiming never ends"
        );
        fs.commit().unwrap();
    }
}
