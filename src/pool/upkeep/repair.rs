//! The order and the pace of repair.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::rebuild::is_among;
use crate::disk::Address;
use crate::pool::format::label::MemberId;
use crate::pool::format::root::Role;
use crate::pool::format::segment::{Kind, Segment};
use crate::pool::members::link::Link;
use crate::pool::members::probe::Effort;
use crate::pool::members::roster::{Member, Stray};
use crate::pool::open::check_distinct;
use crate::pool::status::{Progress, RepairCost};
use crate::pool::{Error, Pool, Refusal};

/// So that reading, coding and writing overlap.
const SEGMENTS_AT_ONCE: usize = 4;
const TASKS_PER_STEP: usize = 64;

pub const FULL: &str = "it is full; free some space there";

/// A segment whose shard some disks lack.
pub struct Task {
    pub segment: Segment,
    /// How many more shards than k it has.
    pub spare: isize,
    pub lacking: Vec<Arc<Link>>,
}

impl Task {
    /// What has the least redundancy goes first, and what cannot be read at all goes last. Among equals
    /// the newest goes first, so a disk that is filled from empty lacks the oldest to the end.
    pub fn turn(&self) -> (usize, bool, std::cmp::Reverse<u64>) {
        (
            usize::try_from(self.spare).unwrap_or(usize::MAX),
            self.segment.kind == Kind::Data,
            std::cmp::Reverse(self.segment.number),
        )
    }
}

impl Pool {
    /// Starts a repair now, whatever the delay. An empty place among `disks` may take a lost disk's slot.
    pub fn request_repair(&self, disks: &[Address]) -> Result<(), Refusal> {
        let _one_at_a_time = self.changing.lock();
        let mut all = self.addresses();
        let new: Vec<Address> = disks
            .iter()
            .filter(|disk| !all.contains(disk))
            .cloned()
            .collect();
        all.extend_from_slice(&new);
        check_distinct(&all)?;
        let mut roster = self.roster.lock();
        roster
            .strays
            .retain(|stray| stray.occupant.is_some() && !new.contains(&stray.address));
        roster
            .strays
            .iter_mut()
            .for_each(|stray| stray.is_offered = false);
        roster.strays.extend(new.into_iter().map(|address| Stray {
            address,
            occupant: None,
            error: None,
            is_offered: true,
        }));
        drop(roster);
        self.probe(Effort::Forced, self.options.deadline);
        self.check_writable(&self.roster.lock())?;
        self.reconsider_damage();
        let mut chores = self.chores.lock();
        (chores.forced, chores.scan_wanted) = (true, true);
        self.work_wanted.raise();
        Ok(())
    }

    /// Probes the disks, waiting a second at most, so that the next status is current.
    pub fn refresh(&self) {
        self.probe(Effort::Eager, Duration::from_secs(1));
    }

    /// A home that someone is deleting is left to them.
    pub(in crate::pool) fn may_repair(&self, member: &Member, is_forced: bool) -> bool {
        member.disturbed_at.is_none()
            && (is_forced || self.options.repair || member.record.role == Role::Joining)
    }

    /// The disks that repair may write to now.
    pub(super) fn repairable(&self) -> Vec<Arc<Link>> {
        let chores = self.chores.lock();
        let is_forced = chores.forced || chores.scrub.cursor.is_some();
        drop(chores);
        let roster = self.roster.lock();
        let members = roster
            .members
            .iter()
            .filter(|it| it.obstacle.is_none() && self.may_repair(it, is_forced));
        members.filter_map(|member| member.link.clone()).collect()
    }

    pub(super) fn plan_repair(
        &self,
        mut tasks: Vec<Task>,
        lacking_bytes: &BTreeMap<MemberId, u64>,
    ) {
        let repairable = self.repairable();
        let left: u64 = repairable
            .iter()
            .filter_map(|link| lacking_bytes.get(&link.label.member))
            .sum();
        if left == 0 || self.options.read_only {
            return;
        }
        tasks.sort_by_key(|task| std::cmp::Reverse(task.turn()));
        let mut chores = self.chores.lock();
        if !std::mem::replace(&mut chores.is_same_repair, true) {
            chores.repair.last = RepairCost::default();
        }
        let done_bytes = chores.repair.last.rebuilt_bytes;
        chores.repair.progress = Some(Progress {
            done_bytes,
            total_bytes: done_bytes + left,
        });
        chores.tasks = tasks;
    }

