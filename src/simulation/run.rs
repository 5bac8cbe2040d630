//! One seed: a pool, and a random mix of calls, background work, faults and power cuts.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::fault::list;
use super::oracle::Oracle;
use super::shapes::k_of;
use super::snapshots::Taken;
use super::trouble::{LONGEST_WRITE_BYTES, Trouble};
use crate::disk::Address;
use crate::disk::sim::{End, World};
use crate::fs::testing::{Operation, State, assert_same, contents, snapshot};
use crate::fs::{self, Allocate, Fs};
use crate::pool::crypto::{Entropy, Secret, SlotKey};
use crate::pool::status::DiskState;
use crate::pool::{self, Blueprint, Page, Pool};
use crate::pool::{Compression, Refusal};

const STEPS: usize = 160;

/// What a power cut can interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    Call,
    Fsync,
    Commit,
    Compaction,
    IndexRebuild,
    Repair,
    Scrub,
    Reshape,
    Upgrade,
    Snapshot,
    Unmount,
    Recovery,
    Other,
}

impl Activity {
    pub const ALL: [Self; 12] = [
        Self::Call,
        Self::Fsync,
        Self::Commit,
        Self::Compaction,
        Self::IndexRebuild,
        Self::Repair,
        Self::Scrub,
        Self::Reshape,
        Self::Upgrade,
        Self::Snapshot,
        Self::Unmount,
        Self::Recovery,
    ];
}

/// How many times the process died in each activity.
pub type Cuts = BTreeMap<Activity, u64>;

pub struct Run {
    pub world: World,
    pub rng: Rng,
    pub trouble: Trouble,
    pub oracle: Oracle,
    pub taken: Vec<Taken>,
    /// What has happened, each line with the count of disk calls before it.
    pub story: Vec<String>,
    pub cuts: Cuts,
    pub activity: Activity,
    /// The smallest k that the pool may have.
    pub k: usize,
    /// Disks may be joining or leaving, or be spares.
    pub is_changing: bool,
    pub has_spare: bool,
    pub was_v1: bool,
    /// Stripes need not take all disks.
    pub is_spread: bool,
    /// Disks have sizes, which differ.
    pub has_sizes: bool,
    /// The formats that the pool may have.
    pub versions: std::ops::RangeInclusive<u32>,
    pub is_verbose: bool,
    /// Some steps run beside other threads, so the run does not replay.
    pub has_races: bool,
    options: pool::Options,
    max_bytes: usize,
    pub disks_made: usize,
}

/// The activity cannot go on: the process has died, or a call has failed with good reason.
pub struct Interrupted;
pub type Outcome<T = ()> = Result<T, Interrupted>;

impl Run {
    pub fn new(seed: u64) -> Self {
        let (world, mut rng) = (World::new(seed), Rng::with_seed(seed));
        world.pause_calls([0.0, 0.0, 0.002][rng.usize(..3)]);
        let options = pool::Options {
            scrub_interval: Some(Duration::from_secs([3600, 30 * 24 * 3600][rng.usize(..2)])),
            chunk_bytes: 4096,
            repair_delay: Duration::from_secs([0, 0, 5, 1 << 30][rng.usize(..4)]),
            save_traffic: rng.bool(),
            ..pool::Options::simulated(&world, 0)
        };
        Self {
            trouble: Trouble::new(&world, rng.fork()),
            max_bytes: [2 << 10, 32 << 10, 256 << 10][rng.usize(..3)],
            world,
            rng,
            options,
            oracle: Oracle::default(),
            taken: Vec::new(),
            story: Vec::new(),
            cuts: Cuts::new(),
            activity: Activity::Other,
            k: 0,
            is_changing: false,
            has_spare: false,
            was_v1: false,
            is_spread: false,
            has_sizes: false,
            versions: 1..=2,
            is_verbose: false,
            has_races: false,
            disks_made: 0,
        }
    }

