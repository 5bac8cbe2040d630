//! n unreliable disks as one reliable store. Knows nothing of files.

mod error;
pub mod format;
mod map;
mod members;
mod open;
mod options;
mod place;
mod random;
mod read;
mod signal;
pub mod status;
mod upkeep;
mod write;

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use lru::LruCache;
use parking_lot::{Condvar, Mutex, RwLock};

pub use error::{Error, Refusal, Result};
#[cfg(any(test, fuzzing))]
pub use map::{Entry, decode_node};
pub use map::{PAGE_BYTES, Page, Pages};
pub use options::Options;
pub use place::{Place, Tag};
pub use write::commit::{Committer, Urgency};

use crate::disk::{Access, Address};
use format::history::{MountId, Stamp};
use members::queue::Queue;
use members::roster::Roster;
use signal::Signal;

/// Of about 16 KiB each.
const CACHED_NODES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4095);

/// Locks are taken in the order of the fields. `roster` and `chores` are never held together, and
/// none after `donors` is held across I/O.
pub struct Pool {
    id: u128,
    /// Drawn at random by each mount.
    mount: MountId,
    options: Options,
    me: Weak<Pool>,

    changing: Mutex<()>,
    working: Mutex<()>,
    log: Mutex<write::commit::Log>,
    emptying: Mutex<()>,
    prober: Mutex<members::prober::Prober>,
    donors: Mutex<members::donors::Donors>,
    reported: Mutex<members::Reported>,
    writer: Mutex<write::append::Writer>,
    catalog: RwLock<map::Catalog>,
    sparse: Mutex<map::sparse::Sparse>,
    ledger: Mutex<write::ledger::Ledger>,
    roster: Mutex<Roster>,
    chores: Mutex<upkeep::Chores>,
    trash: Mutex<write::trash::Trash>,
    nodes: Mutex<LruCache<Place, Arc<map::Node>>>,
    prefetched: Mutex<read::prefetch::Prefetched>,
    replayed: Mutex<Vec<Vec<u8>>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    dice: random::Dice,

    encoders: Queue,
    uplink: write::uplink::Uplink,
    fetchers: Queue,
    janitor: Queue,
    /// A sealed segment has been written, or has failed.
    written: Condvar,
    pub commit_wanted: Signal,
    work_wanted: Signal,
    stop_wanted: Signal,

    next_segment: AtomicU64,
    /// Appended, and not yet on the disks.
    unwritten_bytes: AtomicU64,
    /// What the disks had room for when they were last asked.
    room_bytes: AtomicU64,
    systematic_bytes: AtomicU64,
    decoded_bytes: AtomicU64,
    /// There is something for the next root.
    has_news: AtomicBool,
    /// Disks have left the roster, and are yet to be released.
    is_parting: AtomicBool,
    stopping: AtomicBool,
}

impl Pool {
    fn new(
        id: u128,
        mount: MountId,
        options: Options,
        roster: Roster,
        state: &open::choose::State,
    ) -> Arc<Self> {
        let log = write::commit::Log {
            stamp: Stamp { mount, sequence: 0 },
            parent: state.checksum,
            change: state.change().cloned(),
            needs_root: true,
            ..Default::default()
        };
        let catalog = map::Catalog {
            contents: Arc::new(state.root.contents.clone()),
            ..Default::default()
        };
        Arc::new_cyclic(|me| Self {
            id,
            mount,
            me: me.clone(),
            changing: Mutex::default(),
            working: Mutex::default(),
            log: Mutex::new(log),
            emptying: Mutex::default(),
            prober: Mutex::new(members::prober::Prober::new(&options)),
            donors: Mutex::default(),
            reported: Mutex::default(),
            writer: Mutex::default(),
            catalog: RwLock::new(catalog),
            sparse: Mutex::default(),
            ledger: Mutex::default(),
            roster: Mutex::new(roster),
            chores: Mutex::new(upkeep::Chores::new(state.root, options.background_rate)),
            trash: Mutex::default(),
            nodes: Mutex::new(LruCache::new(CACHED_NODES)),
            prefetched: Mutex::default(),
            replayed: Mutex::default(),
            threads: Mutex::default(),
            dice: random::Dice::new(options.seed),
            encoders: Queue::new(options.threads(write::append::MOST_SEALED)),
            uplink: Default::default(),
            fetchers: Queue::new(options.threads(read::prefetch::FETCHERS)),
            janitor: Queue::new(options.threads(1)),
            written: Condvar::new(),
            commit_wanted: Signal::default(),
            work_wanted: Signal::default(),
            stop_wanted: Signal::default(),
            next_segment: AtomicU64::new(state.root.next_segment),
            unwritten_bytes: AtomicU64::default(),
            room_bytes: AtomicU64::default(),
            systematic_bytes: AtomicU64::default(),
            decoded_bytes: AtomicU64::default(),
            has_news: AtomicBool::default(),
            is_parting: AtomicBool::default(),
            stopping: AtomicBool::default(),
            options,
        })
    }

    pub fn id(&self) -> String {
        format!("{:032x}", self.id)
    }

    /// Members and spares.
    pub fn addresses(&self) -> Vec<Address> {
        let roster = self.roster.lock();
        let members = roster
            .members
            .iter()
            .map(|member| &member.record)
            .filter(|record| record.address_is_ours);
        members
            .map(|record| &record.address)
            .chain(roster.spares.iter().map(|spare| &spare.address))
            .cloned()
            .collect()
    }

    pub fn is_read_only(&self) -> bool {
        self.options.read_only
    }

    /// Whether every disk that is in use is a directory on this machine.
    pub fn is_local(&self) -> bool {
        let links = self.roster.lock().links();
        (links.iter()).all(|link| link.disk.reach() == crate::disk::Reach::Local)
    }

    /// Of the last root or journal record that was opened or acknowledged.
    pub fn state_checksum(&self) -> u32 {
        self.log.lock().parent
    }

    /// Runs a job on one of the pool's own queues. False if it will never run.
    fn later(&self, queue: &Queue, job: impl FnOnce(&Self) + Send + 'static) -> bool {
        let pool = self.me.clone();
        queue
            .push(move || {
                if let Some(pool) = pool.upgrade() {
                    job(&pool);
                }
            })
            .is_ok()
    }

    fn random(&self) -> u64 {
        self.dice.roll()
    }

    /// For a disk that joins while the pool is open.
    fn access(&self) -> Access {
        match self.options.read_only {
            true => Access::Read,
            false => Access::Write {
                session: self.mount.0,
                takeover: false,
            },
        }
    }
}
