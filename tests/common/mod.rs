//! What the tests on real mounts share. Each test binary includes it with
//! `#[path = "../common/mod.rs"] mod common;`.
//!
//! ```ignore
//! require!(Fuse);
//! let mut pool = Pool::new(6).code("rs:k=3").options(&["--no-repair"]).mounted();
//! write_seeded(&pool.path("file"), 1, 8 * MIB);
//! pool.remove_disk(0);
//! pool.remount();
//! assert_seeded(&pool.path("file"), 1, 8 * MIB);
//! ```
#![allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "each test binary uses a part"
)]

mod command;
mod content;
mod kernel;
mod namespace;
mod needs;
mod pool;
mod suites;
mod tree;
mod volume;
mod wait;

pub use command::{QCFS, Ran, once_idle, run, shell};
pub use content::{MIB, assert_seeded, populate, seeded, write_seeded};
pub use kernel::{Io, evict, is_mounted, mounts, mounts_under, stored_bytes};
pub use namespace::{Namespace, ORDINARY_USER};
pub(crate) use needs::require;
pub use needs::{Need, is_met, is_soak};
pub use pool::{Pool, number};
pub use suites::{passes_fsx, passes_pjdfstest};
pub use tree::{Tree, files_under, object_bytes, objects_under};
pub use volume::{Scratch, Volume};
pub use wait::{PATIENCE, eventually, wait_until};
