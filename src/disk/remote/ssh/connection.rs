//! One conversation with `qcfs serve`, shared by any number of threads.

use std::collections::HashMap;
use std::io::{self, BufReader, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::Mutex;

use super::wire::{self, Reply, Request};
use crate::clock::receive_within;
use crate::disk::{Buffer, DiskError, Result};

/// After this long with no reply the connection is given up, so that a new one can be tried.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub type Answer = Result<(Reply, Buffer)>;
type Outgoing = ((u64, Request), Option<Arc<Buffer>>);
/// Ends whatever carries the stream, and gives its last words.
pub type Hangup = Box<dyn FnOnce() -> String + Send>;

pub struct Connection {
    stream: UnixStream,
    /// Holds a few requests for each caller at most, as each waits for its replies.
    outgoing: Sender<Outgoing>,
    calls: Arc<Mutex<Calls>>,
}

#[derive(Default)]
struct Calls {
    last_number: u64,
    waiting: HashMap<u64, Sender<Answer>>,
    failure: Option<DiskError>,
}

impl Connection {
    pub fn start(stream: UnixStream, hangup: Hangup) -> io::Result<Self> {
        let (outgoing, queue) = unbounded();
        let calls = Arc::new(Mutex::new(Calls::default()));
        let (input, output, shared) = (stream.try_clone()?, stream.try_clone()?, calls.clone());
        let connection = Self {
            stream,
            outgoing,
            calls,
        };
        let thread = || std::thread::Builder::new().name("ssh".into());
        thread().spawn(move || receive_all(&input, &shared, hangup))?;
        thread().spawn(move || send_all(output, &queue))?;
        Ok(connection)
    }

    pub fn is_alive(&self) -> bool {
        self.calls.lock().failure.is_none()
    }

    /// Sends a request and does not wait.
    pub fn post(&self, request: Request, body: Option<&Arc<Buffer>>) -> Result<Receiver<Answer>> {
        let (sender, receiver) = bounded(1);
        let mut calls = self.calls.lock();
        calls.failure.clone().map_or(Ok(()), Err)?;
        calls.last_number += 1;
        let number = calls.last_number;
        calls.waiting.insert(number, sender);
        // If the sending thread has ended, the receiving one is about to fail every call.
        let _ = self.outgoing.send(((number, request), body.cloned()));
        Ok(receiver)
    }

    pub fn call(&self, request: Request, body: Option<&Arc<Buffer>>, patience: Duration) -> Answer {
        self.wait(&self.post(request, body)?, patience)
    }

    /// Waits for the reply to a request that was posted.
    pub fn wait(&self, reply: &Receiver<Answer>, patience: Duration) -> Answer {
        match receive_within(reply, patience) {
            Ok(answer) => answer,
            Err(_) => {
                self.calls.lock().failure.get_or_insert(DiskError::TimedOut);
                let _ = self.stream.shutdown(Shutdown::Both);
                Err(DiskError::TimedOut)
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

fn send_all(mut output: UnixStream, queue: &Receiver<Outgoing>) {
    let _ = wire::greet(&mut output).and_then(|()| {
        queue.iter().try_for_each(|(header, body)| {
            wire::send(&mut output, &header, body.as_ref().map_or(&[], |body| body))
        })
    });
    let _ = output.shutdown(Shutdown::Write);
}

fn receive_all(stream: &UnixStream, calls: &Mutex<Calls>, hangup: Hangup) {
    let Err(error) = deliver(&mut BufReader::new(stream), calls);
    let _ = stream.shutdown(Shutdown::Both);
    let reason = match hangup() {
        _ if error.kind() == ErrorKind::InvalidData => error.to_string(),
        last_words if last_words.is_empty() => "the connection was lost".into(),
        last_words => last_words,
    };
    let mut calls = calls.lock();
    let failure = calls
        .failure
        .get_or_insert(DiskError::Failed(reason))
        .clone();
    for (_, caller) in calls.waiting.drain() {
        let _ = caller.send(Err(failure.clone()));
    }
}

fn deliver(
    input: &mut BufReader<&UnixStream>,
    calls: &Mutex<Calls>,
) -> io::Result<std::convert::Infallible> {
    wire::expect_greeting(input)?;
    loop {
        let ((number, reply), body) = wire::receive::<(u64, Result<Reply>)>(input)?;
        if let Some(caller) = calls.lock().waiting.remove(&number) {
            let _ = caller.send(reply.map(|reply| (reply, body)).map_err(as_text));
        }
    }
}

/// The far end's words reach logs and terminals.
fn as_text(error: DiskError) -> DiskError {
    let mut error = wire::portable(error);
    if let DiskError::Busy(text) | DiskError::Fenced(text) | DiskError::Failed(text) = &mut error {
        *text = crate::text::printable(text.as_bytes());
    }
    error
}
