//! One writer at a time. The lock is `flock` on the home, so it dies with its process. The file
//! `lock` names the holder, and is how a newcomer asks a living holder to give way.

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::FlockOperation;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::file::{self, Identity};
use super::home::Home;
use super::watch::Watch;
use crate::disk::holder::Holder;
use crate::disk::rules::{JOURNAL, LOCK, RESERVE};
use crate::disk::{DiskError, Result};

/// A holder looks at the file about once a second.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);
const LONGEST_NOTE_BYTES: usize = 4096;

/// The locks of this process, by home and session.
static HELD: Mutex<Vec<(Identity, u64, Weak<Lock>)>> = Mutex::new(Vec::new());

#[derive(Serialize, Deserialize)]
struct Note {
    holder: Holder,
    session: u64,
    /// Drawn anew each time that the lock is taken, so that an old copy of the file evicts no one.
    ticket: u64,
    /// The ticket of the holder who is to give way.
    evicts: Option<u64>,
}

/// Shared by the handles of one session, and by each write in progress.
pub struct Lock {
    directory: File,
    ticket: u64,
    pub watch: Arc<Watch>,
    /// Held during a write to the journal, so that one which timed out cannot land on a later one.
    pub journal: Mutex<()>,
}

/// Looks for a request to give way, without keeping the lock from being given up.
pub struct Lookout {
    ticket: u64,
    /// The version of the file that was read last.
    seen: Mutex<Option<Identity>>,
}

impl Lock {
    pub fn take(home: &Home, holder: &Holder, session: u64, takeover: bool) -> Result<Arc<Self>> {
        let mut note = Note {
            holder: holder.clone(),
            session,
            ticket: fastrand::u64(..),
            evicts: None,
        };
        let directory = home.directory("")?;
        let started = Instant::now();
        loop {
            if let Some(lock) = held(home.identity, session) {
                return Ok(lock);
            }
            match rustix::fs::flock(&directory, FlockOperation::NonBlockingLockExclusive) {
                Ok(()) => return Self::settle(home, directory, &note),
                Err(Errno::WOULDBLOCK) => {}
                Err(errno) => return Err(errno.into()),
            }
            let Some(theirs) = read_note(home) else {
                return Err(DiskError::Busy("another process".into()));
            };
            if !takeover && theirs.holder.is_lingering() {
                // Its lock goes with its last call. If that hangs, the fault is this disk's alone.
                if started.elapsed() > PATIENCE {
                    return Err(DiskError::Failed(format!(
                        "{} has ended, but is stuck on a disk that hangs",
                        theirs.holder
                    )));
                }
                std::thread::sleep(POLL);
                continue;
            }
            let ours = theirs.ticket == note.ticket;
            if !(ours || takeover || theirs.session == session) {
                return Err(DiskError::Busy(theirs.holder.to_string()));
            }
            if started.elapsed() > PATIENCE {
                return Err(DiskError::Busy("a process that does not give way".into()));
            }
            if note.evicts.is_none() {
                // An earlier request that is still unanswered names the real holder.
                note.evicts = theirs.evicts.or(Some(theirs.ticket));
                write_note(home, &note)?;
            }
            std::thread::sleep(POLL);
        }
    }

    fn settle(home: &Home, directory: File, note: &Note) -> Result<Arc<Self>> {
        let lock = Arc::new(Self {
            directory,
            ticket: note.ticket,
            journal: Mutex::default(),
            watch: Arc::new(Watch::start(home)?),
        });
        let names = lock.watch.listing(|| home.list(""))?;
        let top = home.enter()?;
        let lacks = |name: &&str| file::status(top, *name).is_err();
        if !names.is_empty() && [JOURNAL, RESERVE, LOCK].iter().any(lacks) {
            lock.watch.suspect_deletion();
        }
        lock.watch.wait_for_quiet();
        let note = Note {
            holder: note.holder.clone(),
            evicts: None,
            ..*note
        };
        match write_note(home, &note) {
            Ok(()) | Err(DiskError::Full) => {}
            Err(error) => return Err(error),
        }
        let mut held = HELD.lock();
        held.retain(|(.., lock)| lock.strong_count() > 0);
        held.push((home.identity, note.session, Arc::downgrade(&lock)));
        Ok(lock)
    }

    pub fn lookout(&self) -> Lookout {
        Lookout {
            ticket: self.ticket,
            seen: Mutex::default(),
        }
    }
}

impl Lookout {
    /// The error to give from now on, if a newcomer has asked for the lock.
    pub fn eviction(&self, home: &Home) -> Option<DiskError> {
        let version = Identity::of(home.enter().ok()?, LOCK).ok();
        if *self.seen.lock() == version {
            return None;
        }
        match read_note(home)? {
            note if note.evicts == Some(self.ticket) => {
                Some(DiskError::Fenced(note.holder.to_string()))
            }
            _ => {
                *self.seen.lock() = version;
                None
            }
        }
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child that has not yet called `exec` shares the descriptor.
    fn drop(&mut self) {
        let _ = rustix::fs::flock(&self.directory, FlockOperation::Unlock);
    }
}

fn held(home: Identity, session: u64) -> Option<Arc<Lock>> {
    let held = HELD.lock();
    held.iter()
        .filter(|entry| (entry.0, entry.1) == (home, session))
        .find_map(|entry| entry.2.upgrade())
}

pub fn last_holder(home: &Home) -> Option<Holder> {
    read_note(home).map(|note| note.holder)
}

fn read_note(home: &Home) -> Option<Note> {
    let bytes = file::read(home.enter().ok()?, LOCK, 0, LONGEST_NOTE_BYTES).ok()?;
    serde_json::from_slice(&bytes).ok()
}

fn write_note(home: &Home, note: &Note) -> Result<()> {
    let (temporary, mut file) = home.temporary()?;
    file.write_all(&serde_json::to_vec(note).map_err(std::io::Error::from)?)?;
    temporary.rename(home.enter()?, LOCK)
}
