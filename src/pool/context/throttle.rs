//! The limit on what repair, scrub and reshape read.

use std::time::Duration;

use parking_lot::Mutex;

use super::Context;
use crate::clock::Moment;

/// How much of the time that the work itself took counts toward its wait.
const CREDIT: Duration = Duration::from_millis(200);
/// How soon a wait notices that the limit has been lifted.
const POLL: Duration = Duration::from_millis(100);

pub struct Throttle(Mutex<Limit>);

struct Limit {
    bytes_per_second: Option<u64>,
    /// When the limit allows more work.
    paid_until: Option<Moment>,
}

impl Throttle {
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self(Mutex::new(Limit {
            bytes_per_second,
            paid_until: None,
        }))
    }
}

impl Context {
    pub fn set_background_rate(&self, bytes_per_second: Option<u64>) {
        *self.throttle.0.lock() = Limit {
            bytes_per_second,
            paid_until: None,
        };
    }

    pub fn is_throttled(&self) -> bool {
        self.throttle.0.lock().bytes_per_second.is_some()
    }

    /// Waits for as long as the limit allows for reading this much.
    pub fn throttle(&self, bytes: u64) {
        let mut limit = self.throttle.0.lock();
        let Some(rate) = limit.bytes_per_second else {
            return;
        };
        let due = Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
        let earliest = self.now() + due.saturating_sub(CREDIT);
        let until = limit
            .paid_until
            .map_or(earliest, |paid| earliest.max(paid + due));
        limit.paid_until = Some(until);
        drop(limit);
        while !self.signals.is_stopping()
            && self.throttle.0.lock().paid_until.is_some()
            && self.now() < until
        {
            self.options.clock.sleep((until - self.now()).min(POLL));
        }
    }
}
