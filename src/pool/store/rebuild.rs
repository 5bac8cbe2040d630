//! Making shards again: those that a disk lacks, and those with bad blocks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::encode::encode;
use super::encode::{blank_shard, symbols};
use super::fetch::Run;
use super::helper::{Helper, Standing};
use super::put::Shards;
use super::window::{ReadKind, Window};
use super::{Liveness, SegmentStore};
use crate::code::Want;
use crate::disk::{Buffer, blocks};
use crate::pool::Result;
use crate::pool::format::segment::Segment;
use crate::pool::io::Link;
use crate::pool::status::RepairCost;

/// How often bad blocks must read the same again before they are given up.
pub const REREADS: usize = 3;

/// The rebuild of one segment. Try [`regenerate`](Self::regenerate), which reads least. Failing that,
/// or to mend bad blocks, call [`find_losses`](Self::find_losses) and then [`rewrite`](Self::rewrite).
pub struct Rebuild<'a>(Window<'a>, Vec<Run>);

#[derive(Default)]
pub struct Rebuilt {
    pub cost: RepairCost,
    /// The bytes of shards that were bad or missing, and are now good.
    pub mended_bytes: u64,
    /// Disks that had no room for their shard.
    pub full: Vec<Arc<Link>>,
    /// Disks that keep a shard with unreadable blocks, as no other has them.
    pub unreadable: Vec<Arc<Link>>,
}

impl SegmentStore {
    pub(super) fn whole_window<'a>(
        &'a self,
        segment: &Segment,
        liveness: &'a dyn Liveness,
    ) -> Result<Window<'a>> {
        let coding = self.coding_of(segment, liveness)?;
        let blocks = coding.geometry(segment).blocks();
        Ok(Window::new(
            self,
            liveness,
            segment,
            &coding,
            blocks,
            ReadKind::Repair,
        ))
    }

    pub fn begin_rebuild<'a>(
        &'a self,
        segment: &Segment,
        liveness: &'a dyn Liveness,
    ) -> Result<Rebuild<'a>> {
        self.whole_window(segment, liveness)
            .map(|window| Rebuild(window, Vec::new()))
    }
}

impl Rebuild<'_> {
    /// Gives their shard to the targets, which are among the disks that lack it. `None` if the other
    /// shards are not good enough for that.
    pub fn regenerate(&mut self, lacking: &[Arc<Link>], targets: &[Arc<Link>]) -> Option<Rebuilt> {
        let (window, mut wanting) = (&mut self.0, Vec::new());
        for helper in window
            .helpers
            .iter_mut()
            .filter(|it| it.link.is_among(lacking))
        {
            helper.standing = Standing::LacksShard;
            wanting.extend(
                helper
                    .link
                    .is_among(targets)
                    .then(|| (helper.slice.name.slot, helper.link.clone())),
            );
        }
        let mut slots: Vec<usize> = wanting.iter().map(|(slot, _)| *slot).collect();
        slots.sort();
        slots.dedup();
        if slots.is_empty() {
            return Some(Rebuilt::default());
        }
        window.read_headers();
        let Some(shards) = window.regenerate(&slots) else {
            // A shard that is cut short may have blocks that no other has.
            for helper in window
                .helpers
                .iter_mut()
                .filter(|it| it.link.is_among(lacking))
            {
                helper.standing = Standing::Usable;
            }
            return None;
        };
        let shards: Vec<Arc<Buffer>> = shards.into_iter().map(Arc::new).collect();
        let place =
            |(slot, link)| Some((slot, link, shards[slots.binary_search(&slot).ok()?].clone()));
        // With any code, a helper that lets the repair down may have been read in vain.
        let in_vain = window.helpers.iter().filter(|it| it.has_let_down).count();
        let shards_read = window.coding.layout.code.k() + in_vain;
        let reed_solomon_bytes = (window.geometry.shard_len() * shards_read) as u64;
        window.helpers.clear();
        Some(
            window
                .deliver(
                    wanting.into_iter().filter_map(place).collect(),
                    reed_solomon_bytes,
                )
                .0,
        )
    }

    /// Reads all that there is, and returns the ranges of the segment that cannot be had from it.
    pub fn find_losses(&mut self) -> Result<Vec<Range<u32>>> {
        let window = &mut self.0;
        window.read_headers();
        window.read_everything();
        self.1 = window.convict();
        for _ in 0..REREADS {
            if !window.lost(&self.1).is_empty() && window.helpers.iter().any(Helper::is_damaged) {
                window.read_bad_runs_again();
                self.1 = window.convict();
            }
        }
        if !window.lost(&self.1).is_empty() {
            window.check_present()?;
            if window.read_donors()? {
                self.1 = window.convict();
            }
        }
        Ok(window.lost(&self.1))
    }

    /// Whether some shard is wrong, and there is no telling which.
    pub fn is_in_doubt(&self) -> bool {
        !self.0.doubtful.is_empty()
    }

    /// What `find_losses` has decoded, with zeros for what is lost.
    pub fn stored_bytes(&self) -> Buffer {
        self.0.stored_bytes(&self.1)
    }

    /// The segment's entry with the hashes of what `find_losses` has decoded whole, if it should have others.
    pub fn rehashed(&self) -> Option<Segment> {
        let Window {
            store,
            coding,
            segment,
            helpers,
            ..
        } = &self.0;
        // With no shard to spare, nothing has confirmed the data.
        let whole = helpers
            .iter()
            .filter(|it| it.standing == Standing::Usable && !it.is_damaged());
        let is_confirmed =
            segment.hashes.is_some() || coding.surplus(whole.map(|it| it.link.label.seat)) > 0;
        if !is_confirmed || store.membership.view().format.is_v1() {
            return None;
        }
        let hashes = encode(
            store.context.pool,
            coding,
            segment,
            &self.stored_bytes(),
            &[],
            true,
        )
        .1
        .map(Arc::new);
        (hashes != segment.hashes).then(|| Segment {
            hashes,
            ..segment.clone()
        })
    }

    /// What is wrong with the shards, in words for the log.
    pub fn faults(&self) -> String {
        self.0.faults()
    }

    /// Rewrites the shards of those targets that it can improve, and with `fills` also those that they
    /// lack. Bad blocks count as errors of their disks, unless they `were_counted`.
    pub fn rewrite(self, targets: &[Arc<Link>], fills: bool, were_counted: bool) -> Rebuilt {
        let window = &self.0;
        let (mut shards, mut gains, mut unreadable) = (Shards::new(), Vec::new(), Vec::new());
        for helper in window.helpers.iter().filter(|it| !it.is_donor) {
            let answers = helper.standing != Standing::Failed;
            if answers && helper.is_damaged() && !helper.had_errors && !were_counted {
                (window.store.membership).count_error(&helper.link, |errors| &mut errors.checksum);
            }
            let is_wanting =
                helper.is_damaged() || (fills && helper.standing == Standing::LacksShard);
            if answers
                && is_wanting
                && helper.link.is_among(targets)
                && let Some((shard, gained)) = window.improve(helper, fills)
            {
                shards.push((helper.slice.name.slot, helper.link.clone(), Arc::new(shard)));
                gains.push((helper.link.clone(), gained));
            } else if helper.had_errors {
                unreadable.push(helper.link.clone());
            }
        }
        // With any code, mending reads every shard that there is.
        let (rebuilt, holders) = window.deliver(shards, window.read_bytes);
        gains.retain(|(link, _)| link.is_among(&holders));
        Rebuilt {
            mended_bytes: gains.iter().map(|(_, gained)| gained).sum(),
            unreadable,
            ..rebuilt
        }
    }
}

