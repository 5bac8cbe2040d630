//! What the programs that remote disks start have in common: `ssh`, and a `credential_process`.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use parking_lot::Mutex;

use crate::clock::receive_within;
use crate::disk::DiskError;
use crate::text::printable;

/// The end of what a program writes to one of its outputs.
pub struct Tail {
    bytes: Arc<Mutex<Vec<u8>>>,
    closed: Receiver<()>,
}

impl Tail {
    pub fn follow(output: Option<impl Read + Send + 'static>, kept: usize) -> io::Result<Self> {
        let (open, closed) = bounded(0);
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let shared = bytes.clone();
        let follow = move || {
            let (_open, mut chunk) = (open, [0; 1024]);
            let Some(mut output) = output else { return };
            while let Ok(count @ 1..) = output.read(&mut chunk) {
                let mut tail = shared.lock();
                tail.extend_from_slice(&chunk[..count]);
                let excess = tail.len().saturating_sub(kept);
                tail.drain(..excess);
            }
        };
        std::thread::Builder::new().spawn(follow)?;
        Ok(Self { bytes, closed })
    }

    /// Whether the program closes the output within this time.
    pub fn ends_within(&self, patience: Duration) -> bool {
        receive_within(&self.closed, patience) != Err(RecvTimeoutError::Timeout)
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.bytes.lock().clone()
    }
}

pub fn last_line(said: &[u8]) -> String {
    let line = said.trim_ascii().rsplit(|&byte| byte == b'\n').next();
    printable(line.unwrap_or_default())
}

/// Why a program could not be started.
pub fn cannot_run(program: &str, error: io::Error) -> DiskError {
    let text = format!("cannot run {program}: {error}");
    // `EAGAIN` is the limit on processes and threads.
    match error.kind() == io::ErrorKind::WouldBlock || is_shortage(&error) {
        true => DiskError::Exhausted(text),
        false => DiskError::Failed(text),
    }
}

/// Whether this process has run short of something.
pub fn is_shortage(error: &io::Error) -> bool {
    let own = error.raw_os_error().map(io::Error::from_raw_os_error);
    matches!(own.map(DiskError::from), Some(DiskError::Exhausted(_)))
}
