//! One segment on the disks: coding it into shards, writing and deleting them, and reading them
//! back round whatever has failed.
//!
//! It returns checked bytes or an error, and tells [`Membership`] and the [`DamageLog`] of each
//! fault that it meets. It does not know which segments exist: callers pass a [`Liveness`].

mod check;
mod convict;
mod delete;
mod direct;
mod encode;
mod fetch;
mod framed;
mod helper;
mod open_segment;
mod payload;
mod put;
mod rebuild;
mod salvage;
mod shipment;
mod span;
#[cfg(test)]
mod tests;
mod uplink;
mod window;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

pub use framed::{Reading, Span};
pub use open_segment::{OpenSegment, Sealed};
pub use payload::Payload;
pub use put::{Stored, Written};
pub use rebuild::{REREADS, Rebuild, Rebuilt};
pub use shipment::{Packer, Shipment};
pub use uplink::MOST_IN_FLIGHT;

use super::context::Context;
use super::damage::DamageLog;
use super::format::segment::{Account, Segment, decode_tags};
use super::membership::{Coding, Membership};
use super::monitor::Monitor;
use super::status::Reads;
use super::{Error, Place, Result, SegmentId, Tag};

/// Tells a shard that is missing from one that has just been deleted.
pub trait Liveness {
    /// Whether a segment's shards are still wanted.
    fn is_live(&self, segment: &Segment) -> bool;

    /// What it takes to make sense of its frames. `None` if it is gone.
    fn account_for(&self, number: SegmentId) -> Result<Option<Account>>;
}

pub struct SegmentStore {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    monitor: Arc<Monitor>,
    me: Weak<Self>,
    deletions: delete::Deletions,
    uplink: uplink::Uplink,
    framings: framed::Framings,
    in_flight: put::InFlight,
    next_segment: AtomicU64,
    systematic_bytes: AtomicU64,
    decoded_bytes: AtomicU64,
}

impl SegmentStore {
    pub fn new(
        context: &Arc<Context>,
        membership: &Arc<Membership>,
        damage: &Arc<DamageLog>,
        monitor: &Arc<Monitor>,
        next_segment: SegmentId,
    ) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            context: context.clone(),
            membership: membership.clone(),
            damage: damage.clone(),
            monitor: monitor.clone(),
            me: me.clone(),
            deletions: delete::Deletions::new(&context.options),
            uplink: uplink::Uplink::default(),
            framings: framed::Framings::default(),
            in_flight: put::InFlight::default(),
            next_segment: AtomicU64::new(next_segment.0),
            systematic_bytes: AtomicU64::default(),
            decoded_bytes: AtomicU64::default(),
        })
    }

    /// The number that the next segment will get.
    pub fn next_segment(&self) -> SegmentId {
        SegmentId(self.next_segment.load(Ordering::Relaxed))
    }

    /// Gives out no number below this one, which the journal has used.
    pub fn skip_to(&self, next: SegmentId) {
        self.next_segment.fetch_max(next.0, Ordering::Relaxed);
    }

    pub fn reads(&self) -> Reads {
        Reads {
            systematic_bytes: self.systematic_bytes.load(Ordering::Relaxed),
            decoded_bytes: self.decoded_bytes.load(Ordering::Relaxed),
        }
    }

    /// The layout of a segment, which is dropped once the segment has been recoded.
    pub fn coding_of(&self, segment: &Segment, liveness: &dyn Liveness) -> Result<Arc<Coding>> {
        let coding = self.membership.view().coding(segment.layout);
        coding.ok_or_else(|| match liveness.is_live(segment) {
            true => unknown_layout(segment),
            false => Error::Moved,
        })
    }

    /// Fills `out`, which is as long as the place, with checked bytes.
    pub fn read(
        &self,
        segment: &Segment,
        place: Place,
        out: &mut [u8],
        liveness: &dyn Liveness,
    ) -> Result<()> {
        self.monitor
            .persistently(|| self.start_read(segment, place, liveness)?.fill(out))
    }

    /// All that was ever appended to a segment, in order.
    pub fn tags(
        &self,
        segment: &Segment,
        account: &Account,
        liveness: &dyn Liveness,
    ) -> Result<Vec<(Tag, Place)>> {
        let place = account.tags();
        let mut bytes = vec![0; place.len as usize];
        self.read(segment, place, &mut bytes, liveness)?;
        decode_tags(account, &bytes).map_err(|_| {
            Error::lost(format_args!(
                "the tags of segment {} make no sense",
                segment.number
            ))
        })
    }
}

fn unknown_layout(segment: &Segment) -> Error {
    let Segment { number, layout, .. } = segment;
    Error::lost(format_args!(
        "segment {number} has layout {layout}, which the root lacks"
    ))
}
