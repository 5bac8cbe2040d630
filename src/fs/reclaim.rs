//! Giving space back: in the background, and at once when it has run out.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::Fs;
use super::Node;
use super::compact::CompactionPlan;
use super::order::OrderingPass;
use super::reap::ReapCursor;
use crate::meta::Need;
use crate::pool::in_background;
use crate::pool::{Error, Result};

/// How long the thread sleeps when it has nothing to do, or cannot do it.
const IDLE: Duration = Duration::from_secs(1);

/// More than the copies that one plan makes.
const COMPACTION_HEADROOM_BYTES: u64 = 128 << 20;

/// Other callers may never stop giving a commit something to do.
const MAX_COMMITS: usize = 8;

pub struct Reclaimer {
    /// Something may have become ready to reap since the last pass began.
    reaping_wanted: AtomicBool,
    stopping: AtomicBool,
    /// The mount is read-only for now, so nothing is to change by itself.
    is_paused: AtomicBool,
    /// Held for one step. Only a caller that has run out of space waits for it.
    work: Mutex<Work>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Work {
    pass: Option<ReapCursor>,
    plan: Option<CompactionPlan>,
    ordering: Option<OrderingPass>,
}

impl Reclaimer {
    pub fn new() -> Self {
        Self {
            // The last mount may have left orphans and trims.
            reaping_wanted: AtomicBool::new(true),
            stopping: AtomicBool::new(false),
            is_paused: AtomicBool::new(false),
            work: Mutex::default(),
            thread: Mutex::default(),
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    pub fn request_reaping(&self) {
        self.reaping_wanted.store(true, Ordering::SeqCst);
    }
}

impl Fs {
    /// One bounded step of reaping, ordering and compaction. True if there may be more to do.
    pub fn reclaim_step(&self) -> Result<bool> {
        let mut work = self.reclaimer.work.lock();
        if self.reclaimer.is_paused.load(Ordering::SeqCst) {
            return Ok(false);
        }
        // Both advance, so that a steady stream of removals does not hold compaction up.
        let more = self.reap_step(&mut work).and_then(|reaping| {
            let ordering = !reaping && in_background(|| self.order_step(&mut work.ordering))?;
            let compacting = in_background(|| self.compact_step(&mut work))?;
            Ok(reaping || ordering || compacting)
        });
        MutexGuard::unlock_fair(work);
        match more {
            Err(Error::ReadOnly) => Ok(false),
            more => more,
        }
    }

    /// Stops or resumes the changes that nobody asks for: access times, reaping and compaction.
    /// Refusing the others is left to the caller.
    pub fn set_read_only(&self, is_read_only: bool) {
        self.reclaimer
            .is_paused
            .store(is_read_only, Ordering::SeqCst);
        if is_read_only {
            // Waits for the step under way.
            drop(self.reclaimer.work.lock());
        }
    }

    pub fn is_read_only(&self) -> bool {
        self.reclaimer.is_paused.load(Ordering::SeqCst) || self.pool().is_read_only()
    }

    /// True if the pass goes on.
    fn reap_step(&self, work: &mut Work) -> Result<bool> {
        if work.pass.is_none() && self.reclaimer.reaping_wanted.swap(false, Ordering::SeqCst) {
            work.pass = Some(ReapCursor::new());
        }
        if let Some(pass) = &mut work.pass
            && !self.reap(pass)?
        {
            work.pass = None;
            // What was removed behind the pass is left for the next call.
            return Ok(self.reclaimer.reaping_wanted.load(Ordering::SeqCst));
        }
        Ok(work.pass.is_some())
    }

    fn compact_step(&self, work: &mut Work) -> Result<bool> {
        let mut plan = match work.plan.take() {
            Some(plan) => plan,
            // What is about to be reaped is not worth moving.
            None if work.pass.is_some() => return Ok(false),
            None => match &self.pool().worth_compacting(false)?[..] {
                [] => return self.repack_one(),
                segments => {
                    self.store().admit(Need::Nothing)?;
                    // Copies take room until a commit frees the originals.
                    if self.pool().free_bytes() < COMPACTION_HEADROOM_BYTES {
                        self.store().commit()?;
                    }
                    self.plan_compaction(segments)?
                }
            },
        };
        if self.compact(&mut plan)? {
            work.plan = Some(plan);
        }
        Ok(true)
    }

    /// Data that has been removed need not be written, so a commit may fit once that is reaped.
    pub(super) fn reaping_if_full(&self, commit: impl Fn() -> Result<()>) -> Result<()> {
        match commit() {
            Err(Error::Full) => self.reap_now().and_then(|()| commit()),
            result => result,
        }
    }

    pub(super) fn reap_now(&self) -> Result<()> {
        self.reclaimer.request_reaping();
        self.reap_all(&mut self.reclaimer.work.lock())
    }

    /// Reaps for so many steps at most.
    pub(super) fn reap_some(&self, steps: usize) {
        self.reclaimer.request_reaping();
        let mut work = self.reclaimer.work.lock();
        (0..steps).all(|_| self.reap_step(&mut work) == Ok(true));
    }

    fn reap_all(&self, work: &mut Work) -> Result<()> {
        let mut was_full = false;
        loop {
            match self.reap_step(work) {
                Ok(false) => return Ok(()),
                Ok(true) => was_full = false,
                // A step may have to commit first. Even a commit that fails lets the next one in.
                Err(Error::Full) if !was_full => was_full = true,
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) fn admit(&self, need: Need) -> Result<()> {
        self.reclaiming_if_full(|| {
            self.pool()
                .admit_removal()
                .and_then(|()| self.store().admit(need))
        })
    }

    /// For a removal, which an inode with claims is never refused, as that gives them back.
    pub(super) fn admit_removal_from(&self, find: impl FnOnce() -> Option<Node>) -> Result<()> {
        match self.pool().is_overdrawn() && find().is_some_and(|it| it.inode.claimed_bytes > 0) {
            true => self.store().admit(Need::Nothing),
            false => self.admit(Need::Nothing),
        }
    }

    /// Tries `attempt` until it finds room, or nothing is left that could be given back.
    pub(super) fn reclaiming_if_full<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        let unless_full = || Some(attempt()).filter(|result| !matches!(result, Err(Error::Full)));
        if let Some(result) = unless_full() {
            return result;
        }
        let mut work = self.reclaimer.work.lock();
        // At least twice, as the kernel lets go of a file only a moment after its removal has
        // returned. The index takes a few commits more to shrink.
        for _ in (0..MAX_COMMITS).take_while(|&round| round < 2 || self.store().is_dirty()) {
            self.reap_all(&mut work)?;
            self.store().commit()?;
            if let Some(result) = unless_full() {
                return result;
            }
        }
        // What a crash has left, or what died while its disk was away, may go only after a commit.
        self.pool().sweep();
        if let Some(result) = unless_full() {
            return result;
        }
        // One segment at a time, since its copy needs room until the commit.
        for segment in self.pool().worth_compacting(true)? {
            let mut plan = self.plan_compaction(&[segment])?;
            while self.compact(&mut plan)? {}
            self.store().commit()?;
            if let Some(result) = unless_full() {
                return result;
            }
        }
        while self.repack_one()? {
            self.store().commit()?;
            if let Some(result) = unless_full() {
                return result;
            }
        }
        Err(Error::Full)
    }

    pub(super) fn start_reclaimer(self: &Arc<Self>) -> io::Result<()> {
        let fs = Arc::downgrade(self);
        let thread = thread::Builder::new()
            .name("reclaim".into())
            .spawn(move || run(&fs))?;
        *self.reclaimer.thread.lock() = Some(thread);
        Ok(())
    }

    pub(super) fn stop_reclaimer(&self) {
        self.reclaimer.stopping.store(true, Ordering::SeqCst);
        if let Some(thread) = self.reclaimer.thread.lock().take() {
            thread.thread().unpark();
            if thread.join().is_err() {
                tracing::error!(
                    "the thread that reclaims space ended early; the next mount gives the space back"
                );
            }
        }
    }
}

fn run(fs: &Weak<Fs>) {
    let mut last_error = None;
    while let Some(fs) = fs
        .upgrade()
        .filter(|fs| !fs.reclaimer.stopping.load(Ordering::SeqCst))
    {
        let has_kept = fs.keep_step();
        if fs.pool().take_check_request() {
            let _ = fs.start_check(false);
        }
        let step = fs.reclaim_step().map(|more| more || has_kept);
        drop(fs);
        if let Err(error) = &step
            && last_error.as_ref() != Some(error)
        {
            tracing::warn!("space cannot be given back for now: {error}");
        }
        last_error = step.clone().err();
        if step != Ok(true) {
            thread::park_timeout(IDLE);
        }
    }
}
