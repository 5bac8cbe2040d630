//! Calls to a disk run on threads of its own, so that whoever waits can give up.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::turns::LONGEST_WAIT;
use crate::clock::{Clock, Moment};
use crate::disk::{DiskError, Result};
use crate::pool::Options;

const MOST_WAITING: usize = 4096;
/// The threads of a disk that background calls leave to others.
pub(super) const KEPT_THREADS: usize = 2;

type Job = Box<dyn FnOnce() + Send>;

/// Threads start as they are needed, and end when the queue is dropped.
pub struct Queue {
    shared: Arc<Shared>,
    /// With none, jobs run on the caller's thread.
    most_threads: usize,
}

/// Tells whether a queue has been closed, and does not keep it open.
pub(super) struct Watch(Arc<Shared>);

impl Watch {
    pub fn is_closed(&self) -> bool {
        self.0.closed.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
struct Shared {
    clock: Clock,
    state: Mutex<State>,
    closed: AtomicBool,
    most_background: usize,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Job>,
    /// These go after the others, unless they have waited too long.
    background: VecDeque<(Moment, Job)>,
    running_background: usize,
    /// The thread that rested last is woken first, as its caches are warm.
    idle: Vec<Arc<Condvar>>,
    /// For each thread, when its job began.
    running: Vec<Option<Moment>>,
}

impl Queue {
    pub fn new(options: &Options, most_threads: usize) -> Self {
        let shared = Shared {
            clock: options.clock.clone(),
            most_background: most_threads.saturating_sub(KEPT_THREADS).max(1),
            ..Shared::default()
        };
        Self {
            shared: Arc::new(shared),
            most_threads: options.threads(most_threads),
        }
    }

    /// Runs a job on a part of the pool, unless that has been dropped by then.
    pub fn push_for<T: Send + Sync + 'static>(
        &self,
        part: &Weak<T>,
        job: impl FnOnce(&T) + Send + 'static,
    ) -> Result<()> {
        let part = part.clone();
        self.push(move || _ = part.upgrade().map(|part| job(&part)))
    }

    pub(super) fn runs_on_caller(&self) -> bool {
        self.most_threads == 0
    }

    pub(super) fn watch(&self) -> Watch {
        Watch(self.shared.clone())
    }

    /// After an error the job will never run.
    pub fn push(&self, job: impl FnOnce() + Send + 'static) -> Result<()> {
        self.push_as(false, job)
    }

    pub(super) fn push_as(
        &self,
        is_background: bool,
        job: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        if self.is_closed() {
            return Err(DiskError::TimedOut);
        }
        if self.most_threads == 0 {
            job();
            return Ok(());
        }
        let mut state = self.shared.state.lock();
        // A job that came after `close` would never run, and would keep its disk open.
        if self.is_closed() {
            return Err(DiskError::TimedOut);
        } else if state.waiting.len() + state.background.len() >= MOST_WAITING {
            return Err(DiskError::Exhausted("too many calls are waiting".into()));
        }
        let sleeper = state.idle.pop();
        if sleeper.is_none() && state.running.len() < self.most_threads {
            let (shared, index) = (self.shared.clone(), state.running.len());
            let thread = std::thread::Builder::new().name("qcfs-io".into());
            match thread.spawn(move || shared.serve(index)) {
                Ok(_) => state.running.push(None),
                Err(error) if index == 0 => {
                    return Err(DiskError::Exhausted(format!(
                        "no thread can be started: {error}"
                    )));
                }
                Err(_) => {}
            }
        }
        match is_background {
            true => state
                .background
                .push_back((self.shared.clock.now(), Box::new(job))),
            false => state.waiting.push_back(Box::new(job)),
        }
        drop(state);
        if let Some(sleeper) = sleeper {
            sleeper.notify_one();
        }
        Ok(())
    }

    fn is_closed(&self) -> bool {
        self.shared.closed.load(Ordering::Relaxed)
    }

    /// How long the oldest job has been running.
    pub fn longest_running(&self) -> Duration {
        let oldest = self
            .shared
            .state
            .lock()
            .running
            .iter()
            .flatten()
            .min()
            .copied();
        oldest.map_or(Duration::ZERO, |began| self.shared.clock.since(began))
    }

    /// Drops the jobs that have not begun, and fails whoever waits for one that has.
    pub fn close(&self) {
        let mut state = self.shared.state.lock();
        self.shared.closed.store(true, Ordering::Relaxed);
        let dropped = (
            std::mem::take(&mut state.waiting),
            std::mem::take(&mut state.background),
        );
        for sleeper in state.idle.drain(..) {
            sleeper.notify_one();
        }
        drop(state);
        drop(dropped);
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    fn next(&self, state: &mut State) -> Option<(Job, bool)> {
        let is_due = |(since, _): &(Moment, Job)| {
            state.waiting.is_empty() || self.clock.since(*since) >= LONGEST_WAIT
        };
        match state.running_background < self.most_background
            && state.background.front().is_some_and(is_due)
        {
            true => state.background.pop_front().map(|(_, job)| (job, true)),
            false => state.waiting.pop_front().map(|job| (job, false)),
        }
    }

    fn serve(&self, index: usize) {
        let wake = Arc::new(Condvar::new());
        let mut state = self.state.lock();
        while !self.closed.load(Ordering::Relaxed) {
            if let Some((job, is_background)) = self.next(&mut state) {
                state.running_background += usize::from(is_background);
                state.running[index] = Some(self.clock.now());
                MutexGuard::unlocked(&mut state, job);
                state.running[index] = None;
                state.running_background -= usize::from(is_background);
                // This thread may take another kind of job, and the others may have rested for want of room.
                if let Some(sleeper) =
                    (is_background && !state.background.is_empty() && !state.waiting.is_empty())
                        .then(|| state.idle.pop())
                        .flatten()
                {
                    sleeper.notify_one();
                }
            } else {
                state.idle.push(wake.clone());
                wake.wait(&mut state);
            }
        }
    }
}
