//! Calls to a disk run on threads of its own, so that whoever waits can give up.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::clock::Moment;
use crate::disk::{DiskError, Result};

const MOST_WAITING: usize = 4096;
/// How soon a waiter notices that a queue has been closed.
const POLL: Duration = Duration::from_millis(100);

type Job = Box<dyn FnOnce() + Send>;

/// Threads start as they are needed, and end when the queue is dropped.
pub struct Queue {
    shared: Arc<Shared>,
    /// With none, jobs run on the caller's thread.
    most_threads: usize,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    closed: AtomicBool,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Job>,
    /// The thread that rested last is woken first, as its caches are warm.
    idle: Vec<Arc<Condvar>>,
    /// For each thread, when its job began.
    running: Vec<Option<Moment>>,
}

impl Queue {
    pub fn new(most_threads: usize) -> Self {
        Self {
            shared: Arc::default(),
            most_threads,
        }
    }

    /// After an error the job will never run.
    pub fn push(&self, job: impl FnOnce() + Send + 'static) -> Result<()> {
        if self.is_closed() {
            return Err(DiskError::TimedOut);
        }
        if self.most_threads == 0 {
            job();
            return Ok(());
        }
        let mut state = self.shared.state.lock();
        if state.waiting.len() >= MOST_WAITING {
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
        state.waiting.push_back(Box::new(job));
        drop(state);
        if let Some(sleeper) = sleeper {
            sleeper.notify_one();
        }
        Ok(())
    }

    pub fn is_closed(&self) -> bool {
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
        oldest.map_or(Duration::ZERO, |began| began.elapsed())
    }

    /// Drops the jobs that have not begun, and fails whoever waits for one that has.
    pub fn close(&self) {
        let mut state = self.shared.state.lock();
        self.shared.closed.store(true, Ordering::Relaxed);
        let dropped = std::mem::take(&mut state.waiting);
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
    fn serve(&self, index: usize) {
        let wake = Arc::new(Condvar::new());
        let mut state = self.state.lock();
        while !self.closed.load(Ordering::Relaxed) {
            if let Some(job) = state.waiting.pop_front() {
                state.running[index] = Some(Moment::now());
                MutexGuard::unlocked(&mut state, job);
                state.running[index] = None;
            } else {
                state.idle.push(wake.clone());
                wake.wait(&mut state);
            }
        }
    }
}

/// Calls that are under way, each with a key of the caller's and a deadline.
pub struct Batch<K, T> {
    deadline: Duration,
    inbox: Arc<Inbox<T>>,
    pending: Vec<Pending<K>>,
    issued: u64,
}

struct Inbox<T> {
    results: Mutex<Results<T>>,
    arrived: Condvar,
}

struct Results<T> {
    ready: VecDeque<(u64, Result<T>)>,
    /// The waiter is woken when this many are ready, or by an error.
    awaited: usize,
}

struct Pending<K> {
    ticket: u64,
    key: K,
    queue: Arc<Shared>,
    since: Moment,
}

impl<K, T: Send + 'static> Batch<K, T> {
    pub fn new(deadline: Duration) -> Self {
        let results = Mutex::new(Results {
            ready: VecDeque::new(),
            awaited: 0,
        });
        let inbox = Arc::new(Inbox {
            results,
            arrived: Condvar::new(),
        });
        Self {
            deadline,
            inbox,
            pending: Vec::new(),
            issued: 0,
        }
    }

    pub fn submit(
        &mut self,
        key: K,
        queue: &Queue,
        call: impl FnOnce() -> Result<T> + Send + 'static,
    ) {
        self.issued += 1;
        let (ticket, inbox) = (self.issued, self.inbox.clone());
        self.pending.push(Pending {
            ticket,
            key,
            queue: queue.shared.clone(),
            since: Moment::now(),
        });
        if let Err(error) = queue.push(move || inbox.deliver(ticket, call())) {
            self.inbox.deliver(ticket, Err(error));
        }
    }

    pub fn pending(&self) -> impl Iterator<Item = &K> {
        self.pending.iter().map(|pending| &pending.key)
    }

    /// The next result. `None` if nothing is pending, or if `until` comes first.
    pub fn next(&mut self, until: Option<Moment>) -> Option<(K, Result<T>)> {
        self.wait(until, 1)
    }

    /// Like `next`, but spares the caller a wake-up for each success when it needs them all.
    pub fn next_of_all(&mut self, until: Option<Moment>) -> Option<(K, Result<T>)> {
        self.wait(until, self.pending.len())
    }

    pub fn finish(mut self) -> Vec<(K, Result<T>)> {
        std::iter::from_fn(|| self.next_of_all(None)).collect()
    }

    fn wait(&mut self, until: Option<Moment>, awaited: usize) -> Option<(K, Result<T>)> {
        let mut results = self.inbox.results.lock();
        results.awaited = awaited;
        while !self.pending.is_empty() {
            if let Some((ticket, result)) = results.ready.pop_front() {
                match self
                    .pending
                    .iter()
                    .position(|pending| pending.ticket == ticket)
                {
                    Some(at) => return Some((self.pending.remove(at).key, result)),
                    None => continue,
                }
            }
            let now = Moment::now();
            let hopeless = |pending: &Pending<K>| {
                now - pending.since >= self.deadline || pending.queue.closed.load(Ordering::Relaxed)
            };
            if let Some(at) = self.pending.iter().position(hopeless) {
                return Some((self.pending.remove(at).key, Err(DiskError::TimedOut)));
            }
            if until.is_some_and(|until| until <= now) {
                break;
            }
            let longest = until.map_or(POLL, |until| POLL.min(until - now));
            self.inbox.arrived.wait_for(&mut results, longest);
        }
        None
    }
}

impl<T> Inbox<T> {
    fn deliver(&self, ticket: u64, result: Result<T>) {
        let failed = result.is_err();
        let mut results = self.results.lock();
        results.ready.push_back((ticket, result));
        let wake = failed || results.ready.len() >= results.awaited;
        drop(results);
        if wake {
            self.arrived.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_hangs_times_out_and_holds_up_no_other() {
        let (queue, (release, hang)) = (Queue::new(2), std::sync::mpsc::channel::<()>());
        let mut stuck = Batch::new(Duration::from_millis(1));
        stuck.submit((), &queue, move || Ok(hang.recv().is_ok()));
        let mut quick = Batch::new(Duration::MAX);
        quick.submit((), &queue, || Ok(true));
        assert_eq!(quick.finish(), [((), Ok(true))]);
        assert_eq!(stuck.finish(), [((), Err(DiskError::TimedOut))]);
        drop(release);
    }
}
