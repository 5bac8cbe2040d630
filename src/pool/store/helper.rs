//! One shard as a source for a read or a repair: what has come of it, and what has gone wrong.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::fetch::{Rows, Run, Slice};
use super::window::ReadKind;
use crate::code::{Fetch, Source};
use crate::disk::{Buffer, Reach};
use crate::pool::io::Link;

/// Costs, in units of one symbol read from a local disk.
const NETWORK_COST: u32 = 1000;
const SLOW_COST: u32 = 1_000_000;
/// A disk that is behind may well lack the shard, or be busy with its repair.
const BEHIND_FACTOR: u32 = 16;

pub struct Helper {
    pub link: Arc<Link>,
    pub slice: Slice,
    pub standing: Standing,
    pub runs: BTreeMap<usize, Run>,
    pub had_errors: bool,
    pub has_bad_header: bool,
    /// A plan that counted on it had to be made again.
    pub has_let_down: bool,
    /// It is no member, so its faults are not the pool's.
    pub is_donor: bool,
    /// A bit for each symbol that is on its way.
    pub asked: u64,
    pub combined: Option<(Fetch, Option<Vec<Buffer>>)>,
    pub may_combine: bool,
    pub is_behind: bool,
    /// Its disk began empty, and is being filled.
    pub is_new: bool,
    pub is_slow: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Usable,
    LacksShard,
    Failed,
}

impl Helper {
    /// A bit for each symbol that has arrived and is good in these blocks.
    pub fn good(&self, blocks: &Range<usize>) -> u64 {
        let good = self.runs.iter().filter(|(_, run)| run.is_good(blocks));
        good.fold(0, |bits, (symbol, _)| bits | 1 << symbol)
    }

    pub fn rows(&self) -> Rows {
        let slice = &self.slice;
        (slice.rows.clone()).unwrap_or_else(|| slice.coding.rows(slice.name.slot))
    }

    pub fn is_damaged(&self) -> bool {
        self.has_bad_header || self.runs.values().any(|run| !run.bad.is_empty())
    }

    pub fn has(&self, fetch: &Fetch) -> bool {
        match &fetch.combine {
            Some(_) => matches!(&self.combined, Some((own, Some(_))) if own == fetch),
            None => fetch
                .symbols
                .iter()
                .all(|symbol| self.runs.get(symbol).is_some_and(|run| run.bad.is_empty())),
        }
    }

    /// Marks the symbols that have yet to be asked for, and returns them in runs that one call can read.
    pub fn note_asking(&mut self, symbols: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for symbol in symbols.filter(|_| self.standing == Standing::Usable) {
            if self.asked >> symbol & 1 == 1 || self.runs.contains_key(&symbol) {
                continue;
            }
            self.asked |= 1 << symbol;
            match runs.last_mut() {
                Some(run) if run.end == symbol && self.slice.is_contiguous() => run.end += 1,
                _ => runs.push(symbol..symbol + 1),
            }
        }
        runs
    }

    /// Drops what was checked against rows which the shard turns out not to have.
    pub fn learn_rows(&mut self, rows: Rows) {
        let slice = &self.slice;
        self.runs
            .retain(|&symbol, _| slice.row(symbol) == rows[symbol]);
        if self.rows() != rows {
            self.combined = None;
        }
        self.slice.rows = Some(rows);
    }

    /// What is wrong with the shard, in words for the log.
    pub fn fault(&self) -> Option<String> {
        let fault = match self.standing {
            Standing::LacksShard => "is missing",
            Standing::Failed => "gave no answer",
            Standing::Usable if self.had_errors => "has unreadable blocks",
            Standing::Usable if self.is_damaged() => "has bad blocks",
            Standing::Usable => return None,
        };
        Some(format!(
            "slot {} on {} {fault}",
            self.slice.name.slot, self.link.address
        ))
    }

    /// What the planner is told of it.
    pub fn source(&self, kind: ReadKind, save_traffic: bool) -> Source {
        let is_local = self.link.disk.reach() == Reach::Local;
        let is_repair = kind == ReadKind::Repair;
        let counts_traffic = !is_local || (is_repair && save_traffic);
        let is_costly = || is_repair || !is_local || self.is_new || self.link.is_busy();
        let factor = if self.is_behind && is_costly() {
            BEHIND_FACTOR
        } else {
            1
        };
        let send_cost = if self.is_slow {
            SLOW_COST
        } else {
            u32::from(counts_traffic) * NETWORK_COST
        };
        let good = self.good(&(0..self.slice.blocks.len()));
        let bad = self.runs.keys().fold(0, |bits, symbol| bits | 1 << symbol) & !good;
        let is_usable = self.standing == Standing::Usable;
        Source {
            slot: self.slice.name.slot,
            read_cost: factor,
            send_cost: send_cost * factor,
            combines: self.may_combine,
            usable: if is_usable { !bad } else { 0 },
            held: good
                | if is_usable && !self.is_slow {
                    self.asked
                } else {
                    0
                },
            rows: self.slice.rows.clone(),
        }
    }
}
