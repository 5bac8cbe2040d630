//! From the data symbols to the stored symbols that are no copies of them.

use super::definition::Definition;
use super::family::wise::Structure;
use super::{Code, Rows};
use crate::gf::{Transform, unit_position};

/// The bytes of each symbol that go through both steps together, so that they stay in the cache.
const TILE_BYTES: usize = 2048;
/// Tiles a multiple of a page apart would all compete for the same few lines of the cache.
const TILE_STRIDE: usize = TILE_BYTES + CACHE_LINE_BYTES;
const CACHE_LINE_BYTES: usize = 64;

pub struct Encoder {
    /// For `wise`, what the data adds to each equation of the checks. Taking the parities from those
    /// sums needs fewer terms in all than taking them from the data.
    sums: Option<Transform>,
    coded: Transform,
}

impl Encoder {
    pub(super) fn new(code: &Code) -> Self {
        let is_coded = |row: &&Vec<u8>| unit_position(row).is_none();
        let coded: Rows = code
            .shards()
            .iter()
            .flatten()
            .filter(is_coded)
            .cloned()
            .collect();
        let steps = match code.definition() {
            Definition::Wise { .. } => {
                Structure::new(code.n(), code.k()).and_then(|it| it.steps(&coded))
            }
            _ => None,
        };
        Self {
            sums: steps.as_ref().map(|(sums, _)| Transform::new(sums)),
            coded: Transform::new(steps.as_ref().map_or(&coded, |(_, coded)| coded)),
        }
    }

    /// Overwrites the outputs, which are in the order of the slots.
    ///
    /// # Panics
    /// If the counts do not match the code, or the runs differ in length.
    pub fn apply(&self, data: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let Some(sums) = &self.sums else {
            return self.coded.apply(data, outputs);
        };
        let len = data.first().map_or(0, |run| run.len());
        let mut memory = vec![0; (sums.outputs() + 1) * TILE_STRIDE];
        let aligned = memory.as_ptr().addr().wrapping_neg() % CACHE_LINE_BYTES;
        for start in (0..len).step_by(TILE_BYTES) {
            let tile = start..len.min(start + TILE_BYTES);
            let sources: Vec<&[u8]> = data.iter().map(|run| &run[tile.clone()]).collect();
            let between = memory[aligned..]
                .chunks_exact_mut(TILE_STRIDE)
                .take(sums.outputs());
            let mut between: Vec<&mut [u8]> = between.map(|run| &mut run[..tile.len()]).collect();
            sums.apply(&sources, &mut between);
            let between: Vec<&[u8]> = between.iter().map(|run| &**run).collect();
            let targets = outputs.iter_mut().map(|run| &mut run[tile.clone()]);
            self.coded.apply(&between, &mut targets.collect::<Vec<_>>());
        }
    }
}
