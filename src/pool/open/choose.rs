//! Which state to go on from, given the roots and journals of the disks that are there. No I/O.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::disk::Buffer;
use crate::pool::format::FormatError;
use crate::pool::format::frame::{Framing, Purpose};
use crate::pool::format::history::{Change, Ended, History, Stamp};
use crate::pool::format::label::MemberId;
use crate::pool::format::record::Record;
use crate::pool::format::root::{Root, RootName};

/// What one disk says.
pub struct Evidence {
    pub member: MemberId,
    /// Each may be torn or damaged.
    pub roots: Vec<(RootName, Buffer)>,
    pub journal: Buffer,
    /// The disk could not be locked and read again, so a writer may have gone on since.
    pub may_be_behind: bool,
}

/// All that can be pieced together from some disks.
pub struct Archive<'a> {
    framing: Framing,
    disks: Vec<Testimony<'a>>,
    /// Each with the records that follow it.
    chains: BTreeMap<RootName, Chain>,
    /// Every record of which there is a trace.
    traces: Vec<Stamp>,
    pub unknown_format: Option<FormatError>,
}

struct Testimony<'a> {
    evidence: &'a Evidence,
    /// The roots and records that it has whole.
    whole: Vec<Stamp>,
    traces: Vec<Stamp>,
}

struct Chain {
    root: Root,
    records: Vec<Record>,
    /// Of the root, and then of each record.
    checksums: Vec<u32>,
}

/// A state that the pool passed through.
#[derive(Clone, Copy)]
pub struct State<'a> {
    pub root: &'a Root,
    pub records: &'a [Record],
    pub checksum: u32,
}

impl<'a> State<'a> {
    pub fn stamp(&self) -> Stamp {
        let stamp = self.root.name.stamp;
        Stamp {
            sequence: stamp.sequence.saturating_add(self.records.len() as u64),
            ..stamp
        }
    }

    pub fn change(&self) -> Option<&'a Change> {
        self.records
            .last()
            .map_or(&self.root.change, |record| &record.change)
            .as_ref()
    }

    /// Its last change, if a history lacks that and it may have been acknowledged.
    pub fn dissent(&self, history: &History) -> Option<&'a Change> {
        // A mount that died in its first root is in no other history, but the state before it may be.
        let is_first_trial = |it: &Change| {
            it.stamp == self.root.name.stamp
                && it.after == 0
                && it.write_set.is_empty()
                && self
                    .root
                    .history
                    .origin()
                    .is_some_and(|it| history.holds(it))
        };
        self.change()
            .filter(|it| !history.absorbs(it) && !is_first_trial(it))
    }

    /// Sorts older states first.
    pub fn age(&self) -> (RootName, usize) {
        (self.root.name, self.records.len())
    }
}

impl Chain {
    fn up_to(&self, count: usize) -> State<'_> {
        let count = count.min(self.records.len());
        State {
            root: &self.root,
            records: &self.records[..count],
            checksum: self.checksums[count],
        }
    }
}

impl Testimony<'_> {
    fn last_of(&self, session: u64) -> Option<u64> {
        self.whole
            .iter()
            .filter(|stamp| stamp.session == session)
            .map(|stamp| stamp.sequence)
            .max()
    }
}

