//! Compares what the disks have with what the map says.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::group::Group;
use super::{Queue, RETRY_AFTER, Repairer, Task, Turn};
use crate::clock::Moment;
use crate::disk::{self, Condition, DiskError};
use crate::pool::backlog::{Holding, Mark};
use crate::pool::format::label::MemberId;
use crate::pool::format::label::Seat;
use crate::pool::format::layout::Move;
use crate::pool::format::segment::LayoutId;
use crate::pool::format::segment::{Kind, group_of_name};
use crate::pool::io::{Batch, Link};
use crate::pool::membership::{Member, Scanned};
use crate::pool::store::Liveness;
use crate::pool::{Error, Result, SegmentId};

#[derive(Default)]
struct Findings {
    turns: BTreeSet<Turn>,
    lacking_bytes: BTreeMap<MemberId, u64>,
    /// The fewest shards beyond k that a segment has, and that one of metadata has.
    surplus: Option<isize>,
    surplus_of_metadata: Option<isize>,
    /// The seats that lack shards of a layout.
    unfilled: BTreeSet<(LayoutId, Seat)>,
}

impl Repairer {
    /// Returns whether a scan was wanted.
    pub fn scan_if_wanted(&self) -> bool {
        self.scan_until(None)
    }

    /// The same, but what is not done by that moment is left to the next scan.
    pub fn scan_until(&self, end: Option<Moment>) -> bool {
        let (may_sweep, now) = (self.may_sweep(), self.context.now());
        let mut state = self.state.lock();
        let retries = state.retry_at.take_if(|at| *at <= now).is_some();
        if !(self.context.signals.is_scan_wanted() || retries || (state.sweep_wanted && may_sweep))
        {
            return false;
        }
        state.is_scanning = true;
        drop(state);
        let outcome = self.scan(end);
        let mut state = self.state.lock();
        state.is_scanning = false;
        let is_cut_short = self.is_past(end) && self.context.signals.is_scan_wanted();
        if !is_cut_short {
            state.awaited_until = None;
        }
        drop(state);
        if let Err(error) = outcome {
            let obstacle = format!("the list of segments cannot be read: {error}");
            self.membership.block_repair(Member::is_behind, &obstacle);
            self.state.lock().retry_at = Some(self.context.now() + RETRY_AFTER);
        }
        true
    }

    fn is_past(&self, end: Option<Moment>) -> bool {
        end.is_some_and(|it| it <= self.context.now())
    }

    /// Scans, again without any disk that fails meanwhile. Returns whether all metadata has enough
    /// shards to be read.
    pub fn scan_survivors(&self) -> Result<bool> {
        let present = || self.membership.view().links().len();
        loop {
            let before = present();
            self.membership.backlog().doubt_all();
            match self.scan(None) {
                Err(_) if present() < before => {}
                outcome => return outcome,
            }
        }
    }

    fn scan(&self, end: Option<Moment>) -> Result<bool> {
        let backlog = self.membership.backlog();
        if self.context.signals.begin_scan() {
            backlog.doubt_all();
        }
        self.state.lock().sweep_wanted = false;
        *self.queue.lock() = Queue::default();
        // A commit that comes later counts the disks that it misses; an earlier one is in the map.
        let no_commit = self.log.pause();
        let scanned = |member: &Member| {
            Some(Scanned {
                link: member.link.clone()?,
                misses: member.misses,
                lacks: false,
                awaited_bytes: 0,
                lacks_oldest: None,
                is_disturbed: false,
            })
        };
        let roster = self.membership.view();
        // A layout that is moving takes no new segments, so those that are in flight are the last.
        let busy: BTreeSet<LayoutId> = self.store.in_flight().iter().map(|it| it.layout).collect();
        let moving: Vec<(LayoutId, Move)> =
            roster.moves().map(|(layout, it)| (layout.id, it)).collect();
        let mut disks: Vec<Scanned> = roster.members.iter().filter_map(scanned).collect();
        backlog.retain(|id| roster.member(id).is_some());
        // After the view, so that each miss that the view counts comes before it.
        let (links, scan) = (roster.links(), backlog.mark());
        drop((roster, no_commit));

        let mut findings = Findings::default();
        for number in self.groups_to_scan(&links, scan)? {
            if self.context.signals.is_stopping() || self.is_past(end) {
                self.context.signals.want_recount();
                return Ok(true);
            }
            let mut group = self.recall(number, &links, scan)?;
            self.complete(&mut group, scan)?;
            self.count(&group, &mut disks, &mut findings);
            self.sweep(group)?;
        }
        let check = |link: &Link| link.disk.check();
        let conditions = self.ask(links.iter().map(|it| (it, check)), "checking the home")?;
        for (disk, condition) in disks.iter_mut().zip(conditions) {
            disk.is_disturbed = condition == Condition::Disturbed;
        }
        if self.membership.conclude_scan(&disks, findings.surplus) {
            let damaged = self.damaged_layouts();
            self.membership.end_moves(|roster, layout, step| {
                let to = layout.seats[step.slot];
                let is_filled = moving.contains(&(layout.id, step))
                    && !busy.contains(&layout.id)
                    && !findings.unfilled.contains(&(layout.id, to))
                    && roster.in_seat(to).any(Member::is_current);
                // The disk that had the slot may have the last copy of what is lost.
                (is_filled && !damaged.contains(&layout.id)).then_some(true)
            });
        }
        if moving.iter().any(|(id, _)| busy.contains(id)) {
            self.state.lock().retry_at = Some(self.context.now() + Duration::from_secs(1));
        }
        self.plan(findings.turns, &findings.lacking_bytes);
        Ok(findings
            .surplus_of_metadata
            .is_none_or(|surplus| surplus >= 0))
    }

