//! Checking every block of a segment's shards where they are, and that the shards agree.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::fetch::{Rows, Slice};
use super::helper::Helper;
use super::{Liveness, SegmentStore};
use crate::disk::sketch::{Digest, Sketch, Sketching};
use crate::disk::{self, DiskError};
use crate::gf::{Field, Matrix};
use crate::pool::Result;
use crate::pool::format::hashes::Hashes;
use crate::pool::format::segment::{Segment, ShardName};
use crate::pool::io::{Batch, Link};
use crate::pool::membership::Coding;

#[derive(Default)]
pub struct Checked {
    pub bytes: u64,
    /// Some block is bad, or some shard may be wrong.
    pub needs_mending: bool,
    /// For a segment that had none, if all its shards agree.
    pub hashes: Option<Hashes>,
    /// Some slot has no disk that answers.
    pub has_skipped: bool,
}

/// A shard whose blocks all pass their checksums.
struct Sketched {
    slot: usize,
    rows: Rows,
    symbols: Vec<Sketch>,
}

type Sketches = Batch<(Arc<Link>, ShardName), Option<Sketched>>;

fn sketch(mut slice: Slice, link: &Link, seed: u64) -> disk::Result<Option<Sketched>> {
    if slice.geometry.header_len > 0 {
        slice.rows = slice.header(link)?;
        if slice.rows.is_none() {
            return Ok(None);
        }
    }
    let symbols = 0..slice.coding.layout.code.alpha();
    let request = Sketching {
        name: slice.name.path(),
        runs: symbols
            .clone()
            .map(|it| (slice.offset(it), slice.seed(it)))
            .collect(),
        payload_bytes: slice.payload_bytes(),
        seed,
    };
    let rows = symbols.map(|it| slice.row(it).to_vec()).collect();
    match link.disk.sketch(&request) {
        // Reading the symbols one by one tells a bad sector from a bad disk.
        Err(DiskError::Failed(_)) => Ok(None),
        sketches => Ok(sketches?.map(|symbols| Sketched {
            slot: slice.name.slot,
            rows,
            symbols,
        })),
    }
}

impl Sketched {
    fn digests(&self) -> Vec<Digest> {
        self.symbols.iter().map(|it| it.digest).collect()
    }

    /// Whether it is not as it was when it was hashed.
    fn is_changed(&self, coding: &Coding, hashes: &Hashes) -> bool {
        let recorded = hashes
            .shards
            .get(self.slot)
            .filter(|_| self.rows == coding.rows(self.slot));
        recorded.is_some_and(|it| *it != Hashes::of_shard(&self.digests()))
    }
}

/// Whether some data has all of these folds.
fn agree(shards: &[Sketched], b: usize) -> bool {
    let symbols = shards.iter().flat_map(|it| it.rows.iter().zip(&it.symbols));
    let equations: Rows = symbols
        .map(|(row, it)| [&row[..], &it.fold].concat())
        .collect();
    equations.is_empty()
        || Matrix::from_rows(Field::gf256(), &equations)
            .reduce()
            .iter()
            .all(|&pivot| pivot < b)
}

fn has_wrong_shard(shards: &[Sketched], coding: &Coding, segment: &Segment) -> bool {
    let is_changed = |it: &Sketched| {
        (segment.hashes.as_ref()).is_some_and(|hashes| it.is_changed(coding, hashes))
    };
    !agree(shards, coding.layout.code.b()) || shards.iter().any(is_changed)
}

impl SegmentStore {
    fn start_sketches<'a>(&self, helpers: impl Iterator<Item = &'a Helper>) -> Sketches {
        let (mut batch, seed) = (Batch::new(&self.context.options), self.context.random());
        for Helper { slice, link, .. } in helpers {
            let slice = slice.clone();
            link.read(&mut batch, (link.clone(), slice.name), move |link| {
                sketch(slice.clone(), link, seed)
            });
        }
        batch
    }

    /// Whether all of a segment's shards are right. `None` if those that can be read agree, but some cannot.
    pub(super) fn are_shards_right(
        &self,
        segment: &Segment,
        liveness: &dyn Liveness,
    ) -> Result<Option<bool>> {
        let (window, mut shards) = (self.whole_window(segment, liveness)?, Vec::new());
        for ((link, name), verdict) in self.start_sketches(window.helpers.iter()).finish() {
            match verdict {
                Ok(shard) => shards.extend(shard),
                Err(DiskError::NotFound) => {}
                Err(error) => {
                    self.membership
                        .fail_read(&link, &error, format_args!("checking {name}"))
                }
            }
        }
        if has_wrong_shard(&shards, &window.coding, segment) {
            return Ok(Some(false));
        }
        let slots = BTreeSet::from_iter(shards.iter().map(|it| it.slot));
        Ok((slots.len() == window.coding.layout.code.n()).then_some(true))
    }

    /// Checks the shards on the disks that are chosen. The others are taken on trust.
    pub fn check(
        &self,
        segment: &Segment,
        is_chosen: impl Fn(&Link) -> bool,
        liveness: &dyn Liveness,
    ) -> Result<Checked> {
        let window = self.whole_window(segment, liveness)?;
        let (chosen, trusted): (Vec<_>, Vec<_>) =
            window.helpers.iter().partition(|it| is_chosen(&it.link));
        let mut seats = BTreeSet::from_iter(trusted.iter().map(|it| it.link.label.seat));
        let (mut checked, mut shards) = (Checked::default(), Vec::new());
        for ((link, name), verdict) in self.start_sketches(chosen.into_iter()).finish() {
            match verdict {
                Ok(shard) => {
                    checked.bytes += window.geometry.shard_len() as u64;
                    checked.needs_mending |= shard.is_none();
                    shards.extend(shard);
                }
                Err(DiskError::NotFound)
                    if liveness.is_live(segment)
                        && !window.coding.layout.is_arriving(link.label.seat) =>
                {
                    self.membership.mark_damaged(&link)
                }
                Err(DiskError::NotFound) => {}
                Err(error) => {
                    self.membership
                        .fail_read(&link, &error, format_args!("checking {name}"));
                    continue;
                }
            }
            seats.insert(link.label.seat);
        }
        checked.has_skipped = {
            let code = &window.coding.layout.code;
            window.coding.surplus(seats.into_iter()) < (code.n() - code.k()) as isize
        };
        let (coding, code) = (&window.coding, &window.coding.layout.code);
        shards.sort_by_key(|it| it.slot);
        checked.needs_mending |= has_wrong_shard(&shards, coding, segment);
        shards.dedup_by_key(|it| it.slot);
        match &segment.hashes {
            Some(_) => {}
            None if checked.needs_mending
                || shards.len() < code.n()
                || self.membership.view().format.is_v1() => {}
            // Its hashes take the data itself.
            None if code.is_functional() => checked.needs_mending = true,
            None => {
                checked.hashes = Some(Hashes::of_symbols(
                    code,
                    &Vec::from_iter(shards.iter().flat_map(Sketched::digests)),
                    Vec::new(),
                ))
            }
        }
        Ok(checked)
    }
}
