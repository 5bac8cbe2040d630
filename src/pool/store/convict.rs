//! Finds the blocks that pass their checksums and are wrong.
//!
//! It supposes that some shards are wrong, decodes without them, and compares. Where the redundancy leaves
//! more than one explanation, the hash of the data decides.

use std::collections::BTreeSet;
use std::ops::Range;

use super::fetch::Run;
use super::window::Window;
use crate::disk::Buffer;
use crate::disk::blocks::{self, STRIDE};
use crate::disk::sketch::{Digest, Folder};
use crate::gf::{Field, Transform};
use crate::pool::format::hashes::Hashes;

/// Each decodes the segment again.
const MOST_SUPPOSITIONS: usize = 256;

type Blocks = BTreeSet<usize>;
/// A number of slots, and the helpers that have them.
type Suspects = (usize, Vec<usize>);

/// What the shards give under one supposition.
struct Decoding {
    data: Vec<Run>,
    /// The blocks in which some data cannot be had.
    lost: Blocks,
    /// For each helper and symbol, the blocks that pass their check and differ from the data's.
    differing: Vec<(usize, usize, Blocks)>,
}

impl Decoding {
    /// The blocks in which helpers other than these differ.
    fn disputed(&self, but_for: &[usize]) -> Blocks {
        let others = self.differing.iter().filter(|it| !but_for.contains(&it.0));
        others.flat_map(|it| &it.2).copied().collect()
    }
}

fn ranges(blocks: &Blocks) -> Vec<Range<usize>> {
    let blocks = Vec::from_iter(blocks.iter().copied());
    blocks
        .chunk_by(|a, b| a + 1 == *b)
        .map(|it| it[0]..it[0] + it.len())
        .collect()
}

impl Run {
    pub fn mark_bad(&mut self, blocks: &Blocks) {
        let known = self.bad.iter().cloned().flatten();
        self.bad = ranges(&known.chain(blocks.iter().copied()).collect());
    }
}

/// The sets of one of so many things, then those of two, and so on.
fn subsets(count: usize, largest: usize) -> Vec<Vec<usize>> {
    let (mut all, mut next): (Vec<Vec<usize>>, _) = ((0..count).map(|it| vec![it]).collect(), 0);
    while all.len() < MOST_SUPPOSITIONS
        && let Some(set) = all.get(next).filter(|it| it.len() < largest).cloned()
    {
        let more = set.last().map_or(0, |last| last + 1)..count;
        all.extend(more.map(|it| [&set[..], &[it]].concat()));
        next += 1;
    }
    all
}