    pub fn play(&mut self) {
        let (spec, n) = self.any_code();
        let is_v1 = self.rng.u8(..3) == 0 && !spec.starts_with("wise");
        self.is_spread = !is_v1 && self.rng.bool();
        self.has_sizes = self.is_spread && self.rng.bool();
        let (wish, members) = match self.is_spread {
            true => (self.any_spread(spec, n), n + self.rng.usize(..4)),
            false => (Blueprint::of(spec).wish, n),
        };
        self.tell(format!(
            "{wish:?} on {members} disks, format {}",
            2 - u8::from(is_v1)
        ));
        let disks: Vec<Address> = (0..members).map(|_| self.new_disk()).collect();
        self.trouble.is_encrypted = !is_v1 && self.rng.u8(..3) == 0;
        let secret = Secret::new(b"open sesame");
        let first_key = self
            .trouble
            .is_encrypted
            .then(|| SlotKey::new(&secret, &Entropy::new(Some(0))).unwrap());
        let compression = Some(Compression::ALL[self.rng.usize(..3)]).filter(|_| !is_v1);
        self.tell(format!("{compression:?}, {first_key:?}"));
        let blueprint = Blueprint {
            is_v1,
            wish,
            compression,
            first_key,
            ..Blueprint::default()
        };
        Pool::format(&disks, &blueprint, &self.options()).unwrap();
        self.was_v1 = is_v1;
        if self.trouble.is_encrypted {
            let Err(Refusal::Locked(keyring)) = Pool::open(&disks, self.options()) else {
                panic!("it opens with no key")
            };
            self.options.key = pool::Key::Given(keyring.unlock(&secret).unwrap().unwrap().0.into());
        }
        self.versions = if is_v1 { 1..=1 } else { 2..=2 };
        self.k = k_of(spec, n);
        self.trouble.tolerance = n - self.k;
        let mut fs = self.mount();
        for _ in 0..STEPS {
            if self.rng.u8(..14) == 0 {
                self.doom();
            }
            let pause_ms = [0, 100, 2000, 20_000][self.rng.usize(..4)];
            self.world.time().run(Duration::from_millis(pause_ms));
            let _ = self.step(&fs);
            if self.world.has_ended() {
                drop(fs);
                fs = self.mount_again();
            }
        }
        self.finish(fs);
    }

    pub fn tell(&mut self, event: String) {
        let line = format!("{:>6} {event}", self.world.operations());
        if self.is_verbose {
            eprintln!("{line}");
        }
        self.story.push(line);
    }

    pub fn options(&mut self) -> pool::Options {
        pool::Options {
            seed: Some(self.rng.u64(..)),
            ..self.options.clone()
        }
    }

    /// Has the process die within the next few hundred disk calls.
    pub fn doom(&mut self) {
        let most = 16 << self.rng.u8(..6);
        let end = [End::PowerCut, End::PowerCut, End::Kill][self.rng.usize(..3)];
        let calls = self.rng.u64(..most);
        self.tell(format!("{end:?} after {calls} calls"));
        self.world.end_after(calls, end);
    }

    /// Passes on what a call gave. If it has failed, it needs an excuse.
    #[track_caller]
    pub fn judge<T>(&mut self, outcome: Result<T, impl Into<fs::Error>>) -> Outcome<T> {
        match outcome.map_err(Into::into) {
            Ok(value) if !self.world.has_ended() => Ok(value),
            Ok(_) => Err(Interrupted),
            Err(fs::Error::Pool(error)) if self.trouble.excuses(&error) => {
                self.tell(format!("failed: {error}"));
                Err(Interrupted)
            }
            Err(error) => panic!("a call failed for no reason: {error}"),
        }
    }

    fn step(&mut self, fs: &Fs) -> Outcome {
        let status = fs.pool().status();
        self.trouble.extra_disks = match self.is_changing {
            true => 0,
            false => status.disks.len().saturating_sub(status.code.n),
        };
        let version = status.format.version;
        assert!(
            self.versions.contains(&version),
            "the pool has format {version}"
        );
        self.activity = Activity::Other;
        match self.rng.u8(..208) {
            0..30 if self.has_races => self.race(fs)?,
            0..78 => self.call(fs)?,
            78..80 => self.make_garbage(fs)?,
            80..84 => self.churn_index(fs)?,
            84..112 => self.fsync(fs)?,
            112..126 => self.commit(fs)?,
            126..134 => self.compact(fs)?,
            134..152 => {
                fs.pool().tick();
                (0..self.rng.u8(1..12)).all(|_| self.work(fs));
            }
            152..160 => self.review(fs)?,
            160..163 => self.read_all(fs)?,
            163..165 => self.unmount(fs)?,
            165..169 => self.convalesce(fs)?,
            169 => drop(fs.pool().request_scrub()),
            170 => drop(fs.pool().request_repair(&[])),
            171..174 => self.change_disks(fs),
            174 => self.upgrade(fs)?,
            207 => self.scatter(fs)?,
            200.. => self.change_snapshots(fs)?,
            175 | 176 => self.falsify(fs)?,
            _ => self.meddle(),
        }
        Ok(())
    }

