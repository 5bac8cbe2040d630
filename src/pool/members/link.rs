//! An open disk with its queue, and how fast it has been.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::queue::{Batch, Queue};
use crate::clock::Moment;
use crate::disk::{self, Disk, DiskError, Reach};
use crate::pool::Options;
use crate::pool::format::label::Label;
use crate::pool::format::root::RootName;

/// How long reads avoid a slow disk before they try it again.
const SHUNNED_FOR: Duration = Duration::from_secs(10);
const FEWEST_SAMPLES: u32 = 4;
/// How often a call is repeated while the daemon is short of descriptors or memory.
const SHORTAGE_RETRIES: u32 = 40;

pub struct Link {
    pub label: Label,
    pub disk: Arc<dyn Disk>,
    pub queue: Queue,
    /// The roots that may be on the disk. All go once a newer one is acknowledged.
    pub roots: Mutex<Vec<RootName>>,
    /// The label is written with the next root.
    pub needs_label: AtomicBool,
    speed: Mutex<Speed>,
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
    shunned_until: Option<Moment>,
}

impl Link {
    pub fn new(label: Label, disk: Arc<dyn Disk>, options: &Options) -> Self {
        let threads = if disk.reach() == Reach::Local { 8 } else { 16 };
        Self {
            label,
            disk,
            queue: Queue::new(options.threads(threads)),
            roots: Mutex::default(),
            needs_label: AtomicBool::new(false),
            speed: Mutex::default(),
            shortage_pause: options.pause(options.patience() / SHORTAGE_RETRIES),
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
        batch.submit(key, &self.queue, move || {
            for _ in 0..SHORTAGE_RETRIES {
                match call(&link) {
                    Err(DiskError::Exhausted(_)) => std::thread::sleep(link.shortage_pause),
                    outcome => return outcome,
                }
            }
            call(&link)
        });
    }

    /// Reads a range, and notes how long that took.
    pub fn timed_get(&self, name: &str, offset: u64, len: usize) -> disk::Result<disk::Buffer> {
        let began = Moment::now();
        let bytes = self.disk.get(name, offset, len)?;
        self.note_latency(began.elapsed() / (1 + (len >> 20) as u32));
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
            .shunned_until
            .is_some_and(|until| Moment::now() < until)
    }

    pub fn shun(&self) {
        self.speed.lock().shunned_until = Some(Moment::now() + SHUNNED_FOR);
    }

    fn latency(&self) -> Option<Duration> {
        let speed = self.speed.lock();
        (speed.samples >= FEWEST_SAMPLES).then_some(speed.latency)
    }
}

/// Shuns the disks that have been far slower than the others as far away. Local disks get more
/// slack, since a busy machine delays them at random.
pub fn shun_slow(links: &[Arc<Link>]) {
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
                link.shun();
            }
        }
    }
}