impl Window<'_> {
    /// Decodes as if these blocks of some helpers were bad.
    fn suppose(&mut self, wrong: &[(&[usize], &Blocks)]) -> Decoding {
        let runs = Vec::from_iter(self.helpers.iter().map(|it| it.runs.clone()));
        for &(helpers, blocks) in wrong {
            helpers.iter().for_each(|&at| {
                self.helpers[at]
                    .runs
                    .values_mut()
                    .for_each(|run| run.mark_bad(blocks))
            });
        }
        let data = self.salvage_data(&Vec::from_iter(0..self.coding.layout.code.b()));
        self.helpers
            .iter_mut()
            .zip(runs)
            .for_each(|(helper, runs)| helper.runs = runs);
        let mut differing = Vec::new();
        let sources = Vec::from_iter(data.iter().map(|it| &it.bytes[..]));
        let mut right = Buffer::dirty(self.run_len());
        for (index, helper) in self.helpers.iter().enumerate() {
            for (&symbol, run) in &helper.runs {
                let row = helper.slice.row(symbol);
                Transform::new(&[row.to_vec()]).apply(&sources, &mut [&mut right[..]]);
                let differs = |&block: &usize| {
                    let (at, only) = (blocks::payload(block, right.len()), block..block + 1);
                    run.bytes[at.clone()] != right[at]
                        && run.is_good(&only)
                        && row
                            .iter()
                            .zip(&data)
                            .all(|(&factor, it)| factor == 0 || it.is_good(&only))
                };
                differing.push((
                    index,
                    symbol,
                    (0..self.blocks.len()).filter(differs).collect(),
                ));
            }
        }
        let lost = data
            .iter()
            .flat_map(|it| it.bad.iter().cloned().flatten())
            .collect();
        Decoding {
            data,
            lost,
            differing,
        }
    }

    /// The segment's stored bytes, with zeros for what is lost.
    pub fn stored_bytes(&self, data: &[Run]) -> Buffer {
        let mut stored = Buffer::dirty(self.segment.len as usize);
        for (index, run) in data.iter().enumerate() {
            for block in self.blocks.clone() {
                let range = self.geometry.in_segment(index, block);
                let end = range.end.min(stored.len());
                if let Some(out) = stored.get_mut(range.start..end) {
                    out.copy_from_slice(&run.bytes[block * STRIDE..][..out.len()]);
                }
            }
        }
        stored
    }

    /// `None` if that cannot be told.
    fn is_right(&self, decoding: &Decoding) -> Option<bool> {
        let hashes = self
            .segment
            .hashes
            .as_ref()
            .filter(|_| decoding.lost.is_empty())?;
        let digests = Vec::from_iter(decoding.data.iter().map(|it| Digest::of_run(&it.bytes)));
        let is_authentic = || {
            self.store.is_authentic(&self.segment, self.liveness, || {
                self.stored_bytes(&decoding.data)
            })
        };
        Some(Hashes::of_data(&digests) == hashes.data && is_authentic())
    }

    /// Whether the whole symbols of a slot, with these rows, are what the hashes say. `None` if they do not say.
    pub fn matches_hashes(&self, slot: usize, rows: &[Vec<u8>], symbols: &[&[u8]]) -> Option<bool> {
        let hashes = self.segment.hashes.as_ref()?;
        if hashes.sums.len() == self.coding.layout.code.b() {
            let folder = Folder::new(self.segment.nonce, self.geometry.symbol_bytes());
            let matches = |(row, run): (&Vec<u8>, &&[u8])| {
                Field::gf256().combine(row, &hashes.sums) == Hashes::sum(&folder.fold(run))
            };
            return Some(rows.iter().zip(symbols).all(matches));
        }
        let digests = Vec::from_iter(symbols.iter().map(|it| Digest::of_run(it)));
        Some(*hashes.shards.get(slot)? == Hashes::of_shard(&digests))
    }

    /// The helpers whose shards have been read whole, and are not what the hashes say.
    pub fn suspects(&self) -> Vec<usize> {
        let is_suspect = |&at: &usize| {
            let helper = &self.helpers[at];
            let symbols = Vec::from_iter(helper.runs.values().map(|it| &it.bytes[..]));
            symbols.len() == self.coding.layout.code.alpha()
                && !helper.is_damaged()
                && self.matches_hashes(helper.slice.name.slot, &helper.rows(), &symbols)
                    == Some(false)
        };
        (0..self.helpers.len()).filter(is_suspect).collect()
    }

    /// Marks as bad the blocks that are wrong, and notes those for which that cannot be told. All must have been
    /// read. Returns the data.
    pub fn convict(&mut self) -> Vec<Run> {
        let plain = self.suppose(&[]);
        let (disputed, verdict) = (plain.disputed(&[]), self.is_right(&plain));
        self.doubtful.clear();
        if disputed.is_empty() && verdict != Some(false) {
            return plain.data;
        }
        let slots = Vec::from_iter(BTreeSet::from_iter(
            self.helpers.iter().map(|it| it.slice.name.slot),
        ));
        // Copies of one shard are one witness, as one may have been made from the other.
        let helpers_of = |set: &[usize]| {
            Vec::from_iter((0..self.helpers.len()).filter(|&at| {
                set.iter()
                    .any(|&it| slots[it] == self.helpers[at].slice.name.slot)
            }))
        };
        let largest = slots
            .len()
            .saturating_sub(self.coding.layout.code.k())
            .max(1);
        let sets = Vec::from_iter(
            subsets(slots.len(), largest)
                .iter()
                .map(|it| (it.len(), helpers_of(it))),
        );
        if self.store.context.is_locked() && self.has_rivals(&sets, &disputed) {
            self.doubtful = disputed;
            return plain.data;
        } else if verdict == Some(true) {
            return self.sentence(plain);
        }
        let (all, suspects) = (Blocks::from_iter(0..self.blocks.len()), self.suspects());
        if let Some(right) = self.try_hash(&[], std::iter::once(&suspects), &disputed) {
            return self.sentence(right);
        }
        let (explained, open) = self.explain(&sets, &disputed, &plain.lost);
        let known = Vec::from_iter(explained.iter().map(|(set, blocks)| (&set[..], blocks)));
        let best = self.suppose(&known);
        let verdict = self.is_right(&best);
        if verdict == Some(true) || (open.is_empty() && verdict.is_none()) {
            return self.sentence(best);
        } else if self.segment.hashes.is_some() {
            // Shards that are wrong in the same way agree with each other, and so may have framed another.
            let right = self
                .try_hash(&known, sets.iter().map(|it| &it.1), &open)
                .or_else(|| self.try_hash(&[], sets.iter().map(|it| &it.1), &all));
            if let Some(right) = right {
                return self.sentence(right);
            }
        }
        self.doubtful = [open, disputed, all]
            .into_iter()
            .find(|it| !it.is_empty())
            .unwrap_or_default();
        best.data
    }

    /// For each disputed block, the one smallest set of helpers without which the others agree. Also the blocks
    /// that have none, or several.
    fn explain(
        &mut self,
        sets: &[Suspects],
        disputed: &Blocks,
        lost: &Blocks,
    ) -> (Vec<(Vec<usize>, Blocks)>, Blocks) {
        let (mut explained, mut open, mut left) = (Vec::new(), Blocks::new(), disputed.clone());
        for level in sets.chunk_by(|a, b| a.0 == b.0) {
            let mut found: Vec<(Vec<usize>, Blocks)> = Vec::new();
            for (_, set) in level.iter().filter(|_| !left.is_empty()) {
                let decoding = self.suppose(&[(set, &left)]);
                found.push((
                    set.clone(),
                    &(&left - &decoding.disputed(set)) - &(&decoding.lost | lost),
                ));
            }
            let count = |block: &usize| found.iter().filter(|it| it.1.contains(block)).count();
            open.extend(left.iter().filter(|it| count(it) > 1));
            left.retain(|it| count(it) == 0);
            explained.extend(
                found
                    .into_iter()
                    .map(|(set, blocks)| (set, &blocks - &open))
                    .filter(|it| !it.1.is_empty()),
            );
        }
        (explained, &open | &left)
    }

    /// Whether two different decodings have the right hash. A store can bring that about, and only the key tells which is true.
    fn has_rivals(&mut self, sets: &[Suspects], disputed: &Blocks) -> bool {
        let mut right: Option<Buffer> = None;
        sets.iter().any(|(_, set)| {
            let decoding = self.suppose(&[(set, disputed)]);
            let bytes =
                (self.is_right(&decoding) == Some(true)).then(|| self.stored_bytes(&decoding.data));
            bytes.is_some_and(|bytes| match &right {
                Some(first) => first[..] != bytes[..],
                None => right.replace(bytes).is_some(),
            })
        })
    }

    /// The first decoding with the right hash, without these blocks of one of the sets.
    fn try_hash<'s>(
        &mut self,
        known: &[(&[usize], &Blocks)],
        sets: impl Iterator<Item = &'s Vec<usize>>,
        blocks: &Blocks,
    ) -> Option<Decoding> {
        sets.filter(|set| !set.is_empty() && !blocks.is_empty())
            .find_map(|set| {
                let decoding = self.suppose(&[known, &[(set, blocks)]].concat());
                (self.is_right(&decoding) == Some(true)).then_some(decoding)
            })
    }

    fn sentence(&mut self, right: Decoding) -> Vec<Run> {
        for (index, symbol, blocks) in right.differing.iter().filter(|it| !it.2.is_empty()) {
            let helper = &mut self.helpers[*index];
            tracing::warn!(
                "{} on {} has wrong bytes under right checksums",
                helper.slice.name,
                helper.link.address
            );
            helper
                .runs
                .entry(*symbol)
                .and_modify(|run| run.mark_bad(blocks));
        }
        right.data
    }
}
