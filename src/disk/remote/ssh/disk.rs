//! An open home at the far end. It fails for good with its connection, since what was not yet
//! flushed may be lost; opening the home again makes a new connection.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Answer, Connection, PATIENCE};
use super::unexpected;
use super::wire::SKETCH;
use super::wire::{AND_FLUSH, DiskCall, Reply, Request};
use crate::disk::sketch::{self, Sketch, Sketching};
use crate::disk::{
    Buffer, Combine, Combined, Condition, Disk, Entry, JOURNAL_BYTES, Reach, Result, Space, blocks,
    rules,
};

const RELEASE_PATIENCE: Duration = Duration::from_secs(10);
/// As many as the far end works on at once.
const DELETES_AT_ONCE: usize = 16;

pub struct SshDisk {
    connection: Arc<Connection>,
    handle: u64,
    /// The far end takes a write and its flush as one request.
    joins_flush: bool,
    sketches: bool,
}

impl SshDisk {
    pub fn new(connection: Arc<Connection>, handle: u64, extensions: &[u8]) -> Self {
        let has = |name: &str| {
            extensions
                .split(|&byte| byte == b' ')
                .any(|word| word == name.as_bytes())
        };
        Self {
            connection,
            handle,
            joins_flush: has(AND_FLUSH),
            sketches: has(SKETCH),
        }
    }

    fn request(&self, call: DiskCall) -> Request {
        let handle = self.handle;
        Request::Disk { handle, call }
    }

    fn ask(&self, call: DiskCall) -> Result<(Reply, Buffer)> {
        self.connection.call(self.request(call), None, PATIENCE)
    }

    fn order(&self, call: DiskCall, body: Option<&Arc<Buffer>>) -> Result<Buffer> {
        done(self.connection.call(self.request(call), body, PATIENCE))
    }
}

fn done(answer: Answer) -> Result<Buffer> {
    match answer? {
        (Reply::Done, bytes) => Ok(bytes),
        _ => Err(unexpected()),
    }
}

impl Disk for SshDisk {
    fn put(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        rules::object_len(bytes.len())?;
        self.order(DiskCall::Put(name.into()), Some(bytes))
            .map(drop)
    }

    fn get(&self, name: &str, offset: u64, len: usize) -> Result<Buffer> {
        let mut bytes = self.order(DiskCall::Get(name.into(), offset, len), None)?;
        bytes.narrow(0..len);
        Ok(bytes)
    }

    fn list(&self, directory: &str) -> Result<Vec<Entry>> {
        match self.ask(DiskCall::List(directory.into()))?.0 {
            Reply::Entries(all) if all.iter().all(|entry| rules::is_part(&entry.name)) => Ok(all),
            _ => Err(unexpected()),
        }
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.order(DiskCall::Delete(name.into()), None).map(drop)
    }

    fn delete_all(&self, names: &[String]) -> Result<()> {
        for group in names.chunks(DELETES_AT_ONCE) {
            let requests = group
                .iter()
                .map(|name| self.request(DiskCall::Delete(name.clone())));
            let replies = requests.map(|request| self.connection.post(request, None));
            for reply in replies.collect::<Result<Vec<_>>>()? {
                done(self.connection.wait(&reply, PATIENCE))?;
            }
        }
        Ok(())
    }

    fn write_journal(&self, offset: u64, bytes: &Arc<Buffer>) -> Result<()> {
        rules::journal_range(offset, bytes.len())?;
        self.order(DiskCall::WriteJournal(offset), Some(bytes))
            .map(drop)
    }

    /// The zeros at the end are not sent.
    fn read_journal(&self) -> Result<Buffer> {
        let mut journal = self.order(DiskCall::ReadJournal, None)?.to_vec();
        journal.resize(JOURNAL_BYTES as usize, 0);
        Ok(journal.into())
    }

    fn flush(&self) -> Result<()> {
        self.order(DiskCall::Flush, None).map(drop)
    }

    fn put_and_flush(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        if !self.joins_flush {
            return self.put(name, bytes).and_then(|()| self.flush());
        }
        rules::object_len(bytes.len())?;
        self.order(DiskCall::PutAndFlush(name.into()), Some(bytes))
            .map(drop)
    }

    fn write_journal_and_flush(&self, offset: u64, bytes: &Arc<Buffer>) -> Result<()> {
        if !self.joins_flush {
            return self
                .write_journal(offset, bytes)
                .and_then(|()| self.flush());
        }
        rules::journal_range(offset, bytes.len())?;
        self.order(DiskCall::WriteJournalAndFlush(offset), Some(bytes))
            .map(drop)
    }

    fn check(&self) -> Result<Condition> {
        match self.ask(DiskCall::Check)?.0 {
            Reply::Condition(condition) => Ok(condition),
            _ => Err(unexpected()),
        }
    }

    fn space(&self) -> Result<Option<Space>> {
        match self.ask(DiskCall::Space)?.0 {
            Reply::Space(space) => Ok(space),
            _ => Err(unexpected()),
        }
    }

    fn combine(&self, request: &Combine) -> Result<Combined> {
        let (Reply::Combined(bad), body) = self.ask(DiskCall::Combine(request.clone()))? else {
            return Err(unexpected());
        };
        let len = blocks::stored_len(request.payload_bytes);
        let count = if bad.iter().all(Vec::is_empty) {
            request.rows.len()
        } else {
            0
        };
        let blocks = request.payload_bytes.div_ceil(blocks::BLOCK);
        let in_range = bad
            .iter()
            .flatten()
            .all(|r| r.start < r.end && r.end <= blocks);
        if !in_range || bad.len() != request.runs.len() || body.len() != count * len {
            return Err(unexpected());
        }
        let output = |row| Buffer::copy_of(&body[row * len..][..len]);
        let outputs = (0..count).map(output).collect();
        Ok(Combined { outputs, bad })
    }

    fn sketch(&self, request: &Sketching) -> Result<Option<Vec<Sketch>>> {
        if !self.sketches {
            return sketch::sketch(request, |offset, len| self.get(&request.name, offset, len));
        }
        match self.ask(DiskCall::Sketch(request.clone()))?.0 {
            Reply::Sketches(all)
                if all.as_ref().is_none_or(|it| it.len() == request.runs.len()) =>
            {
                Ok(all)
            }
            _ => Err(unexpected()),
        }
    }

    fn reach(&self) -> Reach {
        Reach::Host
    }

    fn abandon(&self) {
        let _ = self.connection.post(self.request(DiskCall::Release), None);
    }

    /// If there is no answer the connection is closed, which also frees the lock.
    fn release(&self) {
        let request = self.request(DiskCall::Release);
        let _ = self.connection.call(request, None, RELEASE_PATIENCE);
    }
}

impl Drop for SshDisk {
    fn drop(&mut self) {
        let _ = self.connection.post(self.request(DiskCall::Close), None);
    }
}
