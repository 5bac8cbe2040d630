//! The calls of a probe. Each runs on a queue, and its result is taken in whenever it comes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::Moment;
use crate::disk::{self, Address, Condition, DiskError, Site, Survey};
use crate::pool::Options;
use crate::pool::format::label::MemberId;
use crate::pool::io::{Batch, Home, Link, Queue};

pub struct Calls {
    pub batch: Batch<Call, Reply>,
    options: Options,
    places: BTreeMap<Address, Place>,
}

struct Place {
    site: Arc<dyn Site>,
    queue: Queue,
    looked_at: Option<Moment>,
    /// A home could not be made here.
    refused_at: Option<Moment>,
}

pub enum Call {
    Check(Arc<Link>),
    /// Finding out whether a disk that refused a shard has room again.
    Trial(Arc<Link>),
    Look(Address),
    /// Opening or making a home for a member.
    Open(Address, MemberId, Survey),
    Create(Address, MemberId),
}

pub enum Reply {
    Checked(Condition),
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

impl Calls {
    pub fn new(options: &Options) -> Self {
        Self {
            batch: Batch::new(options),
            options: options.clone(),
            places: BTreeMap::new(),
        }
    }

    pub fn looked_at(&self, address: &Address) -> Option<Moment> {
        self.places.get(address)?.looked_at
    }

    pub fn refused_at(&self, address: &Address) -> Option<Moment> {
        self.places.get(address)?.refused_at
    }

    /// Notes that a home could not be made at a place. Returns whether that is the first time.
    pub fn note_refusal(&mut self, address: &Address) -> bool {
        let (place, now) = (self.places.get_mut(address), self.options.clock.now());
        place.is_some_and(|it| it.refused_at.replace(now).is_none())
    }

    pub fn is_busy(&self, address: &Address) -> bool {
        let hangs = |place: &Place| place.queue.longest_running() > Duration::from_secs(1);
        self.places.get(address).is_some_and(hangs)
            || self.batch.pending().any(|call| match call {
                Call::Look(at) | Call::Open(at, ..) | Call::Create(at, _) => at == address,
                Call::Check(_) | Call::Trial(_) => false,
            })
    }

    pub fn is_seating(&self, id: MemberId) -> bool {
        let mut calls = self.batch.pending();
        calls.any(
            |call| matches!(call, Call::Open(_, member, _) | Call::Create(_, member) if *member == id),
        )
    }

    pub fn submit(
        &mut self,
        address: &Address,
        call: Call,
        run: impl FnOnce(&dyn Site) -> disk::Result<Reply> + Send + 'static,
    ) {
        let options = &self.options;
        let place = self.places.entry(address.clone()).or_insert_with(|| Place {
            site: (options.sites)(address),
            queue: Queue::new(options, 1),
            looked_at: None,
            refused_at: None,
        });
        place.looked_at = Some(options.clock.now());
        let site = place.site.clone();
        self.batch.submit(call, &place.queue, move || run(&*site));
    }
}
