//! Code families and the read/repair planner. No I/O.
//!
//! A stripe has b data symbols. Each of n disks has a slot and stores α symbols, and any k disks
//! hold everything. A stored symbol is described by its *row*: its b coefficients over the data.

mod build;
pub mod capacity;
mod definition;
mod encoder;
mod explain;
mod family;
mod figures;
mod generator;
mod planner;
mod proof;
mod spec;
#[cfg(test)]
mod tests;

pub use encoder::Encoder;
pub use explain::{Equation, Explanation};
pub use family::near_msr::{NearMsr, Search};
pub use family::qc_msr;
pub use figures::{Figures, Point, tradeoff_curve};
pub use generator::Code;
pub use planner::{Fetch, Plan, Planner, Source, Want};
pub use proof::{Flaw, Proof};
pub use spec::{CodeError, Family, Spec};

/// Slots are numbered with one byte.
pub const MAX_DISKS: usize = 255;

/// The symbols of a shard are named by the bits of a `u64`.
const MAX_ALPHA: usize = 64;

/// Rows of coefficients.
type Rows = Vec<Vec<u8>>;

/// The row of `len` coefficients that selects position `at`.
fn unit_row(len: usize, at: usize) -> Vec<u8> {
    (0..len).map(|i| u8::from(i == at)).collect()
}
