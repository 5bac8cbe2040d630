//! A moment in the life of a pool, and all that can happen next.

mod mishap;

use std::rc::Rc;

use super::Bound;
use super::disk::{Disk, Entry, Set, each, merge, only};
use super::writer::{EPOCH_LEAP, Request, Start, Step, Writer};
use crate::pool::format::history::{History, MountId};
use crate::pool::format::root::Root;
use mishap::Usage;

/// For the report of a failure.
#[derive(Clone, Copy, Debug)]
#[expect(dead_code, reason = "the fields are only printed")]
pub enum Event {
    Made,
    Mounted {
        on: Set,
        from_entry: usize,
    },
    Asked(Request),
    Wrote {
        entry: usize,
        to: Set,
    },
    Deleted {
        on: Set,
    },
    Crashed,
    Torn {
        disk: usize,
    },
    Delayed {
        disk: usize,
    },
    Full,
    Dropped {
        disk: usize,
    },
    Returned {
        disk: usize,
    },
    DeletedNothing,
    Rotted {
        disk: usize,
        entry: usize,
    },
    OldCopy {
        disk: usize,
        of_moment: usize,
        usage: Usage,
    },
}

#[derive(Clone)]
pub struct World {
    /// What is left of it.
    pub bound: Bound,
    pub entries: Vec<Rc<Entry>>,
    pub disks: Vec<Disk>,
    /// An old copy that only the next mount sees.
    pub extra: Option<Disk>,
    pub writer: Option<Writer>,
    /// A root that is still on its way to a disk. It lands once the next mount has ended.
    delayed: Option<(usize, usize)>,
    /// Bit i is set once disks i and i + 1 have been treated differently.
    distinct: Set,
    /// The disks that have been away or damaged since the last repair.
    harmed: Set,
    /// Bit s is set once something has been written to the set of disks s.
    write_sets: Set,
    /// A disk has rotted, or an old copy has been used.
    is_damaged: bool,
    /// A disk has been replaced by an old copy, so that other copies of it may be the newer.
    has_restored: bool,
    /// A mount has gone on without a sure way to know what those before it did.
    is_in_doubt: bool,
    /// A mount has crashed with a change by a user before it had acknowledged any root. There is no
    /// note of the change before that one, so a second crash can leave the pool without proof.
    has_early_crash: bool,
    /// Or unmounts.
    crashes: usize,
    /// What a restored copy lacks as if by a crash: the next changes to be acknowledged after it was made.
    pub forgotten: Set,
    /// Since the world before.
    pub events: Vec<Event>,
}

/// What the pool owes to a mount on some disks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// To lose nothing that is shown to it.
    Safety,
    /// Also to see one history: every mount has met a disk of every earlier write set.
    OneHistory,
    /// Also to open: no more than n − k disks have come to harm.
    Availability,
}

impl World {
    /// A pool that has been written to, and unmounted with all its disks.
    pub fn new(bound: Bound) -> Self {
        let disk = |member| Disk {
            member,
            ..Disk::default()
        };
        let mut world = Self {
            bound,
            entries: Vec::new(),
            disks: (0..bound.n).map(disk).collect(),
            extra: None,
            writer: None,
            delayed: None,
            distinct: 0,
            harmed: 0,
            write_sets: 0,
            is_damaged: false,
            has_restored: false,
            is_in_doubt: false,
            has_early_crash: false,
            crashes: 0,
            forgotten: 0,
            events: Vec::new(),
        };
        let all = world.all();
        let start = Start {
            entry: 0,
            change: None,
            history: History::default(),
            write_set: all,
        };
        world.writer = Some(Writer::new(MountId(0), 1, &start, 0, None));
        for request in [Request::Repair, Request::Fsync, Request::Unmount] {
            world.writer().begin(request);
            while let Step::Root | Step::Record = world.writer().step {
                let entry = world.prepare();
                world.store(entry, all);
                world.finish(entry);
            }
        }
        world.delete_old_roots(all);
        (world.writer, world.events) = (None, vec![Event::Made]);
        world
    }

    pub fn all(&self) -> Set {
        only(self.bound.n) - 1
    }

    pub fn promise(&self, present: Set) -> Promise {
        let harmed = (self.harmed | (self.all() & !present)).count_ones() as usize;
        let locked = present
            & !self
                .extra
                .filter(|it| it.may_be_behind)
                .map_or(0, |it| only(it.member));
        if self.is_in_doubt
            || (self.has_early_crash && self.crashes > 1)
            || each(self.write_sets).any(|set| set as Set & locked == 0)
        {
            Promise::Safety
        } else if harmed <= self.bound.n - self.bound.k {
            Promise::Availability
        } else if self.is_damaged {
            Promise::Safety
        } else {
            Promise::OneHistory
        }
    }

    /// The subsets of a set of disks, but only one of those that differ by a swap of disks that have
    /// been treated alike so far. The others lead to the same histories under other names.
    pub fn subsets(&self, of: Set) -> impl Iterator<Item = Set> + use<> {
        let alike = !self.distinct & (self.all() >> 1);
        (0..=of).filter(move |set| set & !of == 0 && (set >> 1) & !set & alike == 0)
    }

