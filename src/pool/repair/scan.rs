//! Compares what the disks list with what the map says.

use std::collections::{BTreeMap, BTreeSet};

use super::{RETRY_AFTER, Repairer, Task};
use crate::disk::{self, Condition, DiskError, Entry};
use crate::pool::format::label::MemberId;
use crate::pool::format::segment::{Kind, Segment, ShardName, group_name, group_of_name};
use crate::pool::io::{Batch, Link};
use crate::pool::membership::{Member, Scanned};
use crate::pool::store::Liveness;
use crate::pool::{Error, Result, SegmentId};

/// The rest are found by the next scan.
const MOST_TASKS: usize = 1 << 16;

/// The shards of one group on one disk, with their lengths.
pub(super) type Listing = BTreeMap<ShardName, u64>;

#[derive(Default)]
struct Findings {
    tasks: Vec<Task>,
    /// What each disk lacks, also where there was no room for a task.
    lacking_bytes: BTreeMap<MemberId, u64>,
    /// The fewest shards beyond k that a segment has, and that one of metadata has.
    surplus: Option<isize>,
    surplus_of_metadata: Option<isize>,
}

impl Repairer {
    /// Returns whether a scan was wanted.
    pub fn scan_if_wanted(&self) -> bool {
        let (may_sweep, now) = (self.may_sweep(), self.context.now());
        let mut state = self.state.lock();
        let retries = state.retry_at.take_if(|at| *at <= now).is_some();
        if !(self.context.signals.is_scan_wanted() || retries || (state.sweep_wanted && may_sweep))
        {
            return false;
        }
        drop(state);
        if let Err(error) = self.scan() {
            let obstacle = format!("the list of segments cannot be read: {error}");
            self.membership.block_repair(Member::is_behind, &obstacle);
            self.state.lock().retry_at = Some(self.context.now() + RETRY_AFTER);
        }
        true
    }

    /// Scans, again without any disk that fails meanwhile. Returns whether all metadata has enough
    /// shards to be read.
    pub fn scan_survivors(&self) -> Result<bool> {
        let present = || self.membership.view().links().len();
        loop {
            let before = present();
            match self.scan() {
                Err(_) if present() < before => {}
                outcome => return outcome,
            }
        }
    }

    fn scan(&self) -> Result<bool> {
        self.context.signals.begin_scan();
        let mut state = self.state.lock();
        (state.sweep_wanted, state.tasks) = (false, Vec::new());
        drop(state);
        // A commit that comes later counts the disks that it misses; an earlier one is in the map.
        let no_commit = self.log.pause();
        let scanned = |member: &Member| {
            Some(Scanned {
                link: member.link.clone()?,
                misses: member.misses,
                lacks: false,
                lacks_oldest: None,
                is_disturbed: false,
            })
        };
        let mut disks: Vec<Scanned> = self
            .membership
            .view()
            .members
            .iter()
            .filter_map(scanned)
            .collect();
        drop(no_commit);

        let listed = self.on_disks(&disks, "listing the home", |link| link.disk.list(""))?;
        let mut groups: BTreeSet<u64> = listed
            .iter()
            .flatten()
            .filter_map(|it| group_of_name(&it.name))
            .collect();
        let mut next = SegmentId::default();
        while let Some(segment) = self.catalog.segments(next..SegmentId::END, 1)?.pop() {
            groups.insert(segment.number.group());
            next = SegmentId::of_group(segment.number.group()).end;
        }
        let mut findings = Findings::default();
        for group in groups {
            if self.context.signals.is_stopping() {
                return Ok(true);
            }
            self.scan_group(group, &mut disks, &mut findings)?;
        }
        let conditions = self.on_disks(&disks, "checking the home", |link| link.disk.check())?;
        for (disk, condition) in disks.iter_mut().zip(conditions) {
            disk.is_disturbed = condition == Condition::Disturbed;
        }
        self.membership.conclude_scan(&disks, findings.surplus);
        self.plan(findings.tasks, &findings.lacking_bytes);
        Ok(findings
            .surplus_of_metadata
            .is_none_or(|surplus| surplus >= 0))
    }

