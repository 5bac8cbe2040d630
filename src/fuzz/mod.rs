//! Hostile bytes for every parser. The tests here mutate good inputs from a seed, and
//! `scripts/fuzz` runs the same targets under libFuzzer.

#![allow(clippy::unwrap_used)]

mod allocations;
mod forged;
mod parsers;
#[cfg(test)]
mod tests;

use crate::control;
use crate::disk::{MAX_OBJECT_BYTES, remote};
use crate::meta;
use crate::pool::{crypto, format::frames};

const MIB: usize = 1 << 20;

pub struct Target {
    pub name: &'static str,
    /// Good inputs to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
    parse: fn(&[u8]) -> bool,
    /// No one allocation may be larger, whatever a field claims.
    most_bytes: usize,
}

const fn target(
    name: &'static str,
    samples: fn() -> Vec<Vec<u8>>,
    parse: fn(&[u8]) -> bool,
    most_bytes: usize,
) -> Target {
    Target {
        name,
        samples,
        parse,
        most_bytes,
    }
}

#[rustfmt::skip]
pub const TARGETS: [Target; 17] = [
    target("frames", parsers::sector_samples, parsers::sectors, 2 * MIB),
    target("label", parsers::label_samples, parsers::label, 2 * MIB),
    target("root", forged::root_samples, parsers::root, 2 * MIB),
    target("journal", forged::record_samples, parsers::record, 2 * MIB),
    target("node", parsers::node_samples, parsers::node, 2 * MIB),
    target("shard", parsers::shard_samples, parsers::shard, 2 * MIB),
    target("index", parsers::index_samples, parsers::index, 2 * MIB),
    target("table", frames::fuzz::samples, frames::fuzz::parse, 2 * MIB),
    target("keys", crypto::fuzz::samples, crypto::fuzz::parse, 2 * MIB),
    target("vault", parsers::vault_samples, parsers::vault, 2 * MIB),
    target("page", meta::fuzz::samples, meta::fuzz::parse, 2 * MIB),
    target("spec", parsers::spec_samples, parsers::spec, 2 * MIB),
    target("control", control::fuzz::samples, control::fuzz::parse, 2 * MIB),
    target("ssh", remote::fuzz::samples, remote::fuzz::parse, MAX_OBJECT_BYTES + 32 * MIB),
    target("mount-root", forged::root_samples, forged::mount_root, 64 * MIB),
    target("mount-journal", forged::record_samples, forged::mount_record, 64 * MIB),
    target("mount-shard", forged::shard_samples, forged::mount_shard, 64 * MIB),
];

impl Target {
    /// Tells whether the input was accepted. Panics if it has brought out a fault.
    pub fn run(&self, input: &[u8]) -> bool {
        let (accepted, bytes) = allocations::largest_during(|| (self.parse)(input));
        assert!(
            bytes <= self.most_bytes,
            "{bytes} bytes were allocated at once"
        );
        accepted
    }
}
