//! qcfs, an erasure-coded FUSE filesystem. The interface is the `qcfs` command; see the README.
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used))]

// The layers, from the top down. Each imports only from those below it.
mod cli;

mod control;

mod fuse;

mod fs;

mod meta;

mod pool;

mod disk;

mod code;

mod gf;

mod clock;

mod text;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod simulation;

pub use cli::run;
