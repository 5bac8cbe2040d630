//! Makes changes durable, as a record in the journal or as a new root.
//!
//! The order is always the same: shards first, then the record or root on the whole write set, and
//! only then deletion. Nothing is acknowledged while [`Membership`] has a change that no root has.

mod journal;
mod root;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::appender::Gate;
use super::appender::{Appender, DataCut};
use super::base::Base;
use super::catalog::Catalog;
use super::catalog::SnapshotChange;
use super::choose::State;
use super::compaction::Compaction;
use super::context::Context;
use super::damage::DamageLog;
use super::format::history::{Change, Stamp};
use super::format::record::Deltas;
use super::format::root::ScrubRecord;
use super::format::segment::LayoutId;
use super::format::segment::Segment;
use super::format::vault::Vault;
use super::io::{Batch, Link};
use super::membership::{Member, Membership};
use super::store::SegmentStore;
use super::{Error, Result, SegmentId};
use crate::disk::{self, DiskError};

pub struct CommitLog {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    store: Arc<SegmentStore>,
    catalog: Arc<Catalog>,
    appender: Arc<Appender>,
    compaction: Arc<Compaction>,
    /// Held for a whole commit.
    chain: Mutex<Chain>,
    notes: Mutex<Notes>,
}

/// Where the chain of roots and records stands.
#[derive(Default)]
struct Chain {
    /// Of the last attempt.
    stamp: Stamp,
    acknowledged: u64,
    parent: u32,
    change: Option<Change>,
    /// A cut since the last acknowledgement held a change by a user.
    by_user: bool,
    /// Something that was cut has not been acknowledged.
    needs_root: bool,
    journal_offset: u64,
    write_set: Vec<Arc<Link>>,
    /// The segments that records have named since the last root.
    named: BTreeSet<SegmentId>,
    /// Those of the last root, which alone a record may name.
    layouts: BTreeSet<LayoutId>,
    /// Segments of roots that were not acknowledged, and may yet be recovered.
    abandoned: Vec<Segment>,
    /// A root of this mount has reached a whole write set, where any later mount will see it.
    has_claimed: bool,
    /// The last root took over a change that an earlier mount may never have acknowledged.
    has_inherited: bool,
    /// Of the last vault.
    counter: u64,
    /// What each root carries while there is no key.
    vault: Option<Vault>,
}

/// What can be asked or told during a commit.
#[derive(Default)]
struct Notes {
    /// For the next root.
    scrub: ScrubRecord,
    last_failure: Option<Error>,
    replayed: Vec<Vec<u8>>,
}

/// The right to make changes durable, which one caller has at a time.
pub struct Committer<'a> {
    log: &'a CommitLog,
    chain: MutexGuard<'a, Chain>,
    cut: DataCut,
    deltas: Deltas,
    /// For the next root.
    change: Option<SnapshotChange>,
    /// Held until the cut.
    gate: Option<Gate<'a>>,
}

/// No commit is under way for as long as this is held.
pub struct Paused<'a>(MutexGuard<'a, Chain>);

/// How soon the pool would like a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Never,
    Soon,
    Now,
}

impl Chain {
    /// The last change by a user, as of a new root or record.
    fn change_for(&self, stamp: Stamp, write_set: &[Arc<Link>]) -> Option<Change> {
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

    fn acknowledge(&mut self, change: Option<Change>, checksum: u32) {
        self.change = change.as_ref().map(Change::as_confirmed);
        (self.acknowledged, self.parent) = (self.stamp.sequence, checksum);
        (self.by_user, self.needs_root) = (false, false);
    }
}

impl Paused<'_> {
    /// Segments that only a root which was not acknowledged names. A later mount may yet take that root.
    pub fn abandoned(&self) -> &[Segment] {
        &self.0.abandoned
    }
}

impl CommitLog {
    pub fn new(base: &Base, compaction: &Arc<Compaction>, state: &State) -> Arc<Self> {
        let chain = Chain {
            stamp: Stamp {
                mount: base.context.mount,
                sequence: 0,
            },
            parent: state.checksum,
            change: state.change().cloned(),
            needs_root: true,
            counter: state.root.vault.as_ref().map_or(0, |it| it.counter()),
            vault: state
                .root
                .vault
                .as_ref()
                .filter(|_| base.context.is_locked())
                .map(|it| it.carrying(state.records)),
            ..Chain::default()
        };
        Arc::new(Self {
            context: base.context.clone(),
            membership: base.membership.clone(),
            damage: base.damage.clone(),
            store: base.store.clone(),
            catalog: base.catalog.clone(),
            appender: base.appender.clone(),
            compaction: compaction.clone(),
            chain: Mutex::new(chain),
            notes: Mutex::new(Notes {
                scrub: state.root.scrub,
                ..Notes::default()
            }),
        })
    }

