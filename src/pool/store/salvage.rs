//! Decoding block by block, when no k shards are good throughout.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::fetch::{Rows, Run};
use super::window::Window;
use crate::code::{Source, Want};
use crate::disk::Buffer;
use crate::disk::blocks::STRIDE;

impl Window<'_> {
    /// Computes combinations of the data symbols from all that has been read. The bad blocks of each
    /// are those that cannot be had.
    pub fn salvage(&self, rows: &[Vec<u8>]) -> Vec<Run> {
        let runs = self.helpers.iter().flat_map(|helper| helper.runs.values());
        let mut cuts: BTreeSet<usize> = runs
            .flat_map(|run| &run.bad)
            .flat_map(|bad| [bad.start, bad.end])
            .collect();
        cuts.extend([0, self.blocks.len()]);
        let first_padded = |data| (0..self.blocks.len()).find(|&at| self.is_padding(data, at));
        cuts.extend((0..self.coding.layout.code.b()).filter_map(first_padded));
        let cuts = Vec::from_iter(cuts);
        let mut outputs: Vec<Buffer> = rows
            .iter()
            .map(|_| Buffer::zeroed(self.run_len()))
            .collect();
        let mut lost = vec![Vec::new(); rows.len()];
        for blocks in cuts.windows(2).map(|pair| pair[0]..pair[1]) {
            if self.decode(&blocks, rows, &mut outputs) {
                continue;
            }
            for (at, lost) in lost.iter_mut().enumerate() {
                if !self.decode(&blocks, &rows[at..=at], &mut outputs[at..=at]) {
                    lost.push(blocks.clone());
                }
            }
        }
        outputs
            .into_iter()
            .zip(lost)
            .map(|(bytes, bad)| Run {
                bytes: bytes::Bytes::from_owner(bytes),
                bad,
            })
            .collect()
    }

    /// Like `salvage`, for data symbols.
    pub fn salvage_data(&self, indices: &[usize]) -> Vec<Run> {
        let b = self.coding.layout.code.b();
        let unit = |&index: &usize| (0..b).map(|at| u8::from(at == index)).collect();
        self.salvage(&indices.iter().map(unit).collect::<Vec<_>>())
    }

    /// Whether a block of a data symbol lies past the end of the segment, and so holds zeros.
    fn is_padding(&self, data: usize, block: usize) -> bool {
        let range = self.geometry.in_segment(data, self.blocks.start + block);
        range.start >= self.segment.len as usize
    }

    /// Decodes blocks in which each run is good throughout or bad throughout, and each data symbol is
    /// padding throughout or nowhere. The outputs start as zeros.
    fn decode(&self, blocks: &Range<usize>, rows: &[Vec<u8>], outputs: &mut [Buffer]) -> bool {
        // Padding is known without being read. Otherwise its loss, which loses no data, would leave
        // shards that can never be mended.
        let unpadded = |rows: &[Vec<u8>]| -> Rows {
            let factor = |(data, factor): (usize, &u8)| {
                factor * u8::from(!self.is_padding(data, blocks.start))
            };
            let row = |row: &Vec<u8>| row.iter().enumerate().map(factor).collect();
            rows.iter().map(row).collect()
        };
        // Several homes can have one slot, and each of its symbols may be good on another.
        let mut slots: BTreeMap<usize, (Rows, BTreeMap<usize, &Run>)> = BTreeMap::new();
        for helper in &self.helpers {
            let slot = slots.entry(helper.slice.name.slot);
            let (rows, runs) = slot.or_insert_with(|| (helper.rows(), BTreeMap::new()));
            for (&symbol, run) in helper.runs.iter().filter(|(_, run)| run.is_good(blocks)) {
                runs.entry(symbol).or_insert_with(|| {
                    rows[symbol] = helper.slice.row(symbol).into();
                    run
                });
            }
        }
        let sources: Vec<Source> = slots
            .iter()
            .map(|(&slot, (rows, runs))| Source {
                slot,
                read_cost: 0,
                send_cost: 0,
                combines: false,
                usable: 0,
                held: runs.keys().fold(0, |bits, symbol| bits | 1 << symbol),
                rows: Some(unpadded(rows)),
            })
            .collect();
        let Some(plan) = self
            .coding
            .planner
            .plan(&Want::Rows(unpadded(rows)), &sources)
        else {
            return false;
        };
        let bytes = blocks.start * STRIDE..(blocks.end * STRIDE).min(self.run_len());
        let mut inputs = Vec::new();
        for fetch in &plan.fetches {
            let (_, runs) = &slots[&fetch.slot];
            inputs.extend(
                fetch
                    .symbols
                    .iter()
                    .map(|symbol| &runs[symbol].bytes[bytes.clone()]),
            );
        }
        let mut outputs: Vec<&mut [u8]> = outputs
            .iter_mut()
            .map(|output| &mut output[bytes.clone()])
            .collect();
        if !inputs.is_empty() {
            plan.transform.apply(&inputs, &mut outputs);
        }
        true
    }

    /// The ranges of the segment that these bad blocks of a data symbol stand for.
    pub fn lost_ranges(&self, data: usize, run: &Run) -> Vec<Range<u32>> {
        let blocks = run
            .bad
            .iter()
            .cloned()
            .flatten()
            .map(|block| self.blocks.start + block);
        let ranges = blocks.map(|block| self.geometry.in_segment(data, block));
        ranges
            .map(|it| it.start as u32..self.segment.len.min(it.end as u32))
            .filter(|it| !it.is_empty())
            .collect()
    }
}
