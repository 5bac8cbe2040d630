//! The far end: directory disks, offered over a pair of streams.

use std::collections::HashMap;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use parking_lot::Mutex;

use super::wire::{self, DiskCall, Reply, Request, SiteCall};
use crate::disk::dir::DirSite;
use crate::disk::holder::Holder;
use crate::disk::{Address, Buffer, Disk, DiskError, Result, Site};

const WORKERS: usize = 16;
const MOST_HANDLES: usize = 64;
/// How often each disk is checked unasked, so that a silent client gives way to a takeover.
const WATCH: Duration = Duration::from_millis(500);

struct Server<'a> {
    allowed: &'a [Address],
    disks: Mutex<HashMap<u64, Arc<dyn Disk>>>,
}

/// Answers requests until the input ends. If `allowed` has any places, all others are refused.
pub fn serve(
    input: impl Read,
    mut output: impl Write + Send,
    allowed: &[Address],
) -> io::Result<()> {
    let mut input = BufReader::new(input);
    wire::greet(&mut output)?;
    let output = Mutex::new(output);
    let server = Server {
        allowed,
        disks: Mutex::default(),
    };
    let (requests, queue) = bounded::<((u64, Request), Buffer)>(0);
    let (running, stopped) = bounded(0);
    let ended = std::thread::scope(|scope| -> io::Result<()> {
        let (requests, _running) = (requests, running);
        wire::expect_greeting(&mut input)?;
        scope.spawn(|| server.watch(&stopped));
        for _ in 0..WORKERS {
            scope.spawn(|| {
                for ((number, request), body) in &queue {
                    let (reply, body) = match server.answer(number, request, body) {
                        Ok((reply, body)) => (Ok(reply), body),
                        Err(error) => (Err(wire::portable(error)), Buffer::default()),
                    };
                    let mut output = output.lock();
                    if let Err(error) = wire::send(&mut *output, &(number, reply), &body) {
                        let failure: Result<Reply> = Err(wire::portable(error.into()));
                        let _ = wire::send(&mut *output, &(number, failure), &[]);
                    }
                }
            });
        }
        while requests.send(wire::receive(&mut input)?).is_ok() {}
        Ok(())
    });
    match ended {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
        ended => ended,
    }
}

impl Server<'_> {
    fn watch(&self, stopped: &Receiver<()>) {
        while stopped.recv_timeout(WATCH) == Err(RecvTimeoutError::Timeout) {
            let disks: Vec<_> = self.disks.lock().values().cloned().collect();
            disks.iter().for_each(|disk| drop(disk.check()));
        }
    }

    fn answer(&self, number: u64, request: Request, body: Buffer) -> Result<(Reply, Buffer)> {
        match request {
            Request::Site { path, call } => {
                let reply = self.on_site(number, self.resolve(&path)?, call)?;
                Ok((reply, Buffer::default()))
            }
            Request::Disk {
                handle: 0,
                call: DiskCall::Check,
            } => Ok((
                Reply::Done,
                Buffer::copy_of([wire::SKETCH, wire::AND_FLUSH].join(" ").as_bytes()),
            )),
            Request::Disk { handle, call } => {
                let disk = match call {
                    DiskCall::Close => self.disks.lock().remove(&handle),
                    _ => self.disks.lock().get(&handle).cloned(),
                };
                let disk = disk.ok_or(DiskError::Failed("the disk is not open".into()))?;
                on_disk(&*disk, call, Arc::new(body))
            }
        }
    }

    /// Follows symlinks first, so that none leads out of the allowed places.
    fn resolve(&self, path: &str) -> Result<PathBuf> {
        let path = match path
            .strip_prefix("/~")
            .filter(|r| r.is_empty() || r.starts_with('/'))
        {
            Some(rest) => std::env::home_dir()
                .unwrap_or_default()
                .join(format!(".{rest}")),
            None => path.into(),
        };
        let address = Address::parse(path.as_os_str())?;
        let allowed = self.allowed.is_empty() || self.allowed.iter().any(|a| a.contains(&address));
        let path = address.path().filter(|_| allowed).ok_or_else(|| {
            DiskError::Failed("the path is outside what qcfs serve --restrict allows".into())
        })?;
        Ok(path.into())
    }

    fn on_site(&self, number: u64, path: PathBuf, call: SiteCall) -> Result<Reply> {
        let holder = match &call {
            SiteCall::Open(.., holder) => holder.clone(),
            _ => Holder::this_process(),
        };
        let site = DirSite::new(path, holder);
        match call {
            SiteCall::Survey => site.survey().map(Reply::Survey),
            SiteCall::Create(home) => site.create(&home).map(|()| Reply::Done),
            SiteCall::Erase(home) => site.erase(&home).map(|()| Reply::Done),
            SiteCall::Open(..) if self.disks.lock().len() >= MOST_HANDLES => {
                Err(DiskError::Failed("too many disks are open".into()))
            }
            SiteCall::Open(home, access, _) => match site.open(&home, &access) {
                Ok(disk) => {
                    self.disks.lock().insert(number, disk);
                    Ok(Reply::Opened(number))
                }
                Err(DiskError::Busy(name)) => {
                    let holder = site.last_holder(&home).filter(|h| h.to_string() == name);
                    holder.map(Reply::Held).ok_or(DiskError::Busy(name))
                }
                Err(error) => Err(error),
            },
        }
    }
}

fn on_disk(disk: &dyn Disk, call: DiskCall, body: Arc<Buffer>) -> Result<(Reply, Buffer)> {
    let mut bytes = Buffer::default();
    let mut reply = Reply::Done;
    match call {
        DiskCall::Put(name) => disk.put(&name, &body)?,
        DiskCall::Get(name, offset, len) => bytes = disk.get(&name, offset, len)?,
        DiskCall::List(directory) => reply = Reply::Entries(disk.list(&directory)?),
        DiskCall::Delete(name) => disk.delete(&name)?,
        DiskCall::WriteJournal(offset) => disk.write_journal(offset, &body)?,
        DiskCall::ReadJournal => {
            bytes = disk.read_journal()?;
            let used = bytes.iter().rposition(|&byte| byte != 0);
            bytes.narrow(0..used.map_or(0, |last| last + 1));
        }
        DiskCall::Flush => disk.flush()?,
        DiskCall::PutAndFlush(name) => disk.put_and_flush(&name, &body)?,
        DiskCall::WriteJournalAndFlush(offset) => disk.write_journal_and_flush(offset, &body)?,
        DiskCall::Check => reply = Reply::Condition(disk.check()?),
        DiskCall::Space => reply = Reply::Space(disk.space()?),
        DiskCall::Combine(request) => {
            let combined = disk.combine(&request)?;
            let outputs: Vec<&[u8]> = combined.outputs.iter().map(|run| &run[..]).collect();
            (reply, bytes) = (Reply::Combined(combined.bad), outputs.concat().into());
        }
        DiskCall::Sketch(request) => reply = Reply::Sketches(disk.sketch(&request)?),
        DiskCall::Release | DiskCall::Close => disk.release(),
    }
    Ok((reply, bytes))
}