    pub fn committer(&self) -> Committer<'_> {
        Committer {
            log: self,
            chain: self.chain.lock(),
            cut: DataCut::default(),
            deltas: Deltas::new(),
            change: None,
            gate: None,
        }
    }

    /// One whose next root makes a change to the snapshots.
    pub fn committer_for(&self, change: SnapshotChange) -> Committer<'_> {
        // A segment in a snapshot must gain no live bytes. Those who hold pins may need a commit first.
        let gate = Some(self.appender.close_gate());
        let mut committer = Committer {
            change: Some(change),
            gate,
            ..self.committer()
        };
        committer.chain.by_user = true;
        committer
    }

    pub fn pause(&self) -> Paused<'_> {
        Paused(self.chain.lock())
    }

    pub fn urgency(&self) -> Urgency {
        if self.context.options.read_only {
            Urgency::Never
        } else if !self.membership.view().is_saved() {
            Urgency::Now
        } else if self.catalog.has_pending()
            || self.context.signals.is_root_dirty()
            || !self.appender.is_empty()
            || self
                .catalog
                .contents()
                .logical
                .snapshots
                .releasing
                .is_some()
        {
            Urgency::Soon
        } else {
            Urgency::Never
        }
    }

    /// Of the last root or record that was opened or acknowledged.
    pub fn last_checksum(&self) -> u32 {
        self.chain.lock().parent
    }

    /// Why the last commit failed, if it did.
    pub fn last_failure(&self) -> Option<Error> {
        self.notes.lock().last_failure.clone()
    }

    /// What the next root will say of the scrub.
    pub fn scrub(&self) -> ScrubRecord {
        self.notes.lock().scrub
    }

    pub fn set_scrub(&self, scrub: ScrubRecord) {
        self.notes.lock().scrub = scrub;
    }

    /// Makes a durable write on every disk. Returns false if one failed, which is then dropped.
    fn write_to_all(
        &self,
        links: &[Arc<Link>],
        doing: &str,
        write: impl Fn(&Link) -> disk::Result<()> + Clone + Send + 'static,
    ) -> Result<bool> {
        let mut batch = Batch::new(&self.context.options);
        for link in links {
            link.call(&mut batch, link.clone(), write.clone());
        }
        let (mut all_have_it, mut full, mut failure) = (true, Vec::new(), None);
        while let Some((link, result)) = batch.next_of_all(None) {
            match result {
                Ok(()) => continue,
                Err(DiskError::Full) if self.membership.note_refusal(&link) => full.push(link),
                Err(DiskError::Full) => failure = Some(Error::Full),
                Err(error) => {
                    if let DiskError::Exhausted(_) = error {
                        failure.get_or_insert(Error::Unavailable);
                    }
                    self.membership.fail_write(&link, &error, doing);
                }
            }
            all_have_it = false;
        }
        // A disk with no reserve may never take another root, so the pool goes on without it if it can.
        let stays = |it: &Member| it.link.is_some() && !full.iter().any(|link| it.has(link));
        if !full.is_empty() && self.membership.view().surplus(stays) < 0 {
            return Err(Error::Full);
        }
        for link in &full {
            self.membership.fail(link, &DiskError::Full, doing);
        }
        failure.map_or(Ok(all_have_it), Err)
    }
}

impl Committer<'_> {
    /// Until one more root is written, a later mount could go back past a change that this one shows.
    pub fn owes_confirmation(&self) -> bool {
        self.chain.has_inherited
    }

    /// Marks off the changes so far. The caller holds the lock under which it accounts for them.
    pub fn cut(&mut self, for_journal: bool) {
        // Each cut must be followed by its own record, or else by a root.
        self.chain.needs_root |= !for_journal;
        let (deltas, by_user) = self.log.catalog.cut();
        self.chain.by_user |= by_user;
        self.deltas = deltas;
        self.cut = self.log.appender.cut(for_journal);
        self.gate = None;
    }
}
