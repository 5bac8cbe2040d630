//! Pools on S3 and SSH disks, on real mounts with real servers on loopback.

#[path = "../common/mod.rs"]
mod common;

mod addresses;
mod endpoints;
mod hosts;
mod locks;
mod pulling;
mod quota;
mod requests;
mod servers;
mod small_files;
mod stores;
mod suites;
mod traffic;
