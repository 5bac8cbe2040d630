//! Names damaged files without making a status wait for a disk that hangs.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::fs::Fs;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct DamagedFileNames {
    state: Mutex<State>,
    finished: Condvar,
}

#[derive(Default)]
struct State {
    running: bool,
    names: Option<Vec<String>>,
}

impl DamagedFileNames {
    /// The current names, or the last known if they take long, or `None` if there are none yet.
    pub fn names(self: &Arc<Self>, fs: &Arc<Fs>) -> Option<Vec<String>> {
        let mut state = self.state.lock();
        if !fs.pool().is_damaged() {
            state.names = None;
            return Some(Vec::new());
        }
        if !state.running {
            let (lookup, fs) = (self.clone(), fs.clone());
            let thread = std::thread::Builder::new().name("name-damage".into());
            state.running = thread
                .spawn(move || lookup.finish(fs.damaged_files()))
                .is_ok();
        }
        self.finished
            .wait_while_for(&mut state, |state| state.running, TIMEOUT);
        state.names.clone()
    }

    fn finish(&self, names: Vec<String>) {
        *self.state.lock() = State {
            running: false,
            names: Some(names),
        };
        self.finished.notify_all();
    }
}
