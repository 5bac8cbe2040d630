//! The repair of one segment.

use std::sync::Arc;

use super::{Repairer, Task};
use crate::pool::format::segment::Segment;
use crate::pool::io::Link;
use crate::pool::membership::REPAIR_IS_FULL;
use crate::pool::store::{Liveness, Rebuild, Rebuilt};
use crate::pool::{Error, Result};

#[derive(Default)]
pub struct Mended {
    /// Of shards.
    pub mended_bytes: u64,
    /// Of the segment.
    pub lost_bytes: u64,
}

impl Repairer {
    /// False if there is nothing to do, or the order of the tasks is out of date.
    pub(super) fn rebuild_next(&self) -> bool {
        if self.context.signals.is_scan_wanted() || self.context.signals.is_stopping() {
            return false;
        }
        let Some(Task {
            segment, lacking, ..
        }) = self.next_task()
        else {
            return false;
        };
        let mut targets = self.repairable();
        targets.retain(|target| target.is_among(&lacking));
        // The reserve is for commits.
        let is_full = |link: &mut Arc<Link>| {
            self.membership
                .view()
                .member(link.label.member)
                .is_some_and(|it| it.is_full())
        };
        let full: Vec<_> = targets.extract_if(.., is_full).collect();
        self.block(&full, REPAIR_IS_FULL);
        if !targets.is_empty() && self.catalog.is_live(&segment) {
            match self.rebuild(&segment, &lacking, &targets) {
                Ok(()) | Err(Error::Moved) => {}
                Err(_) => self.block(
                    &targets,
                    "the disks that hold the rest of its data are away",
                ),
            }
        }
        true
    }

    /// Gives their shard to the targets, which are among the disks that lack it.
    fn rebuild(
        &self,
        segment: &Segment,
        lacking: &[Arc<Link>],
        targets: &[Arc<Link>],
    ) -> Result<()> {
        let mut rebuild = self.store.begin_rebuild(segment, &*self.catalog)?;
        if let Some(rebuilt) = rebuild.regenerate(lacking, targets) {
            self.record(&rebuilt, true);
            return Ok(());
        }
        // This writes only what turns out to be lacking, so the backlog may be left out of date.
        for link in targets {
            self.membership
                .backlog()
                .doubt_group(link.label.member, segment.number.group());
        }
        self.salvage(segment, rebuild, true).map(drop)
    }

    /// Mends the first segment in which a read has met bad blocks. False if there is none.
    pub(super) fn mend_next(&self) -> bool {
        let may_mend = self.context.options.repair || self.context.signals.is_repair_forced();
        let Some(number) = self.damage.next_to_mend().filter(|_| may_mend) else {
            return false;
        };
        let mend = || self.mend(&self.catalog.existing(number)?);
        match self.damage.try_mend(number, mend) {
            Ok(mended) if mended.mended_bytes > 0 => {
                tracing::info!("mended {} bytes in segment {number}", mended.mended_bytes)
            }
            Err(Error::Moved) if self.catalog.segment(number) == Ok(None) => {
                self.damage.forget(|it| it == number);
            }
            _ => {}
        }

        true
    }

    /// Reads all shards of a segment, and rewrites those with bad blocks.
    pub fn mend(&self, segment: &Segment) -> Result<Mended> {
        self.salvage(
            segment,
            self.store.begin_rebuild(segment, &*self.catalog)?,
            false,
        )
    }

    /// `is_of_disk` tells the repair of a disk, which also writes missing shards, from a mend.
    fn salvage(&self, segment: &Segment, mut rebuild: Rebuild, is_of_disk: bool) -> Result<Mended> {
        let targets = self.repairable();
        let lost = rebuild.find_losses()?;
        let was_known = self.damage.is_lost(segment.number);
        self.catalog.set_lost(segment, &lost, &rebuild.faults());
        if let Some(rehashed) = lost.is_empty().then(|| rebuild.rehashed()).flatten() {
            self.catalog.record_hashes(rehashed);
        }
        let rebuilt = rebuild.rewrite(&targets, is_of_disk, was_known);
        self.record(&rebuilt, is_of_disk);
        Ok(Mended {
            mended_bytes: rebuilt.mended_bytes,
            lost_bytes: lost.iter().map(|it| it.len() as u64).sum(),
        })
    }

    fn block(&self, links: &[Arc<Link>], obstacle: &str) {
        (self.membership).block_repair(|it| links.iter().any(|link| it.has(link)), obstacle);
    }

    fn record(&self, rebuilt: &Rebuilt, is_of_disk: bool) {
        if is_of_disk {
            self.block(
                &rebuilt.unreadable,
                "it cannot read blocks that no other disk has",
            );
        }
        self.block(&rebuilt.full, REPAIR_IS_FULL);
        let mut state = self.state.lock();
        let status = &mut state.status;
        status.total += rebuilt.cost;
        if is_of_disk {
            status.last += rebuilt.cost;
        }
        if let Some(progress) = &mut status.progress {
            progress.done_bytes = status.last.rebuilt_bytes.min(progress.total_bytes);
        }
        drop(state);
        self.context.throttle(rebuilt.cost.read_bytes);
    }
}
