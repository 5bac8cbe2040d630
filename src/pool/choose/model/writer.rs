//! A mount of the model. It writes what the commit log writes, in the same order: a change to how
//! the pool writes roots or records must be made here too.

use std::rc::Rc;

use super::Safeguard;
use super::disk::{Body, Entry, Set, each, only};
use crate::disk::Address;
use crate::pool::format::history::{Change, History, MountId, Stamp};
use crate::pool::format::label::{Label, MemberId};
use crate::pool::format::record::Record;
use crate::pool::format::root::{MemberRecord, Role, Root, RootName};

pub const EPOCH_LEAP: u64 = 256;

/// What a mount does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Root,
    Record,
    DeleteOldRoots,
    Idle,
}

/// What a mount is asked to make durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// A change by a user, in a record.
    Fsync,
    /// A change by a user, in a root.
    Commit,
    /// That the write set is another one.
    Membership,
    /// That every disk of the write set has all its shards again, or that data has been compacted.
    Repair,
    Unmount,
    UnmountWithChange,
}

#[derive(Clone)]
pub struct Writer {
    pub history: Rc<History>,
    pub step: Step,
    pub request: Request,
    /// Of the last attempt.
    pub stamp: Stamp,
    pub epoch: u64,
    /// The entry that was last acknowledged, or that the mount went on from.
    pub parent: usize,
    pub write_set: Set,
    /// The truth: the changes that the mount has in memory.
    pub changes: Set,
    /// The write set is not that of the last root.
    pub needs_root: bool,
    /// Where the next record goes.
    pub journal_place: usize,
    acknowledged: u64,
    change: Option<Change>,
    by_user: bool,
    /// The disks that have been in the write set ever since the last acknowledged root.
    settled: Set,
    /// Those, or the disks that got the last trial.
    witnesses: Set,
    has_claimed: bool,
    owes_confirmation: bool,
    omitted: Option<Safeguard>,
}

/// What a mount goes on from.
#[derive(Clone, PartialEq)]
pub struct Start {
    pub entry: usize,
    pub change: Option<Change>,
    pub history: History,
    pub write_set: Set,
}

fn members(set: Set) -> Vec<MemberId> {
    each(set).map(|it| it as MemberId).collect()
}

impl Writer {
    pub fn new(
        mount: MountId,
        epoch: u64,
        start: &Start,
        changes: Set,
        omitted: Option<Safeguard>,
    ) -> Self {
        Self {
            history: Rc::new(start.history.clone()),
            step: Step::Root,
            request: Request::Membership,
            stamp: Stamp { mount, sequence: 0 },
            epoch,
            parent: start.entry,
            write_set: start.write_set,
            changes,
            needs_root: true,
            journal_place: 0,
            acknowledged: 0,
            change: start.change.clone(),
            by_user: false,
            settled: 0,
            witnesses: 0,
            has_claimed: false,
            owes_confirmation: false,
            omitted,
        }
    }

    pub fn begin(&mut self, request: Request) {
        use Request::*;
        self.request = request;
        self.by_user = matches!(request, Fsync | Commit | UnmountWithChange);
        self.step = if request == Fsync {
            Step::Record
        } else {
            Step::Root
        };
    }

    pub fn is_closing(&self) -> bool {
        matches!(self.request, Request::Unmount | Request::UnmountWithChange)
    }

    pub fn has_early_change(&self) -> bool {
        self.by_user && self.acknowledged == 0
    }

    fn is_trial(&self) -> bool {
        let has_newcomer =
            self.write_set & !self.witnesses != 0 && self.omitted != Some(Safeguard::Trial);
        !self.has_claimed || (self.by_user && has_newcomer)
    }

    /// The next root or record, which will be entry `at`. `complete` are the disks with all its shards.
    pub fn next_entry(&mut self, at: usize, complete: Set) -> Entry {
        self.stamp = self.stamp.next();
        let mut change = self.change.clone();
        if self.by_user {
            // Users may have done more since the last attempt.
            self.changes |= only(at);
            change = Some(Change {
                stamp: self.stamp,
                after: self.acknowledged,
                write_set: members(if self.is_trial() { 0 } else { self.write_set }),
                confirmed: false,
            });
        }
        let member = |member: MemberId| {
            let label = Label {
                pool: 0,
                seat: member as u32,
                member,
            };
            MemberRecord::new(label, &Address::of_path("".into()), Role::Settled, true)
        };
        let parent = self.parent as u32;
        let body = match self.step {
            Step::Record => Body::Record(Box::new(Record {
                parent,
                change,
                ..Record::default()
            })),
            _ => Body::Root(Box::new(Root {
                name: RootName {
                    epoch: self.epoch,
                    stamp: self.stamp,
                },
                parent,
                closed: self.is_closing(),
                change,
                history: History::clone(&self.history),
                write_set: members(self.write_set),
                members: members(complete).into_iter().map(member).collect(),
                ..Root::default()
            })),
        };
        Entry {
            stamp: self.stamp,
            body,
            changes: self.changes,
        }
    }

    /// Entry `at` has reached the whole write set. Returns whether users are now told that all is durable.
    pub fn written(&mut self, at: usize, entry: &Entry) -> bool {
        let change = match &entry.body {
            Body::Record(record) => {
                (self.journal_place, self.step) = (self.journal_place + 1, Step::Idle);
                &record.change
            }
            Body::Root(root) => {
                let is_trial = self.is_trial();
                if !std::mem::replace(&mut self.has_claimed, true)
                    && self.omitted != Some(Safeguard::Leap)
                {
                    self.epoch += EPOCH_LEAP;
                }
                self.witnesses = self.write_set;
                if is_trial {
                    return false;
                }
                (self.settled, self.needs_root) = (self.write_set, false);
                (self.journal_place, self.step) = (0, Step::DeleteOldRoots);
                &root.change
            }
        };
        let is_inherited = |it: &Change| !it.confirmed && it.stamp != self.stamp;
        self.owes_confirmation = change.as_ref().is_some_and(is_inherited)
            && self.omitted != Some(Safeguard::Confirmation);
        self.change = change.as_ref().map(Change::as_confirmed);
        (self.acknowledged, self.parent, self.by_user) = (self.stamp.sequence, at, false);
        !self.owes_confirmation
    }

    pub fn old_roots_deleted(&mut self) {
        self.step = if self.owes_confirmation {
            Step::Root
        } else {
            Step::Idle
        };
    }

    /// A disk was full. None is dropped, and the next commit tries again.
    pub fn retry(&mut self) {
        (self.step, self.witnesses) = (Step::Root, self.settled);
    }

    pub fn drop_disk(&mut self, disk: usize) {
        for set in [&mut self.write_set, &mut self.settled, &mut self.witnesses] {
            *set &= !only(disk);
        }
        self.needs_root = true;
        if self.step == Step::Record {
            self.step = Step::Root;
        }
    }

    /// `epoch` is above that of all its roots.
    pub fn add_disk(&mut self, disk: usize, epoch: u64) {
        self.write_set |= only(disk);
        (self.epoch, self.needs_root) = (self.epoch.max(epoch), true);
    }
}
