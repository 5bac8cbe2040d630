//! Waiting for several calls at once, each until its deadline.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::queue::{Queue, Watch};
use crate::clock::{Clock, Moment};
use crate::disk::{DiskError, Result};
use crate::pool::Options;

/// How soon a waiter notices that a queue has been closed.
const POLL: Duration = Duration::from_millis(100);

/// Calls that are under way, each with a key of the caller's and a deadline.
pub struct Batch<K, T> {
    clock: Clock,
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
    queue: Watch,
    since: Moment,
}

impl<K, T: Send + 'static> Batch<K, T> {
    pub fn new(options: &Options) -> Self {
        Self::within(options, options.deadline)
    }

    pub fn within(options: &Options, deadline: Duration) -> Self {
        let results = Mutex::new(Results {
            ready: VecDeque::new(),
            awaited: 0,
        });
        let inbox = Arc::new(Inbox {
            results,
            arrived: Condvar::new(),
        });
        Self {
            clock: options.clock.clone(),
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
        self.submit_as(false, key, queue, call);
    }

    pub(super) fn submit_as(
        &mut self,
        is_background: bool,
        key: K,
        queue: &Queue,
        call: impl FnOnce() -> Result<T> + Send + 'static,
    ) {
        self.issued += 1;
        let by_others = self.clock.passed_by_others();
        let (ticket, inbox, since) = (self.issued, self.inbox.clone(), self.clock.now());
        self.pending.push(Pending {
            ticket,
            key,
            queue: queue.watch(),
            since,
        });
        // With no thread to wait for, the deadline is judged afterwards.
        let judged = queue
            .runs_on_caller()
            .then(|| (self.clock.clone(), since + self.deadline));
        let job = move || {
            let result = call();
            let is_late = judged.is_some_and(|(clock, due)| {
                clock.now() >= due + (clock.passed_by_others() - by_others)
            });
            inbox.deliver(
                ticket,
                if is_late {
                    Err(DiskError::TimedOut)
                } else {
                    result
                },
            );
        };
        if let Err(error) = queue.push_as(is_background, job) {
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
            let now = self.clock.now();
            let hopeless = |pending: &Pending<K>| {
                now - pending.since >= self.deadline || pending.queue.is_closed()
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
