//! The open data segment, and the sealed ones on their way to the disks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use super::draft::{Draft, Sealed};
use crate::pool::format::record::Inline;
use crate::pool::format::segment::Kind;
use crate::pool::{Error, Place, Pool, Result, Tag};

/// Keeps the disks busy while segments are being coded, where no disk has a size.
pub const MOST_SEALED: usize = 8;
/// With the open one, their shards fit in a disk's reserve. Another program can take all other space
/// at any moment, however much there is.
const MOST_SEALED_IN_RESERVE: usize = 4;
/// With more than this to make durable, sealing the segment is cheaper than the journal.
const MOST_INLINE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Writer {
    open: Option<Draft>,
    sealed: BTreeMap<u64, (Arc<Sealed>, Stage)>,
    /// For each segment, the appends whose change has yet to be made.
    pins: BTreeMap<u64, usize>,
}

#[derive(PartialEq, Eq)]
enum Stage {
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
    pool: Weak<Pool>,
    pinned: Vec<u64>,
}

/// The data that goes with a set of changes.
#[derive(Default)]
pub struct DataCut {
    /// Segments from this number on were begun later.
    pub horizon: u64,
    /// Segments that may yet gain live bytes.
    pub pinned: BTreeSet<u64>,
    pub inline: Option<Inline>,
}

impl Drop for Appended {
    fn drop(&mut self) {
        let Some(pool) = self.pool.upgrade() else {
            return;
        };
        let mut writer = pool.writer.lock();
        for number in &self.pinned {
            match writer.pins.get_mut(number) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(writer.pins.remove(number)),
            }
        }
    }
}

impl Writer {
    /// The unwritten segments, as their identity and layout.
    pub fn sealed(&self) -> impl Iterator<Item = &Sealed> {
        self.sealed.values().map(|(sealed, _)| &**sealed)
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_none() && self.sealed.is_empty()
    }

    fn failure(&self, horizon: u64) -> Option<Error> {
        self.sealed
            .range(..horizon)
            .find_map(|(_, (_, stage))| match stage {
                Stage::Failed(error) => Some(error.clone()),
                _ => None,
            })
    }
}

impl Pool {
    pub(in crate::pool) fn new_draft(&self, kind: Kind) -> Draft {
        let capacity = self.roster.lock().current.layout.segment_bytes as usize;
        Draft::new(
            self.next_segment.fetch_add(1, Ordering::Relaxed),
            kind,
            capacity,
        )
    }

    /// Copies bytes into the open segment. They are garbage until a change retains them.
    pub fn append(&self, mut tag: Tag, mut bytes: &[u8]) -> Result<Appended> {
        if self.options.read_only {
            return Err(Error::ReadOnly);
        }
        let (mut places, mut has_sealed) = (Vec::new(), false);
        let mut writer = self.writer.lock();
        while !bytes.is_empty() {
            let draft = writer
                .open
                .get_or_insert_with(|| self.new_draft(Kind::Data));
            let before = draft.bytes().len();
            let Some(place) = draft.add(tag, bytes) else {
                self.seal_open(&mut writer);
                has_sealed = true;
                continue;
            };
            self.unwritten_bytes
                .fetch_add(place.end() - before as u64, Ordering::Relaxed);
            *writer.pins.entry(place.segment).or_default() += 1;
            bytes = &bytes[place.len as usize..];
            tag.offset = tag.offset.wrapping_add(place.len.into());
            places.push(place);
        }
        drop(writer);
        if has_sealed {
            self.start_writing();
        }
        Ok(Appended {
            pinned: places.iter().map(|it| it.segment).collect(),
            places,
            pool: self.me.clone(),
        })
    }

    fn seal_open(&self, writer: &mut Writer) {
        if let Some(draft) = writer.open.take() {
            writer
                .sealed
                .insert(draft.number, (draft.seal(self), Stage::Waiting));
        }
    }

    /// Takes up a segment that the journal held.
    pub(in crate::pool) fn adopt_draft(&self, draft: Draft) {
        self.unwritten_bytes
            .fetch_add(draft.bytes().len() as u64, Ordering::Relaxed);
        self.writer
            .lock()
            .sealed
            .insert(draft.number, (draft.seal(self), Stage::Waiting));
    }

    /// Marks off all that has been appended. The open segment is sealed unless it may go inline.
    pub(in crate::pool) fn cut_data(&self, may_inline: bool) -> DataCut {
        let mut writer = self.writer.lock();
        let inlines =
            |draft: &&mut Draft| may_inline && draft.unjournaled_bytes() <= MOST_INLINE_BYTES;
        let inline = match writer.open.as_mut().filter(inlines) {
            Some(draft) => draft.take_inline(),
            None => {
                self.seal_open(&mut writer);
                None
            }
        };
        let horizon = self.next_segment.load(Ordering::Relaxed);
        DataCut {
            horizon,
            pinned: writer.pins.keys().copied().collect(),
            inline,
        }
    }

