//! Writing a root: shards first, then the root on the whole write set, and only then deletion.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::append::DataCut;
use super::draft::Sealed;
use crate::disk::{self, DiskError};
use crate::pool::format::history::{Change, Stamp};
use crate::pool::format::label::LABEL;
use crate::pool::format::record::Deltas;
use crate::pool::format::root::{Contents, Root, RootName};
use crate::pool::format::segment::Segment;
use crate::pool::map::Pages;
use crate::pool::map::edit::{Edit, Edited};
use crate::pool::members::link::Link;
use crate::pool::members::queue::Batch;
use crate::pool::members::roster::Member;
use crate::pool::{Error, Pool, Result};

/// How many segments of pages and nodes are written at once.
const SEGMENTS_AT_ONCE: usize = 3;
/// An epoch also rises by one when a disk returns, so a leap is many of those.
const EPOCH_LEAP: u64 = 256;

/// Where the chain of roots and records stands.
#[derive(Default)]
pub struct Log {
    /// Of the last attempt.
    pub stamp: Stamp,
    pub acknowledged: u64,
    pub parent: u32,
    pub change: Option<Change>,
    /// A cut since the last acknowledgement held a change by a user.
    pub by_user: bool,
    /// Something that was cut has not been acknowledged.
    pub needs_root: bool,
    pub journal_offset: u64,
    pub write_set: Vec<Arc<Link>>,
    /// The segments that records have named since the last root.
    pub named: BTreeSet<u64>,
    /// Segments of roots that were not acknowledged, and may yet be recovered.
    pub abandoned: Vec<Segment>,
    /// A root of this mount has reached a whole write set, where any later mount will see it.
    pub has_claimed: bool,
    /// The last root took over a change that an earlier mount may never have acknowledged.
    pub has_inherited: bool,
}

impl Log {
    /// The last change by a user, as of a new root or record.
    pub fn change_for(&self, stamp: Stamp, write_set: &[Arc<Link>]) -> Option<Change> {
        let write_set = write_set.iter().map(|link| link.label.member).collect();
        let own = Change {
            stamp,
            after: self.acknowledged,
            write_set,
            confirmed: false,
        };
        if self.by_user {
            Some(own)
        } else {
            self.change.clone()
        }
    }

    pub fn acknowledge(&mut self, change: Option<Change>, checksum: u32) {
        self.change = change.as_ref().map(Change::as_confirmed);
        (self.acknowledged, self.parent) = (self.stamp.sequence, checksum);
        (self.by_user, self.needs_root) = (false, false);
    }
}

/// The right to make changes durable, which one caller has at a time.
pub struct Committer<'a> {
    pub(super) pool: &'a Pool,
    pub(super) log: MutexGuard<'a, Log>,
    pub(super) cut: DataCut,
    pub(super) deltas: Deltas,
}

/// How soon the pool would like a commit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Never,
    Soon,
    Now,
}

impl Pool {
    pub fn committer(&self) -> Committer<'_> {
        Committer {
            pool: self,
            log: self.log.lock(),
            cut: DataCut::default(),
            deltas: Deltas::new(),
        }
    }

    pub fn urgency(&self) -> Urgency {
        let roster = self.roster.lock();
        if self.options.read_only {
            return Urgency::Never;
        } else if roster.version != roster.saved_version {
            return Urgency::Now;
        }
        drop(roster);
        let ledger = self.ledger.lock();
        let has_deltas = !(ledger.uncut.is_empty() && ledger.cut.is_empty());
        drop(ledger);
        let is_due =
            has_deltas || self.has_news.load(Ordering::Relaxed) || !self.writer.lock().is_empty();
        if is_due {
            Urgency::Soon
        } else {
            Urgency::Never
        }
    }

    /// Notes that there is something for the next root, which no acknowledgement depends on.
    pub(in crate::pool) fn commit_soon(&self) {
        self.has_news.store(true, Ordering::Relaxed);
    }

    /// Makes a durable write on every disk. Returns false if one failed, which is then dropped.
    pub(super) fn write_to_all(
        &self,
        links: &[Arc<Link>],
        write: impl Fn(&Link) -> disk::Result<()> + Clone + Send + 'static,
    ) -> Result<bool> {
        let mut batch = Batch::new(self.options.deadline);
        for link in links {
            link.call(&mut batch, link.clone(), write.clone());
        }
        let (mut all_have_it, mut full, mut failure) = (true, Vec::new(), None);
        while let Some((link, result)) = batch.next_of_all(None) {
            match result {
                Ok(()) => continue,
                Err(DiskError::Full) if self.note_refusal(&link) => full.push(link),
                Err(DiskError::Full) => failure = Some(Error::Full),
                Err(error) => {
                    if let DiskError::Exhausted(_) = error {
                        failure.get_or_insert(Error::Unavailable);
                    }
                    self.fail_write(&link, &error);
                }
            }
            all_have_it = false;
        }
        // A disk with no reserve may never take another root, so the pool goes on without it if it can.
        let stays = |it: &Member| it.link.is_some() && !full.iter().any(|link| it.has(link));
        if !full.is_empty() && self.roster.lock().surplus(stays) < 0 {
            return Err(Error::Full);
        }
        full.iter()
            .for_each(|link| self.fail(link, &DiskError::Full));
        failure.map_or(Ok(all_have_it), Err)
    }
}

