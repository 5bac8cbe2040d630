//! An open disk with its queue, and how fast it has been.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::queue::KEPT_THREADS;
use super::turns::{Turns, UserRead, in_background, is_background};
use super::{Batch, Queue};
use crate::clock::{Clock, Moment};
use crate::disk::{self, Address, Disk, DiskError, Reach};
use crate::pool::Options;
use crate::pool::format::Format;
use crate::pool::format::label::{LABEL, Label};
use crate::pool::format::root::RootName;

/// How long reads avoid a slow disk before they try it again.
const AVOIDED_FOR: Duration = Duration::from_secs(10);
const FEWEST_SAMPLES: u32 = 4;
/// A disk that takes longer than this for a MiB, even at its best, has background reads take turns.
const SEEKING_FROM: Duration = Duration::from_micros(1500);
/// What such a disk is asked for at once in the background.
const PIECE_BYTES: usize = 1 << 20;
/// How often a call is repeated while the daemon is short of descriptors or memory.
const SHORTAGE_RETRIES: u32 = 40;

pub struct Link {
    pub label: Label,
    pub disk: Arc<dyn Disk>,
    pub address: Address,
    clock: Clock,
    queue: Queue,
    /// The roots that may be on the disk. All go once a newer one is acknowledged.
    roots: Mutex<Vec<RootName>>,
    /// What its label says, unless that is missing or damaged. The next root puts it right.
    labelled: Mutex<Option<Format>>,
    speed: Mutex<Speed>,
    space: Mutex<Measurements>,
    turns: Arc<Turns>,
    /// Between those repeats, which together stay well within the deadline.
    shortage_pause: Duration,
}

#[derive(Default)]
struct Speed {
    /// A moving average.
    latency: Duration,
    samples: u32,
    /// There is a sample that has not been judged.
    fresh: bool,
    slow_until: Option<Moment>,
    /// The least that a MiB has taken of late.
    quickest: Option<Duration>,
}

/// Of the free space. They overlap, and the one that began last has seen the most writes.
#[derive(Default)]
struct Measurements {
    begun: u64,
    newest: u64,
    space: Option<disk::Space>,
}

impl Link {
    pub fn new(label: Label, address: &Address, disk: Arc<dyn Disk>, options: &Options) -> Self {
        let threads = if disk.reach() == Reach::Local { 8 } else { 16 };
        Self {
            label,
            disk,
            address: address.clone(),
            clock: options.clock.clone(),
            queue: Queue::new(options, threads + KEPT_THREADS),
            roots: Mutex::default(),
            labelled: Mutex::default(),
            speed: Mutex::default(),
            space: Mutex::default(),
            turns: Arc::default(),
            shortage_pause: options.patience() / SHORTAGE_RETRIES,
        }
    }

