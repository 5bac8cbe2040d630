//! The order in which segments are rebuilt. It names groups, and holds the tasks of one at a time.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::Repairer;
use crate::pool::format::segment::{Kind, Segment};
use crate::pool::io::Link;

/// What has the least redundancy goes first, and what cannot be read at all goes last. Among equals
/// metadata goes first, and then the newest, so a disk that is filled from empty lacks the oldest to the end.
pub(super) type Turn = (usize, bool, Reverse<u64>);

/// A segment whose shard some disks lack.
pub(super) struct Task {
    pub segment: Segment,
    /// How many more shards than k it has.
    pub surplus: isize,
    pub lacking: Vec<Arc<Link>>,
}

#[derive(Default)]
pub(super) struct Queue {
    turns: BTreeSet<Turn>,
    /// Of the turn that has come. The next is the last.
    tasks: Vec<Task>,
}

impl Task {
    pub fn turn(&self) -> Turn {
        (
            usize::try_from(self.surplus).unwrap_or(usize::MAX),
            self.segment.kind == Kind::Data,
            Reverse(self.segment.number.group()),
        )
    }
}

impl Queue {
    pub fn new(turns: BTreeSet<Turn>) -> Self {
        let tasks = Vec::new();
        Self { turns, tasks }
    }

    pub fn is_empty(&self) -> bool {
        self.turns.is_empty() && self.tasks.is_empty()
    }
}

impl Repairer {
    pub(super) fn next_task(&self) -> Option<Task> {
        let mut queue = self.queue.lock();
        while queue.tasks.is_empty() {
            let turn @ (.., Reverse(number)) = queue.turns.pop_first()?;
            let (links, now) = (
                self.membership.view().links(),
                self.membership.backlog().mark(),
            );
            // The scan that follows the last turn reports a part of the map that cannot be read.
            if let Ok(group) = self.recall(number, &links, now) {
                let tasks = group.segments.iter().map(|it| group.assess(it));
                let is_due = |it: &Task| !it.lacking.is_empty() && it.turn() == turn;
                queue.tasks = tasks.filter(is_due).collect();
            }
        }
        queue.tasks.pop()
    }
}