    fn one_of(&self, set: Set) -> impl Iterator<Item = usize> + use<> {
        self.subsets(set)
            .filter(|it| it.is_power_of_two())
            .flat_map(each)
    }

    fn writer(&mut self) -> &mut Writer {
        self.writer.as_mut().unwrap()
    }

    /// A copy, in which something has happened to these disks and not to the others.
    fn after(&self, event: Event, disks: Set) -> Self {
        let mut next = self.clone();
        next.events.push(event);
        next.distinct |= disks ^ (disks >> 1);
        next
    }

    fn after_fault(&self, event: Event, disks: Set) -> Self {
        let mut next = self.after(event, disks);
        next.bound.faults -= 1;
        next
    }

    fn crashed(&self) -> Self {
        let mut next = self.after(Event::Crashed, 0);
        let writer = next.writer.take().unwrap();
        next.crashes += 1;
        next.has_early_crash |= writer.has_early_change();
        let is_own = |at: usize| self.entries[at].stamp.mount == writer.stamp.mount;
        if let Some((disk, at)) = next.delayed.take_if(|&mut (_, at)| !is_own(at)) {
            next.disks[disk].roots |= only(at);
        }
        next
    }

    fn epoch_above(&self, disks: &[Disk]) -> u64 {
        let roots = each(disks.iter().fold(0, |all, disk| all | disk.roots));
        let epochs = roots.filter_map(|at| Some(self.entries[at].root()?.name.epoch + 1));
        epochs.max().unwrap_or(0)
    }

    /// Every way for a mount to begin that was shown these disks.
    pub fn mounts(&self, present: Set, shown: &[Disk], start: &Start) -> Vec<Self> {
        let event = Event::Mounted {
            on: start.write_set,
            from_entry: start.entry,
        };
        let mut next = self.after(event, present);
        next.bound.mounts -= 1;
        next.is_in_doubt = self.promise(present) == Promise::Safety;
        next.harmed |= self.all() & !start.write_set;
        next.extra = None;
        let (epoch, changes) = (self.epoch_above(shown), self.entries[start.entry].changes);
        for disk in each(start.write_set) {
            next.disks[disk].acknowledged &= changes;
        }
        // The rule assumes that a late root is less than a leap ahead of the next mount.
        let is_far_ahead = |root: &Root| root.name.epoch >= epoch + EPOCH_LEAP;
        next.delayed
            .take_if(|&mut (_, at)| self.entries[at].root().is_some_and(is_far_ahead));
        let mut all = Vec::new();
        for mount in self.mount_ids(epoch) {
            next.writer = Some(Writer::new(
                mount,
                epoch,
                start,
                changes,
                self.bound.omitted,
            ));
            all.push(next.clone());
            // A mount that had no room for its first root serves calls before it.
            all.extend(next.asked(Request::Commit));
        }
        all
    }

    /// Ids are random, and decide between roots of one epoch. So where a new mount may share an epoch
    /// with another, its id is tried just below and just above the other's.
    fn mount_ids(&self, epoch: u64) -> Vec<MountId> {
        let names = self.entries.iter().filter_map(|it| Some(it.root()?.name));
        let rivals = names.filter(|it| it.epoch == epoch || it.epoch == epoch + EPOCH_LEAP);
        let step = 1 << self.bound.mounts;
        let ids = rivals.flat_map(|it| {
            [
                it.stamp.mount.0.saturating_sub(step),
                it.stamp.mount.0 + step,
            ]
        });
        let mut ids: Vec<MountId> = ids.map(MountId).collect();
        ids.sort();
        ids.dedup();
        if ids.is_empty() {
            ids.push(MountId(1000 * self.entries.len() as u64));
        }
        ids
    }

    fn asked(&self, request: Request) -> Option<Self> {
        let cost = usize::from(request != Request::Membership);
        let requests = self.bound.requests.checked_sub(cost)?;
        let mut next = self.after(Event::Asked(request), 0);
        next.bound.requests = requests;
        next.writer().begin(request);
        Some(next)
    }

    /// Every next step of a running mount.
    pub fn steps(&self, writer: &Writer) -> Vec<Self> {
        match writer.step {
            Step::Root | Step::Record => self.writes(writer),
            Step::DeleteOldRoots => self.deletions(writer),
            Step::Idle if writer.is_closing() => Vec::new(),
            Step::Idle => self.requests(writer),
        }
    }

