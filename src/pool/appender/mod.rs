//! Gives appended bytes a place: the open segment, the sealed ones on their way to the disks, and the
//! check that there is room for more.
//!
//! Bytes can be read at their place from the moment that `append` returns. They stay in memory until
//! the [`Catalog`] lists their segment, however long disks or space are lacking.

mod admission;
mod shuffled;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex, RwLock};

use super::catalog::Catalog;
use super::context::Context;
use super::damage::DamageLog;
use super::format::record::Inline;
use super::format::segment::{Account, Kind};
use super::io::Queue;
use super::membership::Membership;
use super::monitor::Monitor;
use super::store::{MOST_IN_FLIGHT, OpenSegment, Payload, Sealed, SegmentStore};
use super::{Error, Place, Result, SegmentId, Tag};

pub use admission::claim_cost;
pub use shuffled::Shuffled;

/// With more than this to make durable, sealing the segment is cheaper than the journal.
const MOST_INLINE_BYTES: usize = 256 << 10;

pub struct Appender {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    monitor: Arc<Monitor>,
    store: Arc<SegmentStore>,
    catalog: Arc<Catalog>,
    me: Weak<Self>,
    /// Held while bytes are copied, so reads never take it.
    state: Mutex<State>,
    /// The open and the sealed segments, for reads.
    payloads: RwLock<BTreeMap<SegmentId, Arc<Payload>>>,
    /// A sealed segment has been written, or has failed.
    written: Condvar,
    /// The last pin has gone, or a gate has opened.
    unpinned: Condvar,
    /// What `fallocate` has been promised.
    claimed_bytes: AtomicU64,
    /// Appended, and not yet on the disks.
    unwritten_bytes: AtomicU64,
    encoders: Queue,
}

#[derive(Default)]
struct State {
    open: Option<OpenSegment>,
    sealed: BTreeMap<SegmentId, (Arc<Sealed>, Stage)>,
    /// For each segment, the appends whose change has yet to be made.
    pins: BTreeMap<SegmentId, usize>,
    closed_gates: usize,
}

/// Nothing is appended for as long as this is held.
pub struct Gate<'a>(&'a Appender);

impl Drop for Gate<'_> {
    fn drop(&mut self) {
        self.0.state.lock().closed_gates -= 1;
        self.0.unpinned.notify_all();
    }
}

#[derive(PartialEq, Eq)]
enum Stage {
    KeptBack,
    Waiting,
    Writing,
    /// It stays in memory until disks or space return.
    Failed(Error),
}

/// Bytes that were appended. Their segments stay until this is dropped, which must come after the
/// change that retains them.
pub struct Appended {
    /// In order. There are several if the bytes cross the end of a segment.
    pub places: Vec<Place>,
    appender: Weak<Appender>,
    pinned: Vec<SegmentId>,
    shuffled: Option<Shuffled>,
}

/// The data that goes with a set of changes.
#[derive(Default)]
pub struct DataCut {
    /// Segments from this number on were begun later.
    pub horizon: SegmentId,
    /// Segments that may yet gain live bytes.
    pub pinned: BTreeSet<SegmentId>,
    pub inline: Option<Inline>,
}

impl Appended {
    /// Drops the rest, and gives the segment that these bytes have filled, if it is worth putting in order.
    pub fn into_shuffled(mut self) -> Option<Shuffled> {
        self.shuffled.take()
    }
}

impl Drop for Appended {
    fn drop(&mut self) {
        let Some(appender) = self.appender.upgrade() else {
            return;
        };
        let mut state = appender.state.lock();
        for number in &self.pinned {
            match state.pins.get_mut(number) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(state.pins.remove(number)),
            }
        }
        if state.closed_gates > 0 && state.pins.is_empty() {
            appender.unpinned.notify_all();
        }
    }
}

impl State {
    fn seal(&mut self, open: OpenSegment) {
        self.sealed
            .insert(open.number(), (Arc::new(open.seal()), Stage::Waiting));
    }

