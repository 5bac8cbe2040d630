//! Turns a segment into shards.

use std::ops::Range;

use crate::disk::Buffer;
use crate::disk::blocks::{self, BLOCK, STRIDE, stored_len};
use crate::disk::sketch::{Digest, Folder};
use crate::gf::unit_position;
use crate::pool::format::geometry::Geometry;
use crate::pool::format::hashes::Hashes;
use crate::pool::format::segment::{Segment, ShardName};
use crate::pool::membership::Coding;

/// A shard, with its header if the code has them, whose symbols are still to be written.
pub fn blank_shard(pool: u128, name: ShardName, geometry: &Geometry, rows: &[Vec<u8>]) -> Buffer {
    let mut shard = Buffer::dirty(geometry.shard_len());
    let header = &mut shard[..geometry.header_len];
    if !header.is_empty() {
        for (index, part) in rows.concat().chunks(BLOCK).enumerate() {
            header[index * STRIDE..][..part.len()].copy_from_slice(part);
            blocks::seal(header, name.header_seed(pool), index);
        }
    }
    shard
}

/// The runs of a shard's symbols.
pub fn symbols<'a>(
    shard: &'a mut Buffer,
    geometry: &Geometry,
) -> impl Iterator<Item = &'a mut [u8]> + use<'a> {
    shard[geometry.header_len..].chunks_exact_mut(stored_len(geometry.symbol_bytes()))
}

impl Coding {
    /// The code's own coefficients for a slot.
    pub fn rows(&self, slot: usize) -> Vec<Vec<u8>> {
        let code = &self.layout.code;
        (0..code.alpha())
            .map(|symbol| code.row(slot, symbol).to_vec())
            .collect()
    }

    /// What the hashes record of these data symbols beside their digests.
    pub fn sums<'a>(
        &self,
        segment: &Segment,
        data: impl Iterator<Item = &'a [u8]>,
    ) -> Vec<[u8; 8]> {
        let folder = self
            .layout
            .code
            .is_functional()
            .then(|| Folder::new(segment.nonce, self.geometry(segment).symbol_bytes()));
        data.map_while(|run| Some(Hashes::sum(&folder.as_ref()?.fold(run))))
            .collect()
    }

    /// Whether a segment's stored bytes have its hash. `None` if it has none.
    pub fn has_hash(&self, segment: &Segment, stored: &[u8]) -> Option<bool> {
        let (hashes, geometry) = (segment.hashes.as_ref()?, self.geometry(segment));
        let digest = |data| {
            let mut digest = Digest::default();
            for range in geometry
                .blocks()
                .map(|block| geometry.in_segment(data, block))
            {
                match stored.get(range.clone()) {
                    Some(block) => digest.absorb(block),
                    None => {
                        let mut block = stored.get(range.start..).unwrap_or_default().to_vec();
                        block.resize(range.len(), 0);
                        digest.absorb(&block);
                    }
                }
            }
            digest
        };
        Some(Hashes::of_data(&Vec::from_iter((0..self.layout.code.b()).map(digest))) == hashes.data)
    }
}

struct Output<'a> {
    run: &'a mut [u8],
    seed: u32,
    row: &'a [u8],
    /// The data symbol that it is a copy of.
    copies: Option<usize>,
    digest: Digest,
}

/// One shard for each slot, and with `is_hashed` the hashes. Every block that depends on a `lost` range is spoiled.
///
/// Works block by block, so that each is coded, hashed and checksummed while it is in the cache.
pub fn encode(
    pool: u128,
    coding: &Coding,
    segment: &Segment,
    payload: &[u8],
    lost: &[Range<u32>],
    is_hashed: bool,
) -> (Vec<Buffer>, Option<Hashes>) {
    let (code, geometry) = (&coding.layout.code, coding.geometry(segment));
    let blank = |slot| blank_shard(pool, segment.shard(slot), &geometry, &coding.rows(slot));
    let mut shards: Vec<Buffer> = (0..code.n()).map(blank).collect();
    let mut outputs = Vec::new();
    for (slot, shard) in shards.iter_mut().enumerate() {
        for (symbol, run) in symbols(shard, &geometry).enumerate() {
            let row = code.row(slot, symbol);
            let seed = segment.shard(slot).seed(pool, symbol, row);
            outputs.push(Output {
                run,
                seed,
                row,
                copies: unit_position(row),
                digest: Digest::default(),
            });
        }
    }
    let mut data = vec![Digest::default(); code.b()];
    let (zeros, mut ragged) = ([0; BLOCK], [0; BLOCK]);
    for block in geometry.blocks() {
        let at = blocks::payload(block, stored_len(geometry.symbol_bytes()));
        let ranges: Vec<Range<usize>> = (0..code.b())
            .map(|data| geometry.in_segment(data, block))
            .collect();
        if let Some(last) = ranges.iter().find(|range| range.contains(&payload.len())) {
            ragged[..payload.len() - last.start].copy_from_slice(&payload[last.start..]);
        }
        let padded = |range: &Range<usize>| {
            if range.contains(&payload.len()) {
                &ragged[..at.len()]
            } else {
                &zeros[..at.len()]
            }
        };
        let sources: Vec<&[u8]> = ranges
            .iter()
            .map(|range| payload.get(range.clone()).unwrap_or_else(|| padded(range)))
            .collect();
        let mut targets = Vec::with_capacity(outputs.len());
        for output in &mut outputs {
            match output.copies {
                Some(data) => output.run[at.clone()].copy_from_slice(sources[data]),
                None => targets.push(&mut output.run[at.clone()]),
            }
        }
        code.encoder().apply(&sources, &mut targets);
        if is_hashed {
            (data.iter_mut().zip(&sources)).for_each(|(digest, source)| digest.absorb(source));
            for output in outputs.iter_mut().filter(|it| it.copies.is_none()) {
                output.digest.absorb(&output.run[at.clone()]);
            }
        }
        let is_lost = |range: &Range<usize>| {
            lost.iter()
                .any(|it| (it.start as usize) < range.end && range.start < it.end as usize)
        };
        for output in &mut outputs {
            if !lost.is_empty()
                && output
                    .row
                    .iter()
                    .zip(&ranges)
                    .any(|(&it, range)| it != 0 && is_lost(range))
            {
                blocks::spoil(output.run, output.seed, block);
            } else {
                blocks::seal(output.run, output.seed, block);
            }
        }
    }
    let symbols: Vec<Digest> = (outputs.iter())
        .map(|it| it.copies.map_or(it.digest, |at| data[at]))
        .collect();
    let hashes = is_hashed.then(|| {
        let run = |data| {
            outputs
                .iter()
                .find(|it| it.copies == Some(data))
                .map(|it| &it.run[..])
        };
        Hashes::of_symbols(
            code,
            &symbols,
            coding.sums(segment, (0..code.b()).filter_map(run)),
        )
    });
    (shards, hashes)
}
