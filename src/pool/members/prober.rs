//! The calls of a probe. Each runs on a queue, and its result is taken in whenever it comes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::home::Home;
use super::link::Link;
use super::queue::{Batch, Queue};
use crate::clock::Moment;
use crate::disk::{self, Address, Condition, DiskError, Site, Survey};
use crate::pool::Options;
use crate::pool::format::label::MemberId;

pub struct Prober {
    pub batch: Batch<Key, Reply>,
    pub places: BTreeMap<Address, Place>,
}

pub struct Place {
    site: Arc<dyn Site>,
    queue: Queue,
    pub looked_at: Option<Moment>,
    /// A home could not be made here.
    pub refused_at: Option<Moment>,
}

pub enum Key {
    Check(Arc<Link>),
    /// Finding out whether a disk that refused a shard has room again.
    Trial(Arc<Link>),
    Look(Address),
    /// Opening or making a home for a member.
    Open(Address, MemberId, Survey),
    Create(Address, MemberId),
}

pub enum Reply {
    Checked(Condition, Option<disk::Space>),
    Looked(Survey),
    Opened(Box<Home>),
    Created(Box<Home>, Survey),
    Rejected(String),
    /// The disk has taken a trial shard.
    Carried,
    FailedTrial(DiskError),
    /// Its roots cannot be judged, because of this error.
    Unreadable(DiskError),
    /// Another writer has used the disk since this one did.
    Overtaken,
}

impl Prober {
    pub fn new(options: &Options) -> Self {
        Self {
            batch: Batch::new(options.deadline),
            places: BTreeMap::new(),
        }
    }

    pub fn is_busy(&self, address: &Address) -> bool {
        let hangs = |place: &Place| place.queue.longest_running() > Duration::from_secs(1);
        self.places.get(address).is_some_and(hangs)
            || self.batch.pending().any(|key| match key {
                Key::Look(at) | Key::Open(at, ..) | Key::Create(at, _) => at == address,
                Key::Check(_) | Key::Trial(_) => false,
            })
    }

    pub fn is_seating(&self, id: MemberId) -> bool {
        let mut keys = self.batch.pending();
        keys.any(
            |key| matches!(key, Key::Open(_, member, _) | Key::Create(_, member) if *member == id),
        )
    }

    pub fn submit(
        &mut self,
        options: &Options,
        address: &Address,
        key: Key,
        call: impl FnOnce(&dyn Site) -> disk::Result<Reply> + Send + 'static,
    ) {
        let place = self.places.entry(address.clone()).or_insert_with(|| Place {
            site: (options.sites)(address),
            queue: Queue::new(options.threads(1)),
            looked_at: None,
            refused_at: None,
        });
        place.looked_at = Some(Moment::now());
        let site = place.site.clone();
        self.batch.submit(key, &place.queue, move || call(&*site));
    }
}
