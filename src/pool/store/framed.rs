//! A segment's own bytes: framed on their way to the disks, and checked and expanded on their way back.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::Written;
use super::put::{PendingPut, Stored};
use super::span::{StoredReading, StoredSpan};
use super::{Liveness, Sealed, SegmentStore};
use crate::disk::Buffer;
use crate::pool::format::frames::{Compression, Fault, Framing, Guard, Scheme};
use crate::pool::format::segment::{Account, Kind, Segment};
use crate::pool::{Error, Place, Result, SegmentId};

/// Of up to 9 KiB each.
const CACHED_FRAMINGS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(2047);

type Identity = (SegmentId, u64);

pub struct Framings {
    known: Mutex<LruCache<Identity, Arc<Framing>>>,
    /// The last segment that had to be decoded round a wrong shard. Its other frames may need that too.
    verified: Mutex<Option<(Identity, Arc<Buffer>)>>,
}

impl Default for Framings {
    fn default() -> Self {
        Self {
            known: Mutex::new(LruCache::new(CACHED_FRAMINGS)),
            verified: Mutex::default(),
        }
    }
}

/// A read that is under way.
pub struct Reading<'a> {
    store: &'a SegmentStore,
    liveness: &'a dyn Liveness,
    segment: Segment,
    place: Place,
    framing: Option<Arc<Framing>>,
    parts: Vec<(Range<usize>, StoredReading<'a>)>,
}

/// The stored bytes that a range of a segment needs.
pub struct Span {
    segment: SegmentId,
    framing: Option<Arc<Framing>>,
    parts: Vec<(Range<usize>, StoredSpan)>,
}

fn place_of(segment: &Segment, range: &Range<usize>) -> Place {
    Place {
        segment: segment.number,
        offset: range.start as u32,
        len: range.len() as u32,
    }
}

fn wrong_frame(segment: SegmentId) -> Error {
    Error::lost(format_args!(
        "a frame of segment {segment} is not what was written"
    ))
}

