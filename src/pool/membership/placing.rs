//! The layout for a new segment. One is made where none will do, and the next root records it.

use std::sync::Arc;

use super::{Coding, Membership, Roster};
use crate::code::{Code, CodeError, Family, Spec};
use crate::disk::blocks::{BLOCK, stored_len};
use crate::pool::format::Feature;
use crate::pool::format::label::Seat;
use crate::pool::format::layout::{Class, Layout, Spread};
use crate::pool::format::segment::{Kind, Segment};
use crate::pool::placement::{Need, Rule, Stripe};
use crate::pool::{Error, Result};

/// With this many, layouts grow past their usual height. It keeps the root small.
const MOST_LAYOUTS: usize = 2048;
/// A layout takes this share of its smallest disk, so that a slot can move to any disk with room.
const HEIGHT_DIVISOR: u64 = 32;
const MOST_HEIGHT_BYTES: u64 = 64 << 30;
/// Where there is a choice, each disk is in so many layouts that take data. They vary, so all the other disks
/// help when it is lost. With fewer, chance gives some of them twice their share.
const OPEN_PER_DISK: usize = 64;
/// Leaves room for those that have reached their height.
const MOST_OPEN: usize = MOST_LAYOUTS / 4;

/// A segment that needs a layout.
pub struct Arrival<'a> {
    pub kind: Kind,
    pub len: usize,
    /// Its present entry, if it is being recoded.
    pub old: Option<&'a Segment>,
    /// The segments that are being written, which no load counts yet.
    pub in_flight: &'a [Segment],
}

enum Choice {
    Known(Arc<Coding>),
    New(Class, Code, Vec<Seat>),
}

fn unbuildable(error: CodeError) -> Error {
    tracing::error!("a stripe has no code: {error}");
    Error::Unavailable
}

impl Roster {
    /// The class of a segment where data has this code.
    fn class_of(&self, arrival: &Arrival, bulk: &Code) -> Class {
        if self.format.is_v1() {
            Class::Mixed
        } else if arrival.kind != Kind::Data {
            Class::Metadata
        } else if bulk.family() == Family::Wise && arrival.len < bulk.b() * BLOCK {
            Class::Small
        } else {
            Class::Bulk
        }
    }

    fn new_layout(class: Class, bulk: Code, seats: Vec<Seat>) -> Result<Choice> {
        let code = match class {
            Class::Mixed | Class::Bulk => Ok(bulk),
            Class::Small => Code::build(&Spec::reed_solomon(bulk.k()), bulk.n()),
            Class::Metadata => Code::for_metadata(bulk.n(), bulk.k()),
        };
        Ok(Choice::New(class, code.map_err(unbuildable)?, seats))
    }

    fn open_codings(&self, class: Class) -> impl Iterator<Item = &Arc<Coding>> {
        self.codings().filter(move |it| {
            it.layout.class == class && !it.layout.is_retired && it.layout.moves.is_empty()
        })
    }

    fn place_on_all(&self, arrival: &Arrival) -> Result<Choice> {
        let Layout { code, seats, .. } = &self.current.layout;
        let class = self.class_of(arrival, code);
        let known = if class <= Class::Bulk {
            Some(&self.current)
        } else {
            self.open_codings(class).next()
        };
        match known {
            Some(known) => Ok(Choice::Known(known.clone())),
            None => Self::new_layout(class, code.clone(), seats.clone()),
        }
    }

    fn stripe(&self, spread: &Spread, arrival: &Arrival, seed: u64) -> Result<Stripe> {
        let (mut room, rule) = (self.room(spread), Rule::of(spread));
        let shards = |segment: &Segment| {
            let layout = &self.layouts.get(segment.layout)?.layout;
            Some((
                &layout.seats[..],
                layout.height(segment.len.into()) + u64::from(segment.padding),
            ))
        };
        for (seats, bytes) in arrival.in_flight.iter().filter_map(shards) {
            seats.iter().for_each(|&seat| room.take(seat, bytes));
        }
        let shard_bytes = |n: usize| {
            let bytes = match (arrival.kind, n - rule.parity()) {
                (Kind::Data, _) => rule.height(arrival.len as u64, n) as usize,
                (_, 1) => 2 * arrival.len,
                (_, k) => arrival.len.div_ceil(k - 1),
            };
            stored_len(bytes).next_multiple_of(BLOCK) as u64
        };
        let need = Need {
            shard_bytes: &shard_bytes,
            replaces: arrival.old.and_then(shards),
        };
        // What has been accepted must go somewhere, while recoding can wait.
        let last_resort = || room.last_resort(seed).filter(|_| arrival.old.is_none());
        room.stripe(&need, seed)
            .or_else(last_resort)
            .ok_or(Error::Full)
    }

