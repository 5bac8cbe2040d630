//! Takes the place of `ring.rs` in a build without `io_uring`. No read is started here, so the
//! pool hands each to a thread of its disk, as it does on a kernel that forbids rings.

use std::fs::File;

use crate::disk::Started;

pub fn start_direct(_file: File, _offset: u64, _len: usize, _align: usize) -> Option<Started> {
    None
}

pub fn start_caching(_file: File, _offset: u64, _len: usize) -> Option<Started> {
    None
}
