//! The same blocks of every symbol of a segment: asks the disks for what the planner wants, and
//! plans again whenever one of them lets it down.

mod donors;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::fetch::{Fetched, Rows, Slice};
use super::helper::{Helper, Standing};
use super::{Liveness, SegmentStore};
use crate::clock::Moment;
use crate::code::{Fetch, Plan, Source, Want};
use crate::disk::blocks::stored_len;
use crate::disk::{self, Buffer, DiskError, Reach};
use crate::pool::format::geometry::Geometry;
use crate::pool::format::segment::Segment;
use crate::pool::io::{Batch, Link, is_background, mark_slow_disks};
use crate::pool::membership::Coding;
use crate::pool::{Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadKind {
    /// Someone is waiting, so a late disk is gone round.
    Foreground,
    Repair,
}

pub struct Window<'a> {
    pub store: &'a SegmentStore,
    pub liveness: &'a dyn Liveness,
    pub segment: Segment,
    pub coding: Arc<Coding>,
    pub geometry: Geometry,
    pub blocks: Range<usize>,
    pub helpers: Vec<Helper>,
    /// The blocks in which some shard is wrong, and there is no telling which.
    pub doubtful: BTreeSet<usize>,
    /// What the helpers have read and handed over.
    pub read_bytes: u64,
    pub sent_bytes: u64,
    kind: ReadKind,
    batch: Batch<usize, Reply>,
    late_at: Option<Moment>,
    /// A read has failed for a shortage of the daemon's own.
    is_starved: bool,
}

/// Bytes come with the rows that they were checked against, and count only while the shard is taken
/// to have those.
enum Reply {
    Symbol(usize, Fetched),
    /// Neighbouring symbols, unless they could not be read together.
    Symbols(Range<usize>, Option<Vec<Fetched>>),
    Combined(Fetch, Rows, Option<Vec<Buffer>>),
    Header(Option<Rows>),
}

/// A plan, with the helper that serves each of its fetches.
pub struct Order {
    pub plan: Arc<Plan>,
    helpers: Vec<usize>,
}

impl<'a> Window<'a> {
    pub fn new(
        store: &'a SegmentStore,
        liveness: &'a dyn Liveness,
        segment: &Segment,
        coding: &Arc<Coding>,
        blocks: Range<usize>,
        kind: ReadKind,
    ) -> Self {
        let mut window = Self {
            helpers: Vec::new(),
            doubtful: BTreeSet::new(),
            store,
            liveness,
            segment: segment.clone(),
            coding: coding.clone(),
            geometry: coding.geometry(segment),
            blocks,
            read_bytes: 0,
            sent_bytes: 0,
            kind,
            batch: Batch::new(&store.context.options),
            late_at: None,
            is_starved: false,
        };
        let roster = store.membership.view();
        let helpers = roster.members.iter().filter_map(|it| {
            let slot = coding.layout.slot_of(it.record.seat)?;
            Some(Helper {
                is_new: it.rebuilding,
                ..window.helper(it.link.clone()?, slot, !it.record.complete)
            })
        });
        window.helpers = helpers.collect();
        window
    }

    fn helper(&self, link: Arc<Link>, slot: usize, is_behind: bool) -> Helper {
        Helper {
            slice: Slice {
                pool: self.store.context.pool,
                coding: self.coding.clone(),
                geometry: self.geometry,
                name: self.segment.shard(slot),
                blocks: self.blocks.clone(),
                rows: None,
            },
            standing: Standing::Usable,
            runs: BTreeMap::new(),
            had_errors: false,
            has_bad_header: false,
            has_let_down: false,
            is_donor: false,
            is_new: false,
            asked: 0,
            combined: None,
            may_combine: self.kind == ReadKind::Repair && link.disk.reach() != Reach::Store,
            is_behind: is_behind || self.coding.layout.is_arriving(link.label.seat),
            is_slow: self.kind == ReadKind::Foreground && link.is_slow(),
            link,
        }
    }

