//! Deleting what no acknowledged root needs. Whatever is missed here, the next scan finds.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crate::disk::{DiskError, Reach};
use crate::pool::Pool;
use crate::pool::format::label::MemberId;
use crate::pool::format::root::RootName;
use crate::pool::format::segment::Segment;
use crate::pool::members::link::Link;
use crate::pool::members::queue::Batch;

/// Few enough to be well within the deadline.
const DELETES_PER_CALL: usize = 16;
/// A store deletes these in one request, or else several at a time.
const DELETES_PER_CALL_TO_STORE: usize = 256;

/// The names to delete from each disk.
pub type Trash = BTreeMap<MemberId, (Arc<Link>, VecDeque<String>)>;

impl Pool {
    pub(in crate::pool) fn discard_names(
        &self,
        link: &Arc<Link>,
        names: impl IntoIterator<Item = String>,
    ) {
        let mut trash = self.trash.lock();
        let entry = trash
            .entry(link.label.member)
            .or_insert_with(|| (link.clone(), VecDeque::new()));
        entry.0 = link.clone();
        entry.1.extend(names);
    }

    pub(in crate::pool) fn discard(&self, segments: &[Segment]) {
        for segment in segments {
            let roster = self.roster.lock();
            let slots = roster
                .coding(segment.layout)
                .map(|coding| roster.slots(&coding));
            drop(roster);
            for (slot, link) in slots.unwrap_or_default() {
                self.discard_names(&link, [segment.shard(slot).path()]);
            }
        }
    }

    pub(super) fn discard_roots(&self, links: &[Arc<Link>], kept: RootName) {
        for link in links {
            let old = std::mem::replace(&mut *link.roots.lock(), vec![kept]);
            self.discard_names(
                link,
                old.iter().filter(|&&name| name != kept).map(RootName::file),
            );
        }
    }

    pub(in crate::pool) fn empty_trash_soon(&self) {
        self.later(&self.janitor, Self::empty_trash);
    }

    /// Returns once all that has been discarded is deleted.
    pub fn empty_trash(&self) {
        let _one_at_a_time = self.emptying.lock();
        loop {
            let mut trash = self.trash.lock();
            trash.retain(|_, (_, names)| !names.is_empty());
            let take = |(link, names): &mut (Arc<Link>, VecDeque<String>)| {
                let most = match link.disk.reach() {
                    Reach::Store => DELETES_PER_CALL_TO_STORE,
                    _ => DELETES_PER_CALL,
                };
                (
                    link.clone(),
                    names.drain(..names.len().min(most)).collect::<Vec<_>>(),
                )
            };
            let round: Vec<_> = trash.values_mut().map(take).collect();
            drop(trash);
            if round.is_empty() {
                return;
            }
            let mut batch = Batch::new(self.options.deadline);
            for (link, names) in round {
                link.call(&mut batch, link.clone(), move |link| {
                    link.disk.delete_all(&names)?;
                    link.disk.space()
                });
            }
            for (link, result) in batch.finish() {
                match result {
                    Ok(space) => {
                        self.note_deletion(&link);
                        self.note_space(&link, space);
                    }
                    Err(DiskError::Full) => {}
                    Err(error) => self.fail_write(&link, &error),
                }
            }
        }
    }
}
