//! Reads through an `io_uring` of the calling thread, which can stop waiting for them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use io_uring::squeue::Flags;
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};
use rustix::fs::Advice;
use rustix::io::DupFlags;

use super::file::room_for;
use crate::clock::Moment;
use crate::disk::{Buffer, DiskError, Result, Started};

/// With this many reads under way, or given up on, a thread starts no more.
const MOST_READS: usize = 256;
/// Each read keeps a file open until it is submitted.
const SUBMITTED_AT_ONCE: usize = 8;
/// What is likely to be reused enters the kernel's cache in pieces of this size, which take a device
/// little longer than one block.
const CLUSTER_BYTES: usize = 128 << 10;

thread_local! {
    /// `None` if the kernel has no rings, or forbids them.
    static RING: RefCell<Option<Ring>> = RefCell::new(Ring::new());
}

struct Ring {
    ring: IoUring,
    reads: BTreeMap<u64, Read>,
    /// `None` for a read that keeps its own file.
    unsubmitted: Vec<Option<File>>,
    issued: u64,
}

/// The kernel may write to the buffer until there is a result.
struct Read {
    buffer: Buffer,
    result: Option<i32>,
    is_wanted: bool,
    /// A worker of the kernel looks the number up when it gets to the read, so it must not be reused.
    descriptor: Option<OwnedFd>,
}

/// Names a read in the ring of the thread that started it.
struct Ticket(u64);

/// Reads a file that is open for direct I/O.
pub fn start_direct(file: File, offset: u64, len: usize, align: usize) -> Option<Started> {
    start_read(file, offset, len, align, Flags::empty())
}

/// Reads a range, and leaves the cluster around it in the kernel's cache.
pub fn start_caching(file: File, offset: u64, len: usize) -> Option<Started> {
    // Reading ahead can wait for the device, in this read or in a later one that finds its marks.
    rustix::fs::fadvise(&file, 0, None, Advice::Random).ok()?;
    start_read(file, offset, len, CLUSTER_BYTES, Flags::ASYNC)
}

/// Reads from one multiple of `align` to another, and gives the part that was asked for.
fn start_read(file: File, offset: u64, len: usize, align: usize, flags: Flags) -> Option<Started> {
    let (buffer, start, skipped) = room_for(offset, len, align);
    let ticket = Ticket(with_ring(|ring| ring.start(file, start, buffer, flags))?);
    Some(Box::new(move |patience| {
        let read = with_ring(|ring| Some(ring.wait(ticket.0, patience)));
        drop(ticket);
        let mut buffer = read.unwrap_or(Err(DiskError::TimedOut))?;
        buffer.narrow(skipped..skipped + len);
        Ok(buffer)
    }))
}

fn with_ring<T>(act: impl FnOnce(&mut Ring) -> Option<T>) -> Option<T> {
    RING.try_with(|ring| act(ring.borrow_mut().as_mut()?))
        .ok()?
}

impl Ring {
    fn new() -> Option<Self> {
        let ring = IoUring::new(MOST_READS as u32).ok()?;
        ring.params().is_feature_ext_arg().then(|| Self {
            ring,
            reads: BTreeMap::new(),
            unsubmitted: Vec::new(),
            issued: 0,
        })
    }

    #[allow(unsafe_code)]
    fn start(&mut self, file: File, offset: u64, mut buffer: Buffer, flags: Flags) -> Option<u64> {
        if self.unsubmitted.len() >= SUBMITTED_AT_ONCE {
            self.enter(None);
        }
        self.collect();
        let is_deferred = flags.contains(Flags::ASYNC);
        let deferred = self.reads.values().filter(|it| it.descriptor.is_some());
        if self.reads.len() >= MOST_READS
            || self.unsubmitted.len() >= SUBMITTED_AT_ONCE
            || (is_deferred && deferred.count() >= SUBMITTED_AT_ONCE)
        {
            return None;
        }
        self.issued += 1;
        let (fd, len) = (Fd(file.as_raw_fd()), u32::try_from(buffer.len()).ok()?);
        let entry = opcode::Read::new(fd, buffer.as_mut_ptr(), len).offset(offset);
        let entry = entry.build().flags(flags).user_data(self.issued);
        // SAFETY: the descriptor stays open until the kernel has looked it up. The bytes of the
        // buffer are on the heap, and nothing touches or frees them until the read has a result.
        unsafe { self.ring.submission().push(&entry) }.ok()?;
        let (file, descriptor) = match is_deferred {
            true => (None, Some(file.into())),
            false => (Some(file), None),
        };
        self.unsubmitted.push(file);
        let read = Read {
            buffer,
            result: None,
            is_wanted: true,
            descriptor,
        };
        self.reads.insert(self.issued, read);
        Some(self.issued)
    }

    /// Hands the kernel the new reads, and waits for any result, this long at most. Polling for it is
    /// slower on a virtual machine, where that takes the core from the device.
    fn enter(&mut self, patience: Option<Duration>) {
        // It fails when the time is up, after a signal, and when the kernel is short of memory.
        let _ = match patience.map(Timespec::from) {
            Some(time) => {
                (self.ring.submitter()).submit_with_args(1, &SubmitArgs::new().timespec(&time))
            }
            None => self.ring.submit(),
        };
        let taken = self.unsubmitted.len() - self.ring.submission().len();
        self.unsubmitted.drain(..taken);
    }

    fn collect(&mut self) {
        for done in self.ring.completion() {
            match self.reads.get_mut(&done.user_data()) {
                Some(read) if read.is_wanted => {
                    (read.result, read.descriptor) = (Some(done.result()), None)
                }
                _ => drop(self.reads.remove(&done.user_data())),
            }
        }
    }

    fn wait(&mut self, ticket: u64, patience: Duration) -> Result<Buffer> {
        let began = Moment::now();
        loop {
            self.collect();
            if let Some(result) = self.reads.get(&ticket).and_then(|read| read.result)
                && let Some(Read { mut buffer, .. }) = self.reads.remove(&ticket)
            {
                let len =
                    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
                buffer.narrow(0..len?);
                return Ok(buffer);
            }
            let left = patience.checked_sub(began.elapsed());
            self.enter(Some(left.ok_or(DiskError::TimedOut)?));
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        with_ring(|ring| {
            let read = ring.reads.get_mut(&self.0)?;
            read.is_wanted = false;
            // An open file would keep its disk from being unmounted.
            if let Some(descriptor) = &mut read.descriptor
                && let Ok(nothing) = File::open("/dev/null")
            {
                let _ = rustix::io::dup3(nothing, descriptor, DupFlags::CLOEXEC);
            }
            if read.result.is_some() {
                ring.reads.remove(&self.0);
            }
            (!ring.unsubmitted.is_empty()).then(|| ring.enter(None))
        });
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.collect();
        // Closing a ring does not wait for the device.
        let reads = std::mem::take(&mut self.reads).into_values();
        reads
            .filter(|read| read.result.is_none())
            .for_each(std::mem::forget);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_many_reads_gets_its_own_file() {
        let top = tempfile::tempdir().unwrap();
        let path = |byte: u8| top.path().join(byte.to_string());
        (0..32).for_each(|byte| std::fs::write(path(byte), [byte; 100]).unwrap());
        for _ in 0..100 {
            let start = |byte| Some((byte, start_caching(File::open(path(byte)).ok()?, 10, 5)?));
            let started: Vec<_> = (0..32).filter_map(start).collect();
            assert_eq!(started.is_empty(), Ring::new().is_none());
            for (byte, finish) in started {
                assert_eq!(finish(Duration::from_secs(60)).unwrap()[..], [byte; 5]);
            }
        }
    }
}
