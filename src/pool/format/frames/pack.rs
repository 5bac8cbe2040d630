//! Making the stored bytes of a segment.

use std::ops::Range;

use super::compress::{Compressor, ROOM_BYTES};
use super::table::fingerprints;
use super::{Check, Compression, FRAME_BYTES, Form, Framing, Guard, Scheme};
use crate::disk::Buffer;
use crate::pool::crypto::{CryptoError, Entropy};

/// A table costs a read, so it must save one part in this many.
const LEAST_SAVING: usize = 32;

/// The stored bytes of a segment.
pub struct Packed {
    pub bytes: Buffer,
    pub has_table: bool,
}

/// The form of each frame, and those that are compressed, one after the other.
fn compress(payload: &[u8], compression: Compression) -> (Vec<Form>, Buffer) {
    let mut forms = vec![Form::Raw; payload.len().div_ceil(FRAME_BYTES)];
    if compression == Compression::Off {
        return (forms, Buffer::default());
    }
    let mut compressor = Compressor::new(compression);
    // The large buffer waits for the first frame that shrinks, which most often never comes or comes at once.
    let (mut compressed, mut end) = (Buffer::from(vec![0; ROOM_BYTES]), 0);
    for (frame, form) in payload.chunks(FRAME_BYTES).zip(&mut forms) {
        if let Some(len) = compressor.shrink(frame, &mut compressed[end..end + ROOM_BYTES]) {
            if end == 0 {
                let first =
                    std::mem::replace(&mut compressed, Buffer::dirty(payload.len() + ROOM_BYTES));
                compressed[..len].copy_from_slice(&first[..len]);
            }
            (*form, end) = (Form::Compressed(len as u16), end + len);
        }
    }
    (forms, compressed)
}

impl Scheme<'_> {
    /// Frames a segment. `None` if it is to be stored as it is.
    ///
    /// With [`Guard::Key`], this must be the only call for the salt.
    pub fn pack(
        &self,
        payload: &[u8],
        compression: Compression,
        entropy: &Entropy,
    ) -> Result<Option<Packed>, CryptoError> {
        let is_fingerprinted = matches!(self.guard, Guard::Fingerprint(_));
        let compression = if is_fingerprinted {
            Compression::Off
        } else {
            compression
        };
        let mut framing = self.blank(compression)?;
        if is_fingerprinted {
            framing.check = Check::Fingerprints(fingerprints(payload));
        }
        let (forms, compressed) = compress(payload, compression);
        let all_raw = vec![Form::Raw; forms.len()];
        framing.place_frames(&all_raw, 0);
        let raw_len = framing.stored_len;
        framing.place_frames(&forms, self.table_bytes());
        let has_table = is_fingerprinted || framing.stored_len + raw_len / LEAST_SAVING < raw_len;
        if !has_table && matches!(self.guard, Guard::None) {
            return Ok(None);
        } else if !has_table {
            framing.place_frames(&all_raw, 0);
        }
        let (mut bytes, mut next) = (self.with_tables(&framing, has_table, entropy)?, 0);
        for (frame, &(form, _)) in framing.frames.iter().enumerate() {
            let source = match form {
                Form::Compressed(len) => {
                    next += usize::from(len);
                    &compressed[next - usize::from(len)..next]
                }
                _ => &payload[framing.logical(frame)],
            };
            let out = &mut bytes[framing.stored(frame)];
            match &framing.check {
                Check::Cipher(it) => {
                    it.encrypt(frame as u32, &framing.bound(frame), source, out)?
                }
                _ => out.copy_from_slice(source),
            }
        }
        Ok(Some(Packed { bytes, has_table }))
    }

    /// Stored bytes that lack only the frames.
    fn with_tables(
        &self,
        framing: &Framing,
        has_table: bool,
        entropy: &Entropy,
    ) -> Result<Buffer, CryptoError> {
        let mut bytes = Buffer::dirty(framing.stored_len);
        // The buffer may have held anything, and the padding goes to the disks.
        let first = framing.frames.iter().map(|&(_, offset)| offset).min();
        bytes[..first.unwrap_or(0) as usize].fill(0);
        if has_table {
            let table = self.encode(framing, entropy)?;
            for range in self.table_ranges(framing.stored_len) {
                bytes[range].copy_from_slice(&table);
            }
        }
        Ok(bytes)
    }

    /// The framing without the frames that no `live` range touches. `None` if that saves nothing.
    pub fn thinned(
        &self,
        old: &Framing,
        live: &[Range<u32>],
    ) -> Result<Option<Framing>, CryptoError> {
        let mut forms = vec![Form::Absent; old.frames.len()];
        for range in live {
            for (frame, ..) in old.parts(range.start as usize..range.end as usize) {
                forms[frame] = old.frames[frame].0;
            }
        }
        let mut new = self.blank(old.compression)?;
        new.place_frames(&forms, self.table_bytes());
        let may_thin = !matches!(self.guard, Guard::Fingerprint(_));
        Ok(Some(new).filter(|new| may_thin && new.stored_len < old.stored_len))
    }

    /// Moves the frames that a thinned framing keeps, as they are.
    pub fn repack(
        &self,
        (old, stored): (&Framing, &[u8]),
        new: &Framing,
        entropy: &Entropy,
    ) -> Result<Packed, CryptoError> {
        let mut bytes = self.with_tables(new, true, entropy)?;
        for frame in (0..new.frames.len()).filter(|&at| new.frames[at].0 != Form::Absent) {
            bytes[new.stored(frame)].copy_from_slice(&stored[old.stored(frame)]);
        }
        Ok(Packed {
            bytes,
            has_table: true,
        })
    }
}

impl Framing {
    pub fn stored_len(&self) -> usize {
        self.stored_len
    }

    /// The bytes of the segment in the frames that are left out.
    pub fn absent_bytes(&self) -> usize {
        (0..self.frames.len())
            .filter(|&at| self.frames[at].0 == Form::Absent)
            .map(|at| self.logical(at).len())
            .sum()
    }
}
