//! Lets a user's read go ahead of background reads, on a disk that serves one request at a time.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// How long a background read gives way to users, so that a repair advances under any load.
const LONGEST_YIELD: Duration = Duration::from_millis(50);
/// A background call that has waited this long goes at once, lest its disk be taken for slow.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(1);

thread_local! {
    static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) };
}

/// Runs work that nobody is waiting for. Its reads give way to others.
pub fn in_background<T>(work: impl FnOnce() -> T) -> T {
    run_as(true, work)
}

/// Runs a part of such work for which users do wait.
pub fn in_foreground<T>(work: impl FnOnce() -> T) -> T {
    run_as(false, work)
}

fn run_as<T>(is_background: bool, work: impl FnOnce() -> T) -> T {
    let was = IS_BACKGROUND.replace(is_background);
    let outcome = work();
    IS_BACKGROUND.set(was);
    outcome
}

pub fn is_background() -> bool {
    IS_BACKGROUND.get()
}

#[derive(Default)]
pub(super) struct Turns {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    user_reads: usize,
    /// The background calls, of which the first has the turn.
    line: VecDeque<u64>,
    issued: u64,
}

/// A user's read that is under way.
pub struct UserRead(Arc<Turns>);

pub(super) struct Turn<'a>(&'a Turns, u64);

impl Turns {
    pub fn user_read(self: &Arc<Self>) -> UserRead {
        self.state.lock().user_reads += 1;
        UserRead(self.clone())
    }

    /// Waits for the background calls before this one, and then for users.
    pub fn take(&self, asked: Instant) -> Turn<'_> {
        let mut state = self.state.lock();
        state.issued += 1;
        let (ticket, due) = (state.issued, asked + LONGEST_WAIT);
        state.line.push_back(ticket);
        self.changed
            .wait_while_until(&mut state, |it| it.line.front() != Some(&ticket), due);
        self.changed.wait_while_until(
            &mut state,
            |it| it.user_reads > 0,
            due.min(Instant::now() + LONGEST_YIELD),
        );
        Turn(self, ticket)
    }

    /// Comes between the pieces of a long read.
    pub fn give_way(&self) {
        self.changed.wait_while_for(
            &mut self.state.lock(),
            |it| it.user_reads > 0,
            LONGEST_YIELD,
        );
    }
}

impl Drop for UserRead {
    fn drop(&mut self) {
        self.0.state.lock().user_reads -= 1;
        self.0.changed.notify_all();
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.state.lock().line.retain(|&it| it != self.1);
        self.0.changed.notify_all();
    }
}
