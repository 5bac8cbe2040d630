//! What all parts of an open pool share: its identity and settings, its random values, the signals
//! with which one part wakes the work of another, and the limit on background reads.

mod random;
mod signals;
mod throttle;

use std::sync::Arc;
use std::time::Duration;

pub use random::Random;
pub use signals::{Signal, Signals};

use super::Key;
use super::Options;
use super::crypto::{Entropy, PoolKey};
use super::format::history::MountId;
use crate::clock::Moment;
use crate::disk::Access;

pub struct Context {
    pub pool: u128,
    pub mount: MountId,
    pub options: Options,
    pub signals: Signals,
    is_encrypted: bool,
    entropy: Entropy,
    random: Random,
    throttle: throttle::Throttle,
}

impl Context {
    pub fn new(pool: u128, mount: MountId, is_encrypted: bool, options: &Options) -> Arc<Self> {
        Arc::new(Self {
            pool,
            mount,
            options: options.clone(),
            signals: Signals::default(),
            is_encrypted,
            entropy: Entropy::new(options.seed),
            random: Random::new(options.seed),
            throttle: throttle::Throttle::new(options.background_rate),
        })
    }

    pub fn is_encrypted(&self) -> bool {
        self.is_encrypted
    }

    pub fn key(&self) -> Option<&PoolKey> {
        match &self.options.key {
            Key::Given(key) => Some(key),
            _ => None,
        }
    }

    /// The pool is encrypted, and open without its key.
    pub fn is_locked(&self) -> bool {
        self.is_encrypted && self.key().is_none()
    }

    /// For salts, which must not come from `random`.
    pub fn entropy(&self) -> &Entropy {
        &self.entropy
    }

    pub fn now(&self) -> Moment {
        self.options.clock.now()
    }

    pub fn since(&self, earlier: Moment) -> Duration {
        self.options.clock.since(earlier)
    }

    pub fn random(&self) -> u64 {
        self.random.draw()
    }

    /// For a disk that joins while the pool is open.
    pub fn access(&self) -> Access {
        match self.options.read_only {
            true => Access::Read,
            false => Access::Write {
                session: self.mount.0,
                takeover: false,
            },
        }
    }
}
