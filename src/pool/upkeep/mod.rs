//! Background work: finding what the disks lack, repair, scrub and recoding. One step runs at a time.

mod damage;
mod rebuild;
mod recode;
mod repair;
mod scan;
mod scrub;
mod threads;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub use scrub::seconds_now;

use super::Pool;
use super::format::root::{Damage, ScrubRecord};
use super::members::Parting;
use super::members::probe::Effort;
use super::status::{Repair, Scrub};
use crate::clock::Moment;

/// How long work rests after it has met an obstacle, unless the disks change.
const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Chores {
    pub scan_wanted: bool,
    /// The last scan saw leftovers that it could not delete yet.
    sweep_wanted: bool,
    retry_at: Option<Moment>,
    /// The most urgent is the last.
    tasks: Vec<repair::Task>,
    /// A user is waiting for the repair.
    forced: bool,
    repair: Repair,
    /// The pool has not been healthy since the last repair began.
    is_same_repair: bool,
    /// Segments in which a read met bad blocks.
    to_mend: BTreeSet<u64>,
    damage: Damage,
    scrub: ScrubRecord,
    /// Segments from this number on are younger than the scrub.
    scrub_end: u64,
    /// How many scrubs in a row have skipped disks, in this mount.
    partial_scrubs: u32,
    /// Tells a scrub from one that has begun again since.
    scrub_count: u64,
    recode_cursor: u64,
    /// A segment that could not be read whole, and the version of the roster then.
    recode_refused: Option<(u64, u64)>,
    pub parting: Vec<Parting>,
    bytes_per_second: Option<u64>,
    /// When the rate limit allows more work.
    paid_until: Option<Moment>,
}

impl Chores {
    pub fn new(root: &super::format::root::Root, bytes_per_second: Option<u64>) -> Self {
        Self {
            scan_wanted: true,
            to_mend: root.damaged.keys().copied().collect(),
            damage: root.damaged.clone(),
            scrub: root.scrub,
            scrub_end: root.next_segment,
            bytes_per_second,
            ..Self::default()
        }
    }
}

impl Pool {
    /// One round of checks on the disks. A mount makes one every second.
    pub fn tend(&self) {
        self.probe(Effort::Routine, Duration::from_millis(900));
        self.expire_prefetched();
        self.forget_donors(false);
        self.scrub_if_due();
    }

    /// One bounded step of background work. True if there may be more.
    pub fn work(&self) -> bool {
        let _one_at_a_time = self.working.lock();
        self.release_parted();
        let mut worked = self.scan_if_wanted();
        if self.check_writable(&self.roster.lock()).is_ok() {
            worked |= self.part_with_disks();
        }
        if !worked && self.check_writable(&self.roster.lock()).is_ok() {
            worked = self.repair_some() || self.mend_some();
        }
        if !worked {
            self.end_repair();
        }
        if !worked && self.check_writable(&self.roster.lock()).is_ok() {
            worked = self.recode_some() || self.scrub_some();
        }
        self.report();
        worked
    }

    pub(super) fn chore_status(&self) -> (Repair, Scrub) {
        let total_bytes = self.bytes_on_disks();
        let chores = self.chores.lock();
        (
            Repair {
                pending: chores.forced,
                ..chores.repair.clone()
            },
            chores.scrub.status(total_bytes),
        )
    }

    /// What the next root keeps.
    pub(super) fn chore_records(&self) -> (Damage, ScrubRecord) {
        let chores = self.chores.lock();
        (chores.damage.clone(), chores.scrub)
    }

    fn retry_later(&self) {
        self.chores.lock().retry_at = Some(Moment::now() + RETRY_AFTER);
    }

    /// Has the next root written at once.
    fn commit_now(&self) {
        self.roster.lock().version += 1;
        self.commit_wanted.raise();
    }

    pub fn set_background_rate(&self, bytes_per_second: Option<u64>) {
        let mut chores = self.chores.lock();
        (chores.bytes_per_second, chores.paid_until) = (bytes_per_second, None);
    }

    /// Waits for as long as the rate limit allows for reading this much.
    fn throttle(&self, bytes: u64) {
        let mut chores = self.chores.lock();
        let Some(rate) = chores.bytes_per_second else {
            return;
        };
        let due = Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
        // The time that the work itself took counts too.
        let earliest = Moment::now() + due.saturating_sub(Duration::from_millis(200));
        let until = chores
            .paid_until
            .map_or(earliest, |paid| earliest.max(paid + due));
        chores.paid_until = Some(until);
        drop(chores);
        while self.options.seed.is_none()
            && !self.stopping.load(Ordering::Relaxed)
            && self.chores.lock().paid_until.is_some()
            && Moment::now() < until
        {
            std::thread::sleep((until - Moment::now()).min(Duration::from_millis(100)));
        }
    }
}