impl<'a> Archive<'a> {
    pub fn new(pool: u128, disks: impl IntoIterator<Item = &'a Evidence>) -> Self {
        let framing = Framing {
            pool,
            purpose: Purpose::Journal,
        };
        let testify = |evidence: &'a Evidence| {
            let records = framing.unwrap_all([&evidence.journal[..]]);
            let roots = evidence
                .roots
                .iter()
                .filter(|(name, copy)| Root::from_copies(pool, *name, [&copy[..]]).is_ok());
            let whole = records
                .iter()
                .filter(|(_, message)| message.is_some())
                .map(|(stamp, _)| *stamp);
            let whole = whole.chain(roots.map(|(name, _)| name.stamp)).collect();
            Testimony {
                evidence,
                whole,
                traces: records.into_keys().collect(),
            }
        };
        let disks: Vec<Testimony> = disks.into_iter().map(testify).collect();
        let messages = framing.unwrap_all(disks.iter().map(|disk| &disk.evidence.journal[..]));
        let mut copies: BTreeMap<RootName, Vec<&[u8]>> = BTreeMap::new();
        for (name, copy) in disks.iter().flat_map(|disk| &disk.evidence.roots) {
            copies.entry(*name).or_default().push(copy);
        }
        let (mut chains, mut unknown_format) = (BTreeMap::new(), None);
        for (name, copies) in copies {
            match Root::from_copies(pool, name, copies) {
                Ok((root, checksum)) => {
                    drop(chains.insert(name, follow(root, checksum, &messages)))
                }
                Err(FormatError::Damaged) => {}
                Err(unknown) => unknown_format = Some(unknown),
            }
        }
        Self {
            framing,
            disks,
            chains,
            traces: messages.into_keys().collect(),
            unknown_format,
        }
    }

    /// The states at which some disk stops, and those between, newest first.
    pub fn states(&self) -> Vec<State<'_>> {
        let mut states = Vec::new();
        for chain in self.chains.values().rev() {
            let stamp = chain.root.name.stamp;
            let own = self
                .disks
                .iter()
                .filter_map(|disk| disk.last_of(stamp.session)?.checked_sub(stamp.sequence));
            let mut counts: Vec<usize> = own
                .map(|count| count as usize)
                .chain([0, usize::MAX])
                .collect();
            counts.sort();
            states.extend(counts.into_iter().rev().map(|count| chain.up_to(count)));
        }
        states.dedup_by_key(|state| state.age());
        states
    }

    /// The newest state that a disk's roots lead to.
    pub fn tip(&self, disk: usize) -> Option<State<'_>> {
        let names = self.disks[disk].evidence.roots.iter().map(|(name, _)| name);
        let chain = names
            .filter_map(|name| self.chains.get(name))
            .max_by_key(|chain| chain.root.name)?;
        Some(chain.up_to(usize::MAX))
    }

    /// Whether a disk has been written to right up to a state.
    pub fn has(&self, disk: usize, state: &State) -> bool {
        let disk = &self.disks[disk];
        disk.evidence
            .roots
            .iter()
            .any(|(name, _)| *name == state.root.name)
            && (state.records.is_empty() || disk.traces.contains(&state.stamp()))
    }

    /// The end of the run after a state in which no change by a user was acknowledged.
    fn quiet_until(&self, state: &State) -> u64 {
        let stamp_of_change = |it: &State| it.change().map(|change| change.stamp);
        let mut last = state.stamp();
        for later in self.states().iter().rev() {
            if later.stamp().session != last.session {
                continue;
            } else if stamp_of_change(later) == stamp_of_change(state) {
                last = last.max(later.stamp());
            } else if let Some(change) = later.change()
                && change.stamp.session == last.session
                && change.after <= last.sequence
            {
                last.sequence = last.sequence.max(change.stamp.sequence.saturating_sub(1));
            }
        }
        last.sequence
    }

    /// A disk's member and where a session stopped on it, if that is certain.
    ///
    /// A later mount deletes the session's roots and overwrites its records, so that the disk seems to
    /// have stopped earlier than it did. Then only what that mount noted counts. Damage to a root or
    /// a record has the same effect.
    fn witness(&self, disk: usize, session: u64) -> Option<(MemberId, u64)> {
        let (root, disk) = (self.tip(disk)?.root, &self.disks[disk]);
        let member = disk.evidence.member;
        if root.name.stamp.session != session {
            let witnesses = &root.history.ended(session)?.witnesses;
            return witnesses.iter().copied().find(|it| it.0 == member);
        }
        let mut roots = disk.evidence.roots.iter();
        let is_damaged = |copy| Root::is_damaged(self.framing.pool, copy);
        if disk.evidence.may_be_behind
            || roots.any(|(name, copy)| *name > root.name && is_damaged(copy))
        {
            return None;
        }
        let sequence = disk.last_of(session)?.max(root.name.stamp.sequence);
        let next = Stamp { session, sequence }.next();
        (!self.framing.is_rotten(&disk.evidence.journal, next)).then_some((member, sequence))
    }

    /// What the disks know of a state's session, from that state on.
    fn ended_at(&self, state: &State) -> Ended {
        let (last, quiet_until) = (state.stamp(), self.quiet_until(state));
        // A last root with a change of its own may have failed, and been followed by another.
        let is_final = state.root.closed && state.change().is_none_or(|change| change.confirmed);
        let mut witnesses: Vec<_> = (0..self.disks.len())
            .filter(|_| !is_final)
            .filter_map(|disk| self.witness(disk, last.session))
            .collect();
        // Of two copies of one disk, the older proves nothing.
        witnesses.sort_by_key(|&(member, sequence)| (member, Reverse(sequence)));
        witnesses.dedup_by_key(|&mut (member, _)| member);
        Ended {
            last,
            quiet_until,
            witnesses,
        }
    }

    /// The history of a mount that goes on from a state.
    pub fn history_after(&self, state: &State) -> History {
        let mut history = state.root.history.clone();
        history.end_session(self.ended_at(state), state.change());
        // A mount that is passed over may have left an unfinished change on a disk that is absent.
        for other in self.states().iter().rev() {
            let has_nothing_new = |it: &Change| history.holds(it.stamp);
            if history.ended(other.stamp().session).is_none()
                && other.change().is_none_or(has_nothing_new)
            {
                history.pass_over(self.ended_at(other), state.change());
            }
        }
        history
    }

    /// The disks that have a change which a history lacks, and which may have been acknowledged.
    pub fn dissenters(&self, history: &History) -> Vec<(usize, &Change)> {
        (0..self.disks.len())
            .filter_map(|disk| Some((disk, self.tip(disk)?.dissent(history)?)))
            .collect()
    }

    /// The newest root of a disk on which none can be read, if a history lacks it. There is no telling
    /// what that disk holds.
    pub fn unaccounted(&self, disk: usize, history: &History) -> Option<Stamp> {
        let newest = self.disks[disk]
            .evidence
            .roots
            .iter()
            .map(|(name, _)| name)
            .max()?;
        (self.tip(disk).is_none() && !history.includes(newest.stamp)).then_some(newest.stamp)
    }

    /// Whether something came after a state that may have been acknowledged, and cannot be read.
    pub fn has_gap_after(&self, state: &State) -> bool {
        self.has_lost_root_after(state) || self.has_lost_record_after(state)
    }

    /// A root is deleted only once the next is acknowledged.
    fn has_lost_root_after(&self, state: &State) -> bool {
        (0..self.disks.len()).any(|index| {
            let disk = self.disks[index].evidence;
            let was_complete = state
                .root
                .members
                .iter()
                .any(|member| member.id == disk.member && member.complete);
            was_complete
                && self.tip(index).is_none()
                && disk.roots.iter().any(|(name, _)| *name > state.root.name)
        })
    }

    fn has_lost_record_after(&self, state: &State) -> bool {
        let (last, next) = (state.stamp(), state.stamp().next());
        // What can be read is judged by its changes.
        let is_later =
            |stamp: &Stamp| stamp.session == last.session && stamp.sequence > last.sequence;
        let chains = self
            .chains
            .values()
            .filter(|chain| chain.root.name.stamp.session == last.session);
        if chains
            .map(|chain| chain.up_to(usize::MAX).stamp())
            .any(|end| is_later(&end))
        {
            return false;
        }
        let stops_before = |(index, disk): (usize, &Testimony)| {
            state.root.write_set.contains(&disk.evidence.member)
                && self.has(index, state)
                && !disk.evidence.may_be_behind
                && !self.framing.is_rotten(&disk.evidence.journal, next)
        };
        // A record is written only once the one before is acknowledged.
        self.traces
            .iter()
            .any(|stamp| is_later(stamp) && *stamp != next)
            || (self.traces.contains(&next) && !self.disks.iter().enumerate().any(stops_before))
    }
}

fn follow(root: Root, checksum: u32, messages: &BTreeMap<Stamp, Option<Vec<u8>>>) -> Chain {
    let (mut stamp, mut parent) = (root.name.stamp, checksum);
    let mut chain = Chain {
        root,
        records: Vec::new(),
        checksums: vec![checksum],
    };
    while stamp != stamp.next()
        && let Some(Some(message)) = messages.get(&stamp.next())
        && let Some(record) = Record::from_message(message)
            .ok()
            .filter(|record| record.parent == parent)
    {
        (stamp, parent) = (stamp.next(), crc32fast::hash(message));
        chain.records.push(record);
        chain.checksums.push(parent);
    }
    chain
}

#[cfg(test)]
mod tests;
