//! Disks on shares, on filesystems that lack things, and in other users' hands. `docs/hosts.md` says
//! what each of these should lead to.

mod features;
mod odd_filesystem;
mod owner;
mod reserve;
mod share;

use std::path::{Path, PathBuf};

/// The places of so many disks in one directory.
fn disks_in(directory: &Path, count: usize) -> Vec<PathBuf> {
    (0..count)
        .map(|index| directory.join(format!("d{index}")))
        .collect()
}
