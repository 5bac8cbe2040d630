//! The table of a segment's frames.
//!
//! It is the compression (1) and, for each frame, its compressed length (2), with 0 for one that is
//! absent and 65,535 for one that is raw. How it is protected depends on the [`Guard`].

use std::ops::Range;

use twox_hash::XxHash3_128;

use super::{Check, Compression, FRAME_BYTES, Form, Framing};
use crate::pool::SegmentId;
use crate::pool::crypto::{
    CryptoError, ENVELOPE_BYTES, Entropy, Fingerprint, PoolKey, Purpose, Salt, fingerprint,
};
use crate::pool::format::FormatError;

const RAW: u16 = u16::MAX;
const HASH_BYTES: usize = 8;

/// What keeps a disk from reading or changing a segment.
#[derive(Clone, Copy)]
pub enum Guard<'a> {
    /// The table ends with a hash.
    None,
    /// The frames are encrypted with this salt, and the table is in an envelope.
    Key(&'a PoolKey, Salt),
    /// For what must be read without the key. The frames are raw, the table is a list of their
    /// fingerprints, and this is its own.
    Fingerprint(Fingerprint),
}

/// What is known of a segment before any of it is read.
#[derive(Clone, Copy)]
pub struct Scheme<'a> {
    pub pool: u128,
    pub number: SegmentId,
    /// Before framing.
    pub len: usize,
    pub guard: Guard<'a>,
}

pub(super) fn fingerprints(payload: &[u8]) -> Vec<Fingerprint> {
    let frames = payload.chunks(FRAME_BYTES);
    frames.map(|frame| fingerprint(&[frame])).collect()
}

pub(super) fn hash(table: &[u8]) -> [u8; HASH_BYTES] {
    (XxHash3_128::oneshot(table) as u64).to_le_bytes()
}

impl Guard<'_> {
    /// What [`Guard::Fingerprint`] takes for these bytes.
    pub fn fingerprint_of(payload: &[u8]) -> Fingerprint {
        fingerprint(&[fingerprints(payload).as_flattened()])
    }
}

impl Scheme<'_> {
    pub(super) fn frames(&self) -> usize {
        self.len.div_ceil(FRAME_BYTES)
    }

    pub(super) fn table_bytes(&self) -> usize {
        match self.guard {
            Guard::None => 1 + 2 * self.frames() + HASH_BYTES,
            Guard::Key(..) => 1 + 2 * self.frames() + ENVELOPE_BYTES,
            Guard::Fingerprint(_) => self.frames() * size_of::<Fingerprint>(),
        }
    }

    /// Where the two copies of the table are.
    pub fn table_ranges(&self, stored_len: usize) -> [Range<usize>; 2] {
        let len = self.table_bytes().min(stored_len);
        [0..len, stored_len - len..stored_len]
    }

    /// What the table's envelope is bound to.
    fn bound(&self, salt: &Salt) -> Vec<u8> {
        [&self.number.0.to_le_bytes()[..], salt].concat()
    }

    /// With no frames placed yet.
    pub(super) fn blank(&self, compression: Compression) -> Result<Framing, CryptoError> {
        Ok(Framing {
            pool: self.pool,
            number: self.number,
            len: self.len,
            compression,
            check: match self.guard {
                Guard::Key(key, salt) => Check::Cipher(key.cipher(Purpose::Frames, &salt)?),
                _ => Check::None,
            },
            frames: Vec::new(),
            stored_len: 0,
        })
    }

    /// The framing of a segment of this stored length, from a copy of its table if it has one.
    pub fn framing(&self, table: Option<&[u8]>, stored_len: usize) -> Result<Framing, FormatError> {
        let mut framing = (self.blank(Compression::Off)).map_err(|_| FormatError::Damaged)?;
        let mut forms = vec![Form::Raw; self.frames()];
        match (table, self.guard) {
            (None, Guard::None | Guard::Key(..)) => {}
            (Some(table), Guard::Fingerprint(own))
                if table.len() == self.table_bytes() && fingerprint(&[table]) == own =>
            {
                framing.check = Check::Fingerprints(table.as_chunks().0.to_vec());
            }
            (_, Guard::Fingerprint(_)) => return Err(FormatError::Damaged),
            (Some(table), _) => {
                (framing.compression, forms) = self.decode(table).ok_or(FormatError::Damaged)?;
            }
        }
        framing.place_frames(&forms, table.map_or(0, <[u8]>::len));
        Some(framing)
            .filter(|it| it.stored_len == stored_len)
            .ok_or(FormatError::Damaged)
    }

    /// The same from all the stored bytes, by the first copy of the table that is good.
    pub fn framing_of(&self, stored: &[u8], has_table: bool) -> Result<Framing, FormatError> {
        let [first, second] =
            (self.table_ranges(stored.len())).map(|it| has_table.then(|| &stored[it]));
        (self.framing(first, stored.len())).or_else(|_| self.framing(second, stored.len()))
    }

    fn decode(&self, table: &[u8]) -> Option<(Compression, Vec<Form>)> {
        let table = Some(table).filter(|it| it.len() == self.table_bytes())?;
        let plain = match self.guard {
            Guard::Key(key, salt) => key.open(Purpose::Table, &self.bound(&salt), table)?,
            _ => {
                let (plain, stored) = table.split_last_chunk()?;
                (hash(plain) == *stored).then(|| plain.to_vec())?
            }
        };
        let (&compression, lengths) = plain.split_first()?;
        let compression = *Compression::ALL.get(usize::from(compression))?;
        let form = |&bytes: &[u8; 2]| match u16::from_le_bytes(bytes) {
            0 => Some(Form::Absent),
            RAW => Some(Form::Raw),
            len => (usize::from(len) < FRAME_BYTES).then_some(Form::Compressed(len)),
        };
        let forms: Option<Vec<Form>> = lengths.as_chunks().0.iter().map(form).collect();
        Some((compression, forms?))
    }

    pub(super) fn encode(
        &self,
        framing: &Framing,
        entropy: &Entropy,
    ) -> Result<Vec<u8>, CryptoError> {
        if let Check::Fingerprints(all) = &framing.check {
            return Ok(all.concat());
        }
        let mut table = vec![framing.compression as u8];
        for (form, _) in &framing.frames {
            let len = match *form {
                Form::Absent => 0,
                Form::Raw => RAW,
                Form::Compressed(len) => len,
            };
            table.extend(len.to_le_bytes());
        }
        match self.guard {
            Guard::Key(key, salt) => key.seal(Purpose::Table, &self.bound(&salt), &table, entropy),
            _ => Ok([&table[..], &hash(&table)].concat()),
        }
    }
}