    /// Starts a call on one of the disk's threads. It must be safe to repeat.
    pub fn call<K, T: Send + 'static>(
        self: &Arc<Self>,
        batch: &mut Batch<K, T>,
        key: K,
        call: impl Fn(&Self) -> disk::Result<T> + Send + 'static,
    ) {
        let link = self.clone();
        batch.submit(key, &self.queue, move || link.persist(call));
    }

    /// The same for a call that only reads, which gives way to others if this thread works in the background.
    pub fn read<K, T: Send + 'static>(
        self: &Arc<Self>,
        batch: &mut Batch<K, T>,
        key: K,
        call: impl Fn(&Self) -> disk::Result<T> + Send + 'static,
    ) {
        let (link, asked) = (self.clone(), Instant::now());
        if is_background() {
            batch.submit_as(true, key, &self.queue, move || {
                let _turn = link.seeks().then(|| link.turns.take(asked));
                in_background(|| link.persist(call))
            });
        } else {
            let reading = self.user_read();
            batch.submit(key, &self.queue, move || {
                let _reading = reading;
                link.persist(call)
            });
        }
    }

    fn persist<T>(&self, call: impl Fn(&Self) -> disk::Result<T>) -> disk::Result<T> {
        for _ in 0..SHORTAGE_RETRIES {
            match call(self) {
                Err(DiskError::Exhausted(_)) => self.clock.sleep(self.shortage_pause),
                outcome => return outcome,
            }
        }
        call(self)
    }

    /// Whether a read has to wait for those before it. Over a network, requests overlap instead.
    pub fn seeks(&self) -> bool {
        let is_slow = self
            .speed
            .lock()
            .quickest
            .is_some_and(|it| it > SEEKING_FROM);
        is_slow
            && self.disk.reach() == Reach::Local
            && !self.disk.is_shared()
            && !self.queue.runs_on_caller()
    }

    /// Background reads wait for as long as this is held.
    pub fn user_read(&self) -> Option<UserRead> {
        self.seeks().then(|| self.turns.user_read())
    }

    pub fn is_among(self: &Arc<Self>, links: &[Arc<Self>]) -> bool {
        links.iter().any(|other| Arc::ptr_eq(self, other))
    }

    /// Whether a call would have to wait for others, as on a disk that is being rebuilt.
    pub fn is_busy(&self) -> bool {
        !self.queue.longest_running().is_zero()
    }

    /// How long its oldest call has been running.
    pub fn longest_running(&self) -> Duration {
        self.queue.longest_running()
    }

    /// Fails the calls that are under way, and all later ones.
    pub fn close(&self) {
        self.queue.close();
    }

    /// Asks the disk how much room it has.
    pub fn measure_space(&self) -> disk::Result<()> {
        let mut measurements = self.space.lock();
        measurements.begun += 1;
        let number = measurements.begun;
        let space = MutexGuard::unlocked(&mut measurements, || self.disk.space())?;
        if number > measurements.newest {
            (measurements.newest, measurements.space) = (number, space);
        }
        Ok(())
    }

    /// By the newest measurement.
    pub fn space(&self) -> Option<disk::Space> {
        self.space.lock().space.clone()
    }

    /// Notes that a root may be on the disk.
    pub fn note_root(&self, name: RootName) {
        self.roots.lock().push(name);
    }

    pub fn newest_root(&self) -> Option<RootName> {
        self.roots.lock().last().copied()
    }

    /// Forgets all roots but one, and returns them to be deleted.
    pub fn take_roots_but(&self, kept: RootName) -> Vec<RootName> {
        let mut old = std::mem::replace(&mut *self.roots.lock(), vec![kept]);
        old.retain(|&name| name != kept);
        old
    }

    pub fn note_label(&self, format: Option<Format>) {
        *self.labelled.lock() = format;
    }

    pub fn write_label_if_needed(&self, format: &Format) -> disk::Result<()> {
        if self.labelled.lock().as_ref() != Some(format) {
            self.disk
                .put(LABEL, &Arc::new(self.label.to_bytes(format)))?;
            self.note_label(Some(format.clone()));
        }
        Ok(())
    }

    /// Reads a range, and notes how long that took.
    pub fn timed_get(&self, name: &str, offset: u64, len: usize) -> disk::Result<disk::Buffer> {
        // A shard's blocks are a little larger than 4 KiB.
        let pieces = len.div_ceil(PIECE_BYTES + PIECE_BYTES / 512);
        if pieces < 2 || !is_background() || !self.seeks() {
            return self.get_at_once(name, offset, len);
        }
        let (mut whole, mut filled) = (disk::Buffer::dirty(len), 0);
        for room in whole.chunks_mut(len.div_ceil(pieces)) {
            if filled > 0 {
                self.turns.give_way();
            }
            let piece = self.get_at_once(name, offset + filled as u64, room.len())?;
            let kept = piece.len().min(room.len());
            room[..kept].copy_from_slice(&piece[..kept]);
            filled += kept;
            if kept < room.len() {
                break;
            }
        }
        whole.narrow(0..filled);
        Ok(whole)
    }

    fn get_at_once(&self, name: &str, offset: u64, len: usize) -> disk::Result<disk::Buffer> {
        let began = self.clock.now();
        let bytes = self.disk.get(name, offset, len)?;
        let time = self.clock.since(began);
        self.note_latency(time / (1 + (len >> 20) as u32));
        if bytes.len() >= PIECE_BYTES / 4 {
            let sample = time.mul_f64(PIECE_BYTES as f64 / bytes.len() as f64);
            let quickest = &mut self.speed.lock().quickest;
            *quickest = Some(quickest.map_or(sample, |it| {
                sample.min(it + it / 256 + Duration::from_micros(1))
            }));
        }
        Ok(bytes)
    }

    pub fn note_latency(&self, sample: Duration) {
        let mut speed = self.speed.lock();
        speed.latency = if speed.samples == 0 {
            sample
        } else {
            (speed.latency * 3 + sample) / 4
        };
        speed.samples = speed.samples.saturating_add(1);
        speed.fresh = true;
    }

    pub fn is_slow(&self) -> bool {
        self.speed
            .lock()
            .slow_until
            .is_some_and(|until| self.clock.now() < until)
    }

    pub fn mark_slow(&self) {
        self.speed.lock().slow_until = Some(self.clock.now() + AVOIDED_FOR);
    }

    fn latency(&self) -> Option<Duration> {
        let speed = self.speed.lock();
        (speed.samples >= FEWEST_SAMPLES).then_some(speed.latency)
    }
}

/// Has reads avoid the disks that have been far slower than the others as far away. Local disks get more
/// slack, since a busy machine delays them at random.
pub fn mark_slow_disks(links: &[Arc<Link>]) {
    for (local, factor, slack_ms) in [(true, 8, 150), (false, 3, 15)] {
        let peers = || {
            links
                .iter()
                .filter(|link| (link.disk.reach() == Reach::Local) == local)
        };
        let mut latencies: Vec<Duration> = peers().filter_map(|link| link.latency()).collect();
        latencies.sort();
        let Some(&usual) = latencies.get(latencies.len().saturating_sub(1) / 2) else {
            continue;
        };
        let limit = usual * factor + Duration::from_millis(slack_ms);
        for link in peers() {
            let fresh = std::mem::take(&mut link.speed.lock().fresh);
            if fresh && link.latency().is_some_and(|latency| latency > limit) {
                link.mark_slow();
            }
        }
    }
}