    fn requests(&self, writer: &Writer) -> Vec<Self> {
        use Request::*;
        let cheapest = if writer.needs_root { Membership } else { Fsync };
        let requests = [cheapest, Commit, Repair, Unmount, UnmountWithChange];
        let mut all: Vec<Self> = requests
            .into_iter()
            .filter_map(|it| self.asked(it))
            .collect();
        if self.bound.faults == 0 {
            return all;
        }
        all.extend(self.drops(writer.write_set));
        for disk in self.one_of(self.all() & !writer.write_set) {
            let alone = &self.disks[disk..=disk];
            let objection =
                merge(&self.entries, alone).objection(0, &writer.history, writer.stamp.mount);
            if objection.is_none() {
                let mut next = self.after_fault(Event::Returned { disk }, only(disk));
                next.writer().add_disk(disk, self.epoch_above(alone));
                next.disks[disk].acknowledged &= writer.changes;
                all.push(next);
            }
        }
        all
    }

    /// One of these disks fails, if the mount can do without it.
    fn drops(&self, suspects: Set) -> Vec<Self> {
        let can_spare = |it: &Writer| it.write_set.count_ones() as usize > self.bound.k;
        let suspects = if self.writer.as_ref().is_some_and(can_spare) {
            suspects
        } else {
            0
        };
        let without = |disk| {
            let mut next = self.after_fault(Event::Dropped { disk }, only(disk));
            next.writer().drop_disk(disk);
            next.harmed |= only(disk);
            next
        };
        self.one_of(suspects).map(without).collect()
    }

    /// The next entry reaches any part of the write set.
    fn writes(&self, writer: &Writer) -> Vec<Self> {
        let (mut prepared, mut all) = (self.clone(), Vec::new());
        let entry = prepared.prepare();
        for to in self.subsets(writer.write_set) {
            let mut next = prepared.after(Event::Wrote { entry, to }, to);
            next.store(entry, to);
            let missed = writer.write_set & !to;
            if self.bound.faults > 0 {
                all.extend(next.faulty_writes(writer, entry, missed));
            }
            if missed == 0 {
                next.finish(entry);
                all.extend([next.crashed(), next]);
            } else if to != 0 {
                all.push(next.crashed());
            }
        }
        all
    }

    fn faulty_writes(&self, writer: &Writer, entry: usize, missed: Set) -> Vec<Self> {
        // A disk that fails may have got the entry all the same.
        let mut all = match missed.count_ones() {
            0 => return self.drops(writer.write_set),
            1 => self.drops(missed),
            _ => Vec::new(),
        };
        let mut full = self.after_fault(Event::Full, 0);
        full.writer().retry();
        all.push(full);
        for disk in self.one_of(missed) {
            let mut next = self.after_fault(Event::Torn { disk }, only(disk));
            next.store(entry, only(disk));
            next.disks[disk].torn |= only(entry);
            all.push(next.crashed());
            if writer.step == Step::Root && self.bound.mounts > 0 && self.delayed.is_none() {
                let mut next = self.after_fault(Event::Delayed { disk }, only(disk));
                next.delayed = Some((disk, entry));
                all.push(next.crashed());
            }
        }
        all
    }

    /// Makes the next entry, and writes its shards, which are durable first.
    fn prepare(&mut self) -> usize {
        let (at, writer) = (self.entries.len(), self.writer.as_mut().unwrap());
        let mut complete = 0;
        for disk in each(writer.write_set) {
            let shards = &mut self.disks[disk].shards;
            if writer.request == Request::Repair || *shards & only(writer.parent) != 0 {
                *shards |= only(at);
                complete |= only(disk);
            }
        }
        self.write_sets |= only(writer.write_set as usize);
        self.entries.push(Rc::new(writer.next_entry(at, complete)));
        at
    }

    fn store(&mut self, entry: usize, to: Set) {
        let place = self.writer().journal_place;
        for disk in each(to) {
            match self.entries[entry].root() {
                Some(_) => self.disks[disk].roots |= only(entry),
                None => self.disks[disk].journal[place] = only(entry),
            }
        }
    }

    /// The whole write set has the entry.
    fn finish(&mut self, entry: usize) {
        let (all, writer) = (self.all(), self.writer.as_mut().unwrap());
        if writer.written(entry, &self.entries[entry]) {
            each(writer.write_set).for_each(|disk| self.disks[disk].acknowledged |= writer.changes);
            if writer.request == Request::Repair {
                self.harmed = all & !writer.write_set;
            }
        }
    }

    fn deletions(&self, writer: &Writer) -> Vec<Self> {
        let mut all = Vec::new();
        for on in self.subsets(writer.write_set).filter(|&on| on != 0) {
            let mut next = self.after(Event::Deleted { on }, on);
            next.delete_old_roots(on);
            all.push(next.crashed());
            if on == writer.write_set {
                next.writer().old_roots_deleted();
                all.push(next);
            }
        }
        if self.bound.faults > 0 {
            let mut next = self.after_fault(Event::DeletedNothing, 0);
            next.writer().old_roots_deleted();
            all.push(next);
        }
        all
    }

    /// The shards that only older states need go with them.
    fn delete_old_roots(&mut self, on: Set) {
        let kept = only(self.writer().parent);
        for disk in each(on) {
            self.disks[disk].roots &= kept;
            self.disks[disk].shards &= kept;
        }
    }
}
