//! One range of a segment's stored bytes, on its way from the disks and then in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::direct::DirectRead;
use super::fetch::Run;
use super::window::{Order, ReadKind, Window};
use super::{Liveness, SegmentStore};
use crate::code::Want;
use crate::disk::Buffer;
use crate::disk::blocks::{BLOCK, STRIDE};
use crate::gf::unit_position;
use crate::pool::format::geometry::Geometry;
use crate::pool::format::segment::Segment;
use crate::pool::membership::Coding;
use crate::pool::{Error, Place, Result, SegmentId};

/// A read that is under way.
pub struct StoredReading<'a> {
    store: &'a SegmentStore,
    liveness: &'a dyn Liveness,
    segment: Segment,
    coding: Arc<Coding>,
    parts: Vec<Part<'a>>,
}

enum Part<'a> {
    Direct(DirectRead),
    /// Data symbols of which the same blocks are wanted share what they need for decoding.
    Planned(Box<Window<'a>>, Vec<usize>, Option<Order>),
}

pub struct StoredSpan {
    segment: SegmentId,
    geometry: Geometry,
    /// For each data symbol, a run and the number of its first block.
    runs: BTreeMap<usize, (usize, Run)>,
    lost: Vec<Range<u32>>,
    /// What was wrong with the shards, if something is lost.
    faults: String,
    is_in_doubt: bool,
}

impl SegmentStore {
    pub fn start_stored<'a>(
        &'a self,
        segment: &Segment,
        place: Place,
        liveness: &'a dyn Liveness,
    ) -> Result<StoredReading<'a>> {
        if place.end() > segment.len.into() {
            return Err(Error::past_the_end(place));
        }
        let coding = self.coding_of(segment, liveness)?;
        let geometry = coding.geometry(segment);
        let mut wanted: BTreeMap<usize, (usize, usize)> = BTreeMap::new();
        for piece in geometry.pieces(place.offset as usize..place.end() as usize) {
            let blocks = wanted
                .entry(piece.data)
                .or_insert((piece.in_symbol / BLOCK, 0));
            blocks.1 = (piece.in_symbol + piece.len).div_ceil(BLOCK);
        }
        let mut groups: BTreeMap<(usize, usize), Vec<usize>> = BTreeMap::new();
        for (data, blocks) in wanted {
            groups.entry(blocks).or_default().push(data);
        }
        let mut reading = StoredReading {
            store: self,
            liveness,
            segment: segment.clone(),
            coding,
            parts: Vec::new(),
        };
        for ((first, end), indices) in groups {
            let direct = match indices[..] {
                [data] => DirectRead::start(self, segment, &reading.coding, data, first..end),
                _ => None,
            };
            let part = direct.map_or_else(|| reading.plan(indices, first..end), Part::Direct);
            reading.parts.push(part);
        }
        Ok(reading)
    }
}

impl<'a> StoredReading<'a> {
    fn plan(&self, indices: Vec<usize>, blocks: Range<usize>) -> Part<'a> {
        let mut window = Window::new(
            self.store,
            self.liveness,
            &self.segment,
            &self.coding,
            blocks,
            ReadKind::Foreground,
        );
        let order = window.order(&Want::Data(indices.clone()));
        Part::Planned(Box::new(window), indices, order)
    }

    pub fn finish(mut self) -> Result<StoredSpan> {
        let mut span = StoredSpan {
            geometry: self.coding.geometry(&self.segment),
            runs: BTreeMap::new(),
            lost: Vec::new(),
            segment: self.segment.number,
            faults: String::new(),
            is_in_doubt: false,
        };
        while let Some(part) = self.parts.pop() {
            let (mut window, indices, order) = match part {
                Part::Planned(window, indices, order) => (window, indices, order),
                Part::Direct(direct) => {
                    let (data, blocks) = (direct.data, direct.slice.blocks.clone());
                    match direct.finish(self.store) {
                        Some(run) => drop(span.runs.insert(data, (blocks.start, run))),
                        None => self.parts.push(self.plan(vec![data], blocks)),
                    }
                    continue;
                }
            };
            let known = span.lost.len();
            for (data, run) in window.data(&indices, order)? {
                span.lost.extend(window.lost_ranges(data, &run));
                span.runs.insert(data, (window.blocks.start, run));
            }
            if span.lost.len() > known {
                span.faults = window.faults();
                span.is_in_doubt |= window.has_silent_helper();
                self.store
                    .damage
                    .add_lost(span.segment, &span.lost, &span.faults);
            }
        }
        Ok(span)
    }
}