impl SegmentStore {
    fn scheme(&self, account: &Account) -> Result<Scheme<'_>> {
        let salt = || {
            account
                .salt
                .ok_or_else(|| Error::lost(format_args!("segment {} has no salt", account.number)))
        };
        let guard = match (self.context.is_encrypted(), account.kind) {
            (false, _) => Guard::None,
            (true, Kind::Map) => Guard::Fingerprint(salt()?),
            (true, _) => Guard::Key(self.context.key().ok_or(Error::Locked)?, salt()?),
        };
        Ok(Scheme {
            pool: self.context.pool,
            number: account.number,
            len: account.len as usize,
            guard,
        })
    }

    /// Frames a segment, and starts to write it. Each call encrypts it with a new salt, which the account gets.
    pub fn start_sealed(
        &self,
        Sealed { account, payload }: &Sealed,
    ) -> Result<(PendingPut, Account)> {
        let (mut account, entropy) = (*account, self.context.entropy());
        account.salt = match (self.context.is_encrypted(), account.kind) {
            (false, _) => None,
            (true, Kind::Map) => Some(Guard::fingerprint_of(payload)),
            (true, _) => Some(entropy.salt()?),
        };
        let compression = match account.kind {
            Kind::Data | Kind::Page => self.membership.view().settings.compression,
            Kind::Map | Kind::Node => Compression::Off,
        };
        let packed = self.scheme(&account)?.pack(payload, compression, entropy)?;
        let (bytes, has_table) = packed
            .as_ref()
            .map_or((&payload[..], false), |it| (&it.bytes[..], it.has_table));
        let stored = Stored {
            number: account.number,
            kind: account.kind,
            bytes,
            has_table,
        };
        Ok((self.start_put(stored, None, &[])?, account))
    }

    fn scheme_of(&self, segment: &Segment, liveness: &dyn Liveness) -> Result<Scheme<'_>> {
        if self.context.is_locked() && segment.kind != Kind::Map {
            return Err(Error::Locked);
        }
        self.scheme(&liveness.account_for(segment.number)?.ok_or(Error::Moved)?)
    }

    /// `None` if the segment is stored as it is.
    fn framing(&self, segment: &Segment, liveness: &dyn Liveness) -> Result<Option<Arc<Framing>>> {
        let identity = (segment.number, segment.nonce);
        if !segment.has_table && !self.context.is_encrypted() {
            return Ok(None);
        } else if let Some(known) = self.framings.known.lock().get(&identity) {
            return Ok(Some(known.clone()));
        }
        let framing = Arc::new(self.read_framing(segment, liveness)?);
        self.framings.known.lock().put(identity, framing.clone());
        Ok(Some(framing))
    }

    fn read_framing(&self, segment: &Segment, liveness: &dyn Liveness) -> Result<Framing> {
        let (scheme, len) = (self.scheme_of(segment, liveness)?, segment.len as usize);
        let senseless = |_| {
            Error::lost(format_args!(
                "the table of segment {} cannot be read",
                segment.number
            ))
        };
        if !segment.has_table {
            return scheme.framing(None, len).map_err(senseless);
        }
        for range in scheme.table_ranges(len) {
            let mut table = vec![0; range.len()];
            let span = self
                .start_stored(segment, place_of(segment, &range), liveness)?
                .finish()?;
            if span.copy(range.start, &mut table).is_ok() {
                match scheme.framing(Some(&table), len) {
                    Ok(framing) => return Ok(framing),
                    Err(_) => _ = self.damage.note_bad_blocks(segment.number),
                }
            }
        }
        scheme
            .framing_of(&self.verified(segment, liveness)?, true)
            .map_err(senseless)
    }

    /// All the stored bytes, decoded round any shard that is wrong.
    fn verified(&self, segment: &Segment, liveness: &dyn Liveness) -> Result<Arc<Buffer>> {
        let identity = (segment.number, segment.nonce);
        if let Some((_, bytes)) = self
            .framings
            .verified
            .lock()
            .as_ref()
            .filter(|it| it.0 == identity)
        {
            return Ok(bytes.clone());
        }
        let mut rebuild = self.begin_rebuild(segment, liveness)?;
        let lost = rebuild.find_losses()?;
        self.damage.note_bad_blocks(segment.number);
        let bytes = Arc::new(rebuild.stored_bytes());
        match lost.is_empty() {
            true => *self.framings.verified.lock() = Some((identity, bytes.clone())),
            false => self
                .damage
                .add_lost(segment.number, &lost, rebuild.faults()),
        }
        Ok(bytes)
    }

    /// Writes a copy of a segment without the frames that no needed range touches. Also gives the bytes that it
    /// lacks. `None` if that would save little, or if anything in the segment is damaged.
    pub fn repack(
        &self,
        old: &Segment,
        needed: &[Range<u32>],
        liveness: &dyn Liveness,
    ) -> Result<Option<(Written, u32)>> {
        let (scheme, whole) = (
            self.scheme_of(old, liveness)?,
            place_of(old, &(0..old.len as usize)),
        );
        let framing = self.read_framing(old, liveness)?;
        let saves = |it: &Framing| it.stored_len() < old.len as usize / 16 * 15;
        let Some(thinned) = scheme.thinned(&framing, needed)?.filter(saves) else {
            return Ok(None);
        };
        let mut stored = Buffer::dirty(old.len as usize);
        let is_read = self
            .start_stored(old, whole, liveness)?
            .finish()?
            .copy(0, &mut stored)
            .is_ok();
        if !is_read || self.is_right(old, &stored, liveness)? != Some(true) {
            return Ok(None);
        }
        let packed = scheme.repack((&framing, &stored), &thinned, self.context.entropy())?;
        let put = self.start_put(
            Stored {
                has_table: true,
                ..Stored::like(old, &packed.bytes)
            },
            Some(old),
            &[],
        )?;
        Ok(Some((self.finish_put(put)?, thinned.absent_bytes() as u32)))
    }

    /// Whether these are a segment's stored bytes. `None` if it has no hash to tell by.
    pub fn is_right(
        &self,
        segment: &Segment,
        stored: &[u8],
        liveness: &dyn Liveness,
    ) -> Result<Option<bool>> {
        let has_hash = self.coding_of(segment, liveness)?.has_hash(segment, stored);
        Ok(has_hash
            .map(|it| it && self.is_authentic(segment, liveness, || Buffer::copy_of(stored))))
    }

    /// Comes before bytes of a segment are copied to another, which would give wrong ones a hash and a parity that agree
    /// with them. False, with a mend queued, if some are wrong. With the key, each read checks that by itself.
    pub fn may_copy_from(&self, segment: &Segment, liveness: &dyn Liveness) -> Result<bool> {
        if segment.hashes.is_none() || self.context.is_encrypted() {
            return Ok(true);
        }
        // The copy may be read from any of the shards.
        let is_right = match self.are_shards_right(segment, liveness)? {
            Some(is_right) => is_right,
            None => !self.reads_wrong(segment, liveness)?,
        };
        if !is_right {
            self.damage.note_bad_blocks(segment.number);
        }
        Ok(is_right)
    }

    fn reads_wrong(&self, segment: &Segment, liveness: &dyn Liveness) -> Result<bool> {
        let mut stored = Buffer::dirty(segment.len as usize);
        let span = self
            .start_stored(segment, place_of(segment, &(0..stored.len())), liveness)?
            .finish()?;
        // With a part of it lost, the hash says nothing.
        Ok(span.copy(0, &mut stored).is_ok()
            && self.is_right(segment, &stored, liveness)? == Some(false))
    }

    /// False if the key shows that these are not a segment's stored bytes, whatever their hash.
    pub(super) fn is_authentic(
        &self,
        segment: &Segment,
        liveness: &dyn Liveness,
        stored: impl FnOnce() -> Buffer,
    ) -> bool {
        let Some(Ok(scheme)) = self
            .context
            .is_encrypted()
            .then(|| self.scheme_of(segment, liveness))
        else {
            return true;
        };
        let stored = stored();
        let framing = scheme.framing_of(&stored, segment.has_table);
        framing.is_ok_and(|it| {
            it.wrong_frames(&stored, 0..it.logical_len())
                .next()
                .is_none()
        })
    }

    /// The ranges of a segment's own bytes that cannot be had without these stored ones.
    pub fn lost_with(
        &self,
        segment: &Segment,
        lost: &[Range<u32>],
        liveness: &dyn Liveness,
    ) -> Result<Vec<Range<u32>>> {
        match self.framing(segment, liveness) {
            Ok(framing) => Ok(framing.map_or_else(|| lost.to_vec(), |it| it.lost_with(lost))),
            Err(error) if error.is_lost() => Ok(Vec::from_iter(
                liveness.account_for(segment.number)?.map(|it| 0..it.len),
            )),
            Err(error) => Err(error),
        }
    }

    pub fn start_read<'a>(
        &'a self,
        segment: &Segment,
        place: Place,
        liveness: &'a dyn Liveness,
    ) -> Result<Reading<'a>> {
        let (framing, range) = (
            self.framing(segment, liveness)?,
            place.offset as usize..place.end() as usize,
        );
        let ranges = match &framing {
            Some(framing) if range.end > framing.logical_len() => {
                return Err(Error::past_the_end(place));
            }
            Some(framing) => framing.stored_ranges(range),
            None => vec![range],
        };
        let start = |range: Range<usize>| {
            Ok((
                range.clone(),
                self.start_stored(segment, place_of(segment, &range), liveness)?,
            ))
        };
        let parts = ranges.into_iter().map(start).collect::<Result<_>>()?;
        Ok(Reading {
            store: self,
            liveness,
            segment: segment.clone(),
            place,
            framing,
            parts,
        })
    }
}

