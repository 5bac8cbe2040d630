//! Making shards again: those that a disk lacks, and those with bad blocks.

use std::ops::Range;
use std::sync::Arc;

use super::repair::FULL;
use crate::code::Want;
use crate::disk::{Buffer, blocks};
use crate::pool::format::segment::Segment;
use crate::pool::members::link::Link;
use crate::pool::read::fetch::Run;
use crate::pool::read::window::{Errand, Helper, Standing, Window};
use crate::pool::status::RepairCost;
use crate::pool::write::encode::{blank_shard, symbols};
use crate::pool::{Pool, Result};

/// How often bad blocks must read the same again before they are given up.
pub(super) const REREADS: usize = 3;

type Shards = Vec<(usize, Arc<Link>, Arc<Buffer>)>;

#[derive(Default)]
pub struct Mended {
    /// Of shards.
    pub mended_bytes: u64,
    /// Of the segment.
    pub lost_bytes: u64,
}

pub(super) fn is_among(link: &Arc<Link>, links: &[Arc<Link>]) -> bool {
    links.iter().any(|other| Arc::ptr_eq(link, other))
}

impl Window<'_> {
    fn blank(&self, slot: usize, rows: &[Vec<u8>]) -> Buffer {
        blank_shard(self.pool.id, self.segment.shard(slot), &self.geometry, rows)
    }

    /// Checksums a shard, and spoils the blocks of each symbol that could not be had.
    fn seal(&self, shard: &mut Buffer, slot: usize, rows: &[Vec<u8>], lost: &[&[Range<usize>]]) {
        for (symbol, run) in symbols(shard, &self.geometry).enumerate() {
            let seed = self
                .segment
                .shard(slot)
                .seed(self.pool.id, symbol, &rows[symbol]);
            self.blocks
                .clone()
                .for_each(|block| blocks::seal(run, seed, block));
            for block in lost
                .get(symbol)
                .into_iter()
                .copied()
                .flatten()
                .cloned()
                .flatten()
            {
                blocks::spoil(run, seed, block);
            }
        }
    }

    /// The shards of some slots, by the cheapest recipe. `None` if the helpers are not good enough.
    fn regenerate(&mut self, slots: &[usize]) -> Option<Vec<Buffer>> {
        let twin = |helper: &&Helper| {
            helper.standing == Standing::Usable && slots == [helper.slice.name.slot]
        };
        let copied = self.helpers.iter().find(twin).map(Helper::rows);
        let order = self.gather(
            &copied
                .clone()
                .map_or(Want::Shards(slots.to_vec()), Want::Rows),
            None,
        )?;
        let rows = copied.map_or_else(|| order.plan.new_rows.clone(), |rows| vec![rows]);
        let mut shards: Vec<Buffer> = slots
            .iter()
            .zip(&rows)
            .map(|(&slot, rows)| self.blank(slot, rows))
            .collect();
        self.apply(
            &order,
            &mut shards
                .iter_mut()
                .flat_map(|shard| symbols(shard, &self.geometry))
                .collect::<Vec<_>>(),
        );
        for ((shard, &slot), rows) in shards.iter_mut().zip(slots).zip(&rows) {
            self.seal(shard, slot, rows, &[]);
        }
        Some(shards)
    }

    /// A better shard than the helper has, if there is one, and the bytes that it gains.
    fn improve(&self, helper: &Helper, needs_length: bool) -> Option<(Buffer, u64)> {
        let (slot, rows) = (helper.slice.name.slot, helper.rows());
        let runs = self.salvage(&rows);
        let still_bad: usize = runs.iter().map(Run::bad_count).sum();
        let is_new = helper.standing == Standing::LacksShard;
        let bad = if is_new {
            rows.len() * self.blocks.len()
        } else {
            helper.runs.values().map(Run::bad_count).sum()
        };
        // Sectors that could not be read this time may be the only copy, and be readable the next.
        let is_unread =
            helper.had_errors || helper.has_bad_header || helper.runs.len() < rows.len();
        let keeps = (is_unread && still_bad > 0)
            || (bad == still_bad && !helper.has_bad_header && !needs_length);
        if keeps && !is_new {
            return None;
        }
        let mut shard = self.blank(slot, &rows);
        for (out, run) in symbols(&mut shard, &self.geometry).zip(&runs) {
            out.copy_from_slice(&run.bytes);
        }
        self.seal(
            &mut shard,
            slot,
            &rows,
            &runs.iter().map(|run| &run.bad[..]).collect::<Vec<_>>(),
        );
        let gained = (bad.saturating_sub(still_bad) * blocks::BLOCK).clamp(1, shard.len());
        Some((shard, gained as u64))
    }

    /// Writes shards, and counts what they cost, whether or not they arrive. Reed-Solomon would have read
    /// `reed_solomon_bytes` in the same position.
    fn deliver(&self, shards: Shards, reed_solomon_bytes: u64, is_of_disk: bool) -> Vec<Arc<Link>> {
        let pool = self.pool;
        let landed = pool.await_shards(pool.launch_shards(&self.coding, &self.segment, shards));
        pool.obstruct(&landed.full, FULL);
        if !pool.is_live(&self.segment) {
            pool.discard(&[self.segment]);
            pool.empty_trash_soon();
        }
        let cost = RepairCost {
            read_bytes: self.read_bytes,
            sent_bytes: self.sent_bytes,
            rebuilt_bytes: (self.geometry.shard_len() * landed.holders.len()) as u64,
            reed_solomon_bytes,
        };
        pool.count_repair(cost, is_of_disk);
        landed.holders
    }

    /// The ranges of the segment that cannot be had from what has been read.
    fn lost(&self) -> Vec<Range<u32>> {
        let data: Vec<usize> = (0..self.coding.layout.code.b()).collect();
        let runs = self.salvage_data(&data);
        let ranges = |(data, run)| self.lost_ranges(data, run);
        runs.iter().enumerate().flat_map(ranges).collect()
    }

    /// Bytes that differ from one read to the next went bad on their way, and may be good on the disk.
    fn read_bad_runs_again(&mut self) {
        let mut earlier = Vec::new();
        for (index, helper) in self.helpers.iter_mut().enumerate() {
            let is_due = !helper.had_errors && helper.standing == Standing::Usable;
            helper.runs.retain(|&symbol, run| {
                let goes = is_due && !run.bad.is_empty();
                earlier.extend(goes.then(|| (index, symbol, run.clone())));
                !goes
            });
        }
        self.read_everything();
        for (index, symbol, run) in earlier {
            let helper = &mut self.helpers[index];
            let again = helper.runs.get(&symbol);
            helper.had_errors |= again.is_none_or(|again| again.bytes[..] != run.bytes[..]);
        }
    }

    /// Reads all that there is, and rewrites those of the targets that it can improve.
    fn mend(&mut self, targets: &[Arc<Link>], is_of_disk: bool) -> Result<Mended> {
        self.read_everything();
        let mut lost = self.lost();
        for _ in 0..REREADS {
            if !lost.is_empty() {
                self.read_bad_runs_again();
                lost = self.lost();
            }
        }
        if !lost.is_empty() {
            self.check_present()?;
            if self.read_donors() {
                lost = self.lost();
            }
        }
        let is_known = self.pool.is_known_damaged(&self.segment);
        self.pool.set_lost(&self.segment, &lost);
        let (mut shards, mut gains) = (Shards::new(), Vec::new());
        for helper in self
            .helpers
            .iter()
            .filter(|helper| helper.standing != Standing::Failed && !helper.is_donor)
        {
            if helper.is_damaged() && !helper.had_errors && !is_known {
                self.pool
                    .count_error(&helper.link, |errors| &mut errors.checksum);
            }
            let is_wanting =
                helper.is_damaged() || (is_of_disk && helper.standing == Standing::LacksShard);
            if is_wanting
                && is_among(&helper.link, targets)
                && let Some((shard, gained)) = self.improve(helper, is_of_disk)
            {
                shards.push((helper.slice.name.slot, helper.link.clone(), Arc::new(shard)));
                gains.push((helper.link.clone(), gained));
            }
        }
        let is_kept = |it: &&Helper| {
            it.had_errors && gains.iter().all(|(link, _)| !Arc::ptr_eq(link, &it.link))
        };
        let kept: Vec<_> = self
            .helpers
            .iter()
            .filter(is_kept)
            .filter(|_| is_of_disk)
            .map(|it| it.link.clone())
            .collect();
        self.pool
            .obstruct(&kept, "it cannot read blocks that no other disk has");
        // With any code, mending reads every shard that there is.
        let holders = self.deliver(shards, self.read_bytes, is_of_disk);
        Ok(Mended {
            mended_bytes: gains
                .iter()
                .filter(|(link, _)| is_among(link, &holders))
                .map(|(_, gained)| gained)
                .sum(),
            lost_bytes: lost.iter().map(|range| range.len() as u64).sum(),
        })
    }
}

