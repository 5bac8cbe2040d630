//! A few bytes that stand for a run of blocks, so that shards can be compared where they lie.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::blocks::{self, BLOCK, bad_blocks, stored_len};
use super::{Buffer, DiskError, MAX_OBJECT_BYTES, Result};
use crate::gf::Transform;

pub const FOLD_BYTES: usize = 64;
const HALF: usize = FOLD_BYTES / 2;

/// A request to check equally long runs of blocks in one object, and to sketch each.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sketching {
    pub name: String,
    /// Each run's offset in the object, and the checksum seed of its first block.
    pub runs: Vec<(u64, u32)>,
    /// The length of each run, without checksums.
    pub payload_bytes: usize,
    /// Fixes the factors of the fold.
    pub seed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sketch {
    pub digest: Digest,
    /// A random sum of its bytes. It is linear, so the folds of symbols obey the code as the symbols do.
    #[serde(with = "serde_bytes")]
    pub fold: [u8; FOLD_BYTES],
}

/// A chain of XXH3 over the payloads of blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub u128);

/// The factors for runs of one length.
pub struct Folder {
    blocks: Transform,
    pieces: Transform,
}

fn payloads(run: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..run.len().div_ceil(blocks::STRIDE)).map(|index| &run[blocks::payload(index, run.len())])
}

impl Digest {
    /// Takes in the payload of the next block.
    pub fn absorb(&mut self, block: &[u8]) {
        let pair = [self.0, XxHash3_128::oneshot(block)].map(u128::to_le_bytes);
        self.0 = XxHash3_128::oneshot(pair.as_flattened());
    }

    pub fn of_run(run: &[u8]) -> Self {
        let mut digest = Self::default();
        payloads(run).for_each(|block| digest.absorb(block));
        digest
    }
}

impl Folder {
    /// The factors are part of the format and of the protocol. None is zero.
    pub fn new(seed: u64, payload_bytes: usize) -> Self {
        let mut factors = (0u64..).map(|at| {
            let hash = XxHash3_128::oneshot([seed, at].map(u64::to_le_bytes).as_flattened());
            1 + (hash as u64 % 255) as u8
        });
        let mut row = |len: usize| Vec::from_iter(factors.by_ref().take(len));
        let count = payload_bytes.div_ceil(BLOCK);
        Self {
            blocks: Transform::new(&[row(count), row(count)]),
            pieces: Transform::new(&[row(BLOCK / HALF)]),
        }
    }

    /// Takes two sums of the blocks, and folds each in turn.
    pub fn fold(&self, run: &[u8]) -> [u8; FOLD_BYTES] {
        let (mut sources, mut padded) = (Vec::from_iter(payloads(run)), [0; BLOCK]);
        if let Some(last) = sources.last_mut() {
            padded[..last.len()].copy_from_slice(last);
            *last = &padded;
        }
        let (mut sums, mut fold) = ([[0; BLOCK]; 2], [0; FOLD_BYTES]);
        self.blocks
            .apply(&sources, &mut sums.each_mut().map(|it| &mut it[..]));
        for (sum, half) in sums.iter().zip(fold.chunks_mut(HALF)) {
            self.pieces
                .apply(&Vec::from_iter(sum.chunks(HALF)), &mut [half]);
        }
        fold
    }
}

/// Serves a [`Sketching`], given a way to read ranges of its object. `None` if a block is bad.
pub fn sketch(
    request: &Sketching,
    get: impl Fn(u64, usize) -> Result<Buffer>,
) -> Result<Option<Vec<Sketch>>> {
    let total = request
        .payload_bytes
        .max(BLOCK)
        .saturating_mul(request.runs.len().max(1));
    if request.payload_bytes == 0 || total > MAX_OBJECT_BYTES {
        return Err(DiskError::Failed("malformed sketch request".into()));
    }
    let (len, folder) = (
        stored_len(request.payload_bytes),
        Folder::new(request.seed, request.payload_bytes),
    );
    let mut sketches = Vec::new();
    for neighbours in request
        .runs
        .chunk_by(|a, b| a.0.checked_add(len as u64) == Some(b.0))
    {
        let bytes = get(neighbours[0].0, len * neighbours.len())?;
        for (index, &(_, seed)) in neighbours.iter().enumerate() {
            let run = bytes.get(index * len..(index + 1) * len);
            let Some(run) =
                run.filter(|run| bad_blocks(run, seed, request.payload_bytes).is_empty())
            else {
                return Ok(None);
            };
            sketches.push(Sketch {
                digest: Digest::of_run(run),
                fold: folder.fold(run),
            });
        }
    }
    Ok(Some(sketches))
}