    /// Those with segments that are beyond repair, unless the user has accepted the loss.
    fn damaged_layouts(&self) -> BTreeSet<LayoutId> {
        let lost = self
            .damage
            .lost()
            .into_keys()
            .filter(|_| !self.context.options.accept_loss);
        lost.filter_map(|number| Some(self.catalog.segment(number).ok()??.layout))
            .collect()
    }

    /// In all other groups, each of these disks has its shards and nothing else.
    fn groups_to_scan(&self, links: &[Arc<Link>], scan: Mark) -> Result<BTreeSet<u64>> {
        let backlog = self.membership.backlog();
        let is_unknown = |link: &&Arc<Link>| backlog.groups(link.label.member).is_none();
        let unknown: Vec<&Arc<Link>> = links.iter().filter(is_unknown).collect();
        let list = |link: &Link| link.disk.list("");
        let listings = self.ask(unknown.iter().map(|&it| (it, list)), "listing the home")?;
        let (mut in_map, mut next) = (BTreeSet::new(), SegmentId::default());
        while !unknown.is_empty()
            && let Some(segment) = self.catalog.segments(next..SegmentId::END, 1)?.pop()
        {
            in_map.insert(segment.number.group());
            next = SegmentId::of_group(segment.number.group()).end;
        }
        for (link, entries) in unknown.into_iter().zip(listings) {
            let mut groups = in_map.clone();
            groups.extend(entries.iter().filter_map(|it| group_of_name(&it.name)));
            backlog.note_groups(link.label.member, scan, &groups);
        }
        let groups = links
            .iter()
            .filter_map(|it| backlog.groups(it.label.member));
        Ok(groups.flatten().collect())
    }

    /// The answer to each call. A disk that fails is dropped, which asks for another scan.
    pub(super) fn ask<'a, T: Send + 'static, F: Fn(&Link) -> disk::Result<T> + Send + 'static>(
        &self,
        calls: impl Iterator<Item = (&'a Arc<Link>, F)>,
        doing: &str,
    ) -> Result<Vec<T>> {
        let (mut batch, mut count) = (Batch::new(&self.context.options), 0);
        for (link, call) in calls {
            link.call(&mut batch, (count, link), call);
            count += 1;
        }
        let mut answers = BTreeMap::new();
        for ((index, link), answer) in batch.finish() {
            match answer {
                Ok(answer) => drop(answers.insert(index, answer)),
                Err(DiskError::Full) => {}
                Err(error) => self.membership.fail_read(link, &error, doing),
            }
        }
        if answers.len() == count {
            Ok(answers.into_values().collect())
        } else {
            Err(Error::Unavailable)
        }
    }

    fn count(&self, group: &Group, disks: &mut [Scanned], findings: &mut Findings) {
        for entry @ (segment, coding) in &group.segments {
            let task = group.assess(entry);
            if !task.lacking.is_empty() && !self.catalog.is_live(segment) {
                continue;
            }
            for (disk, share) in disks.iter_mut().zip(&group.disks) {
                let seat = disk.link.label.seat;
                if disk.link.is_among(&task.lacking) {
                    disk.awaited_bytes += coding.geometry(segment).shard_room_bytes();
                    if coding.layout.is_arriving(seat) {
                        findings.unfilled.insert((segment.layout, seat));
                    } else {
                        disk.lacks = true;
                    }
                }
                if segment.kind == Kind::Data
                    && disk.lacks_oldest.is_none()
                    && coding.layout.slot_of(disk.link.label.seat).is_some()
                {
                    disk.lacks_oldest =
                        Some(share.arrears.holding(segment) == Some(Holding::Missing));
                }
            }
            findings.note(&task, coding.geometry(segment).shard_len() as u64);
        }
    }
}

impl Findings {
    fn note(&mut self, task: &Task, shard_bytes: u64) {
        let surplus = task.surplus;
        let lower = |least: &mut Option<isize>| {
            *least = Some(least.map_or(surplus, |least| least.min(surplus)))
        };
        lower(&mut self.surplus);
        if task.segment.kind != Kind::Data {
            lower(&mut self.surplus_of_metadata);
        }
        for link in &task.lacking {
            *self.lacking_bytes.entry(link.label.member).or_default() += shard_bytes;
            self.turns.insert(task.turn());
        }
    }
}