    /// Hands the sealed segments to the encoders.
    pub fn start_writing(&self) {
        let mut writer = self.writer.lock();
        let mut started = Vec::new();
        for (sealed, stage) in writer
            .sealed
            .values_mut()
            .filter(|(_, stage)| *stage == Stage::Waiting)
        {
            *stage = Stage::Writing;
            started.push(sealed.clone());
        }
        drop(writer);
        for sealed in started {
            let own = sealed.clone();
            if !self.later(&self.encoders, move |pool| pool.write_sealed(&own)) {
                self.write_sealed(&sealed);
            }
        }
    }

    fn write_sealed(&self, sealed: &Sealed) {
        let segment = sealed.segment;
        let stored = self.in_turn(&segment, || {
            self.land(self.launch(&segment, &sealed.payload, &[])?)
        });
        if let Ok(holders) = &stored {
            self.catalog.write().fresh.insert(segment.number, segment);
            self.note_holders(&segment, holders);
            self.unwritten_bytes
                .fetch_sub(segment.data_len.into(), Ordering::Relaxed);
        }
        let mut writer = self.writer.lock();
        match (stored, writer.sealed.get_mut(&segment.number)) {
            (Err(error), Some((_, stage))) => *stage = Stage::Failed(error),
            _ => drop(writer.sealed.remove(&segment.number)),
        }
        self.written.notify_all();
    }

    /// Makes the sealed segments before a number durable, trying again those that have failed.
    pub(in crate::pool) fn drain(&self, horizon: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        if writer.sealed.range(..horizon).next().is_none() {
            return Ok(());
        }
        for (_, stage) in writer
            .sealed
            .values_mut()
            .filter(|(_, stage)| *stage != Stage::Writing)
        {
            *stage = Stage::Waiting;
        }
        drop(writer);
        self.start_writing();
        let mut writer = self.writer.lock();
        while writer
            .sealed
            .range(..horizon)
            .any(|(_, (_, stage))| !matches!(stage, Stage::Failed(_)))
        {
            self.written.wait(&mut writer);
        }
        writer.failure(horizon).map_or(Ok(()), Err)
    }

    /// Gives up the segments that could not be written and that the next root has no use for, so that
    /// deleting what did not fit makes commits possible again. Returns whether there were any.
    pub(in crate::pool) fn drop_dead_unwritten(&self, cut: &DataCut) -> bool {
        let mut writer = self.writer.lock();
        let ledger = self.ledger.lock();
        let is_dead = |number: &u64, (_, stage): &mut (Arc<Sealed>, Stage)| {
            matches!(stage, Stage::Failed(_))
                && !cut.pinned.contains(number)
                && ledger.cut.get(number).is_none_or(|&bytes| bytes == 0)
                && ledger.pending(*number) == 0
        };
        let mut dead = Vec::new();
        writer.sealed.retain(|number, entry| {
            let goes = *number < cut.horizon && is_dead(number, entry);
            dead.extend(goes.then_some(entry.0.segment));
            !goes
        });
        drop((ledger, writer));
        let bytes = dead.iter().map(|segment| u64::from(segment.data_len)).sum();
        self.unwritten_bytes.fetch_sub(bytes, Ordering::Relaxed);
        // No root or record names their shards, which take the room that this commit needs.
        self.discard(&dead);
        self.empty_trash();
        !dead.is_empty()
    }

    /// Checks that the pool takes changes. With `bytes`, also that there is room for them and for
    /// new metadata, and waits while too much is unwritten.
    pub fn admit(&self, bytes: Option<u64>) -> Result<()> {
        self.require_writable()?;
        if self.roster.lock().metadata_lost {
            return Err(Error::ReadOnly);
        }
        let Some(bytes) = bytes else { return Ok(()) };
        if self.free_bytes() <= bytes {
            self.measure_space();
            if self.free_bytes() <= bytes {
                return Err(Error::Full);
            }
        }
        if bytes > 0 {
            self.wait_for_writers()
        } else {
            Ok(())
        }
    }

    /// Waits while too much is unwritten.
    pub fn wait_for_writers(&self) -> Result<()> {
        let most = if self.is_unlimited() {
            MOST_SEALED
        } else {
            MOST_SEALED_IN_RESERVE
        };
        let mut writer = self.writer.lock();
        while writer.failure(u64::MAX).is_none() {
            if writer.sealed.len() < most {
                return Ok(());
            }
            self.written.wait(&mut writer);
        }
        drop(writer);
        self.drain(self.next_segment.load(Ordering::Relaxed))
    }

    /// Reads from a segment that is still in memory. `None` if this one is not.
    pub(in crate::pool) fn read_unwritten(
        &self,
        place: Place,
        out: &mut [u8],
    ) -> Option<Result<()>> {
        let copy = |bytes: &[u8], out: &mut [u8]| {
            out.copy_from_slice(
                bytes
                    .get(place.offset as usize..place.end() as usize)
                    .ok_or(Error::Lost)?,
            );
            Ok(())
        };
        let writer = self.writer.lock();
        if let Some(draft) = writer
            .open
            .as_ref()
            .filter(|draft| draft.number == place.segment)
        {
            return Some(copy(draft.bytes(), out));
        }
        let sealed = writer.sealed.get(&place.segment)?.0.clone();
        drop(writer);
        Some(copy(&sealed.payload, out))
    }
}
