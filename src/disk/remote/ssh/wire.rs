//! The protocol between a mount and `qcfs serve`.
//!
//! Each side sends a greeting line with its version, and then frames: two little-endian `u32`
//! lengths, a postcard header, and a body of raw bytes. Each header starts with a number, which
//! the reply repeats, so replies may come in any order.
//!
//! The two ends may be of different releases. So no message ever changes, a new call goes at the
//! end of its enum, and it is sent only to a far end that has named it among its extensions.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::disk::holder::Holder;
use crate::disk::sketch::{Sketch, Sketching};
use crate::disk::{
    Access, Buffer, Combine, Condition, DiskError, Entry, MAX_OBJECT_BYTES, Space, Survey,
};
use crate::text::printable;

const GREETING: &str = "qcfs protocol ";
/// Any other is refused, also by every earlier release.
const VERSION: &str = "1";
const LONGEST_GREETING_BYTES: u64 = 200;
const LONGEST_HEADER_BYTES: usize = 8 << 20;
/// An object, or a combination of that size with its checksums.
const LONGEST_BODY_BYTES: usize = MAX_OBJECT_BYTES + (1 << 20);

/// Up to this size, a body is copied so that it goes out with its header. Sent apart, it could
/// be held back for a round trip by Nagle's algorithm, which `ssh` leaves on.
const JOINED_BODY_BYTES: usize = 64 << 10;

/// Asks for the far end's extensions, which come as words in the body. No disk has this handle, so
/// a release with none answers with an error.
pub const EXTENSIONS: Request = Request::Disk {
    handle: 0,
    call: DiskCall::Check,
};
/// The extension of [`DiskCall::PutAndFlush`] and [`DiskCall::WriteJournalAndFlush`]. Requests run in
/// any order, so a flush cannot simply be sent behind its write.
pub const AND_FLUSH: &str = "and-flush";
/// The extension of [`DiskCall::Sketch`].
pub const SKETCH: &str = "sketch";

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Site {
        path: String,
        call: SiteCall,
    },
    /// A handle is the number of the request that opened it.
    Disk {
        handle: u64,
        call: DiskCall,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum SiteCall {
    Survey,
    Create(String),
    Open(String, Access, Holder),
    Erase(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum DiskCall {
    Put(String),
    Get(String, u64, usize),
    List(String),
    Delete(String),
    WriteJournal(u64),
    ReadJournal,
    Flush,
    Check,
    Space,
    Combine(Combine),
    Release,
    Close,
    PutAndFlush(String),
    WriteJournalAndFlush(u64),
    Sketch(Sketching),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    /// Any bytes are in the body.
    Done,
    Survey(Survey),
    Opened(u64),
    /// Only the client can tell whether this holder is a dead process of its own machine.
    Held(Holder),
    Entries(Vec<Entry>),
    Condition(Condition),
    Space(Option<Space>),
    /// The bad blocks of each run. The body is the outputs, one after the other.
    Combined(Vec<Vec<Range<usize>>>),
    Sketches(Option<Vec<Sketch>>),
}

/// A shortage at one end is a failure of the disk to the other, which may not know that error.
pub fn portable(error: DiskError) -> DiskError {
    match error {
        DiskError::Exhausted(reason) => DiskError::Failed(reason),
        error => error,
    }
}

pub fn greet(output: &mut impl Write) -> io::Result<()> {
    output.write_all(format!("{GREETING}{VERSION}\n").as_bytes())?;
    output.flush()
}

pub fn expect_greeting(input: &mut impl BufRead) -> io::Result<()> {
    let mut line = Vec::new();
    if input
        .take(LONGEST_GREETING_BYTES)
        .read_until(b'\n', &mut line)?
        == 0
    {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let line = printable(line.trim_ascii_end());
    match line.strip_prefix(GREETING) {
        Some(VERSION) => Ok(()),
        Some(other) => Err(invalid(format!(
            "the far end speaks protocol {other} and this end {VERSION}; \
             install the same release of qcfs on both"
        ))),
        None => Err(invalid(format!(
            "the far end said \"{line}\" before qcfs did; keep its login scripts quiet"
        ))),
    }
}

pub fn send(output: &mut impl Write, header: &impl Serialize, body: &[u8]) -> io::Result<()> {
    let mut frame = postcard::to_extend(header, vec![0; 8]).map_err(io::Error::other)?;
    let header_len = frame.len() - 8;
    check_lengths(header_len, body.len())?;
    frame[..4].copy_from_slice(&(header_len as u32).to_le_bytes());
    frame[4..8].copy_from_slice(&(body.len() as u32).to_le_bytes());
    if body.len() <= JOINED_BODY_BYTES {
        frame.extend_from_slice(body);
        output.write_all(&frame)?;
    } else {
        output.write_all(&frame)?;
        output.write_all(body)?;
    }
    output.flush()
}

pub fn receive<T: DeserializeOwned>(input: &mut impl Read) -> io::Result<(T, Buffer)> {
    let mut lengths = [[0; 4]; 2];
    input.read_exact(lengths.as_flattened_mut())?;
    let [header_len, body_len] = lengths.map(|bytes| u32::from_le_bytes(bytes) as usize);
    check_lengths(header_len, body_len)?;
    let mut header = vec![0; header_len];
    input.read_exact(&mut header)?;
    let header = postcard::from_bytes(&header).map_err(|_| invalid("a message is malformed"))?;
    let mut body = match body_len {
        0 => Buffer::default(),
        len => Buffer::dirty(len),
    };
    input.read_exact(&mut body)?;
    Ok((header, body))
}

fn check_lengths(header_len: usize, body_len: usize) -> io::Result<()> {
    if header_len > LONGEST_HEADER_BYTES || body_len > LONGEST_BODY_BYTES {
        return Err(invalid("a message is too long"));
    }
    Ok(())
}

fn invalid(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason.into())
}
