//! Reads through an `io_uring` of the calling thread, which can stop waiting for them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};

use super::file::room_for;
use crate::disk::{Buffer, DiskError, Result, Started};

/// With this many reads under way, or given up on, a thread starts no more.
const MOST_READS: usize = 256;
/// Each read keeps a file open until it is submitted.
const SUBMITTED_AT_ONCE: usize = 8;

thread_local! {
    /// `None` if the kernel has no rings, or forbids them.
    static RING: RefCell<Option<Ring>> = RefCell::new(Ring::new());
}

struct Ring {
    ring: IoUring,
    reads: BTreeMap<u64, Read>,
    unsubmitted: Vec<File>,
    issued: u64,
}

/// The kernel may write to the buffer until there is a result.
struct Read {
    buffer: Buffer,
    result: Option<i32>,
    is_wanted: bool,
}

/// Names a read in the ring of the thread that started it.
struct Ticket(u64);

/// Reads from one multiple of `align` to another, and gives the part that was asked for.
pub fn start_read(file: File, offset: u64, len: usize, align: usize) -> Option<Started> {
    let (buffer, start, skipped) = room_for(offset, len, align);
    let ticket = Ticket(with_ring(|ring| ring.start(file, start, buffer))?);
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
    fn start(&mut self, file: File, offset: u64, mut buffer: Buffer) -> Option<u64> {
        if self.unsubmitted.len() >= SUBMITTED_AT_ONCE {
            self.enter(None);
        }
        self.collect();
        if self.reads.len() >= MOST_READS || self.unsubmitted.len() >= SUBMITTED_AT_ONCE {
            return None;
        }
        self.issued += 1;
        let (fd, len) = (Fd(file.as_raw_fd()), u32::try_from(buffer.len()).ok()?);
        let entry = opcode::Read::new(fd, buffer.as_mut_ptr(), len).offset(offset);
        let entry = entry.build().user_data(self.issued);
        // SAFETY: the file stays in `unsubmitted` until the kernel has taken the entry. The bytes of the
        // buffer are on the heap, and nothing touches or frees them until the read has a result.
        unsafe { self.ring.submission().push(&entry) }.ok()?;
        self.unsubmitted.push(file);
        let read = Read {
            buffer,
            result: None,
            is_wanted: true,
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
                Some(read) if read.is_wanted => read.result = Some(done.result()),
                _ => drop(self.reads.remove(&done.user_data())),
            }
        }
    }

    fn wait(&mut self, ticket: u64, patience: Duration) -> Result<Buffer> {
        let began = Instant::now();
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
            if read.result.is_some() {
                ring.reads.remove(&self.0);
            }
            // An open file would keep its disk from being unmounted.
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
