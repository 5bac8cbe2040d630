//! Which disks a stripe takes, and which shards should move, as pure functions of the room on each disk.
//!
//! A stripe takes the same bytes on each of its disks: its *height*. The stripes that still fit have some
//! height together, and a disk with at least that much room is *critical*: whatever room it has left at the end
//! is wasted. Any stripe that is as wide as it may be and takes every critical disk costs no more capacity
//! than it stores. That leaves a choice among the other disks, which goes to filling them evenly, and to
//! keeping the shards of a stripe on different filesystems and hosts.

mod plan;
mod room;
mod rule;
mod stripe;
#[cfg(test)]
mod tests;

pub use plan::{Group, Plan, Step};
pub use room::{Disk, OVERHEAD_BYTES, Room, UNLIMITED_BYTES, allowed_bytes, check_sizes};
pub use rule::{Rule, USUAL_WIDTH, Wish};
pub use stripe::{Need, Stripe};
