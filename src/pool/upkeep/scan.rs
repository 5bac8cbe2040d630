//! Compares what the disks list with what the map says. Only a scan declares a disk complete, so
//! repair needs no record of its own progress and resumes wherever it was.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::repair::{FULL, Task};
use crate::clock::Moment;
use crate::disk::{self, Condition, DiskError, Entry};
use crate::pool::format::label::MemberId;
use crate::pool::format::segment::{
    GROUP, Kind, NUMBERS, Segment, ShardName, group_name, group_of_name,
};
use crate::pool::members::link::Link;
use crate::pool::members::queue::Batch;
use crate::pool::members::roster::Member;
use crate::pool::{Error, Pool, Result};

/// The rest are found by the next scan.
const MOST_TASKS: usize = 1 << 16;

/// A disk as the scan found it.
struct Scanned {
    link: Arc<Link>,
    misses: u64,
    lacks: bool,
    /// Whether it lacks the oldest segment of data that it should have.
    lacks_oldest: Option<bool>,
    is_disturbed: bool,
}

#[derive(Default)]
struct Findings {
    tasks: Vec<Task>,
    /// What each disk lacks, also where there was no room for a task.
    lacking_bytes: BTreeMap<MemberId, u64>,
    /// The fewest shards beyond k that a segment has, and that one of metadata has.
    spare: Option<isize>,
    spare_of_metadata: Option<isize>,
}

impl Pool {
    pub(super) fn scan_if_wanted(&self) -> bool {
        let may_sweep = self.may_sweep();
        let mut chores = self.chores.lock();
        let retries = chores.retry_at.take_if(|at| *at <= Moment::now()).is_some();
        if !(chores.scan_wanted || retries || (chores.sweep_wanted && may_sweep)) {
            return false;
        }
        drop(chores);
        if let Err(error) = self.scan() {
            let mut roster = self.roster.lock();
            for member in roster
                .members
                .iter_mut()
                .filter(|member| member.is_behind())
            {
                member.obstacle = Some(format!("the list of segments cannot be read: {error}"));
            }
            drop(roster);
            self.retry_later();
        }
        true
    }

    /// Like `scan`, but starts again without any disk that fails meanwhile.
    pub(in crate::pool) fn scan_survivors(&self) -> Result<bool> {
        let present = || self.roster.lock().links().len();
        loop {
            let before = present();
            match self.scan() {
                Err(_) if present() < before => {}
                outcome => return outcome,
            }
        }
    }

    /// Returns whether all metadata has enough shards to be read.
    pub(in crate::pool) fn scan(&self) -> Result<bool> {
        let mut chores = self.chores.lock();
        (chores.scan_wanted, chores.sweep_wanted) = (false, false);
        chores.tasks.clear();
        drop(chores);
        // A commit that comes later counts the disks that it misses; an earlier one is in the map.
        let no_commit = self.log.lock();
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
            .roster
            .lock()
            .members
            .iter()
            .filter_map(scanned)
            .collect();
        drop(no_commit);

        let listed = self
            .on_disks(&disks, |link| link.disk.list(""))?
            .into_iter()
            .flatten();
        let mut groups: BTreeSet<u64> = listed
            .filter_map(|entry| group_of_name(&entry.name))
            .collect();
        let mut next = 0;
        while let Some(segment) = self.segments(next..NUMBERS, 1)?.pop() {
            groups.insert(segment.number / GROUP);
            next = (segment.number / GROUP + 1) * GROUP;
        }
        let mut findings = Findings::default();
        for group in groups {
            if self.stopping.load(Ordering::Relaxed) {
                return Ok(true);
            }
            self.scan_group(group, &mut disks, &mut findings)?;
        }
        let conditions = self.on_disks(&disks, |link| link.disk.check())?;
        for (disk, condition) in disks.iter_mut().zip(conditions) {
            disk.is_disturbed = condition == Condition::Disturbed;
        }
        self.conclude(&disks, findings.spare);
        self.plan_repair(findings.tasks, &findings.lacking_bytes);
        Ok(findings.spare_of_metadata.is_none_or(|spare| spare >= 0))
    }

