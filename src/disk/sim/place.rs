//! One simulated place, and what a test can do to it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::End;
use super::home::{Bytes, Change, Home};
use crate::disk::{Reach, Space, Survey, Volume};

/// The chance of each passing fault, per call: 0 for never and 1 for always.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// Any call fails. A write that fails may have taken effect.
    pub error: f64,
    /// Any call times out. A write that times out may land later.
    pub stall: f64,
    /// A flush fails and drops what it had not written. That handle stays failed.
    pub failed_flush: f64,
    /// A read returns damaged bytes, while the stored ones stay good.
    pub misread: f64,
    pub read_only: bool,
    /// The process has no descriptor for a call that writes, or that reads a shard.
    pub starved: f64,
    /// Larger objects are refused for lack of room, by a disk that reports no size.
    pub quota_bytes: Option<usize>,
    /// Reads and writes of shards time out, and all else is answered.
    pub hangs_on_shards: bool,
    /// Simulated time that each call takes.
    pub delay: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    pub capacity_bytes: Option<u64>,
    /// The capacity that it has when no other program takes any.
    pub size_bytes: Option<u64>,
    /// Real time that each I/O takes. A disk does one at a time.
    pub latency: Duration,
    /// Where there is one, an I/O also takes the real time to move its bytes.
    pub bytes_per_second: Option<u64>,
    pub reach: Reach,
    /// A crash can leave a new object torn, as if the disk had lied about a sync.
    pub tears_objects: bool,
}

