//! One writer at a time.
//!
//! Writers that reach a home through the same mount exclude each other with `flock`, which dies
//! with its process. The [`Note`] names the holder, and is how a newcomer asks it to give way.
//!
//! On a share each mount has an `flock` of its own, so there the note is the lock, as in an object
//! store. A writer reads it *after* writing and before it acknowledges, and *after* choosing what
//! to change and before it does. A newcomer writes its own, and only then reads the pool. It also
//! removes all temporary files and gives the journal a new file, so that a writer that was paused
//! between reading the note and acting on it changes nothing.

use std::fs::File;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::FlockOperation;
use rustix::io::Errno;

use super::filesystem::if_offered;
use super::home::Home;
use super::note::{self, Note, Version, View};
use super::watch::Watch;
use super::{file, journal, volume};
use crate::clock::Moment;
use crate::disk::holder::Holder;
use crate::disk::rules::{JOURNAL, LOCK, RESERVE};
use crate::disk::{DiskError, Result};

/// A holder looks at the file about once a second.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);

/// The locks of this process, by the path of the home and by session.
static HELD: Mutex<Vec<(PathBuf, u64, Weak<Lock>)>> = Mutex::new(Vec::new());

/// Shared by the handles of one session, and by each write in progress.
pub struct Lock {
    home: Arc<Home>,
    _flock: Flock,
    claim: Claim,
    pub watch: Arc<Watch>,
    /// Held during a write to the journal, so that one which timed out cannot land on a later one.
    pub journal: Mutex<()>,
}

/// What a holder knows its own note by.
#[derive(Clone, Copy)]
struct Claim {
    session: u64,
    ticket: u64,
    /// The ticket of an earlier note, which the disk was too full to replace.
    leftover: Option<u64>,
    is_share: bool,
}

/// Sees whether the lock is still ours, without keeping it from being given up.
pub struct Lookout {
    claim: Claim,
    /// The version of the file that was read last.
    seen: Mutex<Option<Version>>,
}

struct Flock(File);

impl Lock {
    pub fn take(
        home: &Arc<Home>,
        holder: &Holder,
        session: u64,
        takeover: bool,
    ) -> Result<Arc<Self>> {
        let mut note = Note {
            holder: holder.clone(),
            session,
            ticket: fastrand::u64(..),
            evicts: None,
            keeper: Some(Holder::this_process()),
            view: View {
                volume: Some(volume::name(home.enter()?)?),
                is_share: home.filesystem.may_be_share(),
            },
        };
        let flock = Flock(home.directory("")?);
        let started = Moment::now();
        loop {
            if let Some(lock) = held(home, session)? {
                return Ok(lock);
            }
            let exclusive = FlockOperation::NonBlockingLockExclusive;
            match if_offered(rustix::fs::flock(&flock.0, exclusive)) {
                Ok(Some(())) => break,
                Ok(None) | Err(Errno::NOLCK | Errno::BADF) => {
                    (note.view.volume, note.view.is_share) = (None, true);
                    break;
                }
                Err(Errno::WOULDBLOCK) => ask_for_flock(home, &mut note, takeover, started)?,
                Err(errno) => return Err(errno.into()),
            }
            std::thread::sleep(POLL);
        }
        note.evicts = None;
        Self::settle(home, flock, &note, takeover)
    }

    fn settle(home: &Arc<Home>, flock: Flock, note: &Note, takeover: bool) -> Result<Arc<Self>> {
        let watch = Arc::new(Watch::start(home)?);
        let names = watch.listing(|| home.list(""))?;
        let top = home.enter()?;
        let lacks = |name: &&str| file::status(top, *name).is_err();
        if !names.is_empty() && [JOURNAL, RESERVE, LOCK].iter().any(lacks) {
            watch.suspect_deletion();
        }
        watch.wait_for_quiet();
        let claim = Claim::stake(home, &watch, note, takeover)?;
        let lock = Arc::new(Self {
            home: home.clone(),
            _flock: flock,
            claim,
            journal: Mutex::default(),
            watch,
        });
        // Of two that start together, the later to write goes on.
        if claim.is_share {
            lock.lookout().verify(home)?.map_err(|lost| match lost {
                DiskError::Fenced(holder) => DiskError::Busy(holder),
                lost => lost,
            })?;
        }
        let mut held = HELD.lock();
        held.retain(|(.., lock)| lock.strong_count() > 0);
        held.push((home.path().into(), note.session, Arc::downgrade(&lock)));
        Ok(lock)
    }

    pub fn lookout(&self) -> Lookout {
        Lookout {
            claim: self.claim,
            seen: Mutex::default(),
        }
    }

    pub fn is_on_share(&self) -> bool {
        self.claim.is_share
    }