    fn seal_open(&mut self) {
        if let Some(open) = self.open.take() {
            self.seal(open);
        }
    }

    fn failure(&self, horizon: SegmentId) -> Option<Error> {
        self.sealed
            .range(..horizon)
            .find_map(|(_, (_, stage))| match stage {
                Stage::Failed(error) => Some(error.clone()),
                _ => None,
            })
    }
}

impl Appender {
    pub fn new(
        context: &Arc<Context>,
        membership: &Arc<Membership>,
        damage: &Arc<DamageLog>,
        monitor: &Arc<Monitor>,
        store: &Arc<SegmentStore>,
        catalog: &Arc<Catalog>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            context: context.clone(),
            membership: membership.clone(),
            damage: damage.clone(),
            monitor: monitor.clone(),
            store: store.clone(),
            catalog: catalog.clone(),
            me: me.clone(),
            state: Mutex::default(),
            payloads: RwLock::default(),
            written: Condvar::new(),
            unpinned: Condvar::new(),
            claimed_bytes: AtomicU64::default(),
            unwritten_bytes: AtomicU64::default(),
            encoders: Queue::new(&context.options, MOST_IN_FLIGHT),
        })
    }

    /// Copies bytes into the open segment. They are garbage until a change retains them. No caller may append
    /// again before that, as a gate may be waiting for it.
    pub fn append(&self, parts: &[(Tag, &[u8])]) -> Result<Appended> {
        if self.context.options.read_only {
            return Err(Error::ReadOnly);
        }
        let (mut places, mut has_sealed, mut shuffled) = (Vec::new(), false, None);
        let mut state = self.state.lock();
        self.unpinned
            .wait_while(&mut state, |it| it.closed_gates > 0);
        for &(mut tag, mut bytes) in parts {
            while !bytes.is_empty() {
                let open = (state.open)
                    .get_or_insert_with(|| self.publish(self.store.begin_segment(Kind::Data)));
                let before = open.payload().len();
                let Some(place) = open.add(tag, bytes) else {
                    shuffled = shuffled
                        .or(self.seal_full(&mut state, self.context.options.chunk_bytes / 4));
                    has_sealed = true;
                    continue;
                };
                self.unwritten_bytes
                    .fetch_add(place.end() - before as u64, Ordering::Relaxed);
                *state.pins.entry(place.segment).or_default() += 1;
                bytes = &bytes[place.len as usize..];
                tag.offset = tag.offset.wrapping_add(place.len.into());
                places.push(place);
            }
        }
        drop(state);
        if has_sealed {
            self.start_writing();
        }
        Ok(Appended {
            pinned: places.iter().map(|it| it.segment).collect(),
            places,
            shuffled,
            appender: self.me.clone(),
        })
    }

    /// Returns once every append has been retained or given up.
    pub fn close_gate(&self) -> Gate<'_> {
        let mut state = self.state.lock();
        state.closed_gates += 1;
        self.unpinned
            .wait_while(&mut state, |it| !it.pins.is_empty());
        Gate(self)
    }

    /// Lets reads find a segment.
    fn publish(&self, open: OpenSegment) -> OpenSegment {
        self.payloads
            .write()
            .insert(open.number(), open.payload().clone());
        open
    }

    /// Takes a segment out of memory.
    fn forget(&self, state: &mut State, account: &Account) {
        state.sealed.remove(&account.number);
        self.payloads.write().remove(&account.number);
        self.unwritten_bytes
            .fetch_sub(account.data_len.into(), Ordering::Relaxed);
    }

    /// Takes up a segment that the journal held.
    pub fn adopt(&self, open: OpenSegment) {
        self.unwritten_bytes
            .fetch_add(open.payload().len() as u64, Ordering::Relaxed);
        let open = self.publish(open);
        self.state.lock().seal(open);
    }

    /// Marks off all that has been appended. The open segment is sealed unless it may go inline.
    pub fn cut(&self, may_inline: bool) -> DataCut {
        let mut state = self.state.lock();
        for (_, stage) in state
            .sealed
            .values_mut()
            .filter(|(_, stage)| *stage == Stage::KeptBack)
        {
            *stage = Stage::Waiting;
        }
        let inlines =
            |open: &&mut OpenSegment| may_inline && open.unjournaled_bytes() <= MOST_INLINE_BYTES;
        let inline = match state.open.as_mut().filter(inlines) {
            Some(open) => open.take_inline(),
            None => {
                state.seal_open();
                None
            }
        };
        DataCut {
            horizon: self.store.next_segment(),
            pinned: state.pins.keys().copied().collect(),
            inline,
        }
    }

    /// Hands the sealed segments to the encoders.
    pub fn start_writing(&self) {
        let mut state = self.state.lock();
        let mut started = Vec::new();
        for (sealed, stage) in state
            .sealed
            .values_mut()
            .filter(|(_, stage)| *stage == Stage::Waiting)
        {
            *stage = Stage::Writing;
            started.push(sealed.clone());
        }
        drop(state);
        for sealed in started {
            let own = sealed.clone();
            if self
                .encoders
                .push_for(&self.me, move |it| it.write(&own))
                .is_err()
            {
                self.write(&sealed);
            }
        }
    }

    fn write(&self, sealed: &Sealed) {
        let account = &sealed.account;
        let stored = self.store.put(sealed).map(|(written, account)| {
            self.catalog.add_fresh(written.segment.clone(), account);
            self.membership
                .note_holders(&written.segment, &written.holders);
        });
        let mut state = self.state.lock();
        match (stored, state.sealed.get_mut(&account.number)) {
            (Err(error), Some((_, stage))) => *stage = Stage::Failed(error),
            _ => self.forget(&mut state, account),
        }
        self.written.notify_all();
    }

    /// Makes the sealed segments before a number durable, trying again those that have failed.
    pub fn drain(&self, horizon: SegmentId) -> Result<()> {
        let mut state = self.state.lock();
        if state.sealed.range(..horizon).next().is_none() {
            return Ok(());
        }
        for (_, stage) in state
            .sealed
            .values_mut()
            .filter(|(_, stage)| *stage != Stage::Writing)
        {
            *stage = Stage::Waiting;
        }
        drop(state);
        self.start_writing();
        let mut state = self.state.lock();
        while state
            .sealed
            .range(..horizon)
            .any(|(_, (_, stage))| !matches!(stage, Stage::Failed(_)))
        {
            self.written.wait(&mut state);
        }
        state.failure(horizon).map_or(Ok(()), Err)
    }

    /// Gives up the segments that could not be written and that the next root has no use for, so that
    /// deleting what did not fit makes commits possible again. Returns whether there were any.
    pub fn drop_dead(&self, cut: &DataCut) -> bool {
        let mut state = self.state.lock();
        let dead: Vec<Account> = (state.sealed.range(..cut.horizon))
            .filter(|(_, (_, stage))| matches!(stage, Stage::Failed(_)))
            .map(|(_, (sealed, _))| sealed.account)
            .filter(|it| {
                !cut.pinned.contains(&it.number) && self.catalog.pending(it.number) == (0, 0)
            })
            .collect();
        dead.iter()
            .for_each(|account| self.forget(&mut state, account));
        !dead.is_empty()
    }

    /// The length of a segment that is still in memory.
    pub fn len_of(&self, segment: SegmentId) -> Option<usize> {
        self.payloads.read().get(&segment).map(|it| it.len())
    }

    pub fn is_empty(&self) -> bool {
        self.payloads.read().is_empty()
    }

    /// Reads from a segment that is still in memory. `None` if this one is not.
    pub fn read(&self, place: Place, out: &mut [u8]) -> Option<Result<()>> {
        let payload = self.payloads.read().get(&place.segment)?.clone();
        let bytes = payload
            .get(place.offset as usize..)
            .and_then(|it| it.get(..out.len()));
        Some(
            bytes
                .map(|bytes| out.copy_from_slice(bytes))
                .ok_or_else(|| Error::past_the_end(place)),
        )
    }
}