    pub(super) fn repair_some(&self) -> bool {
        if self.chores.lock().tasks.is_empty() {
            return false;
        }
        let is_limited = self.chores.lock().bytes_per_second.is_some();
        let others = if is_limited {
            0
        } else {
            self.options.threads(SEGMENTS_AT_ONCE - 1)
        };
        let foreground = || {
            self.systematic_bytes.load(Ordering::Relaxed)
                + self.decoded_bytes.load(Ordering::Relaxed)
        };
        let before = foreground();
        std::thread::scope(|scope| {
            for _ in 0..others {
                // These step back when someone else reads much.
                let help = || while foreground() - before < 16 << 20 && self.repair_next() {};
                let _ = std::thread::Builder::new()
                    .name("qcfs-repair".into())
                    .spawn_scoped(scope, help);
            }
            let turns = if self.options.seed.is_some() {
                2
            } else {
                TASKS_PER_STEP
            };
            (0..turns).all(|_| self.repair_next());
        });
        // Only a scan can tell that the repair is over.
        let blocked = self
            .roster
            .lock()
            .members
            .iter()
            .any(|it| it.is_behind() && it.obstacle.is_some());
        let mut chores = self.chores.lock();
        chores.scan_wanted |= chores.tasks.is_empty() && !blocked;
        true
    }

    /// False if there is nothing to do, or the order of the tasks is out of date.
    fn repair_next(&self) -> bool {
        let mut chores = self.chores.lock();
        if chores.scan_wanted || self.stopping.load(Ordering::Relaxed) {
            return false;
        }
        let Some(Task {
            segment, lacking, ..
        }) = chores.tasks.pop()
        else {
            return false;
        };
        drop(chores);
        let mut targets = self.repairable();
        targets.retain(|target| is_among(target, &lacking));
        // The reserve is for commits.
        let full: Vec<_> = targets
            .extract_if(.., |target| self.is_full(target))
            .collect();
        self.obstruct(&full, FULL);
        if !targets.is_empty() && self.is_live(&segment) {
            match self.rebuild(&segment, &lacking, &targets) {
                Ok(()) | Err(Error::Moved) => {}
                Err(_) => self.obstruct(
                    &targets,
                    "the disks that hold the rest of its data are away",
                ),
            }
        }
        true
    }

    fn is_full(&self, link: &Link) -> bool {
        let mut roster = self.roster.lock();
        roster
            .member(link.label.member)
            .is_some_and(|it| it.is_full())
    }

    pub(super) fn obstruct(&self, links: &[Arc<Link>], obstacle: &str) {
        let mut roster = self.roster.lock();
        for member in roster
            .members
            .iter_mut()
            .filter(|member| links.iter().any(|link| member.has(link)))
        {
            member.obstacle = Some(obstacle.into());
        }
    }

    pub(super) fn count_repair(&self, cost: RepairCost, is_of_disk: bool) {
        let mut chores = self.chores.lock();
        let repair = &mut chores.repair;
        for sum in [
            Some(&mut repair.total),
            is_of_disk.then_some(&mut repair.last),
        ]
        .into_iter()
        .flatten()
        {
            sum.read_bytes += cost.read_bytes;
            sum.sent_bytes += cost.sent_bytes;
            sum.rebuilt_bytes += cost.rebuilt_bytes;
            sum.reed_solomon_bytes += cost.reed_solomon_bytes;
        }
        if let Some(progress) = &mut repair.progress {
            progress.done_bytes = repair.last.rebuilt_bytes.min(progress.total_bytes);
        }
        drop(chores);
        self.throttle(cost.read_bytes);
    }

    /// Notes that all has been done that can be done for now.
    pub(super) fn end_repair(&self) {
        let is_blocked = self
            .roster
            .lock()
            .members
            .iter()
            .any(|it| it.link.is_some() && it.obstacle.is_some());
        if is_blocked && self.chores.lock().retry_at.is_none() {
            self.retry_later();
        }
        let is_whole = self.roster.lock().members.iter().all(Member::is_current);
        let mut chores = self.chores.lock();
        chores.is_same_repair &= !is_whole;
        if !chores.scan_wanted {
            chores.forced = false;
            chores.repair.progress = None;
        }
    }
}
