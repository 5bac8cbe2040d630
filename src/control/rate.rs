//! The limit on background work while commands with `--rate` run.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::fs::Fs;

/// The latest override that still lives applies, and with none, the mount's own rate.
pub struct RateLimit {
    fs: Arc<Fs>,
    usual: Option<u64>,
    /// Bytes per second, in the order in which they were asked for.
    overrides: Mutex<BTreeMap<u64, Option<u64>>>,
}

pub struct Override<'a> {
    limit: &'a RateLimit,
    number: u64,
}

impl RateLimit {
    pub fn new(fs: Arc<Fs>, usual: Option<u64>) -> Self {
        let overrides = Mutex::default();
        Self {
            fs,
            usual,
            overrides,
        }
    }

    pub fn set(&self, bytes_per_second: Option<u64>) -> Override<'_> {
        let mut overrides = self.overrides.lock();
        let number = overrides.last_key_value().map_or(0, |(last, _)| last + 1);
        overrides.insert(number, bytes_per_second);
        self.apply(&overrides);
        Override {
            limit: self,
            number,
        }
    }

    fn apply(&self, overrides: &BTreeMap<u64, Option<u64>>) {
        let latest = overrides.values().next_back().copied();
        self.fs
            .pool()
            .set_background_rate(latest.unwrap_or(self.usual));
    }
}

impl Drop for Override<'_> {
    fn drop(&mut self) {
        let mut overrides = self.limit.overrides.lock();
        overrides.remove(&self.number);
        self.limit.apply(&overrides);
    }
}
