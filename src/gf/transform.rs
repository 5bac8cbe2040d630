//! A matrix over GF(2^8), applied to runs of bytes.

use super::kernel::{Kernel, Sum};

/// A matrix prepared for multiplying runs of bytes.
#[derive(Clone, Debug)]
pub struct Transform {
    sources: usize,
    outputs: usize,
    /// The rows with a single 1, as (output, source).
    copies: Vec<(usize, usize)>,
    sums: Vec<Sum>,
}

impl Transform {
    /// One row per output, one coefficient per source.
    pub fn new(rows: &[Vec<u8>]) -> Self {
        let mut copies = Vec::new();
        let mut sums = Vec::new();
        for (output, row) in rows.iter().enumerate() {
            match unit_position(row) {
                Some(source) => copies.push((output, source)),
                None => sums.push(Sum::new(output, row)),
            }
        }
        Self {
            sources: rows.iter().map(Vec::len).max().unwrap_or(0),
            outputs: rows.len(),
            copies,
            sums,
        }
    }

    pub fn outputs(&self) -> usize {
        self.outputs
    }

    /// Whether every output is a source as it stands, so that no arithmetic is done.
    pub fn is_copy(&self) -> bool {
        self.sums.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&self.copies[..]) + self.sums.iter().map(Sum::bytes).sum::<usize>()
    }

    /// Overwrites each output with its combination of the sources.
    ///
    /// # Panics
    /// If the counts do not match the matrix, or the runs differ in length.
    pub fn apply(&self, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.apply_with(Kernel::best(), sources, outputs);
    }

    pub(super) fn apply_with(&self, kernel: Kernel, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(outputs.len(), self.outputs, "one output per row");
        assert!(
            outputs.is_empty() || sources.len() == self.sources,
            "one source per column"
        );
        for &(output, source) in &self.copies {
            outputs[output].copy_from_slice(sources[source]);
        }
        if !self.is_copy() {
            kernel.run(&self.sums, sources, outputs);
        }
    }
}

/// Where the 1 is, if `row` is all zeros but for a single 1.
pub fn unit_position(row: &[u8]) -> Option<usize> {
    let first = row.iter().position(|&c| c != 0)?;
    (row[first] == 1 && row[first + 1..].iter().all(|&c| c == 0)).then_some(first)
}
