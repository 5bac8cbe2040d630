//! Compressing one frame.

use std::cell::RefCell;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::FRAME_BYTES;

const ZSTD_LEVEL: i32 = 3;
/// What `Compressor::shrink` may write.
pub const ROOM_BYTES: usize = lz4_flex::block::get_maximum_output_size(FRAME_BYTES);
/// Of frames that look random, one in so many is tried. They may repeat themselves.
const TRY_ONE_IN: u32 = 16;
/// 256 random bytes have 162 different values, give or take 5.
const RANDOM_FROM_VALUES: usize = 148;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    #[default]
    Off = 0,
    Lz4 = 1,
    Zstd = 2,
}

impl Compression {
    pub const ALL: [Self; 3] = [Self::Off, Self::Lz4, Self::Zstd];

    pub fn name(self) -> &'static str {
        ["off", "lz4", "zstd"][self as usize]
    }

    /// Whether the bytes expand to fill `out` exactly. Allocates nothing that they ask for.
    pub(super) fn expand(self, packed: &[u8], out: &mut [u8]) -> bool {
        thread_local! {
            static ZSTD: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
        }
        let len = match self {
            Self::Off => None,
            Self::Lz4 => lz4_flex::block::decompress_into(packed, out).ok(),
            Self::Zstd => ZSTD.with_borrow_mut(|it| it.decompress_to_buffer(packed, out).ok()),
        };
        len == Some(out.len())
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

/// For the frames of one segment, in order.
pub struct Compressor {
    compression: Compression,
    zstd: Option<zstd::bulk::Compressor<'static>>,
    /// How many more frames that look random are passed over.
    skips: u32,
}

/// Judges by 16 runs of 16 bytes, at a stride that no structure in a file is likely to share.
fn looks_random(frame: &[u8]) -> bool {
    let mut is_seen = [false; 256];
    for run in frame.chunks(2011).take(16) {
        (run.iter().take(16)).for_each(|&byte| is_seen[usize::from(byte)] = true);
    }
    is_seen.iter().filter(|&&it| it).count() >= RANDOM_FROM_VALUES
}

impl Compressor {
    pub fn new(compression: Compression) -> Self {
        let zstd =
            (compression == Compression::Zstd).then(|| zstd::bulk::Compressor::new(ZSTD_LEVEL));
        Self {
            compression,
            zstd: zstd.and_then(Result::ok),
            skips: 0,
        }
    }

    /// Compresses a frame into the front of `room` and returns the length, if that saves an eighth.
    pub fn shrink(&mut self, frame: &[u8], room: &mut [u8]) -> Option<usize> {
        let is_random = looks_random(frame);
        if is_random && self.skips > 0 {
            self.skips -= 1;
            return None;
        }
        let len = match self.compression {
            Compression::Off => None,
            Compression::Lz4 => lz4_flex::block::compress_into(frame, room).ok(),
            Compression::Zstd => self.zstd.as_mut()?.compress_to_buffer(frame, room).ok(),
        };
        let len = len.filter(|&len| len > 0 && len * 8 <= frame.len() * 7);
        if is_random && len.is_none() {
            self.skips = TRY_ONE_IN - 1;
        }
        len
    }
}