impl Reading<'_> {
    pub fn finish(self) -> Result<Span> {
        let parts = self
            .parts
            .into_iter()
            .map(|(range, it)| Ok((range, it.finish()?)));
        Ok(Span {
            segment: self.segment.number,
            parts: parts.collect::<Result<_>>()?,
            framing: self.framing,
        })
    }

    /// Fills `out`, which is as long as the place. A frame that fails its check is one more erasure.
    pub fn fill(self, out: &mut [u8]) -> Result<()> {
        let Self {
            store,
            liveness,
            place,
            ..
        } = self;
        let (segment, span) = (self.segment.clone(), self.finish()?);
        match (span.copy(place.offset as usize, out), &span.framing) {
            (Err(error), Some(framing)) if error == wrong_frame(segment.number) => {
                let stored = store.verified(&segment, liveness)?;
                // Bytes that are bare have no check of their own, and the others have just failed theirs.
                let is_whole =
                    !store.damage.is_lost(segment.number) || store.context.is_encrypted();
                match framing
                    .unpack_from(&stored, place.offset as usize, out)
                    .is_empty()
                    && is_whole
                {
                    true => Ok(()),
                    false => Err(error),
                }
            }
            (copied, _) => copied,
        }
    }
}

impl Span {
    fn copy_stored(&self, offset: usize, out: &mut [u8]) -> Result<()> {
        let part = self
            .parts
            .iter()
            .find(|(range, _)| range.start <= offset && offset + out.len() <= range.end);
        part.ok_or_else(|| Error::lost("a read lies outside what was fetched"))?
            .1
            .copy(offset, out)
    }

    /// Copies bytes that lie within the span.
    pub fn copy(&self, offset: usize, out: &mut [u8]) -> Result<()> {
        let Some(framing) = &self.framing else {
            return self.copy_stored(offset, out);
        };
        let loss = std::cell::Cell::new(None);
        let read = |at, out: &mut [u8]| {
            self.copy_stored(at, out)
                .map_err(|it| loss.set(Some(it)))
                .is_ok()
        };
        match (framing.unpack(offset, out, read).first(), loss.take()) {
            (None, _) => Ok(()),
            (_, Some(loss)) => Err(loss),
            // A repack leaves out only what nothing refers to any more.
            (Some((_, Fault::Absent)), _) => Err(Error::Moved),
            _ => Err(wrong_frame(self.segment)),
        }
    }
}