    pub fn call(&mut self, fs: &Fs) -> Outcome {
        let operation = Operation::random(&mut self.rng, &self.oracle.current, self.max_bytes);
        self.operate(fs, operation)
    }

    fn operate(&mut self, fs: &Fs, operation: Operation) -> Outcome {
        self.activity = Activity::Call;
        self.tell(format!("{operation:?}").chars().take(120).collect());
        let outcome = self.oracle.run(fs, operation);
        if outcome.is_err() && self.is_verbose {
            eprintln!("{:?}", fs.pool().status());
        }
        self.judge(outcome)
    }

    /// Leaves so many free pages that the index is rebuilt.
    fn churn_index(&mut self, fs: &Fs) -> Outcome {
        let path = self.oracle.current.paths(State::is_file).next().cloned();
        let large = contents(self.rng.u64(..), 50_000);
        for value in [Some(large), None] {
            let (path, name) = (path.clone().ok_or(Interrupted)?, b"user.large".into());
            self.operate(fs, Operation::Xattr { path, name, value })?;
            self.commit(fs)?;
        }
        Ok(())
    }

    /// Writes as a torrent does, which is put in order in memory, or else after a rest.
    fn scatter(&mut self, fs: &Fs) -> Outcome {
        let path = self
            .oracle
            .current
            .paths(State::is_file)
            .last()
            .cloned()
            .ok_or(Interrupted)?;
        let (len, sources) = [(1000, 4), (3000, 8)][self.rng.usize(..2)];
        let blocks = 140_000 / len / sources;
        for index in 0..blocks * sources {
            let offset = (index % sources * blocks + index / sources) * len;
            let seed = self.rng.u64(..);
            self.operate(
                fs,
                Operation::Write {
                    path: path.clone(),
                    offset,
                    len: len as _,
                    seed,
                },
            )?;
        }
        self.world.time().run(Duration::from_secs(60));
        if self.rng.bool() {
            self.doom();
        }
        self.compact(fs)
    }

    /// Leaves segments so sparse that they are compacted.
    pub fn make_garbage(&mut self, fs: &Fs) -> Outcome {
        let path = self.oracle.current.paths(State::is_file).last().cloned();
        let (path, seed) = (path.ok_or(Interrupted)?, self.rng.u64(..));
        let step = LONGEST_WRITE_BYTES / 8;
        let how = Allocate {
            zero: true,
            claim: false,
            extend: false,
        };
        self.operate(
            fs,
            Operation::Write {
                path: path.clone(),
                offset: 0,
                len: 8 * step,
                seed,
            },
        )?;
        for offset in (0..8).map(|index| index * step) {
            let (path, len) = (path.clone(), step - 3000);
            self.operate(
                fs,
                Operation::Allocate {
                    path,
                    offset,
                    len,
                    how,
                },
            )?;
        }
        self.commit(fs)?;
        if self.rng.bool() {
            self.doom();
        }
        self.compact(fs)
    }

    pub fn fsync(&mut self, fs: &Fs) -> Outcome {
        self.activity = Activity::Fsync;
        self.tell("fsync".into());
        let outcome = fs.sync().inspect(|()| self.oracle.acknowledge());
        self.judge(outcome)
    }