impl Hardware {
    pub fn time_of(&self, len: usize) -> Duration {
        let moving = |rate: u64| Duration::from_secs_f64(len as f64 / rate as f64);
        self.latency + self.bytes_per_second.map_or(Duration::ZERO, moving)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Operation {
    Put,
    Get,
    List,
    Delete,
    WriteJournal,
    ReadJournal,
    Flush,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Io {
    pub operation: Operation,
    pub name: String,
    pub offset: u64,
    pub len: usize,
}

/// What is in the directory at a place.
#[derive(Clone, Default)]
pub struct Contents {
    pub(super) homes: BTreeMap<String, Home>,
    other_files: BTreeSet<String>,
}

pub struct Place {
    pub faults: Faults,
    pub hardware: Hardware,
    /// Set this to `Some` to have each I/O recorded.
    pub log: Option<Vec<Io>>,
    /// The objects and offsets at which every read fails.
    pub bad_sectors: Vec<(String, Range<u64>)>,
    pub(super) name: String,
    pub(super) rng: Rng,
    /// `None` while the directory does not exist.
    pub(super) contents: Option<Contents>,
    /// The UUID of a filesystem that is mounted right here.
    mounted: Option<u64>,
    away: Option<(Option<Contents>, Option<u64>)>,
    /// Objects that were deleted or replaced lately.
    pub(super) graveyard: VecDeque<Bytes>,
    /// Held for the length of an I/O.
    pub(super) arm: Arc<parking_lot::FairMutex<()>>,
}

impl Place {
    pub(super) fn new(name: String, rng: Rng) -> Self {
        Self {
            faults: Faults::default(),
            hardware: Hardware {
                capacity_bytes: None,
                size_bytes: None,
                latency: Duration::ZERO,
                bytes_per_second: None,
                reach: Reach::Local,
                tears_objects: true,
            },
            log: None,
            bad_sectors: Vec::new(),
            name,
            rng,
            contents: None,
            mounted: None,
            away: None,
            graveyard: VecDeque::new(),
            arm: Arc::default(),
        }
    }

    /// As `rm -rf DISK`.
    pub fn destroy(&mut self) {
        self.contents = None;
    }

    /// As `rm -rf DISK/*`.
    pub fn empty(&mut self) {
        self.contents = Some(Contents::default());
    }

    /// As `mv DISK elsewhere`.
    pub fn move_away(&mut self) {
        self.away = Some((self.contents.take(), self.mounted));
    }

    /// Mounts a new, empty filesystem at the address.
    pub fn mount_new(&mut self) {
        self.mounted = Some(self.rng.u64(..));
        self.empty();
    }

    /// Leaves the bare mount point of what [`mount_new`](Self::mount_new) mounted.
    pub fn unmount(&mut self) {
        self.move_away();
        self.mounted = None;
        self.empty();
    }

    /// Undoes the last move or unmount, in place of whatever is there. Old handles work again.
    pub fn bring_back(&mut self) {
        if let Some(away) = self.away.take() {
            (self.contents, self.mounted) = away;
        }
    }

    /// As `cp -a DISK copy`.
    pub fn snapshot(&self) -> Contents {
        self.contents.clone().unwrap_or_default()
    }

    /// Replaces the directory with a copy, which may be of another place.
    pub fn restore(&mut self, copy: &Contents) {
        let mut copy = copy.clone();
        for home in copy.homes.values_mut() {
            home.flush();
            home.late.clear();
            (home.id, home.lock) = (self.rng.u64(..), None);
        }
        self.contents = Some(copy);
    }

    /// Takes all the free space, as if the reserve had been drawn down to this.
    pub fn fill(&mut self, reserve_bytes: u64) {
        for home in self.contents.iter_mut().flat_map(|c| c.homes.values_mut()) {
            home.reserve_bytes = home.reserve_bytes.min(reserve_bytes);
        }
        self.hardware.capacity_bytes = Some(self.used_bytes());
    }

    /// Puts someone else's file beside the homes.
    pub fn add_other_file(&mut self, name: &str) {
        let contents = self.contents.get_or_insert_default();
        contents.other_files.insert(name.into());
    }

    /// The objects of every home here, by name.
    pub fn objects(&self) -> BTreeMap<String, Bytes> {
        self.homes()
            .flat_map(|home| home.visible.objects.clone())
            .collect()
    }

    /// Deletes an object as another program would, which disturbs its home.
    pub fn remove(&mut self, name: &str) {
        for home in self.contents.iter_mut().flat_map(|c| c.homes.values_mut()) {
            if home.visible.objects.contains_key(name) {
                home.tamper(&Change::Delete(name.into()));
                home.disturbances += 1;
            }
        }
    }

    /// With the journal and the reserve.
    pub fn used_bytes(&self) -> u64 {
        self.homes().map(Home::used_bytes).sum()
    }

    pub(super) fn homes(&self) -> impl Iterator<Item = &Home> {
        self.contents.iter().flat_map(|c| c.homes.values())
    }

    pub fn free_bytes(&self) -> u64 {
        let capacity = self.hardware.capacity_bytes;
        capacity.map_or(u64::MAX, |bytes| bytes.saturating_sub(self.used_bytes()))
    }

    pub(super) fn survey(&self) -> Survey {
        let entries: Option<Vec<String>> = self.contents.as_ref().map(|contents| {
            let names = contents.homes.keys().chain(&contents.other_files);
            names.cloned().collect()
        });
        let mount_point = self.mounted.map_or("/", |_| &self.name);
        Survey {
            volume_is_empty: self.mounted.is_some() && entries.iter().all(Vec::is_empty),
            volume: (self.hardware.reach != Reach::Store).then(|| Volume {
                mount_point: mount_point.into(),
                uuid: format!("{:x}", self.mounted.unwrap_or(0)),
            }),
            space: self.hardware.capacity_bytes.map(|total_bytes| Space {
                volume: self.name.clone(),
                total_bytes,
                free_bytes: self.free_bytes(),
            }),
            entries,
        }
    }

    pub(super) fn stop(&mut self, end: End) {
        let (mut rng, tears_objects) = (self.rng.fork(), self.hardware.tears_objects);
        for home in self.homes_here_and_away() {
            home.lock = None;
            home.settle_late(&mut rng);
            if end == End::PowerCut {
                home.crash(&mut rng, tears_objects);
            }
        }
    }

    pub(super) fn release(&mut self, handle: u64) {
        for (_, handles) in self.homes_here_and_away().flat_map(|home| &mut home.lock) {
            handles.remove(&handle);
        }
    }

    fn homes_here_and_away(&mut self) -> impl Iterator<Item = &mut Home> {
        let away = self.away.iter_mut().flat_map(|(contents, _)| contents);
        let contents = self.contents.iter_mut().chain(away);
        contents.flat_map(|contents| contents.homes.values_mut())
    }

    pub(super) fn chance(&mut self, odds: f64) -> bool {
        odds > 0.0 && self.rng.f64() < odds
    }
}
