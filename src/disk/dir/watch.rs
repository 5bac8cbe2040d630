//! Notices what other programs do to a home, and keeps out of the way of `rm -rf`, which fails if a
//! name appears in a directory that it has already read.

use std::collections::{HashMap, HashSet};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::home::{Home, TEMPORARY};
use crate::clock::Moment;
use crate::disk::{Result, rules};

/// No name is added for this long after a foreign deletion.
const QUIET: Duration = Duration::from_millis(200);
/// Nor for this long after someone has read the home, as `rm` does just before it deletes.
const HESITATION: Duration = Duration::from_millis(25);
/// Bounds what `du` and the like can cost.
const BETWEEN_HESITATIONS: Duration = Duration::from_millis(500);

pub struct Watch {
    home: PathBuf,
    /// `None` if the user has run out of inotify instances.
    inotify: Option<OwnedFd>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    directories: HashSet<String>,
    /// What goes before a name in each watched directory.
    prefixes: HashMap<i32, String>,
    /// How many events for each name will be our own doing.
    expected: HashMap<String, usize>,
    own_listings: usize,
    disturbances: u64,
    pause_until: Option<Moment>,
    hesitated: Option<Moment>,
}

impl Watch {
    pub fn start(home: &Home) -> Result<Self> {
        let watch = Self {
            home: home.path().into(),
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok(),
            state: Mutex::default(),
        };
        watch.add("");
        for directory in watch.listing(|| home.directories())? {
            watch.add(&directory);
        }
        Ok(watch)
    }

    /// Whether a directory has yet to be added.
    pub fn is_new(&self, directory: &str) -> bool {
        !self.state.lock().directories.contains(directory)
    }

    pub fn add(&self, directory: &str) {
        self.watch(directory);
        self.state.lock().directories.insert(directory.into());
    }

    fn watch(&self, directory: &str) {
        let Some(inotify) = &self.inotify else { return };
        let mut flags = WatchFlags::DELETE | WatchFlags::MOVE;
        flags |= WatchFlags::ONLYDIR | WatchFlags::DONT_FOLLOW;
        let (path, prefix) = if directory.is_empty() {
            flags |= WatchFlags::ACCESS;
            (self.home.clone(), String::new())
        } else {
            (self.home.join(directory), format!("{directory}/"))
        };
        if let Ok(id) = inotify::add_watch(inotify, path, flags) {
            self.state.lock().prefixes.insert(id, prefix);
        }
    }

    /// Runs our own deletion of an object, or renaming to it.
    pub fn changing<T>(&self, name: &str, change: impl FnOnce() -> Result<T>) -> Result<T> {
        *self.state.lock().expected.entry(name.into()).or_default() += 1;
        let outcome = change();
        // The event is queued before the call returns, so this is the last chance to see it.
        let mut state = self.drain();
        if let Some(count) = state.expected.get_mut(name) {
            *count -= 1;
            if *count == 0 {
                state.expected.remove(name);
            }
        }
        outcome
    }

    /// Runs our own reading of a directory.
    pub fn listing<T>(&self, list: impl FnOnce() -> T) -> T {
        self.drain().own_listings += 1;
        let listed = list();
        self.drain().own_listings -= 1;
        listed
    }

    /// How many foreign changes there have been.
    pub fn disturbances(&self) -> u64 {
        self.drain().disturbances
    }

    /// Acts as if a foreign deletion had just been seen.
    pub fn suspect_deletion(&self) {
        self.state.lock().pause(QUIET);
    }

    pub fn is_quiet(&self) -> bool {
        self.pause_left().is_zero()
    }

    pub fn wait_for_quiet(&self) {
        loop {
            match self.pause_left() {
                Duration::ZERO => return,
                left => std::thread::sleep(left),
            }
        }
    }

    fn pause_left(&self) -> Duration {
        let until = self.drain().pause_until;
        until.map_or(Duration::ZERO, |at| at - Moment::now())
    }

    fn drain(&self) -> parking_lot::MutexGuard<'_, State> {
        let mut state = self.state.lock();
        if let Some(inotify) = &self.inotify {
            let mut memory = [MaybeUninit::uninit(); 4096];
            let mut events = inotify::Reader::new(inotify, &mut memory);
            while let Ok(event) = events.next() {
                state.note(&event);
            }
        }
        state
    }
}

impl State {
    fn note(&mut self, event: &inotify::Event<'_>) {
        let flags = event.events();
        if flags.contains(ReadFlags::ACCESS | ReadFlags::ISDIR) {
            self.hesitate();
        } else if flags.contains(ReadFlags::QUEUE_OVERFLOW) || self.is_foreign(event) {
            self.disturbances += 1;
            self.pause(QUIET);
        }
    }

    fn is_foreign(&self, event: &inotify::Event<'_>) -> bool {
        let changes = ReadFlags::DELETE | ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO;
        let Some(leaf) = event
            .file_name()
            .filter(|_| event.events().intersects(changes))
        else {
            return false;
        };
        let prefix = self.prefixes.get(&event.wd()).map_or("", String::as_str);
        let name = format!("{prefix}{}", leaf.to_string_lossy());
        let lock_changed_hands = name == rules::LOCK && event.events() == ReadFlags::MOVED_TO;
        !(name.starts_with(TEMPORARY) || lock_changed_hands || self.expected.contains_key(&name))
    }

    fn hesitate(&mut self) {
        let lately = |at: Moment| at.elapsed() < BETWEEN_HESITATIONS;
        if self.own_listings == 0 && !self.hesitated.is_some_and(lately) {
            self.hesitated = Some(Moment::now());
            self.pause(HESITATION);
        }
    }

    fn pause(&mut self, time: Duration) {
        self.pause_until = self.pause_until.max(Some(Moment::now() + time));
    }
}