    /// One answer from each disk. A disk that fails is dropped, which asks for another scan.
    pub(super) fn on_disks<T: Send + 'static>(
        &self,
        disks: &[Scanned],
        doing: &str,
        call: impl Fn(&Link) -> disk::Result<T> + Clone + Send + 'static,
    ) -> Result<Vec<T>> {
        let mut batch = Batch::new(&self.context.options);
        for (index, disk) in disks.iter().enumerate() {
            disk.link.call(&mut batch, index, call.clone());
        }
        let mut answers = BTreeMap::new();
        for (index, answer) in batch.finish() {
            match answer {
                Ok(answer) => drop(answers.insert(index, answer)),
                Err(DiskError::Full) => {}
                Err(error) => self.membership.fail_read(&disks[index].link, &error, doing),
            }
        }
        if answers.len() == disks.len() {
            Ok(answers.into_values().collect())
        } else {
            Err(Error::Unavailable)
        }
    }

    fn scan_group(&self, group: u64, disks: &mut [Scanned], findings: &mut Findings) -> Result<()> {
        // These were durable before the listing began.
        let segments = self
            .catalog
            .segments(SegmentId::of_group(group), usize::MAX)?;
        let shards = |entries: Vec<Entry>| {
            entries
                .into_iter()
                .filter_map(|it| Some((ShardName::of_file(&it.name)?, it.len?)))
                .collect()
        };
        let listings = self.on_disks(disks, "listing shards", move |link| {
            link.disk.list(&group_name(group))
        })?;
        let mut listings: Vec<Listing> = listings.into_iter().map(shards).collect();
        for segment in segments {
            let Ok(coding) = self.store.coding_of(&segment, &*self.catalog) else {
                continue;
            };
            let shard_bytes = coding.geometry(&segment).shard_len() as u64;
            let (mut holders, mut cut_short, mut lackers) = (Vec::new(), Vec::new(), Vec::new());
            for (disk, listing) in disks.iter_mut().zip(&mut listings) {
                let Some(slot) = coding.layout.slot_of(disk.link.label.seat) else {
                    continue;
                };
                let len = listing.remove(&segment.shard(slot));
                if segment.kind == Kind::Data {
                    disk.lacks_oldest.get_or_insert(len.is_none());
                }
                if len.is_some_and(|len| len >= shard_bytes) {
                    holders.push(disk.link.label.seat);
                } else {
                    cut_short.extend(len.map(|_| disk.link.label.seat));
                    lackers.push(disk);
                }
            }
            // What is left of a shard may be enough to read from, but is no redundancy.
            let readable = coding.surplus(holders.iter().copied().chain(cut_short));
            let surplus = coding.surplus(holders.into_iter()).max(readable.min(0));
            if lackers.is_empty() || self.catalog.is_live(&segment) {
                findings.note(segment, surplus, shard_bytes, lackers);
            }
        }
        self.sweep(group, disks, listings)
    }
}

impl Findings {
    fn note(
        &mut self,
        segment: Segment,
        surplus: isize,
        shard_bytes: u64,
        lackers: Vec<&mut Scanned>,
    ) {
        let lower = |least: &mut Option<isize>| {
            *least = Some(least.map_or(surplus, |least| least.min(surplus)))
        };
        lower(&mut self.surplus);
        if segment.kind != Kind::Data {
            lower(&mut self.surplus_of_metadata);
        }
        let mut lacking = Vec::new();
        for disk in lackers {
            disk.lacks = true;
            *self
                .lacking_bytes
                .entry(disk.link.label.member)
                .or_default() += shard_bytes;
            lacking.push(disk.link.clone());
        }
        if !lacking.is_empty() {
            self.tasks.push(Task {
                segment,
                surplus,
                lacking,
            });
        }
        if self.tasks.len() >= 2 * MOST_TASKS {
            self.tasks.sort_by_key(Task::turn);
            self.tasks.truncate(MOST_TASKS);
        }
    }
}
