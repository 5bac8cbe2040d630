//! What a roster is made of.

use std::sync::Arc;

use super::absence::{Absence, Backoff};
use crate::clock::Moment;
use crate::disk::{self, Address, DiskError};
use crate::pool::Options;
use crate::pool::format::root::{MemberRecord, Role};
use crate::pool::io::Link;

#[derive(Clone)]
pub struct Member {
    pub record: MemberRecord,
    pub link: Option<Arc<Link>>,
    /// Why there is no link.
    pub absence: Absence,
    /// Counts the times that it was found to lack something.
    pub misses: u64,
    /// It began empty, as opposed to having fallen behind.
    pub rebuilding: bool,
    /// The last mount was filling it. The first scan tells whether that began from empty.
    pub was_filling: bool,
    /// It has no known size, and has refused a shard for lack of room.
    pub refusal: Option<Backoff>,
    /// Why its repair cannot go on.
    pub obstacle: Option<String>,
    /// What else lies beside its home.
    pub clutter: Vec<String>,
    pub space: Option<disk::Space>,
    /// What its shards take, and how much of that it has yet to be given.
    pub used_bytes: u64,
    pub awaited_bytes: u64,
    /// An acknowledged root says that it is evacuated.
    pub is_excused: bool,
    pub attached_at: Moment,
    pub disturbed_at: Option<Moment>,
}

/// A disk that is no longer a member, and still has its lock.
#[derive(Clone)]
pub struct Departed {
    pub link: Arc<Link>,
    /// No segment has a shard on it, so its home goes.
    pub erase: bool,
    /// The version of the roster that dropped it.
    pub(super) version: u64,
}

/// A disk whose seat has gone to another.
#[derive(Clone)]
pub struct Replaced {
    pub record: MemberRecord,
    /// Data has been beyond repair ever since it left.
    pub may_have_last_copy: bool,
}

/// A place that the user gave, at which no member is known.
#[derive(Clone)]
pub struct Stray {
    pub address: Address,
    /// What is there, if it is not empty.
    pub occupant: Option<String>,
    /// Why it could not be looked at, which says nothing about what is there.
    pub error: Option<DiskError>,
    /// The last request for a repair named it. Any other may be a typing mistake or a bare mount point.
    pub is_offered: bool,
}

impl Member {
    pub fn new(record: MemberRecord, now: Moment) -> Self {
        Self {
            is_excused: record.role == Role::Evacuated,
            used_bytes: 0,
            awaited_bytes: 0,
            record,
            link: None,
            absence: Absence::new("it has not been found".into(), now),
            misses: 0,
            rebuilding: false,
            was_filling: false,
            refusal: None,
            obstacle: None,
            clutter: Vec::new(),
            space: None,
            attached_at: now,
            disturbed_at: None,
        }
    }

    pub fn is_current(&self) -> bool {
        self.link.is_some() && self.record.complete
    }

    pub fn is_behind(&self) -> bool {
        self.link.is_some() && !self.record.complete
    }

    /// It is away, and something may depend on it.
    pub fn is_missed(&self) -> bool {
        self.link.is_none() && self.record.role != Role::Evacuated
    }

    /// It is away, and nothing depends on it.
    pub fn is_evacuated(&self) -> bool {
        self.link.is_none() && self.record.role == Role::Evacuated
    }

    pub fn is_full(&self) -> bool {
        self.refusal.is_some() || self.space.as_ref().is_some_and(|it| it.free_bytes == 0)
    }

    /// A home that someone is deleting is left to them.
    pub fn may_repair(&self, options: &Options, is_forced: bool) -> bool {
        self.disturbed_at.is_none()
            && (is_forced || options.repair || self.record.role == Role::Joining)
    }

    pub fn has(&self, link: &Arc<Link>) -> bool {
        self.link.as_ref().is_some_and(|own| Arc::ptr_eq(own, link))
    }
}
