//! Calls to disks. Each disk has a queue with threads of its own, so whoever waits for a call can
//! give up at the deadline, and a disk that hangs holds up no other.
//!
//! This part judges no disk: it hands each error to its caller.

mod batch;
mod home;
mod link;
mod queue;
mod sites;
#[cfg(test)]
mod tests;
mod turns;

pub use batch::Batch;
pub use home::{Home, check_label, labels, read_copy};
pub use link::{Link, mark_slow_disks};
pub use queue::Queue;
pub use sites::{check_distinct, erase_homes, make_homes, on_sites};
pub use turns::{UserRead, in_background, in_foreground, is_background};
