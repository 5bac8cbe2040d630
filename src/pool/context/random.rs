//! The random values that keep identities apart.

use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;

pub struct Random(Mutex<fastrand::Rng>);

impl Random {
    /// Without a seed, draws one from the system.
    pub fn new(seed: Option<u64>) -> Self {
        let seed =
            seed.unwrap_or_else(|| RandomState::new().hash_one(std::time::SystemTime::now()));
        Self(Mutex::new(fastrand::Rng::with_seed(seed)))
    }

    pub fn draw(&self) -> u64 {
        self.0.lock().u64(..)
    }
}
