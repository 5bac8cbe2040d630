//! The families: each is a generator, a placement and, where helpers combine, a repair recipe.

pub mod any_msr;
pub mod mbr;
pub mod near_msr;
pub mod qc_msr;
pub mod rs;
pub mod wise;