    /// Whether a disk that was asked gave no answer, and so may have what seems lost.
    pub fn has_silent_helper(&self) -> bool {
        self.helpers
            .iter()
            .any(|it| it.standing == Standing::Failed)
    }

    /// The length of each run, with checksums.
    pub fn run_len(&self) -> usize {
        stored_len(self.geometry.payload_bytes(&self.blocks))
    }

    /// The best source for each slot, with its helper.
    fn sources(&self) -> (Vec<usize>, Vec<Source>) {
        let all = self
            .helpers
            .iter()
            .map(|helper| helper.source(self.kind, self.store.context.options.save_traffic))
            .enumerate();
        let mut all: Vec<(usize, Source)> =
            all.filter(|(_, it)| it.usable | it.held != 0).collect();
        all.sort_by_key(|(_, it)| {
            (
                it.slot,
                (it.usable | it.held).count_zeros(),
                it.read_cost + it.send_cost,
            )
        });
        all.dedup_by_key(|(_, source)| source.slot);
        all.into_iter().unzip()
    }

    /// Plans, and asks for what has not been asked for. `None` if the helpers do not have enough.
    pub fn order(&mut self, want: &Want) -> Option<Order> {
        let (indices, sources) = self.sources();
        let plan = self.coding.planner.plan(want, &sources)?;
        let helper =
            |fetch: &Fetch| Some(indices[sources.iter().position(|it| it.slot == fetch.slot)?]);
        let helpers: Vec<usize> = plan.fetches.iter().map(helper).collect::<Option<_>>()?;
        for (fetch, &index) in plan.fetches.iter().zip(&helpers) {
            match &fetch.combine {
                Some(rows) => self.ask_to_combine(index, fetch, rows.clone()),
                None => self.ask(index, fetch.symbols.iter().copied()),
            }
        }
        Some(Order { plan, helpers })
    }

    fn submit(
        &mut self,
        index: usize,
        call: impl Fn(Slice, &Link) -> disk::Result<Reply> + Send + 'static,
    ) {
        let helper = &self.helpers[index];
        let slice = helper.slice.clone();
        helper.link.read(&mut self.batch, index, move |link| {
            call(slice.clone(), link)
        });
        if self.kind == ReadKind::Foreground {
            self.late_at = Some(self.store.context.now() + self.store.context.options.patience());
        }
    }

    fn ask(&mut self, index: usize, symbols: impl Iterator<Item = usize>) {
        for run in self.helpers[index].note_asking(symbols) {
            if run.len() == 1 {
                self.ask_singly(index, run);
            } else {
                self.submit(index, move |slice, link| {
                    Ok(Reply::Symbols(
                        run.clone(),
                        slice.symbols(link, run.clone())?,
                    ))
                });
            }
        }
    }

    /// Each of these calls goes round the sectors that cannot be read.
    fn ask_singly(&mut self, index: usize, symbols: Range<usize>) {
        for symbol in symbols {
            self.submit(index, move |slice, link| {
                Ok(Reply::Symbol(symbol, slice.symbol(link, symbol)?))
            });
        }
    }

    fn ask_to_combine(&mut self, index: usize, fetch: &Fetch, rows: Rows) {
        let helper = &mut self.helpers[index];
        if helper.combined.as_ref().is_none_or(|(own, _)| own != fetch) {
            helper.combined = Some((fetch.clone(), None));
            let (fetch, assumed) = (fetch.clone(), helper.rows());
            self.submit(index, move |slice, link| {
                let outputs = slice.combine(link, &fetch.symbols, rows.clone())?;
                Ok(Reply::Combined(fetch.clone(), assumed.clone(), outputs))
            });
        }
    }

    /// Waits for all that an order needs, and goes round what fails.
    pub fn gather(&mut self, want: &Want, mut first: Option<Order>) -> Option<Order> {
        loop {
            let order = first.take().or_else(|| self.order(want))?;
            if self.receive(&order) {
                self.judge_speeds(&order);
                return Some(order);
            }
        }
    }

