//! One group of segments: what each disk has of it, and so what is to be rebuilt.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Repairer, Task};
use crate::disk::{self, DiskError, Entry};
use crate::pool::backlog::{Arrears, Holding, Mark};
use crate::pool::format::segment::{Segment, ShardName, group_name};
use crate::pool::io::Link;
use crate::pool::membership::Coding;
use crate::pool::{Result, SegmentId};

/// How many shards a disk is asked about at once.
const QUESTIONS_AT_ONCE: usize = 16;

pub(super) struct Group {
    pub number: u64,
    pub segments: Vec<(Segment, Arc<Coding>)>,
    pub disks: Vec<Share>,
}

/// One disk's part in a group.
pub(super) struct Share {
    pub link: Arc<Link>,
    pub arrears: Arrears,
    /// What it has listed beyond the group's segments.
    pub leftovers: Vec<ShardName>,
}

/// A shard that a disk should have, with its length.
struct Wanted<'a>(&'a Segment, ShardName, u64);

fn wanted<'a>(segments: &'a [(Segment, Arc<Coding>)], link: &Link) -> Vec<Wanted<'a>> {
    let shard = |(segment, coding): &'a (Segment, Arc<Coding>)| {
        let name = segment.shard(coding.layout.slot_of(link.label.seat)?);
        Some(Wanted(
            segment,
            name,
            coding.geometry(segment).shard_len() as u64,
        ))
    };
    segments.iter().filter_map(shard).collect()
}

/// Reads the last byte of a shard.
fn holding(link: &Link, name: ShardName, len: u64) -> disk::Result<Holding> {
    match link.disk.get(&name.path(), len.saturating_sub(1), 1) {
        Ok(byte) if !byte.is_empty() => Ok(Holding::Whole),
        // Writing it again tells a bad sector from a bad disk.
        Ok(_) | Err(DiskError::Failed(_)) => Ok(Holding::CutShort),
        Err(DiskError::NotFound) => Ok(Holding::Missing),
        Err(error) => Err(error),
    }
}

impl Share {
    fn take_listing(&mut self, entries: Vec<Entry>, segments: &[(Segment, Arc<Coding>)]) {
        let shard = |it: Entry| Some((ShardName::of_file(&it.name)?, it.len?));
        let mut listing: BTreeMap<ShardName, u64> = entries.into_iter().filter_map(shard).collect();
        let holding = |Wanted(_, name, len)| match listing.remove(&name) {
            Some(found) if found >= len => (name.number, Holding::Whole),
            Some(_) => (name.number, Holding::CutShort),
            None => (name.number, Holding::Missing),
        };
        self.arrears = Arrears::of_listing(wanted(segments, &self.link).into_iter().map(holding));
        self.leftovers = listing.into_keys().collect();
    }
}

impl Group {
    /// Those of these shards that are whole where they belong, each with that disk.
    fn whole_among<'a>(
        &'a self,
        names: &'a BTreeSet<ShardName>,
    ) -> impl Iterator<Item = (&'a Arc<Link>, ShardName)> {
        let disks = self.disks.iter().filter(|_| !names.is_empty());
        disks.flat_map(move |Share { link, arrears, .. }| {
            let own = wanted(&self.segments, link).into_iter();
            own.filter(|it| names.contains(&it.1) && arrears.holding(it.0) == Some(Holding::Whole))
                .map(move |it| (link, it.1))
        })
    }

    /// How many more shards than k a segment has, and which disks lack theirs.
    pub fn assess(&self, (segment, coding): &(Segment, Arc<Coding>)) -> Task {
        let (mut holders, mut cut_short, mut lacking) = (Vec::new(), Vec::new(), Vec::new());
        for Share { link, arrears, .. } in &self.disks {
            let seat = link.label.seat;
            match arrears.holding(segment) {
                _ if coding.layout.slot_of(seat).is_none() => {}
                Some(Holding::Whole) => holders.push(seat),
                holding => {
                    cut_short.extend((holding != Some(Holding::Missing)).then_some(seat));
                    lacking.push(link.clone());
                }
            }
        }
        // What is left of a shard may be enough to read from, but is no redundancy.
        let readable = coding.surplus(holders.iter().copied().chain(cut_short));
        Task {
            segment: segment.clone(),
            surplus: coding.surplus(holders.into_iter()).max(readable.min(0)),
            lacking,
        }
    }
}

