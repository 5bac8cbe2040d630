//! Gives disks the shards that they lack, least redundant first, and mends those with bad blocks.
//!
//! It keeps no log on the disks. A scan finds what is lacking, from the backlog and by listing what that
//! does not know. Only a scan declares a disk complete, so a repair resumes wherever it was.

mod audit;
mod group;
mod queue;
mod rebuild;
mod scan;
mod sweep;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use rebuild::Mended;

use super::base::Base;
use super::catalog::Catalog;
use super::commit::CommitLog;
use super::context::Context;
use super::damage::DamageLog;
use super::format::label::MemberId;
use crate::pool::io::in_background;

use super::Refusal;
use super::io::{Link, check_distinct};
use super::membership::Membership;
use super::monitor::{Effort, Monitor};
use super::status::{Progress, Repair, RepairCost};
use super::store::SegmentStore;
use crate::clock::Moment;
use crate::disk::Address;
use queue::{Queue, Task, Turn};

/// How long repair rests after it has met an obstacle, unless the disks change.
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// So that reading, coding and writing overlap.
const SEGMENTS_AT_ONCE: usize = 4;
const TASKS_PER_STEP: usize = 64;
/// The other threads of a step stop once users have read this much during it.
const MOST_FOREGROUND_BYTES: u64 = 16 << 20;

pub struct Repairer {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    monitor: Arc<Monitor>,
    store: Arc<SegmentStore>,
    catalog: Arc<Catalog>,

    log: Arc<CommitLog>,
    state: Mutex<State>,
    /// Held while the map is read, so `status` does not use it.
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct State {
    /// The last scan saw leftovers that it could not delete yet.
    sweep_wanted: bool,
    is_scanning: bool,
    /// When a full pool stops waiting for the end of a scan.
    awaited_until: Option<Moment>,
    retry_at: Option<Moment>,

    status: Repair,
    /// The pool has not been healthy since the last repair began.
    is_same_repair: bool,
}

impl Repairer {
    pub fn new(base: &Base, log: &Arc<CommitLog>) -> Arc<Self> {
        Arc::new(Self {
            context: base.context.clone(),
            membership: base.membership.clone(),
            damage: base.damage.clone(),
            monitor: base.monitor.clone(),
            store: base.store.clone(),
            catalog: base.catalog.clone(),

            log: log.clone(),
            state: Mutex::default(),
            queue: Mutex::default(),
        })
    }

    /// Starts a repair now, whatever the delay. An empty place among `disks` may take a lost disk's slot.
    pub fn request(&self, disks: &[Address]) -> Result<(), Refusal> {
        let _one_at_a_time = self.membership.lock_for_user();
        let known = self.membership.view().addresses();
        let new: Vec<Address> = disks
            .iter()
            .filter(|it| !known.contains(it))
            .cloned()
            .collect();
        check_distinct(&[&known[..], &new].concat())?;
        self.membership.offer_places(new);
        // Before any disk joins, which would else be listed twice over.
        self.context.signals.want_scan();
        self.monitor
            .probe(Effort::Forced, self.context.options.deadline);
        self.membership.check_writable()?;
        self.monitor.reconsider_damage();
        // `rest` must see both or neither.
        let _state = self.state.lock();
        self.context.signals.set_repair_forced(true);
        self.context.signals.want_recount();
        Ok(())
    }

    pub fn status(&self) -> Repair {
        let state = self.state.lock();
        Repair {
            pending: self.context.signals.is_repair_forced(),
            ..state.status.clone()
        }
    }

    /// Rebuilds some shards, or else mends one segment. False if there is nothing to do.
    pub fn step(&self) -> bool {
        self.rebuild_some() || self.mend_next()
    }

    /// Notes that all has been done that can be done for now.
    pub fn rest(&self) {
        let roster = self.membership.view();
        let mut state = self.state.lock();
        if roster
            .members
            .iter()
            .any(|it| it.link.is_some() && it.obstacle.is_some())
        {
            state
                .retry_at
                .get_or_insert(self.context.now() + RETRY_AFTER);
        }
        state.is_same_repair &= !roster.is_whole();
        if !self.context.signals.is_scan_wanted() {
            self.context.signals.set_repair_forced(false);
            state.status.progress = None;
        }
    }

    /// The disks that repair may write to now.
    fn repairable(&self) -> Vec<Arc<Link>> {
        let is_forced =
            self.context.signals.is_repair_forced() || self.log.scrub().cursor.is_some();
        let roster = self.membership.view();
        let members = (roster.members.iter()).filter(|it| {
            it.obstacle.is_none()
                && it.may_repair(
                    &self.context.options,
                    is_forced || roster.is_arriving(it.record.seat),
                )
        });
        members.filter_map(|member| member.link.clone()).collect()
    }

    fn plan(&self, turns: BTreeSet<Turn>, lacking_bytes: &BTreeMap<MemberId, u64>) {
        let repairable = self.repairable();
        let left: u64 = repairable
            .iter()
            .filter_map(|it| lacking_bytes.get(&it.label.member))
            .sum();
        if left == 0 || self.context.options.read_only {
            return;
        }
        *self.queue.lock() = Queue::new(turns);
        let mut state = self.state.lock();
        if !std::mem::replace(&mut state.is_same_repair, true) {
            state.status.last = RepairCost::default();
        }
        let done_bytes = state.status.last.rebuilt_bytes;
        state.status.progress = Some(Progress {
            done_bytes,
            total_bytes: done_bytes + left,
        });
    }

    /// More where stripes are narrower than the pool, since they then use different disks.
    fn segments_at_once(&self) -> usize {
        let roster = self.membership.view();
        (SEGMENTS_AT_ONCE * roster.members.len() / roster.current.layout.code.n())
            .clamp(SEGMENTS_AT_ONCE, 4 * SEGMENTS_AT_ONCE)
    }

    fn rebuild_some(&self) -> bool {
        if self.queue.lock().is_empty() {
            return false;
        }
        let options = &self.context.options;
        let others = if self.context.is_throttled() {
            0
        } else {
            options.threads(self.segments_at_once() - 1)
        };
        let foreground = || {
            let reads = self.store.reads();
            reads.systematic_bytes + reads.decoded_bytes
        };
        let before = foreground();
        std::thread::scope(|scope| {
            for _ in 0..others {
                let help = || {
                    while foreground() - before < MOST_FOREGROUND_BYTES
                        && in_background(|| self.rebuild_next())
                    {}
                };
                let _ = std::thread::Builder::new()
                    .name("qcfs-repair".into())
                    .spawn_scoped(scope, help);
            }
            // A simulation has few segments, and must be able to come between them.
            let turns = if options.seed.is_some() {
                2
            } else {
                TASKS_PER_STEP
            };
            (0..turns).all(|_| self.rebuild_next());
        });
        // Only a scan can tell that the repair is over.
        let is_blocked = (self.membership.view().members.iter())
            .any(|it| it.is_behind() && it.obstacle.is_some());
        if self.queue.lock().is_empty() && !is_blocked {
            self.context.signals.want_recount();
        }
        true
    }
}