    pub fn commit(&mut self, fs: &Fs) -> Outcome {
        let is_used = |space| fs.pool().stored_pages(Page { space, number: 0 }, 1) != Ok(vec![]);
        self.activity = match self.activity {
            Activity::Compaction => Activity::Compaction,
            _ if is_used(0) && is_used(1) => Activity::IndexRebuild,
            _ => Activity::Commit,
        };
        self.tell("commit".into());
        let outcome = fs.commit().inspect(|()| self.oracle.acknowledge());
        self.judge(outcome)
    }

    fn upgrade(&mut self, fs: &Fs) -> Outcome {
        if *self.versions.start() == 2 {
            return Ok(());
        }
        if self.rng.bool() {
            self.doom();
        }
        (self.activity, self.versions) = (Activity::Upgrade, 1..=2);
        self.tell("upgrade".into());
        let outcome = fs.upgrade().inspect(|()| self.oracle.acknowledge());
        self.judge(outcome)?;
        self.versions = 2..=2;
        Ok(())
    }

    fn compact(&mut self, fs: &Fs) -> Outcome {
        self.tell("upkeep".into());
        // Compaction waits for segments to be quiet.
        self.world
            .time()
            .run(Duration::from_secs(self.rng.u64(3..8)));
        if !self.judge(fs.pool().worth_compacting(false))?.is_empty() {
            self.activity = Activity::Compaction;
        }
        for _ in 0..self.rng.u8(1..20) {
            self.judge(fs.reclaim_step())?;
        }
        match self.rng.u8(..3) {
            0 => Ok(()),
            _ => self.commit(fs),
        }
    }

    /// One step of the pool's background work. True if there may be more.
    pub fn work(&mut self, fs: &Fs) -> bool {
        let status = fs.pool().status();
        for cost in [status.repair.total, status.repair.last] {
            // Helpers that combine read more in order to send less, and in vain if another fails.
            let has_combined = cost.sent_bytes < cost.read_bytes;
            assert!(
                has_combined || cost.read_bytes <= cost.reed_solomon_bytes,
                "{cost:?}"
            );
        }
        self.activity = match (status.repair.pending, status.reshape, status.scrub.progress) {
            (true, ..) => Activity::Repair,
            (_, Some(_), _) => Activity::Reshape,
            (.., Some(_)) => Activity::Scrub,
            _ => Activity::Other,
        };
        self.tell(format!("work: {:?}", self.activity));
        !self.world.has_ended() && fs.pool().work() && !self.world.has_ended()
    }

    fn review(&mut self, fs: &Fs) -> Outcome {
        fs.pool().tick();
        self.commit(fs)?;
        let status = fs.pool().status();
        let online = status
            .disks
            .iter()
            .filter(|it| it.state == DiskState::Online);
        for disk in online.filter(|_| !self.is_changing) {
            self.trouble
                .believe_online(&Address::of_path(disk.path.clone().into()));
        }
        self.tell(format!("{} are harmed", self.trouble.harmed_count()));
        Ok(())
    }

    pub fn read_all(&mut self, fs: &Fs) -> Outcome {
        self.tell("read everything".into());
        let found = self.judge(snapshot(fs))?;
        assert_same(&found, &self.oracle.current.snapshot(), "a wrong read");
        self.read_snapshots(fs, false)
    }

    pub fn unmount(&mut self, fs: &Fs) -> Outcome {
        self.activity = Activity::Unmount;
        self.tell("unmount".into());
        let outcome = fs.close().inspect(|()| self.oracle.acknowledge());
        let outcome = self.judge(outcome);
        if !self.world.has_ended() {
            self.activity = Activity::Other;
            self.world.end(End::PowerCut);
        }
        outcome
    }

    fn meddle(&mut self) {
        let event = match self.rng.u8(..26) {
            0..11 => list(self.trouble.strike()),
            11..19 => {
                let disk = self.trouble.any_disk();
                self.trouble.lift(&disk);
                format!("{disk} works")
            }
            19 if self.trouble.is_calm() && !self.is_changing => {
                self.trouble.scatter_rot();
                "rot on every disk".into()
            }
            // A spare would take the place of a disk that the storm has made indispensable.
            20 | 21 if !self.has_spare => format!("storm: {}", list(self.trouble.begin_storm())),
            _ => return self.trouble.copy_a_disk(),
        };
        self.tell(event);
    }
}
