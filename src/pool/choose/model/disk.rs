//! A disk of the model: which roots and records it has, and what the rule is shown of it.

use std::rc::Rc;

use crate::pool::choose::merge::{DiskSummary, MergedLog, RecordCopy, RootCopy};
use crate::pool::format::history::Stamp;
use crate::pool::format::label::MemberId;
use crate::pool::format::record::Record;
use crate::pool::format::root::Root;

/// Bit i stands for disk i, or for entry i of the history.
pub type Set = u64;

pub fn only(index: usize) -> Set {
    1 << index
}

pub fn each(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(index)
    })
}

/// A root or record that some mount tried to write. Its position in the history is its checksum.
pub struct Entry {
    pub stamp: Stamp,
    pub body: Body,
    /// The truth, which the rule never sees: the entries whose changes by users this state has.
    pub changes: Set,
}

pub enum Body {
    Root(Box<Root>),
    Record(Box<Record>),
}

impl Entry {
    pub fn root(&self) -> Option<&Root> {
        match &self.body {
            Body::Root(root) => Some(root),
            Body::Record(_) => None,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Disk {
    pub member: usize,
    pub roots: Set,
    /// Each place has one record or none. A new root begins again at the first.
    pub journal: [Set; 4],
    pub torn: Set,
    pub rotten: Set,
    pub may_be_behind: bool,
    /// The truth: the states of which it is sure to have all its shards.
    pub shards: Set,
    /// The truth: the changes that were acknowledged to a user while it was in the write set.
    pub acknowledged: Set,
}

impl Disk {
    pub fn records(&self) -> Set {
        self.journal.iter().fold(0, |all, place| all | place)
    }

    fn whole(&self) -> Set {
        (self.roots | self.records()) & !self.torn & !self.rotten
    }

    fn summary<'a>(&self, entries: &'a [Rc<Entry>]) -> DiskSummary<'a> {
        let root = |at: usize| {
            Some(RootCopy {
                name: entries[at].root()?.name,
                is_whole: self.whole() & only(at) != 0,
                is_damaged: self.rotten & only(at) != 0,
            })
        };
        let record = |at: usize| RecordCopy {
            stamp: entries[at].stamp,
            is_whole: self.whole() & only(at) != 0,
        };
        let rotten = self.rotten & self.records();
        DiskSummary {
            member: self.member as MemberId,
            roots: each(self.roots).filter_map(root).collect(),
            records: each(self.records()).map(record).collect(),
            is_rotten: Box::new(move |stamp| each(rotten).any(|at| entries[at].stamp == stamp)),
            may_be_behind: self.may_be_behind,
        }
    }
}

/// Takes the place of parsing.
pub fn merge<'a>(entries: &'a [Rc<Entry>], disks: &[Disk]) -> MergedLog<'a> {
    let whole = disks.iter().fold(0, |all, disk| all | disk.whole());
    let roots = each(whole).filter_map(|at| Some((entries[at].root()?.clone(), at as u32)));
    let read_record = |stamp, _: &crate::pool::format::root::Root| {
        let at = each(whole).find(|&at| entries[at].stamp == stamp)?;
        match &entries[at].body {
            Body::Record(record) => Some(((**record).clone(), at as u32)),
            Body::Root(_) => None,
        }
    };
    let summaries = disks.iter().map(|disk| disk.summary(entries));
    MergedLog::merge(summaries.collect(), roots, read_record)
}