    /// Until the next probe, each read would wait for a slow remote disk again.
    fn judge_speeds(&self, order: &Order) {
        let is_remote = |&at: &usize| self.helpers[at].link.disk.reach() != Reach::Local;
        if order.helpers.iter().any(is_remote) {
            let links = self.helpers.iter().map(|helper| helper.link.clone());
            mark_slow_disks(&links.collect::<Vec<_>>());
        }
    }

    /// False if there was a setback.
    fn receive(&mut self, order: &Order) -> bool {
        while !order
            .plan
            .fetches
            .iter()
            .zip(&order.helpers)
            .all(|(fetch, &at)| self.helpers[at].has(fetch))
        {
            let awaits_slow = self
                .batch
                .pending()
                .any(|&index| self.helpers[index].is_slow);
            let next = match awaits_slow {
                true => self.batch.next(self.late_at),
                false => self.batch.next_of_all(self.late_at),
            };
            let Some((index, reply)) = next else {
                for &index in self.batch.pending() {
                    self.helpers[index].is_slow = true;
                    // A background read may only have been giving way.
                    if !(is_background() && self.helpers[index].link.seeks()) {
                        self.helpers[index].link.mark_slow();
                    }
                }
                self.late_at = None;
                return false;
            };
            if !self.take(index, reply) {
                self.helpers[index].has_let_down = true;
                return false;
            }
        }
        true
    }

    /// False if the reply is not what was planned for.
    fn take(&mut self, index: usize, reply: disk::Result<Reply>) -> bool {
        let len = self.run_len() as u64;
        let helper = &mut self.helpers[index];
        match reply {
            Ok(Reply::Symbol(
                symbol,
                Fetched {
                    run,
                    row,
                    had_errors,
                    rows,
                },
            )) => {
                self.read_bytes += len;
                self.sent_bytes += len;
                let is_as_planned = run.bad.is_empty() && rows.is_none();
                if had_errors && !helper.is_donor {
                    self.store
                        .membership
                        .count_error(&helper.link, |errors| &mut errors.read);
                }
                let options = &self.store.context.options;
                // Where a mend follows, that counts the error.
                if !run.bad.is_empty()
                    && !helper.is_donor
                    && self.store.damage.note_bad_blocks(self.segment.number)
                    && !had_errors
                    && self.kind == ReadKind::Foreground
                    && (options.read_only || !options.repair)
                {
                    self.store
                        .membership
                        .count_error(&helper.link, |errors| &mut errors.checksum);
                }
                if let Some(rows) = rows {
                    helper.learn_rows(rows);
                }
                helper.had_errors |= had_errors;
                helper.asked &= !(1 << symbol);
                if row != helper.slice.row(symbol) {
                    return false;
                }
                helper.runs.insert(symbol, run);
                is_as_planned
            }
            Ok(Reply::Symbols(symbols, None)) => {
                self.ask_singly(index, symbols);
                true
            }
            Ok(Reply::Symbols(symbols, Some(all))) => {
                let mut is_as_planned = true;
                for (symbol, fetched) in symbols.zip(all) {
                    is_as_planned &= self.take(index, Ok(Reply::Symbol(symbol, fetched)));
                }
                is_as_planned
            }
            Ok(Reply::Combined(_, assumed, _)) if assumed != helper.rows() => {
                helper.combined = None;
                false
            }
            Ok(Reply::Combined(fetch, _, outputs)) => {
                self.read_bytes += len * fetch.symbols.len() as u64;
                self.sent_bytes += len * outputs.as_ref().map_or(0, Vec::len) as u64;
                helper.may_combine &= outputs.is_some();
                if let Some((_, room)) = helper.combined.as_mut().filter(|(own, _)| *own == fetch) {
                    *room = outputs;
                }
                helper.may_combine
            }
            Ok(Reply::Header(rows)) => {
                helper.has_bad_header = rows.is_none();
                rows.into_iter().for_each(|rows| helper.learn_rows(rows));
                false
            }
            Err(error) => {
                self.set_back(index, &error);
                false
            }
        }
    }