    /// One answer from each disk. A disk that fails is dropped, which asks for another scan.
    fn on_disks<T: Send + 'static>(
        &self,
        disks: &[Scanned],
        call: impl Fn(&Link) -> disk::Result<T> + Clone + Send + 'static,
    ) -> Result<Vec<T>> {
        let mut batch = Batch::new(self.options.deadline);
        for (index, disk) in disks.iter().enumerate() {
            disk.link.call(&mut batch, index, call.clone());
        }
        let mut answers = BTreeMap::new();
        for (index, answer) in batch.finish() {
            match answer {
                Ok(answer) => drop(answers.insert(index, answer)),
                Err(DiskError::Full) => {}
                Err(error) => self.fail_read(&disks[index].link, &error),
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
        let segments = self.segments(group * GROUP..(group + 1) * GROUP, usize::MAX)?;
        let shards = |entries: Vec<Entry>| {
            entries
                .into_iter()
                .filter_map(|it| Some((ShardName::of_file(&it.name)?, it.len?)))
                .collect()
        };
        let listings = self.on_disks(disks, move |link| link.disk.list(&group_name(group)))?;
        let mut listings: Vec<BTreeMap<ShardName, u64>> =
            listings.into_iter().map(shards).collect();
        for segment in segments {
            let Ok(coding) = self.coding_of(&segment) else {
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
            let spare = coding.surplus(holders.into_iter()).max(readable.min(0));
            if lackers.is_empty() || self.is_live(&segment) {
                findings.note(segment, spare, shard_bytes, lackers);
            }
        }
        self.sweep(group, disks, listings)
    }

    /// Whether the disks have the newest root, and no writer can have one that they lack.
    fn may_sweep(&self) -> bool {
        let roster = self.roster.lock();
        self.check_writable(&roster).is_ok()
            && roster.version == roster.saved_version
            && roster.sees_every_writer(&[])
    }

    /// Deletes the shards that no root needs: those of a crashed mount, and those whose disk was away
    /// when they died.
    fn sweep(
        &self,
        group: u64,
        disks: &[Scanned],
        mut leftovers: Vec<BTreeMap<ShardName, u64>>,
    ) -> Result<()> {
        if leftovers.iter().all(BTreeMap::is_empty) {
            return Ok(());
        }
        let log = self.log.lock();
        if !self.may_sweep() {
            self.chores.lock().sweep_wanted = true;
            return Ok(());
        }
        // A segment goes from the writer to the catalog, so they are read in that order.
        let mut needed: Vec<Segment> = self
            .writer
            .lock()
            .sealed()
            .map(|sealed| sealed.segment)
            .collect();
        needed.extend(&log.abandoned);
        needed.extend(self.segments(group * GROUP..(group + 1) * GROUP, usize::MAX)?);
        drop(log);
        let needed: BTreeSet<(u64, u64)> = needed
            .iter()
            .map(|segment| (segment.number, segment.nonce))
            .collect();
        for listing in &mut leftovers {
            listing.retain(|name, _| {
                name.number / GROUP == group && !needed.contains(&(name.number, name.nonce))
            });
        }
        if leftovers.iter().all(BTreeMap::is_empty) {
            return Ok(());
        }
        // The locks are still ours, so nothing that was listed is another writer's.
        self.on_disks(disks, |link| link.disk.flush())?;
        for (disk, listing) in disks.iter().zip(leftovers) {
            self.discard_names(&disk.link, listing.keys().map(ShardName::path));
        }
        self.empty_trash();
        Ok(())
    }

    fn conclude(&self, disks: &[Scanned], spare: Option<isize>) {
        let mut roster = self.roster.lock();
        let (version, mut is_current) = (roster.version, roster.links().len() == disks.len());
        for disk in disks {
            let Some(member) = roster
                .members
                .iter_mut()
                .find(|member| member.has(&disk.link))
            else {
                is_current = false;
                continue;
            };
            if disk.is_disturbed {
                member.disturbed_at.get_or_insert_with(Moment::now);
            }
            let has_missed = member.misses != disk.misses;
            is_current &= !has_missed;
            let complete = !disk.lacks && !has_missed && member.disturbed_at.is_none();
            let is_full = member.is_full();
            member
                .obstacle
                .take_if(|it| !(it == FULL && is_full && disk.lacks));
            member.rebuilding |=
                std::mem::take(&mut member.was_filling) && disk.lacks_oldest != Some(false);
            member.rebuilding &= !complete;
            if std::mem::replace(&mut member.record.complete, complete) != complete {
                roster.version += 1;
            }
        }
        if is_current {
            let present = roster.surplus(|member| member.link.is_some());
            roster.spare_shards = Some(spare.map_or(present, |spare| spare.min(present)));
        }
        if roster.members.iter().all(Member::is_current) {
            roster.warnings.clear();
        }
        if roster.version != version {
            self.commit_wanted.raise();
        }
        drop(roster);
        self.chores.lock().scan_wanted |= !is_current;
    }
}

impl Findings {
    fn note(
        &mut self,
        segment: Segment,
        spare: isize,
        shard_bytes: u64,
        lackers: Vec<&mut Scanned>,
    ) {
        let lower = |least: &mut Option<isize>| {
            *least = Some(least.map_or(spare, |least| least.min(spare)))
        };
        lower(&mut self.spare);
        if segment.kind != Kind::Data {
            lower(&mut self.spare_of_metadata);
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
                spare,
                lacking,
            });
        }
        if self.tasks.len() >= 2 * MOST_TASKS {
            self.tasks.sort_by_key(Task::turn);
            self.tasks.truncate(MOST_TASKS);
        }
    }
}