    /// Tells other machines too that the lock is free, if this is the last share in it. Dropping
    /// does not, as that must not wait for a disk. The note then stays, as after a crash.
    pub fn release(self: Arc<Self>) {
        if let Some(lock) = Arc::into_inner(self) {
            let _ = Note::withdraw(&lock.home, lock.claim.ticket);
        }
    }
}

/// Refuses, or has the holder of the `flock` give it up before long.
fn ask_for_flock(home: &Home, note: &mut Note, takeover: bool, started: Moment) -> Result<()> {
    let Some(theirs) = Note::find(home)? else {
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
        return Ok(());
    }
    if !(takeover || theirs.session == note.session) {
        return Err(DiskError::Busy(theirs.holder.to_string()));
    }
    if started.elapsed() > PATIENCE {
        return Err(DiskError::Busy("a process that does not give way".into()));
    }
    if note.evicts.is_none() {
        // An earlier request that is still unanswered names the real holder.
        note.evicts = theirs.evicts.or(Some(theirs.ticket));
        note.write(home)?;
    }
    Ok(())
}

impl Claim {
    /// Writes our note, unless a writer whose `flock` we cannot see may still be at work.
    fn stake(home: &Home, watch: &Watch, note: &Note, takeover: bool) -> Result<Self> {
        let found = Note::find(home)?;
        let rival =
            (found.as_ref()).filter(|it| it.keeper.is_some() && !it.view.excludes(&note.view));
        if let Some(rival) = rival
            && !(takeover || rival.session == note.session)
            && !rival.keeper.as_ref().is_some_and(Holder::is_dead)
        {
            let holder = format!("{} (if that has died, give --takeover)", rival.holder);
            return Err(DiskError::Busy(holder));
        }
        let leftover = match note.write(home) {
            Ok(()) => None,
            Err(DiskError::Full) if !note.view.is_share && rival.is_none() => found.as_ref(),
            Err(error) => return Err(error),
        };
        if let Some(rival) = rival {
            // With their note back in place, the next attempt comes here again.
            (watch.changing(JOURNAL, || journal::move_to_new_file(home)))
                .inspect_err(|_| drop(rival.write(home)))?;
        }
        Ok(Self {
            session: note.session,
            ticket: note.ticket,
            leftover: leftover.map(|it| it.ticket),
            is_share: note.view.is_share,
        })
    }

    fn judge(self, found: Option<Note>) -> Result<()> {
        let replaced = || DiskError::Failed("its lock was removed or replaced".into());
        let Some(note) = found else {
            return if self.is_share {
                Err(replaced())
            } else {
                Ok(())
            };
        };
        let is_ours = note.ticket == self.ticket || Some(note.ticket) == self.leftover;
        // Its writer would have needed the `flock` that we have.
        let is_old_copy = !self.is_share && !note.view.is_share;
        if note.evicts == Some(self.ticket) {
            Err(DiskError::Fenced(note.holder.to_string()))
        } else if is_ours || is_old_copy {
            Ok(())
        } else if note.session == self.session {
            Err(replaced())
        } else {
            Err(DiskError::Fenced(note.holder.to_string()))
        }
    }
}

impl Lookout {
    /// The outer error is a failure to ask. The inner one says why the lock is no longer ours.
    pub fn verify(&self, home: &Home) -> Result<Result<()>> {
        if self.claim.is_share {
            note::version(home)?;
            return Ok(self.claim.judge(Note::read(home)?));
        }
        let version = note::version(home)?;
        if *self.seen.lock() == version {
            return Ok(Ok(()));
        }
        let verdict = self.claim.judge(Note::find(home)?);
        if verdict.is_ok() {
            *self.seen.lock() = version;
        }
        Ok(verdict)
    }
}

impl Drop for Flock {
    /// Closing is not enough while a child that has not yet called `exec` shares the descriptor.
    fn drop(&mut self) {
        let _ = rustix::fs::flock(&self.0, FlockOperation::Unlock);
    }
}

/// The lock that this session has on a home already, which may since have been moved.
fn held(home: &Home, session: u64) -> Result<Option<Arc<Lock>>> {
    let namesakes: Vec<Arc<Lock>> = (HELD.lock().iter())
        .filter(|entry| (entry.0.file_name(), entry.1) == (home.path().file_name(), session))
        .filter_map(|entry| entry.2.upgrade())
        .collect();
    for lock in namesakes {
        let (theirs, ours) = (lock.home.pin(), home.pin());
        if theirs.identity() == ours.identity()
            || (theirs.path() == ours.path() && theirs.is_in_place()?)
        {
            return Ok(Some(lock));
        }
    }
    Ok(None)
}
