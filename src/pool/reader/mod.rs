//! From a place to checked bytes: out of memory if they are unwritten or were fetched ahead, and
//! otherwise from the disks.
//!
//! A place always names the same bytes, so nothing that is kept here can go out of date.

mod cache;
mod prefetch;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::appender::Appender;
use super::base::Base;
use super::catalog::Catalog;
use super::context::Context;
use super::io::Queue;
use super::membership::Membership;
use super::monitor::Monitor;
use super::store::{Reading, SegmentStore};
use super::{Error, Place, Result};

/// How far ahead of a sequential reader to prefetch, at most.
pub const WINDOW_BYTES: u64 = 36 << 20;
const FETCHERS: usize = 6;
/// Keeps one call from filling the disks' queues.
const READINGS_AT_ONCE: usize = 64;

pub struct Reader {
    context: Arc<Context>,
    membership: Arc<Membership>,
    monitor: Arc<Monitor>,
    store: Arc<SegmentStore>,
    catalog: Arc<Catalog>,
    appender: Arc<Appender>,
    me: Weak<Self>,
    cache: Mutex<cache::Cache>,
    streams: Mutex<prefetch::Streams>,
    fetchers: Queue,
}

impl Reader {
    pub fn new(base: &Base) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            context: base.context.clone(),
            membership: base.membership.clone(),
            monitor: base.monitor.clone(),
            store: base.store.clone(),
            catalog: base.catalog.clone(),
            appender: base.appender.clone(),
            me: me.clone(),
            cache: Mutex::default(),
            streams: Mutex::default(),
            fetchers: Queue::new(&base.context.options, FETCHERS),
        })
    }

    /// Reads places at once, one after the other in `out`.
    pub fn read(&self, places: &[Place], out: &mut [u8]) -> Result<()> {
        self.monitor.persistently(|| self.try_read(places, out))
    }

    fn try_read(&self, places: &[Place], mut out: &mut [u8]) -> Result<()> {
        let mut wanted = Vec::new();
        for &place in places {
            let part = out.split_off_mut(..place.len as usize);
            let part = part
                .ok_or_else(|| Error::lost(format_args!("{place} is more than was asked for")))?;
            match self.appender.read(place, part) {
                Some(read) => read?,
                None => self.read_prefetched(place, part, &mut wanted),
            }
        }
        if let [place] = places {
            self.follow_stream(*place);
        }
        for group in wanted.chunks_mut(READINGS_AT_ONCE) {
            let readings: Result<Vec<Reading>> = group
                .iter()
                .map(|(place, _)| self.start_read(*place))
                .collect();
            for (reading, (_, out)) in readings?.into_iter().zip(group) {
                reading.fill(out)?;
            }
        }
        Ok(())
    }

    fn start_read(&self, place: Place) -> Result<Reading<'_>> {
        let segment = self.catalog.existing(place.segment)?;
        self.store.start_read(&segment, place, &*self.catalog)
    }

    /// Drops what was fetched ahead and has not been used for a while.
    pub fn expire(&self) {
        self.cache
            .lock()
            .expire(cache::KEPT_FOR, self.context.now());
    }
}