impl Pool {
    pub(super) fn whole_window(&self, segment: &Segment) -> Result<Window<'_>> {
        let coding = self.coding_of(segment)?;
        Ok(Window::new(
            self,
            segment,
            &coding,
            coding.geometry(segment).blocks(),
            Errand::Repair,
        ))
    }

    /// Gives their shard to the targets, which are among the disks that lack it.
    pub(super) fn rebuild(
        &self,
        segment: &Segment,
        lacking: &[Arc<Link>],
        targets: &[Arc<Link>],
    ) -> Result<()> {
        let mut window = self.whole_window(segment)?;
        let mut wanting = Vec::new();
        for helper in window
            .helpers
            .iter_mut()
            .filter(|helper| is_among(&helper.link, lacking))
        {
            helper.standing = Standing::LacksShard;
            wanting.extend(
                is_among(&helper.link, targets)
                    .then(|| (helper.slice.name.slot, helper.link.clone())),
            );
        }
        let mut slots: Vec<usize> = wanting.iter().map(|(slot, _)| *slot).collect();
        slots.sort();
        slots.dedup();
        if slots.is_empty() {
            return Ok(());
        }
        window.read_headers();
        let Some(shards) = window.regenerate(&slots) else {
            // A shard that is cut short may have blocks that no other has.
            for helper in window
                .helpers
                .iter_mut()
                .filter(|helper| is_among(&helper.link, lacking))
            {
                helper.standing = Standing::Usable;
            }
            window.read_headers();
            return window.mend(&self.repairable(), true).map(drop);
        };
        let shards: Vec<Arc<Buffer>> = shards.into_iter().map(Arc::new).collect();
        let place =
            |(slot, link)| Some((slot, link, shards[slots.binary_search(&slot).ok()?].clone()));
        // With any code, a helper that lets the repair down may have been read in vain.
        let in_vain = window.helpers.iter().filter(|it| it.has_let_down).count();
        let shards_read = window.coding.layout.code.k() + in_vain;
        let reed_solomon_bytes = (window.geometry.shard_len() * shards_read) as u64;
        window.helpers.clear();
        window.deliver(
            wanting.into_iter().filter_map(place).collect(),
            reed_solomon_bytes,
            true,
        );
        Ok(())
    }

    pub(super) fn mend(&self, segment: &Segment) -> Result<Mended> {
        let mut window = self.whole_window(segment)?;
        window.read_headers();
        window.mend(&self.repairable(), false)
    }
}
