//! Between a segment's bytes and those that are coded and stored.
//!
//! The bytes are cut into frames, each compressed and then encrypted by itself. They are stored as
//!
//! ```text
//! table | padding | raw frames | compressed frames | table
//! ```
//!
//! With the raw frames first, their blocks stay whole blocks on the disks. A segment whose frames are
//! all there and raw needs no table.

mod compress;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod pack;
mod table;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use compress::Compression;
pub use table::{Guard, Scheme};

use crate::disk::blocks::BLOCK;
use crate::pool::SegmentId;
use crate::pool::crypto::{AUTH_TAG_BYTES, Cipher, Fingerprint, fingerprint};

pub const FRAME_BYTES: usize = 32 << 10;

/// How a frame is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    /// A repack has left it out.
    Absent,
    Raw,
    /// To this length.
    Compressed(u16),
}

/// What each frame must pass.
enum Check {
    None,
    Cipher(Cipher),
    Fingerprints(Vec<Fingerprint>),
}

/// Where the frames of one segment are, and how to get their bytes back.
pub struct Framing {
    pool: u128,
    number: SegmentId,
    len: usize,
    compression: Compression,
    check: Check,
    /// Each with its offset in the stored bytes.
    frames: Vec<(Form, u32)>,
    stored_len: usize,
}

/// Why a frame gave no bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Absent,
    /// Its stored bytes could not be had.
    Unread,
    /// They are not authentic, or do not expand to the frame's length.
    Wrong,
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    a.start.max(b.start)..a.end.min(b.end)
}

impl Framing {
    /// Gives the frames their offsets, between two tables of this length.
    fn place_frames(&mut self, forms: &[Form], table_bytes: usize) {
        self.frames = forms.iter().map(|&form| (form, 0)).collect();
        let is_whole_and_raw =
            |at: usize| forms[at] == Form::Raw && self.logical(at).len() == FRAME_BYTES;
        let aligns = matches!(self.check, Check::None) && (0..forms.len()).any(is_whole_and_raw);
        let mut offset = table_bytes.next_multiple_of(if aligns { BLOCK } else { 1 });
        for is_raw in [true, false] {
            for at in (0..forms.len()).filter(|&at| (forms[at] == Form::Raw) == is_raw) {
                self.frames[at].1 = offset as u32;
                offset += self.stored(at).len();
            }
        }
        self.stored_len = offset + table_bytes;
    }

    fn logical(&self, frame: usize) -> Range<usize> {
        frame * FRAME_BYTES..self.len.min((frame + 1) * FRAME_BYTES)
    }

    fn stored(&self, frame: usize) -> Range<usize> {
        let tag_bytes = match self.check {
            Check::Cipher(_) => AUTH_TAG_BYTES,
            _ => 0,
        };
        let (form, start) = self.frames[frame];
        let len = match form {
            Form::Absent => 0,
            Form::Raw => self.logical(frame).len() + tag_bytes,
            Form::Compressed(len) => usize::from(len) + tag_bytes,
        };
        start as usize..start as usize + len
    }

    /// Whether each byte of a frame can be read by itself.
    fn is_bare(&self, frame: usize) -> bool {
        self.frames[frame].0 == Form::Raw && matches!(self.check, Check::None)
    }

