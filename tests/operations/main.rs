//! Running a pool for years: changing its disks, getting data out, booting and monitoring.

#[path = "../common/mod.rs"]
mod common;

mod boot;
mod containers;
mod documents;
mod extract;
mod in_use;
mod monitoring;
mod mount_options;
mod moved;
mod read_only;
mod replace;
mod reshape;
mod spares;
mod terminal;
mod users;
