//! What each disk lacks, and what it should have deleted, as far as this mount knows.
//!
//! A scan lists only what this does not know. It is kept in memory alone, and within limits: whatever
//! is forgotten, or falls into doubt, is listed again.

mod arrears;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use parking_lot::Mutex;

pub use arrears::{Arrears, Holding};

use super::SegmentId;
use super::format::label::MemberId;
use super::format::root::RootName;
use super::format::segment::{Segment, ShardName};
use arrears::{Gap, Identity};

/// Of two bytes each, for all disks together.
const MOST_GAPS: usize = 16 << 20;
/// For each disk: of the shards that it missed, and again of the deletions.
const MOST_NAMES: usize = 32 << 10;
const MOST_RECENT: usize = 4096;

#[derive(Default)]
pub struct Backlog(Mutex<State>);

/// A point in the order of all that the backlog is told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

/// What tells a home from an old copy of it, and from one that someone has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Proof {
    pub root: RootName,
    /// As [`Disk::outside_changes`](crate::disk::Disk::outside_changes) counts them.
    pub outside_changes: u64,
}

#[derive(Default)]
struct State {
    last: Mark,
    disks: BTreeMap<MemberId, Debts>,
}

#[derive(Default)]
struct Debts {
    /// A scan that began before this has nothing to say of the disk.
    since: Mark,
    known: Known,
    proof: Option<Proof>,
    /// The shards written since the root of the proof was begun, which a copy with that root may lack.
    recent: VecDeque<(Mark, Identity)>,
    /// The newest of those for which there was no room.
    forgotten: Option<Mark>,
}

#[derive(Default)]
struct Known {
    /// Without this, not even the disk's groups are known.
    has_groups: bool,
    /// The groups to be listed, each with the time of the last doubt. A scan resumes from these.
    unlisted: BTreeMap<u64, Mark>,
    /// What the last listing of a group lacked, in order, less what has been written since.
    gaps: BTreeMap<u64, Vec<Gap>>,
    gap_count: usize,
    /// Shards that it may not have got, with its answer once it has been asked.
    missed: BTreeMap<Identity, (Mark, Option<Holding>)>,
    undeleted: BTreeSet<ShardName>,
    /// The groups with more to delete than there was room for.
    unswept: BTreeSet<u64>,
}

impl Known {
    fn miss(&mut self, shard: Identity, now: Mark) {
        if self.missed.len() < MOST_NAMES {
            self.missed.insert(shard, (now, None));
        } else {
            self.unlisted.insert(shard.0.group(), now);
        }
    }
}

impl Debts {
    fn doubt(&mut self, now: Mark) {
        (self.since, self.known) = (now, Known::default());
    }
}

impl State {
    fn mark(&mut self) -> Mark {
        self.last.0 += 1;
        self.last
    }
}

/// What has happened to a disk.
impl Backlog {
    pub fn mark(&self) -> Mark {
        self.0.lock().mark()
    }

    fn update<T>(&self, id: MemberId, change: impl FnOnce(&mut Debts, Mark) -> T) -> T {
        let mut state = self.0.lock();
        let now = state.mark();
        change(state.disks.entry(id).or_default(), now)
    }

    /// Has the disk listed.
    pub fn doubt(&self, id: MemberId) {
        self.update(id, Debts::doubt);
    }

    pub fn doubt_all(&self) {
        let mut state = self.0.lock();
        let now = state.mark();
        state.disks.values_mut().for_each(|it| it.doubt(now));
    }

    pub fn doubt_group(&self, id: MemberId, group: u64) {
        self.update(id, |it, now| it.known.unlisted.insert(group, now));
    }

    /// Forgets all other disks.
    pub fn retain(&self, is_member: impl Fn(MemberId) -> bool) {
        self.0.lock().disks.retain(|&id, _| is_member(id));
    }

    /// Notes that a segment became durable without this disk.
    pub fn note_missed(&self, id: MemberId, number: SegmentId, nonce: u64) {
        self.update(id, |it, now| it.known.miss((number, nonce), now));
    }

    /// Notes that a shard is durable on the disk.
    pub fn note_written(&self, id: MemberId, shard: ShardName) {
        self.update(id, |it, now| {
            let known = &mut it.known;
            known.missed.remove(&(shard.number, shard.nonce));
            if let Some(gaps) = known.gaps.get_mut(&shard.number.group())
                && let Some(at) = Gap::position(gaps, shard.number)
            {
                gaps.remove(at);
                known.gap_count -= 1;
                if gaps.is_empty() {
                    gaps.shrink_to_fit();
                }
            }
            it.recent.push_back((now, (shard.number, shard.nonce)));
            if it.recent.len() > MOST_RECENT {
                it.forgotten = it.recent.pop_front().map(|(mark, _)| mark);
            }
        });
    }

    /// Notes that the disk may have a shard that no root needs.
    pub fn note_undeleted(&self, id: MemberId, shard: ShardName) {
        self.update(id, |Debts { known, .. }, _| {
            if known.undeleted.len() < MOST_NAMES {
                known.undeleted.insert(shard);
            } else {
                known.unswept.insert(shard.number.group());
            }
        });
    }

    /// Notes that a segment has gone from the pool while the disk was away.
    pub fn note_died(&self, id: MemberId, shard: ShardName) {
        self.update(id, |it, _| {
            it.known.missed.remove(&(shard.number, shard.nonce))
        });
        // A write that failed may have landed all the same.
        self.note_undeleted(id, shard);
    }