    /// The frames that a range touches, each with its part of the range and what must be read for it.
    fn parts(
        &self,
        range: Range<usize>,
    ) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
        let frames =
            range.start / FRAME_BYTES..range.end.div_ceil(FRAME_BYTES).min(self.frames.len());
        let part = move |frame| {
            let (logical, stored) = (self.logical(frame), self.stored(frame));
            let part = overlap(&logical, &range);
            let shifted = |at| stored.start + at - logical.start;
            let needed = match self.is_bare(frame) {
                true => shifted(part.start)..shifted(part.end),
                false => stored.clone(),
            };
            (frame, part, needed)
        };
        frames.map(part).filter(|(_, part, _)| !part.is_empty())
    }

    /// What a frame's tag covers beside its bytes.
    fn bound(&self, frame: usize) -> [u8; 29] {
        let mut bound = [0; 29];
        bound[..16].copy_from_slice(&self.pool.to_le_bytes());
        bound[16..24].copy_from_slice(&self.number.0.to_le_bytes());
        bound[24..28].copy_from_slice(&(frame as u32).to_le_bytes());
        if self.frames[frame].0 != Form::Raw {
            bound[28] = self.compression as u8;
        }
        bound
    }

    /// The length of the segment before it was framed.
    pub fn logical_len(&self) -> usize {
        self.len
    }

    /// The stored ranges that hold a range of the segment: one of raw frames, and one of the others.
    pub fn stored_ranges(&self, range: Range<usize>) -> Vec<Range<usize>> {
        let mut runs: [Option<Range<usize>>; 2] = [None, None];
        for (frame, _, needed) in self.parts(range).filter(|(.., it)| !it.is_empty()) {
            let run = &mut runs[usize::from(self.frames[frame].0 != Form::Raw)];
            run.get_or_insert(needed.clone()).end = needed.end;
        }
        runs.into_iter().flatten().collect()
    }

    /// Fills `out` with the bytes from `offset` on, which must lie within the segment. `read` copies
    /// stored bytes, and says whether it could. Returns the parts that are not filled, and why.
    pub fn unpack(
        &self,
        offset: usize,
        out: &mut [u8],
        read: impl Fn(usize, &mut [u8]) -> bool,
    ) -> Vec<(Range<usize>, Fault)> {
        let (mut stored, mut whole, mut faults) = (Vec::new(), Vec::new(), Vec::new());
        for (frame, part, needed) in self.parts(offset..offset + out.len()) {
            let out = &mut out[part.start - offset..part.end - offset];
            let fault = if needed.is_empty() {
                Some(Fault::Absent)
            } else if self.is_bare(frame) {
                (!read(needed.start, out)).then_some(Fault::Unread)
            } else {
                stored.resize(needed.len(), 0);
                match read(needed.start, &mut stored) {
                    true => (self.open(frame, &mut stored, &part, out, &mut whole))
                        .map_or(Some(Fault::Wrong), |()| None),
                    false => Some(Fault::Unread),
                }
            };
            faults.extend(fault.map(|fault| (part, fault)));
        }
        faults
    }

    /// Checks and expands a frame, and puts a part of it in `out`. `whole` is room to work in.
    fn open(
        &self,
        frame: usize,
        stored: &mut [u8],
        part: &Range<usize>,
        out: &mut [u8],
        whole: &mut Vec<u8>,
    ) -> Option<()> {
        let bytes: &[u8] = match &self.check {
            Check::None => stored,
            Check::Cipher(cipher) => cipher.decrypt(frame as u32, &self.bound(frame), stored)?,
            Check::Fingerprints(all) => {
                Some(&*stored).filter(|it| all[frame] == fingerprint(&[it]))?
            }
        };
        let logical = self.logical(frame);
        let bytes = match self.frames[frame].0 {
            Form::Raw => bytes,
            _ if *part == logical => return self.compression.expand(bytes, out).then_some(()),
            _ => {
                whole.resize(logical.len(), 0);
                self.compression
                    .expand(bytes, whole)
                    .then_some(&whole[..])?
            }
        };
        out.copy_from_slice(&bytes[part.start - logical.start..part.end - logical.start]);
        Some(())
    }

    /// Like `unpack`, from all the stored bytes.
    pub fn unpack_from(
        &self,
        stored: &[u8],
        offset: usize,
        out: &mut [u8],
    ) -> Vec<(Range<usize>, Fault)> {
        self.unpack(offset, out, |at, out| {
            let bytes = stored.get(at..at + out.len());
            bytes.map(|bytes| out.copy_from_slice(bytes)).is_some()
        })
    }

    /// The stored ranges of the frames in a range that fail their check.
    pub fn wrong_frames(
        &self,
        stored: &[u8],
        range: Range<usize>,
    ) -> impl Iterator<Item = Range<usize>> {
        let mut out = vec![0; FRAME_BYTES];
        self.parts(range).filter_map(move |(_, part, needed)| {
            let faults = self.unpack_from(stored, part.start, &mut out[..part.len()]);
            faults
                .iter()
                .any(|(_, it)| *it != Fault::Absent)
                .then_some(needed)
        })
    }

    /// The ranges of the segment that cannot be had without these stored ranges.
    pub fn lost_with(&self, lost: &[Range<u32>]) -> Vec<Range<u32>> {
        let mut ranges: Vec<Range<u32>> = Vec::new();
        for frame in 0..self.frames.len() {
            let (logical, stored) = (self.logical(frame), self.stored(frame));
            let hits = lost
                .iter()
                .map(|it| overlap(&stored, &(it.start as usize..it.end as usize)));
            for hit in hits.filter(|hit| !hit.is_empty()) {
                let shifted = |at| (logical.start + at - stored.start) as u32;
                let range = match self.is_bare(frame) {
                    true => shifted(hit.start)..shifted(hit.end),
                    false => logical.start as u32..logical.end as u32,
                };
                match ranges.last_mut() {
                    Some(last) if (last.start..=last.end).contains(&range.start) => {
                        last.end = last.end.max(range.end)
                    }
                    _ => ranges.push(range),
                }
            }
        }
        ranges
    }
}