impl Window<'_> {
    fn blank(&self, slot: usize, rows: &[Vec<u8>]) -> Buffer {
        blank_shard(
            self.store.context.pool,
            self.segment.shard(slot),
            &self.geometry,
            rows,
        )
    }

    /// Checksums a shard, and spoils the blocks of each symbol that could not be had.
    fn seal(&self, shard: &mut Buffer, slot: usize, rows: &[Vec<u8>], lost: &[&[Range<usize>]]) {
        for (symbol, run) in symbols(shard, &self.geometry).enumerate() {
            let seed =
                self.segment
                    .shard(slot)
                    .seed(self.store.context.pool, symbol, &rows[symbol]);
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
            let runs = Vec::from_iter(symbols(shard, &self.geometry).map(|it| &*it));
            // A slot that was added later has no hash, but its helpers have.
            if !self
                .matches_hashes(slot, rows, &runs)
                .unwrap_or_else(|| self.suspects().is_empty())
            {
                return None;
            }
            self.seal(shard, slot, rows, &[]);
        }
        Some(shards)
    }

    /// A better shard than the helper has, if there is one, and the bytes that it gains.
    fn improve(&self, helper: &Helper, needs_length: bool) -> Option<(Buffer, u64)> {
        let (slot, rows) = (helper.slice.name.slot, helper.rows());
        let mut runs = self.salvage(&rows);
        for (symbol, run) in runs
            .iter_mut()
            .enumerate()
            .filter(|_| !self.doubtful.is_empty())
        {
            self.keep_doubtful(run, helper.runs.get(&symbol));
        }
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

    /// Leaves the blocks that are in doubt as a shard has them, and has it gain none.
    fn keep_doubtful(&self, run: &mut Run, own: Option<&Run>) {
        let (mut bytes, mut lacking) = (run.bytes.to_vec(), BTreeSet::new());
        for &block in &self.doubtful {
            let at = blocks::payload(block, bytes.len());
            match own.filter(|it| it.is_good(&(block..block + 1))) {
                Some(own) => bytes[at.clone()].copy_from_slice(&own.bytes[at]),
                None => _ = lacking.insert(block),
            }
        }
        run.bytes = bytes.into();
        run.mark_bad(&lacking);
    }

    /// Writes shards, and returns the disks that took theirs. The cost counts whether or not they do.
    /// Reed-Solomon would have read `reed_solomon_bytes` in the same position.
    fn deliver(&self, shards: Shards, reed_solomon_bytes: u64) -> (Rebuilt, Vec<Arc<Link>>) {
        let store = self.store;
        let outcome = store.finish_shards(store.start_shards(&self.segment, shards));
        for link in &outcome.holders {
            store
                .membership
                .await_less(link, self.geometry.shard_room_bytes());
        }
        if !self.liveness.is_live(&self.segment) {
            store.discard(std::slice::from_ref(&self.segment));
            store.start_deleting();
        }
        let cost = RepairCost {
            read_bytes: self.read_bytes,
            sent_bytes: self.sent_bytes,
            rebuilt_bytes: (self.geometry.shard_len() * outcome.holders.len()) as u64,
            reed_solomon_bytes,
        };
        (
            Rebuilt {
                cost,
                full: outcome.full,
                ..Rebuilt::default()
            },
            outcome.holders,
        )
    }

    /// The ranges of the segment that cannot be had from what has been read.
    fn lost(&self, data: &[Run]) -> Vec<Range<u32>> {
        let ranges = |(index, run): (usize, &Run)| {
            let mut run = run.clone();
            run.mark_bad(&self.doubtful);
            self.lost_ranges(index, &run)
        };
        data.iter().enumerate().flat_map(ranges).collect()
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
}