    /// Notes that the disk has an acknowledged root, whose writing began at a mark.
    pub fn note_root(&self, id: MemberId, proof: Proof, begun: Mark) {
        self.update(id, |it, _| {
            it.proof = Some(proof);
            it.recent.retain(|&(mark, _)| mark > begun);
            it.forgotten.take_if(|mark| *mark < begun);
        });
    }

    /// Notes that the disk has been opened again. What is known of it stands only if it `is_same`.
    pub fn note_return(&self, id: MemberId, is_same: impl FnOnce(Proof) -> bool) {
        self.update(id, |it, now| {
            if it.forgotten.is_none() && it.proof.is_some_and(is_same) {
                it.since = now;
                for &(_, shard) in &it.recent {
                    it.known.miss(shard, now);
                }
            } else {
                *it = Debts::default();
                it.doubt(now);
            }
        });
    }
}

/// For a scan, which passes the mark at which it began.
impl Backlog {
    fn learn(&self, id: MemberId, scan: Mark, change: impl FnOnce(&mut Known)) {
        self.update(id, |it, _| {
            if it.since < scan {
                change(&mut it.known);
            }
        });
    }

    /// The groups in which there is something to do for a disk. `None` if that may be any.
    pub fn groups(&self, id: MemberId) -> Option<BTreeSet<u64>> {
        self.update(id, |Debts { known, .. }, _| {
            let whole = known.unlisted.keys().chain(known.gaps.keys());
            let missed = known.missed.keys().map(|(number, _)| number.group());
            let undeleted = known.undeleted.iter().map(|it| it.number.group());
            let all = whole.chain(&known.unswept).copied();
            (known.has_groups).then(|| all.chain(missed).chain(undeleted).collect())
        })
    }

    /// Notes all the groups that a disk has or should have, which are then to be listed.
    pub fn note_groups(&self, id: MemberId, scan: Mark, groups: &BTreeSet<u64>) {
        self.learn(id, scan, |known| {
            known.has_groups = true;
            for &group in groups {
                known.unlisted.entry(group).or_default();
            }
        });
    }

    /// What was known of one group when the scan began, less what has been written since.
    pub fn arrears(&self, id: MemberId, scan: Mark, group: u64) -> Arrears {
        self.update(id, |Debts { known, .. }, _| {
            let missed = known.missed.range(identities(group));
            Arrears {
                is_unlisted: known.unlisted.contains_key(&group),
                is_unswept: known.unswept.contains(&group),
                gaps: known.gaps.get(&group).cloned(),
                missed: (missed.filter(|(_, (mark, _))| *mark < scan))
                    .map(|(&shard, &(_, holding))| (shard, holding))
                    .collect(),
            }
        })
    }

    /// Whether a scan has found that the disk lacks its shard of a segment.
    pub fn is_known_to_lack(&self, id: MemberId, segment: &Segment) -> bool {
        let holding = self.update(id, |Debts { known, .. }, _| {
            if let Some(&(_, holding)) = known.missed.get(&(segment.number, segment.nonce)) {
                return holding;
            }
            let gaps = known.gaps.get(&segment.number.group())?;
            Some(Gap::holding(gaps, segment.number))
        });
        matches!(holding, Some(Holding::CutShort | Holding::Missing))
    }

    /// Takes in what the scan has made of the arrears, from a listing or from the disk's answers.
    pub fn note_arrears(&self, id: MemberId, scan: Mark, group: u64, arrears: &Arrears) {
        let has_room = {
            let state = self.0.lock();
            let counts = state.disks.values().map(|it| it.known.gap_count);
            counts.sum::<usize>() < MOST_GAPS
        };
        self.learn(id, scan, |known| {
            let old = known.missed.range(identities(group));
            let old = old.filter(|(_, (mark, _))| *mark < scan);
            for shard in old.map(|(&shard, _)| shard).collect::<Vec<_>>() {
                match arrears.missed.get(&shard) {
                    None | Some(Some(Holding::Whole)) => known.missed.remove(&shard),
                    Some(&holding) => known.missed.insert(shard, (Mark::default(), holding)),
                };
            }
            if !arrears.is_unlisted {
                return;
            }
            known.gap_count -= known.gaps.remove(&group).map_or(0, |gaps| gaps.len());
            known.unswept.remove(&group);
            let doubted_at = known.unlisted.remove(&group).filter(|&at| at > scan);
            known.unlisted.extend(doubted_at.map(|at| (group, at)));
            match &arrears.gaps {
                // Disks that cannot be repaired must not take all the room from those that can.
                Some(gaps) if has_room || known.gap_count < MOST_NAMES => {
                    known.gap_count += gaps.len();
                    known.gaps.insert(group, gaps.clone());
                }
                Some(_) => _ = known.unlisted.entry(group).or_default(),
                None => {}
            }
        });
    }

    /// Hands over the shards of a group that the disk may have, and no root needs.
    pub fn take_undeleted(&self, id: MemberId, group: u64) -> Vec<ShardName> {
        let first = |number| ShardName {
            number,
            nonce: 0,
            slot: 0,
        };
        let numbers = SegmentId::of_group(group);
        self.update(id, |Debts { known, .. }, _| {
            let names = known
                .undeleted
                .range(first(numbers.start)..first(numbers.end));
            let names: Vec<ShardName> = names.copied().collect();
            names.iter().for_each(|it| _ = known.undeleted.remove(it));
            names
        })
    }
}

fn identities(group: u64) -> std::ops::Range<Identity> {
    let numbers = SegmentId::of_group(group);
    (numbers.start, 0)..(numbers.end, 0)
}
