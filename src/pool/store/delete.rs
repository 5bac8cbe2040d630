//! Deleting what no acknowledged root needs. What a disk misses goes into the backlog.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::SegmentStore;
use crate::disk::{DiskError, Reach};
use crate::pool::Options;
use crate::pool::format::label::MemberId;
use crate::pool::format::segment::{Segment, ShardName};
use crate::pool::io::{Batch, Link, Queue};

/// Few enough to be well within the deadline.
const DELETES_PER_CALL: usize = 16;
/// A store deletes these in one request, or else several at a time.
const DELETES_PER_CALL_TO_STORE: usize = 256;

type Names = (Arc<Link>, VecDeque<String>);

pub struct Deletions {
    /// Held until `waiting` is empty.
    deleting: Mutex<()>,
    waiting: Mutex<BTreeMap<MemberId, Names>>,
    background: Queue,
}

impl Deletions {
    pub fn new(options: &Options) -> Self {
        Self {
            deleting: Mutex::default(),
            waiting: Mutex::default(),
            background: Queue::new(options, 1),
        }
    }

    /// The names for one call to each disk.
    fn take_round(&self) -> Vec<(Arc<Link>, Vec<String>)> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|_, (_, names)| !names.is_empty());
        let take = |(link, names): &mut Names| {
            let most = match link.disk.reach() {
                Reach::Store => DELETES_PER_CALL_TO_STORE,
                _ => DELETES_PER_CALL,
            };
            (link.clone(), names.drain(..names.len().min(most)).collect())
        };
        waiting.values_mut().map(take).collect()
    }
}

impl SegmentStore {
    /// Queues objects of one disk for deletion.
    pub fn discard_names(&self, link: &Arc<Link>, names: impl IntoIterator<Item = String>) {
        let mut waiting = self.deletions.waiting.lock();
        let entry = waiting
            .entry(link.label.member)
            .or_insert_with(|| (link.clone(), VecDeque::new()));
        entry.0 = link.clone();
        entry.1.extend(names);
    }

    /// Queues the shards of segments for deletion.
    pub fn discard(&self, segments: &[Segment]) {
        let (roster, backlog) = (self.membership.view(), self.membership.backlog());
        for segment in segments {
            let Some(coding) = roster.coding(segment.layout) else {
                continue;
            };
            for member in &roster.members {
                let Some(slot) = coding.layout.slot_of(member.record.seat) else {
                    continue;
                };
                let shard = segment.shard(slot);
                let Some(link) = &member.link else {
                    backlog.note_died(member.record.id, shard);
                    continue;
                };
                if member.awaited_bytes > 0 && backlog.is_known_to_lack(member.record.id, segment) {
                    (self.membership).await_less(link, coding.geometry(segment).shard_room_bytes());
                }
                self.discard_names(link, [shard.path()]);
            }
        }
    }

    pub fn start_deleting(&self) {
        // If this cannot run, the next call deletes these too.
        let _ = self
            .deletions
            .background
            .push_for(&self.me, Self::finish_deleting);
    }

    /// Returns once all that has been discarded is deleted.
    pub fn finish_deleting(&self) {
        let _one_at_a_time = self.deletions.deleting.lock();
        while let Some(round) = Some(self.deletions.take_round()).filter(|it| !it.is_empty()) {
            let mut batch = Batch::new(&self.context.options);
            for (link, names) in round {
                link.call(&mut batch, (link.clone(), names.clone()), move |link| {
                    link.disk.delete_all(&names)?;
                    link.measure_space()
                });
            }
            for ((link, names), result) in batch.finish() {
                let undeleted = names.iter().filter(|_| result.is_err());
                for shard in undeleted.filter_map(|it| ShardName::of_file(it.split_once('/')?.1)) {
                    self.membership
                        .backlog()
                        .note_undeleted(link.label.member, shard);
                }
                match result {
                    Ok(()) => self.membership.note_deletion(&link),
                    Err(DiskError::Full) => {}
                    Err(error) => self.membership.fail_write(&link, &error, "deleting"),
                }
            }
        }
    }
}