    fn set_back(&mut self, index: usize, error: &DiskError) {
        let helper = &mut self.helpers[index];
        if helper.standing != Standing::Usable {
            return;
        }
        if *error == DiskError::NotFound {
            helper.standing = Standing::LacksShard;
            if !helper.is_behind && self.liveness.is_live(&self.segment) {
                self.store.membership.mark_damaged(&helper.link);
            }
        } else {
            helper.standing = Standing::Failed;
            self.is_starved |= matches!(error, DiskError::Exhausted(_));
            self.store.membership.fail_read(
                &helper.link,
                error,
                format_args!("reading {}", helper.slice.name),
            );
        }
    }

    fn take_all(&mut self) {
        while let Some((index, reply)) = self.batch.next_of_all(None) {
            self.take(index, reply);
        }
    }

    /// Learns the rows of each shard, in a code where they can change.
    pub fn read_headers(&mut self) {
        for index in 0..self.helpers.len() {
            if self.geometry.header_len > 0 && self.helpers[index].standing == Standing::Usable {
                self.submit(index, |slice, link| slice.header(link).map(Reply::Header));
            }
        }
        self.take_all();
    }

    /// Fetches every symbol that there is.
    pub fn read_everything(&mut self) {
        for index in 0..self.helpers.len() {
            self.ask(index, 0..self.coding.layout.code.alpha());
        }
        self.take_all();
    }

    /// Computes the outputs of an order that has been gathered.
    pub fn apply(&self, order: &Order, outputs: &mut [&mut [u8]]) {
        let mut inputs: Vec<&[u8]> = Vec::new();
        for (fetch, &index) in order.plan.fetches.iter().zip(&order.helpers) {
            let helper = &self.helpers[index];
            match (&fetch.combine, &helper.combined) {
                (Some(_), Some((_, Some(sums)))) => inputs.extend(sums.iter().map(|sum| &sum[..])),
                _ => inputs.extend(
                    fetch
                        .symbols
                        .iter()
                        .map(|symbol| &helper.runs[symbol].bytes[..]),
                ),
            }
        }
        order.plan.transform.apply(&inputs, outputs);
    }

    /// What is wrong with the shards, in words for the log.
    pub fn faults(&self) -> String {
        let members = || self.helpers.iter().filter(|it| !it.is_donor);
        let away = (0..self.coding.layout.code.n())
            .filter(|&slot| members().all(|it| it.slice.name.slot != slot));
        let faults = members()
            .filter_map(Helper::fault)
            .chain(away.map(|slot| format!("the disk of slot {slot} is away")));
        let doubt = (!self.doubtful.is_empty())
            .then(|| "some shard has wrong bytes, and the redundancy cannot tell which".into());
        faults.chain(doubt).collect::<Vec<_>>().join(", ")
    }

    /// Checks that what cannot be decoded is damaged, and not freed or on disks that are away.
    pub fn check_present(&self) -> Result<()> {
        let seats = |test: fn(&Helper) -> bool| {
            self.coding.surplus(
                self.helpers
                    .iter()
                    .filter(|it| test(it))
                    .map(|it| it.link.label.seat),
            )
        };
        let code = &self.coding.layout.code;
        let all_answered =
            seats(|it| it.standing != Standing::Failed) == (code.n() - code.k()) as isize;
        // Two disks share a seat for a while, and either may have the shard.
        let none_is_away = !self.store.membership.view().is_any_away();
        if !self.liveness.is_live(&self.segment) {
            Err(Error::Moved)
        } else if self.is_starved {
            Err(Error::Unavailable)
        } else if (all_answered && none_is_away) || seats(|it| it.standing == Standing::Usable) >= 0
        {
            Ok(())
        } else {
            Err(Error::Unavailable)
        }
    }
}
