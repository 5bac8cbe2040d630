//! The thread that makes changes durable though nobody has asked.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::Store;
use crate::clock::Moment;
use crate::pool::{Result, Urgency};

const TICK: Duration = Duration::from_secs(1);
/// With the tick, a commit begins within three seconds of a change.
const COMMIT_AFTER: Duration = Duration::from_millis(1900);
/// Most kernels do not pass `sync` on, so changes are journaled once writers pause for this long.
const PAUSE: Duration = Duration::from_millis(80);
/// The tick while users are making changes.
const SHORT_TICK: Duration = Duration::from_millis(40);

/// Tells the thread of changes by users, and wakes it only for the first after a pause.
#[derive(Default)]
pub struct UserChanges {
    /// The overlay's count of changes as of the latest.
    latest: AtomicU64,
    is_watched: AtomicBool,
}

impl UserChanges {
    pub fn latest(&self) -> u64 {
        self.latest.load(SeqCst)
    }

    /// True if the thread must be woken.
    pub fn record(&self, changes: u64) -> bool {
        self.latest.store(changes, SeqCst);
        !self.is_watched.swap(true, SeqCst)
    }
}

struct Timer {
    uncommitted_since: Option<Moment>,
    /// The latest change by a user, and when it was first seen.
    seen: (u64, Moment),
}

impl Store {
    /// Starts the threads of the index and the pool: timed commits, probes, repair and scrub.
    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        self.pool.start()?;
        let store = Arc::downgrade(self);
        let thread = std::thread::Builder::new().name("qcfs-commit".into());
        let thread = thread.spawn(move || {
            let mut timer = Timer {
                uncommitted_since: None,
                seen: (0, Moment::now()),
            };
            let mut last_error = None;
            while let Some(store) = store.upgrade().filter(|it| !it.is_closed.load(SeqCst)) {
                let next =
                    (timer.commit_if_due(&store)).and_then(|()| timer.sync_if_paused(&store));
                match &next {
                    Ok(tick) => store.pool.commit_wanted().wait(*tick),
                    Err(error) => {
                        if last_error.as_ref() != Some(error) {
                            tracing::warn!("changes cannot be committed for now: {error}");
                        }
                        std::thread::park_timeout(TICK);
                    }
                }
                last_error = next.err();
            }
        })?;
        *self.thread.lock() = Some(thread);
        Ok(())
    }
}

impl Timer {
    fn commit_if_due(&mut self, store: &Store) -> Result<()> {
        if !store.is_dirty() {
            self.uncommitted_since = None;
            return Ok(());
        }
        if self
            .uncommitted_since
            .get_or_insert_with(Moment::now)
            .elapsed()
            >= COMMIT_AFTER
            || store.pool.urgency() == Urgency::Now
            || store.overlay.read().active.charged_bytes > store.dirty_limit_bytes()
        {
            let began = Moment::now();
            store.stage();
            store.write_root(store.pool.committer(), false)?;
            self.uncommitted_since = store.is_dirty().then_some(began);
        }
        Ok(())
    }

    /// Returns how soon to look again. A remote disk is spared the requests.
    fn sync_if_paused(&mut self, store: &Store) -> Result<Duration> {
        let changes = &store.user_changes;
        let latest = changes.latest.load(SeqCst);
        if latest != self.seen.0 {
            self.seen = (latest, Moment::now());
        }
        if self.seen.1.elapsed() < PAUSE {
            return Ok(SHORT_TICK);
        }
        if store.durable.load(SeqCst) < latest && store.pool.is_local() {
            store.sync()?;
        }
        changes.is_watched.store(false, SeqCst);
        // A change that came before that has woken nobody.
        Ok(match changes.latest.load(SeqCst) == latest {
            true => TICK,
            false => Duration::ZERO,
        })
    }
}