impl Committer<'_> {
    /// Until one more root is written, a later mount could go back past a change that this one shows.
    pub fn owes_confirmation(&self) -> bool {
        self.log.has_inherited
    }

    /// Marks off the changes so far. The caller holds the lock under which it accounts for them.
    pub fn cut(&mut self, for_journal: bool) {
        // Each cut must be followed by its own record, or else by a root.
        self.log.needs_root |= !for_journal;
        let (deltas, by_user) = self.pool.ledger.lock().take_cut();
        self.log.by_user |= by_user;
        self.deltas = deltas;
        self.cut = self.pool.cut_data(for_journal);
    }

    /// Makes the last cut durable, with these pages of the index and its own part of the root.
    pub fn commit(&mut self, pages: &Pages, index: Vec<u8>, is_last: bool) -> Result<()> {
        let pool = self.pool;
        pool.has_news.store(false, Ordering::Relaxed);
        let committed = self.try_commit(pages, index, is_last);
        pool.roster.lock().commit_failure = committed.clone().err();
        match committed {
            Ok(()) => pool.empty_trash_soon(),
            Err(_) => pool.commit_soon(),
        }
        committed
    }

    fn try_commit(&mut self, pages: &Pages, index: Vec<u8>, is_last: bool) -> Result<()> {
        let pool = self.pool;
        pool.drain(self.cut.horizon).or_else(|error| {
            match pool.drop_dead_unwritten(&self.cut) {
                true => pool.drain(self.cut.horizon),
                false => Err(error),
            }
        })?;
        let mut edited = Edit::new(pool).apply(&self.cut, pages)?;
        edited.contents.index = index;
        let written: Vec<Segment> = edited.sealed.iter().map(|sealed| sealed.segment).collect();
        if let Err(error) = self.store(std::mem::take(&mut edited.sealed)) {
            pool.discard(&written);
            pool.empty_trash();
            return Err(error);
        }
        let published = self.publish(&edited.contents, is_last);
        match published {
            Ok(_) => self.settle(edited),
            Err(_) => self.log.abandoned.extend(written),
        }
        published
    }

    fn store(&self, sealed: Vec<Arc<Sealed>>) -> Result<()> {
        for group in sealed.chunks(SEGMENTS_AT_ONCE) {
            let launches: Vec<_> = group
                .iter()
                .map(|sealed| self.pool.launch(&sealed.segment, &sealed.payload, &[]))
                .collect();
            let landed: Vec<_> = launches
                .into_iter()
                .map(|launch| self.pool.land(launch?))
                .collect();
            for (sealed, holders) in group.iter().zip(landed) {
                self.pool.note_holders(&sealed.segment, &holders?);
            }
        }
        Ok(())
    }

    /// Writes roots until one reaches its whole write set. Each failure shrinks that set.
    ///
    /// Two kinds of root are trials, which count for nothing and are written again:
    /// - The first of a mount. An earlier writer that was fenced or killed may have a root on its way,
    ///   of the same epoch or a little above, so the next one leaps past that.
    /// - One that brings a user's change to a disk that has just joined the set. Only with the trial can
    ///   that disk later prove that the change was never acknowledged.
    fn publish(&mut self, contents: &Contents, closed: bool) -> Result<()> {
        let pool = self.pool;
        let attempts = 2 * pool.roster.lock().members.len() + 2;
        let mut witnesses = self.log.write_set.clone();
        for _ in 0..attempts {
            let (mut root, write_set, version) = self.next_root(contents, closed)?;
            let is_witness = |link| witnesses.iter().any(|other| Arc::ptr_eq(link, other));
            let is_trial =
                !self.log.has_claimed || (self.log.by_user && !write_set.iter().all(is_witness));
            if let Some(change) = root
                .change
                .as_mut()
                .filter(|_| is_trial && self.log.by_user)
            {
                change.write_set.clear();
            }
            let (bytes, checksum) = root.to_bytes(pool.id);
            let (name, bytes) = (root.name, Arc::new(bytes));
            self.log.stamp = name.stamp;
            for link in &write_set {
                link.roots.lock().push(name);
            }
            let write = move |link: &Link| {
                if link.needs_label.load(Ordering::Relaxed) {
                    link.disk.put(LABEL, &Arc::new(link.label.to_bytes()))?;
                    link.needs_label.store(false, Ordering::Relaxed);
                }
                link.disk.put_and_flush(&name.file(), &bytes)
            };
            if !pool.write_to_all(&write_set, write)? {
                continue;
            }
            if !std::mem::replace(&mut self.log.has_claimed, true) {
                let mut roster = pool.roster.lock();
                roster.epoch = roster.epoch.saturating_add(EPOCH_LEAP);
            }
            if is_trial {
                witnesses = write_set;
                continue;
            }
            pool.discard_roots(&write_set, name);
            let mut roster = pool.roster.lock();
            roster.saved_version = version;
            roster.recorded = root.members.iter().map(|member| member.id).collect();
            // A reader may now see a change that the last mount never acknowledged.
            let inherited = root
                .change
                .as_ref()
                .is_some_and(|it| !it.confirmed && it.stamp != name.stamp);
            roster.version += u64::from(inherited);
            drop(roster);
            self.log.has_inherited = inherited;
            self.log.acknowledge(root.change, checksum);
            (self.log.write_set, self.log.journal_offset) = (write_set, 0);
            self.log.named.clear();
            return Ok(());
        }
        Err(Error::Unavailable)
    }

    fn next_root(&self, contents: &Contents, closed: bool) -> Result<(Root, Vec<Arc<Link>>, u64)> {
        let pool = self.pool;
        let (damaged, scrub) = pool.chore_records();
        let mut roster = pool.roster.lock();
        pool.check_writable(&roster)?;
        for retired in &mut roster.retired {
            retired.is_needed &= !damaged.is_empty();
        }
        let (stamp, write_set) = (self.log.stamp.next(), roster.links());
        let root = Root {
            name: RootName {
                epoch: roster.epoch,
                stamp,
            },
            parent: self.log.parent,
            closed,
            change: self.log.change_for(stamp, &write_set),
            history: roster.history.clone(),
            write_set: write_set.iter().map(|link| link.label.member).collect(),
            members: roster
                .members
                .iter()
                .map(|member| &member.record)
                .chain(roster.needed_retired())
                .cloned()
                .collect(),
            spares: roster.spares.clone(),
            layouts: roster
                .codings()
                .map(|coding| coding.layout.clone())
                .collect(),
            next_segment: pool.next_segment.load(Ordering::Relaxed),
            contents: contents.clone(),
            damaged,
            scrub,
        };
        Ok((root, write_set, roster.version))
    }

    /// Shows readers what the root holds, and lets go of what it does not.
    fn settle(&mut self, edited: Edited) {
        let pool = self.pool;
        pool.cache_nodes(edited.nodes);
        let mut catalog = pool.catalog.write();
        catalog.contents = Arc::new(edited.contents);
        catalog
            .fresh
            .retain(|&number, _| number >= self.cut.horizon);
        catalog
            .recoded
            .retain(|number, _| !edited.recoded.contains(number));
        let mut ledger = pool.ledger.lock();
        ledger.settle_cut();
        for &number in &edited.spared {
            ledger.add(number, 0);
        }
        drop((ledger, catalog));
        pool.note_sparse(&edited.changed);
        pool.forget_damage(&edited.changed);
        pool.discard(&edited.dead);
        pool.discard(&std::mem::take(&mut self.log.abandoned));
        pool.work_wanted.raise();
    }
}

/// The new entry of each segment that a commit changed, or `None` if it is gone.
pub type Changed = BTreeMap<u64, Option<Segment>>;
