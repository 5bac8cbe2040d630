//! The main job on real mounts: use a pool, pull its disks, and watch it repair.

#[path = "../common/mod.rs"]
mod common;

mod any_three;
mod bad_input;
mod daemon;
mod families;
mod healthy_reads;
mod mid_transfer;
mod paths;
mod persistence;
mod redundancy;
mod repair_cost;
mod space;
mod unavailable;
mod wise;