impl Repairer {
    /// A group as the backlog has it, as of a mark.
    pub(super) fn recall(&self, number: u64, links: &[Arc<Link>], scan: Mark) -> Result<Group> {
        let coded = |segment: Segment| {
            let coding = self.store.coding_of(&segment, &*self.catalog).ok()?;
            Some((segment, coding))
        };
        let share = |link: &Arc<Link>| Share {
            link: link.clone(),
            arrears: (self.membership.backlog()).arrears(link.label.member, scan, number),
            leftovers: Vec::new(),
        };
        let segments = self
            .catalog
            .segments(SegmentId::of_group(number), usize::MAX)?;
        Ok(Group {
            number,
            segments: segments.into_iter().filter_map(coded).collect(),
            disks: links.iter().map(share).collect(),
        })
    }

    /// A group as the disks list it now.
    pub(super) fn list_afresh(&self, number: u64, links: &[Arc<Link>]) -> Result<Group> {
        let mut group = self.recall(number, links, Mark::default())?;
        let list = move |link: &Link| link.disk.list(&group_name(number));
        for (share, entries) in group
            .disks
            .iter_mut()
            .zip(self.ask(links.iter().map(|it| (it, list)), "listing shards")?)
        {
            share.take_listing(entries, &group.segments);
        }
        Ok(group)
    }

    /// Of the shards that some disk has left over, those that are whole where they belong. That disk must list
    /// them now, since it may have lost them unnoticed, or the backlog may have fallen into doubt during the scan.
    pub(super) fn whole_copies_of_leftovers(&self, group: &Group) -> Result<BTreeSet<ShardName>> {
        let leftovers = group.disks.iter().flat_map(|it| &it.leftovers);
        let (mut holders, believed): (Vec<Arc<Link>>, BTreeSet<ShardName>) = group
            .whole_among(&leftovers.copied().collect())
            .map(|(link, name)| (link.clone(), name))
            .unzip();
        if believed.is_empty() {
            return Ok(believed);
        }
        holders.dedup_by_key(|it| it.label.member);
        let listed = self.list_afresh(group.number, &holders)?;
        let whole: BTreeSet<ShardName> = listed.whole_among(&believed).map(|it| it.1).collect();
        for (link, _) in group.whole_among(&(&believed - &whole)) {
            (self.membership.backlog()).doubt_group(link.label.member, group.number);
            self.context.signals.want_recount();
        }
        Ok(whole)
    }

    /// Finds out from the disks what the backlog does not know. The group's segments were durable before.
    pub(super) fn complete(&self, group: &mut Group, scan: Mark) -> Result<()> {
        let (number, segments, may_sweep) = (group.number, &group.segments, self.may_sweep());
        let is_due = |it: &&mut Share| {
            let wanted = wanted(segments, &it.link);
            (it.arrears).needs_listing(wanted.iter().map(|it| it.0), may_sweep)
        };
        let (unlisted, known): (Vec<_>, Vec<_>) = group.disks.iter_mut().partition(is_due);
        let list = move |link: &Link| link.disk.list(&group_name(number));
        let calls = unlisted.iter().map(|it| (&it.link, list));
        let listings = self.ask(calls, "listing shards")?;
        for (share, entries) in unlisted.into_iter().zip(listings) {
            share.take_listing(entries, segments);
        }
        for share in known {
            self.ask_about_missed(share, segments)?;
        }
        for Share { link, arrears, .. } in &group.disks {
            (self.membership.backlog()).note_arrears(link.label.member, scan, number, arrears);
        }
        Ok(())
    }

    /// A write that failed may have landed, and one that was acknowledged may be lacking from a copy.
    fn ask_about_missed(
        &self,
        Share { link, arrears, .. }: &mut Share,
        segments: &[(Segment, Arc<Coding>)],
    ) -> Result<()> {
        let mut wanted = wanted(segments, link);
        arrears.retain(wanted.iter().map(|it| it.0));
        wanted.retain(|it| arrears.holding(it.0).is_none());
        for round in wanted.chunks(QUESTIONS_AT_ONCE) {
            let calls = round
                .iter()
                .map(|&Wanted(_, name, len)| (&*link, move |link: &Link| holding(link, name, len)));
            for (shard, answer) in round.iter().zip(self.ask(calls, "looking for a shard")?) {
                arrears.note_answer(shard.0, answer);
            }
        }
        Ok(())
    }
}