impl Window<'_> {
    fn data(&mut self, indices: &[usize], order: Option<Order>) -> Result<Vec<(usize, Run)>> {
        self.gather(&Want::Data(indices.to_vec()), order);
        let (mut runs, mut coded) = (Vec::new(), Vec::new());
        for &data in indices {
            match self.in_the_clear(data) {
                Some(run) => runs.push((data, run.clone())),
                None => coded.push(data),
            }
        }
        let bytes = self.geometry.payload_bytes(&self.blocks) as u64;
        self.store
            .systematic_bytes
            .fetch_add(bytes * runs.len() as u64, Ordering::Relaxed);
        if !coded.is_empty() {
            runs.extend(coded.iter().copied().zip(self.decode_data(&coded)?));
            self.store
                .decoded_bytes
                .fetch_add(bytes * coded.len() as u64, Ordering::Relaxed);
        }
        Ok(runs)
    }

    fn in_the_clear(&self, data: usize) -> Option<&Run> {
        self.helpers.iter().find_map(|helper| {
            let mut good = helper.runs.iter().filter(|(_, run)| run.bad.is_empty());
            good.find(|&(&symbol, _)| unit_position(helper.slice.row(symbol)) == Some(data))
                .map(|(_, run)| run)
        })
    }

    fn decode_data(&mut self, indices: &[usize]) -> Result<Vec<Run>> {
        let Some(order) = self.gather(&Want::Data(indices.to_vec()), None) else {
            self.read_everything();
            let mut runs = self.salvage_data(indices);
            let is_whole = |runs: &[Run]| runs.iter().all(|run| run.bad.is_empty());
            if !is_whole(&runs) {
                self.check_present()?;
                if self.read_donors()? {
                    runs = self.salvage_data(indices);
                    if is_whole(&runs) {
                        // While the donor is there.
                        self.store.damage.retry(self.segment.number);
                    }
                }
            }
            return Ok(runs);
        };
        let mut outputs: Vec<Buffer> = indices
            .iter()
            .map(|_| Buffer::dirty(self.run_len()))
            .collect();
        self.apply(
            &order,
            &mut outputs
                .iter_mut()
                .map(|output| &mut output[..])
                .collect::<Vec<_>>(),
        );
        Ok(outputs
            .into_iter()
            .map(|bytes| Run {
                bytes: bytes::Bytes::from_owner(bytes),
                bad: Vec::new(),
            })
            .collect())
    }
}

impl StoredSpan {
    /// The ranges of the segment that are beyond repair.
    pub fn lost(&self) -> &[Range<u32>] {
        &self.lost
    }

    /// Whether a disk that gave no answer may have some of what is lost.
    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    /// Copies bytes that lie within the span. If some are lost, they are zeros and the rest is right.
    pub fn copy(&self, offset: usize, out: &mut [u8]) -> Result<()> {
        let end = offset + out.len();
        let place = Place {
            segment: self.segment,
            offset: offset as u32,
            len: out.len() as u32,
        };
        for piece in self.geometry.pieces(offset..end) {
            let (first_block, run) = self
                .runs
                .get(&piece.data)
                .ok_or_else(|| Error::past_the_end(place))?;
            let mut at = piece.in_symbol - first_block * BLOCK;
            let mut rest = &mut out[piece.in_segment - offset..][..piece.len];
            while !rest.is_empty() {
                let part;
                (part, rest) = rest.split_at_mut(rest.len().min(BLOCK - at % BLOCK));
                part.copy_from_slice(&run.bytes[at / BLOCK * STRIDE + at % BLOCK..][..part.len()]);
                at += part.len();
            }
        }
        let is_hit = |lost: &Range<u32>| (lost.start as usize) < end && offset < lost.end as usize;
        if self.lost.iter().any(is_hit) {
            Err(Error::lost(format_args!("{place}: {}", self.faults)))
        } else {
            Ok(())
        }
    }
}
