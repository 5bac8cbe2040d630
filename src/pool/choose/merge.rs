//! The states that the pool passed through, as far as some disks show them.

use super::trust::Trust;
use crate::pool::format::FormatError;
use crate::pool::format::history::{Change, MountId, Stamp};
use crate::pool::format::label::MemberId;
use crate::pool::format::record::Record;
use crate::pool::format::root::{Root, RootName};

/// All that can be pieced together from the roots and journals of some disks.
pub struct MergedLog<'a> {
    disks: Vec<DiskSummary<'a>>,
    /// Oldest first.
    chains: Vec<Chain>,
    /// Each as a chain and a number of its records. Newest first.
    states: Vec<(usize, usize)>,
    /// Of a root that only a newer release can read.
    pub unknown_format: Option<FormatError>,
    pub trust: Trust,
}

/// Which roots and records one disk has, and in what condition.
pub(super) struct DiskSummary<'a> {
    pub member: MemberId,
    pub roots: Vec<RootCopy>,
    /// Those of which it has a good sector.
    pub records: Vec<RecordCopy>,
    /// Whether its journal is damaged where this record lies, or would lie.
    pub is_rotten: Box<dyn Fn(Stamp) -> bool + 'a>,
    pub may_be_behind: bool,
}

pub(super) struct RootCopy {
    pub name: RootName,
    pub is_whole: bool,
    /// A sector fails its check. A copy that is only torn has none that does.
    pub is_damaged: bool,
}

pub(super) struct RecordCopy {
    pub stamp: Stamp,
    pub is_whole: bool,
}

/// A root and the records that follow it.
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
    /// Of its last record, or else of its root.
    pub fn stamp(&self) -> Stamp {
        let stamp = self.root.name.stamp;
        Stamp {
            sequence: stamp.sequence.saturating_add(self.records.len() as u64),
            ..stamp
        }
    }

    /// Its last change by a user.
    pub fn change(&self) -> Option<&'a Change> {
        self.records
            .last()
            .map_or(&self.root.change, |record| &record.change)
            .as_ref()
    }

    /// Sorts older states first.
    pub fn age(&self) -> (RootName, usize) {
        (self.root.name, self.records.len())
    }
}

impl Chain {
    fn new(
        root: Root,
        checksum: u32,
        read: impl Fn(Stamp, &Root) -> Option<(Record, u32)>,
    ) -> Self {
        let (mut stamp, mut records, mut checksums) = (root.name.stamp, Vec::new(), vec![checksum]);
        while stamp != stamp.next()
            && let Some((record, checksum)) = read(stamp.next(), &root)
            && checksums.last() == Some(&record.parent)
        {
            stamp = stamp.next();
            records.push(record);
            checksums.push(checksum);
        }
        Self {
            root,
            records,
            checksums,
        }
    }

    fn up_to(&self, count: usize) -> State<'_> {
        State {
            root: &self.root,
            records: &self.records[..count],
            checksum: self.checksums[count],
        }
    }
}

impl DiskSummary<'_> {
    /// In any condition.
    pub fn newest_root(&self) -> Option<RootName> {
        self.roots.iter().map(|it| it.name).max()
    }

    /// In any condition.
    fn has_root(&self, name: RootName) -> bool {
        self.roots.iter().any(|it| it.name == name)
    }

    /// The highest sequence number of a mount that it has whole.
    pub fn last_of(&self, mount: MountId) -> Option<u64> {
        let roots = self
            .roots
            .iter()
            .filter(|it| it.is_whole)
            .map(|it| it.name.stamp);
        let records = self
            .records
            .iter()
            .filter(|it| it.is_whole)
            .map(|it| it.stamp);
        let own = roots.chain(records).filter(|stamp| stamp.mount == mount);
        own.map(|stamp| stamp.sequence).max()
    }
}

impl<'a> MergedLog<'a> {
    /// Takes the roots and records that can be read from all the disks together, with their checksums.
    pub(super) fn merge(
        disks: Vec<DiskSummary<'a>>,
        roots: impl IntoIterator<Item = (Root, u32)>,
        read_record: impl Fn(Stamp, &Root) -> Option<(Record, u32)>,
    ) -> Self {
        let chain = |(root, checksum)| Chain::new(root, checksum, &read_record);
        let mut chains: Vec<Chain> = roots.into_iter().map(chain).collect();
        chains.sort_by_key(|chain| chain.root.name);
        spread_confirmations(&mut chains);
        let mut states = Vec::new();
        for (index, chain) in chains.iter().enumerate() {
            let (name, all) = (chain.root.name, chain.records.len());
            let stops = disks.iter().filter_map(|disk| {
                let count = disk
                    .last_of(name.stamp.mount)?
                    .checked_sub(name.stamp.sequence)?;
                Some(count.min(all as u64) as usize)
            });
            states.extend(stops.chain([0, all]).map(|count| (index, count)));
        }
        states.sort_by(|a, b| b.cmp(a));
        states.dedup();
        Self {
            disks,
            chains,
            states,
            unknown_format: None,
            trust: Trust::default(),
        }
    }

    pub(super) fn disks(&self) -> &[DiskSummary<'a>] {
        &self.disks
    }

    /// Each root alone, with all its records, and with those that each disk has. Newest first.
    pub fn states(&self) -> impl DoubleEndedIterator<Item = State<'_>> {
        self.states
            .iter()
            .map(|&(chain, count)| self.chains[chain].up_to(count))
    }

    /// The newest state that a disk's roots lead to, also by way of the records of other disks.
    pub fn tip(&self, disk: usize) -> Option<State<'_>> {
        let has = |chain: &&Chain| self.disks[disk].has_root(chain.root.name);
        let chain = self.chains.iter().rfind(has)?;
        Some(chain.up_to(chain.records.len()))
    }

    /// Whether a disk has been written to right up to a state.
    pub fn is_up_to_date(&self, disk: usize, state: &State) -> bool {
        let disk = &self.disks[disk];
        disk.has_root(state.root.name)
            && (state.records.is_empty() || disk.records.iter().any(|it| it.stamp == state.stamp()))
    }
}

/// A change that one root confirms is confirmed in every state. Otherwise a mount that went back to an
/// older state would write it as unconfirmed again, and a witness could then disprove it.
fn spread_confirmations(chains: &mut [Chain]) {
    let changes = chains.iter().filter_map(|chain| chain.root.change.as_ref());
    let confirmed = Vec::from_iter(changes.filter(|it| it.confirmed).map(|it| it.stamp));
    for Chain { root, records, .. } in chains {
        let changes = records.iter_mut().map(|record| &mut record.change);
        for change in changes.chain([&mut root.change]).flatten() {
            change.confirmed |= confirmed.contains(&change.stamp);
        }
    }
}
