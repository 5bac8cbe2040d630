//! A commit: the new maps, and a root on the whole write set.

use std::sync::Arc;

use super::Committer;
use crate::disk::Buffer;
use crate::pool::catalog::{Edit, Edited, Pages};
use crate::pool::format::contents::Contents;
use crate::pool::format::root::{Root, RootName};
use crate::pool::format::{Format, NEWEST_VERSION};
use crate::pool::io::Link;
use crate::pool::{Error, Result};

impl Committer<'_> {
    /// Makes the last cut durable, with these pages of the index and its own part of the root.
    pub fn commit(&mut self, pages: &Pages, index: Vec<u8>, is_last: bool) -> Result<()> {
        let log = self.log;
        log.context.signals.set_root_dirty(false);
        let committed = self.try_commit(pages, index, is_last);
        log.notes.lock().last_failure = committed.clone().err();
        match committed {
            Ok(()) => log.store.start_deleting(),
            Err(_) => log.context.signals.set_root_dirty(true),
        }
        committed
    }

    fn try_commit(&mut self, pages: &Pages, index: Vec<u8>, is_last: bool) -> Result<()> {
        let (log, horizon) = (self.log, self.cut.horizon);
        log.damage.check_consistent()?;
        if log.context.is_locked() {
            return self.publish(&log.catalog.contents(), is_last);
        }
        log.appender
            .drain(horizon)
            .or_else(|error| match log.appender.drop_dead(&self.cut) {
                true => log.appender.drain(horizon),
                false => Err(error),
            })?;
        let mut edit = Edit::begin(&log.catalog, horizon)?;
        let moved = if self.change.is_none() {
            log.compaction.pages_worth_moving(pages)
        } else {
            Pages::new()
        };
        edit.write_pages(moved.iter().chain(pages))?;
        self.conclude(
            edit.finish(&self.cut.pinned, index, self.change.as_ref())?,
            is_last,
        )?;
        self.change = None;
        Ok(())
    }

    /// Writes the last root again in format 2. It takes in no change, so it must follow a commit at once.
    pub fn upgrade(&mut self) -> Result<()> {
        let log = self.log;
        if log.catalog.contents().has_one_tree {
            log.damage.check_consistent()?;
            let edited = log.catalog.upgraded()?;
            (self.chain.by_user, self.chain.needs_root) = (true, true);
            // If this root is not acknowledged, another must take its place.
            log.membership.require_root();
            self.conclude(edited, false)?;
            log.membership.note_upgraded();
        }
        Ok(())
    }

    fn conclude(&mut self, edited: Edited, is_last: bool) -> Result<()> {
        let published = self.publish(&edited.contents, is_last);
        match published {
            Ok(()) => self.settle(edited),
            Err(_) => self.chain.abandoned.extend(edited.written),
        }
        published
    }

    /// Writes roots until one reaches its whole write set. Each failure shrinks that set.
    ///
    /// Two kinds of root are trials, which count for nothing and are written again:
    /// - The first of a mount. An earlier writer that was fenced or killed may have a root on its way,
    ///   of the same epoch or a little above, so the next one leaps past that.
    /// - One that brings a user's change to a disk that has just joined the set. Only with the trial can
    ///   that disk later prove that the change was never acknowledged.
    fn publish(&mut self, contents: &Contents, closed: bool) -> Result<()> {
        let log = self.log;
        let attempts = 2 * log.membership.view().members.len() + 2;
        let mut witnesses = self.chain.write_set.clone();
        for _ in 0..attempts {
            let (mut root, write_set, version) = self.next_root(contents, closed)?;
            let by_user = self.chain.by_user;
            let is_trial = !self.chain.has_claimed
                || (by_user && !write_set.iter().all(|it| it.is_among(&witnesses)));
            if let Some(change) = root.change.as_mut().filter(|_| is_trial && by_user) {
                change.write_set.clear();
            }
            let (bytes, checksum) = self.encode(&root)?;
            let (name, bytes) = (root.name, Arc::new(bytes));
            self.chain.stamp = name.stamp;
            write_set.iter().for_each(|link| link.note_root(name));
            // The labels show an upgrade only once it has been acknowledged.
            let format = log.membership.view().format.clone();
            let begun = log.membership.backlog().mark();
            let write = move |link: &Link| {
                link.write_label_if_needed(&format)?;
                link.disk.put_and_flush(&name.file(), &bytes)
            };
            if !log.write_to_all(&write_set, "writing a root", write)? {
                continue;
            }
            if !std::mem::replace(&mut self.chain.has_claimed, true) {
                log.membership.leap_epoch();
            }
            if is_trial {
                witnesses = write_set;
                continue;
            }
            log.membership.note_root(name, &write_set, begun);
            for link in &write_set {
                log.store
                    .discard_names(link, link.take_roots_but(name).iter().map(RootName::file));
            }
            // A reader may now see a change that the last mount never acknowledged.
            let inherited = root
                .change
                .as_ref()
                .is_some_and(|it| !it.confirmed && it.stamp != name.stamp);
            let members = root.members.iter().map(|member| member.id).collect();
            log.membership.note_saved(version, members, inherited);
            self.chain.has_inherited = inherited;
            self.chain.layouts = root.layouts.iter().map(|it| it.id).collect();
            self.chain.acknowledge(root.change, checksum);
            (self.chain.write_set, self.chain.journal_offset) = (write_set, 0);
            self.chain.named.clear();
            return Ok(());
        }
        Err(Error::Unavailable)
    }

    fn encode(&mut self, root: &Root) -> Result<(Buffer, u32)> {
        let (context, roster) = (&self.log.context, self.log.membership.view());
        match (
            context.key().zip(roster.keyring.as_ref()),
            &self.chain.vault,
        ) {
            (Some((key, keyring)), _) => {
                self.chain.counter = self.chain.counter.saturating_add(1);
                Ok(root.to_sealed_bytes(key, keyring, self.chain.counter, context.entropy())?)
            }
            (None, Some(vault)) => Ok(root.to_unsigned_bytes(context.pool, vault)),
            (None, None) if context.is_encrypted() => Err(Error::Locked),
            (None, None) => Ok(root.to_bytes(context.pool)),
        }
    }

    /// With its write set, and the version of the roster that it records.
    fn next_root(&self, contents: &Contents, closed: bool) -> Result<(Root, Vec<Arc<Link>>, u64)> {
        let log = self.log;
        log.membership
            .forget_last_copies_unless(|| log.damage.is_any_lost());
        // A part first changes its own records, and then asks for a root. So they are read in the other order.
        let roster = log.membership.view();
        roster.check_writable(&log.context.options)?;
        let (stamp, write_set) = (self.chain.stamp.next(), roster.links());
        let members = roster.members.iter().map(|member| &member.record);
        let root = Root {
            format: Format {
                version: if contents.has_one_tree {
                    1
                } else {
                    NEWEST_VERSION
                },
                ..roster.format.clone()
            },
            name: RootName {
                epoch: roster.epoch,
                stamp,
            },
            parent: self.chain.parent,
            closed,
            change: self.chain.change_for(stamp, &write_set),
            history: (*roster.history).clone(),
            write_set: write_set.iter().map(|link| link.label.member).collect(),
            members: members
                .chain(roster.possible_last_copies())
                .cloned()
                .collect(),
            spares: roster.spares.clone(),
            layouts: roster.layouts().cloned().collect(),
            spread: roster.spread.clone(),
            next_segment: log.store.next_segment(),
            contents: contents.clone(),
            damaged: log.damage.lost(),
            scrub: log.scrub(),
            settings: roster.settings,
            vault: None,
        };
        Ok((root, write_set, roster.version()))
    }

    /// Shows readers what the root holds, and lets go of what it does not.
    fn settle(&mut self, mut edited: Edited) {
        self.log.catalog.retire(&mut edited);
        let (log, dead) = (self.log, std::mem::take(&mut edited.dead));
        // Deleting files must give their space back, whatever else is going on.
        if log.appender.free_bytes() == 0 && !log.catalog.all_retired().is_empty() {
            log.catalog.let_go();
        }
        log.compaction.note_commit(&log.catalog.settle(edited));
        log.store.discard(&dead);
        log.store
            .discard(&std::mem::take(&mut self.chain.abandoned));
        log.context.signals.work.raise();
    }
}
