//! Page-aligned buffers, as `O_DIRECT` needs them. Large ones are reused, since faulting fresh
//! pages in costs more than encoding them.

use std::ops::{Deref, DerefMut, Range};

use parking_lot::Mutex;

pub const ALIGN: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
const SMALLEST_REUSED_BYTES: usize = 64 << 10;
const MOST_IDLE_BYTES: usize = 128 << 20;
/// Beyond this much, idle buffers of other sizes make way for a fresh one.
const MOST_UNSUITED_BYTES: usize = 16 << 20;

static IDLE: Mutex<Idle> = Mutex::new(Idle(Vec::new()));

/// Oldest first. What its methods evict is returned, to be freed outside the lock.
struct Idle(Vec<Vec<u8>>);

#[derive(Default)]
pub struct Buffer {
    memory: Vec<u8>,
    window: Range<usize>,
}

impl Buffer {
    /// An aligned buffer with arbitrary contents, which the caller must overwrite.
    pub fn dirty(len: usize) -> Self {
        let class = size_class(len.next_multiple_of(ALIGN));
        let align = if class < HUGE_PAGE { ALIGN } else { HUGE_PAGE };
        let reused = reuse(class + align);
        let is_fresh = reused.is_none();
        let mut memory = reused.unwrap_or_else(|| vec![0; class + align]);
        let start = memory.as_ptr().addr().wrapping_neg() % align;
        if is_fresh && align == HUGE_PAGE {
            ask_for_huge_pages(&mut memory[start..][..class / HUGE_PAGE * HUGE_PAGE]);
        }
        Self {
            memory,
            window: start..start + len,
        }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::dirty(len);
        buffer.fill(0);
        buffer
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::dirty(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }

    /// Keeps only a range, or the part of it that exists.
    pub fn narrow(&mut self, range: Range<usize>) {
        let end = range.end.min(self.len());
        self.window = self.window.start + range.start.min(end)..self.window.start + end;
    }
}

/// They are quicker to fault in and to pin, and reach the device in fewer pieces.
#[allow(unsafe_code)]
fn ask_for_huge_pages(memory: &mut [u8]) {
    let advice = rustix::mm::Advice::LinuxHugepage;
    // SAFETY: the range is ours, and this advice leaves its contents as they are.
    let _ = unsafe { rustix::mm::madvise(memory.as_mut_ptr().cast(), memory.len(), advice) };
}

/// Rounds up by at most an eighth, so that buffers of similar sizes can stand in for each other.
fn size_class(len: usize) -> usize {
    len.next_multiple_of((len.next_power_of_two() / 16).max(ALIGN))
}

fn reuse(size: usize) -> Option<Vec<u8>> {
    if size < SMALLEST_REUSED_BYTES {
        return None;
    }
    let taken = IDLE.lock().take(size);
    taken.map_err(give_back).ok()
}

/// Freeing is not enough: the allocator may have found room for a buffer amid small, lasting objects.
#[allow(unsafe_code)]
fn give_back(evicted: Vec<Vec<u8>>) {
    let page = rustix::param::page_size();
    for mut memory in evicted {
        let start = memory.as_ptr().addr().wrapping_neg() % page;
        let len = memory.len().saturating_sub(start) / page * page;
        if let Some(pages) = memory.get_mut(start..start + len) {
            let advice = rustix::mm::Advice::LinuxDontNeed;
            // SAFETY: these whole pages are ours alone, and at most they come to hold zeros.
            let _ = unsafe { rustix::mm::madvise(pages.as_mut_ptr().cast(), len, advice) };
        }
    }
}

impl Idle {
    /// A buffer of this size, or else those that make way for one.
    fn take(&mut self, size: usize) -> Result<Vec<u8>, Vec<Vec<u8>>> {
        match self.0.iter().rposition(|memory| memory.len() == size) {
            Some(index) => Ok(self.0.remove(index)),
            None => Err(self.trim(self.bytes().saturating_sub(size).max(MOST_UNSUITED_BYTES))),
        }
    }

    fn put(&mut self, memory: Vec<u8>) -> Vec<Vec<u8>> {
        self.0.push(memory);
        self.trim(MOST_IDLE_BYTES)
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    fn trim(&mut self, most_bytes: usize) -> Vec<Vec<u8>> {
        let (mut bytes, mut evicted) = (self.bytes(), Vec::new());
        while bytes > most_bytes {
            let oldest = self.0.remove(0);
            bytes -= oldest.len();
            evicted.push(oldest);
        }
        evicted
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.memory.len() >= SMALLEST_REUSED_BYTES {
            let evicted = IDLE.lock().put(std::mem::take(&mut self.memory));
            give_back(evicted);
        }
    }
}

/// Takes the bytes where they are, aligned or not.
impl From<Vec<u8>> for Buffer {
    fn from(memory: Vec<u8>) -> Self {
        Self {
            window: 0..memory.len(),
            memory,
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.window.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.window.clone()]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn full() -> Idle {
        let mut idle = Idle(Vec::new());
        (0..40).for_each(|_| drop(idle.put(vec![0; 4 * MIB])));
        assert_eq!(idle.bytes(), MOST_IDLE_BYTES);
        idle
    }

    #[test]
    fn a_buffer_that_is_reused_evicts_nothing() {
        let mut idle = full();
        assert_eq!(idle.take(4 * MIB).map(|it| it.len()).ok(), Some(4 * MIB));
        assert_eq!(idle.bytes(), MOST_IDLE_BYTES - 4 * MIB);
    }

    #[test]
    fn buffers_of_other_sizes_make_way_for_fresh_ones_down_to_a_floor() {
        let mut idle = full();
        assert!(idle.take(12 * MIB).is_err());
        assert_eq!(idle.bytes(), MOST_IDLE_BYTES - 12 * MIB);
        (0..20).for_each(|_| drop(idle.take(12 * MIB)));
        assert_eq!(idle.bytes(), MOST_UNSUITED_BYTES);
    }
}