    fn place_on_some(&self, spread: &Spread, arrival: &Arrival, seed: u64) -> Result<Choice> {
        let stripe = self.stripe(spread, arrival, seed)?;
        let n = stripe.seats.len();
        let known = self
            .open_codings(Class::Bulk)
            .map(|it| &it.layout.code)
            .chain([&spread.code])
            .find(|it| it.n() == n);
        let bulk = known
            .cloned()
            .map_or_else(|| Code::cheapest_repair(n, spread.parity()), Ok);
        let bulk = bulk.map_err(unbuildable)?;
        let class = self.class_of(arrival, &bulk);
        let is_crowded = self.codings().count() >= MOST_LAYOUTS;
        let height = |layout: &Layout| {
            let flying = arrival.in_flight.iter().filter(|it| it.layout == layout.id);
            self.height_of(layout) + layout.height(flying.map(|it| u64::from(it.len)).sum())
        };
        let is_open = |it: &&Arc<Coding>| {
            let most =
                (stripe.least_size_bytes(&it.layout.seats) / HEIGHT_DIVISOR).min(MOST_HEIGHT_BYTES);
            stripe.fits(&it.layout.seats)
                && (is_crowded || height(&it.layout) < most.max(BLOCK as u64))
        };
        let open: Vec<&Arc<Coding>> = self.open_codings(class).filter(is_open).collect();
        let wants_more = stripe.has_choice()
            && class == Class::Bulk
            && !is_crowded
            && open.len() < MOST_OPEN.min(OPEN_PER_DISK * self.members.len() / n);
        let merit = |it: &&Arc<Coding>| stripe.fullness(&it.layout.seats);
        let best = (open
            .into_iter()
            .filter(|it| stripe.accepts(&it.layout.seats)))
        .min_by(|a, b| merit(a).total_cmp(&merit(b)));
        match best.filter(|_| !wants_more) {
            Some(best) => Ok(Choice::Known(best.clone())),
            None => Self::new_layout(class, bulk, stripe.seats),
        }
    }

    fn choose(&self, arrival: &Arrival, seed: u64) -> Result<Choice> {
        match &self.spread {
            Some(spread) => self.place_on_some(spread, arrival, seed),
            None => self.place_on_all(arrival),
        }
    }

    /// Gives it an id of its own.
    pub(super) fn add_layout(&mut self, layout: Layout) -> Option<Arc<Coding>> {
        let id = self.next_layout;
        self.next_layout = id.wrapping_add(1);
        if layout.code.family() == Family::Wise && self.format.features.insert(Feature::Wise) {
            self.record_change();
        }
        self.change_layouts([Layout { id, ..layout }], &[]);
        self.coding(id)
    }
}

impl Membership {
    pub fn place(&self, arrival: &Arrival, seed: u64) -> Result<Arc<Coding>> {
        if let Choice::Known(coding) = self.view().choose(arrival, seed)? {
            self.note_narrowing();
            return Ok(coding);
        }
        self.context.signals.set_root_dirty(true);
        self.note_narrowing();
        self.update(|roster| match roster.choose(arrival, seed)? {
            Choice::Known(coding) => Ok(coding),
            Choice::New(class, code, seats) => {
                let usual = self.context.options.chunk_bytes;
                let chunk_bytes = roster
                    .spread
                    .as_ref()
                    .map_or(usual, |it| it.chunk_bytes as usize);
                let layout = Layout {
                    class,
                    ..Layout::new(0, code, seats, chunk_bytes)
                };
                roster.add_layout(layout).ok_or(Error::Unavailable)
            }
        })
    }

    /// Stripes that go round a disk which is away may waste space once it is back.
    fn note_narrowing(&self) {
        let roster = self.view();
        if roster.is_any_away() && roster.spread.as_ref().is_some_and(|it| !it.is_unbalanced) {
            drop(roster);
            self.set_unbalanced(true);
        }
    }
}
