//! The bytes of a segment in memory. One thread appends while others read what is there, with no lock.

#![allow(unsafe_code)]

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::disk::Buffer;

/// The bytes that have been appended so far. They never change.
pub struct Payload {
    start: NonNull<u8>,
    capacity: usize,
    len: AtomicUsize,
    /// Owns the memory, which is reached through `start` alone.
    _buffer: Buffer,
}

/// The right to append to a payload. It cannot be cloned.
pub struct PayloadWriter(Arc<Payload>);

// SAFETY: the memory belongs to `_buffer`, which may be sent.
unsafe impl Send for Payload {}
// SAFETY: bytes below `len` are only read, and those from `len` on are only touched by the one writer.
unsafe impl Sync for Payload {}

impl Deref for Payload {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the first `len` bytes were written before `len` was released, and are not written again.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len.load(Ordering::Acquire)) }
    }
}

impl PayloadWriter {
    pub fn new(capacity: usize) -> Self {
        let mut buffer = Buffer::dirty(capacity);
        Self(Arc::new(Payload {
            // The bytes lie on the heap, so they stay where they are when the buffer moves.
            start: NonNull::from(&mut buffer[..]).cast(),
            capacity,
            len: AtomicUsize::new(0),
            _buffer: buffer,
        }))
    }

    pub fn payload(&self) -> &Arc<Payload> {
        &self.0
    }

    pub fn room(&self) -> usize {
        self.0.capacity - self.0.len()
    }

    /// Appends as many of the bytes as there is room for.
    pub fn append(&mut self, bytes: &[u8]) {
        let (len, count) = (self.0.len(), bytes.len().min(self.room()));
        // SAFETY: the range is within the capacity. It lies past `len`, so no slice covers it, `bytes`
        // included, and `&mut self` keeps any other append out.
        unsafe {
            std::ptr::copy_nonoverlapping(bytes.as_ptr(), self.0.start.as_ptr().add(len), count)
        };
        self.0.len.store(len + count, Ordering::Release);
    }
}
