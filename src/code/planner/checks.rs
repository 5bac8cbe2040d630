//! Plans for `wise`, made from its checks.
//!
//! A search of the generator does not find its repair, and is slow with hundreds of data symbols. But
//! each check ties a few symbols together. So take the checks that hold what is missing, solve them
//! for their dearest members, and read the others.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::{Choice, Fetch, Helper, Plan, Want};
use crate::code::Code;
use crate::code::family::wise::{Structure, Symbol};
use crate::gf::{Transform, unit_position};

const MISSING: u64 = u64::MAX;

/// Where the code stores what is wanted, if it stores all of it.
pub fn stored_symbols(code: &Code, want: &Want) -> Option<Vec<Symbol>> {
    let shard = |slot| (0..code.alpha()).map(move |position| (slot, position));
    let data = |index: usize| (index < code.b()).then(|| code.copies(index)[0]);
    let find = |row: &Vec<u8>| match unit_position(row) {
        Some(index) if row.len() == code.b() => data(index),
        _ => ((code.k()..code.n()).flat_map(shard)).find(|&(slot, at)| code.row(slot, at) == row),
    };
    match want {
        Want::Data(indices) => indices.iter().copied().map(data).collect(),
        Want::Shards(slots) => (slots.iter().all(|&slot| slot < code.n()))
            .then(|| slots.iter().copied().flat_map(shard).collect()),
        Want::Rows(rows) => rows.iter().map(find).collect(),
    }
}

/// The helpers have the code's own rows. `None` if they do not hold what is wanted.
pub fn cheapest(code: &Code, helpers: &[Helper], wanted: &[Symbol]) -> Option<Choice> {
    let mut costs = vec![vec![MISSING; code.alpha()]; code.n()];
    for helper in helpers {
        for (position, cost) in costs[helper.source.slot].iter_mut().enumerate() {
            *cost = helper.symbol_cost(position).unwrap_or(MISSING);
        }
    }
    let problem = Problem {
        structure: Structure::new(code.n(), code.k())?,
        costs,
        wanted,
    };
    // On a tie the first wins, so that nothing is decoded that could as well be read.
    let decoding_least = problem.best(MISSING)?;
    let costs = problem.costs.iter().flatten().copied();
    let usual = costs.filter(|&cost| cost > 0).min().unwrap_or(MISSING);
    let is_dear = |&symbol: &Symbol| problem.cost(symbol) > usual && problem.cost(symbol) < MISSING;
    let going_round = (wanted.iter().any(is_dear)).then(|| problem.best(usual + 1));
    let cheaper = going_round
        .flatten()
        .filter(|it| it.cost < decoding_least.cost);
    Some(cheaper.unwrap_or(decoding_least))
}

struct Problem<'a> {
    structure: Structure,
    /// By slot and position.
    costs: Vec<Vec<u64>>,
    wanted: &'a [Symbol],
}

impl Problem<'_> {
    fn cost(&self, (slot, position): Symbol) -> u64 {
        self.costs[slot][position]
    }

    /// The cheapest plan that reads the wanted symbols which cost less than `dear`.
    fn best(&self, dear: u64) -> Option<Choice> {
        let targets = || self.wanted.iter().filter(|&&it| self.cost(it) >= dear);
        let own = targets().map(|&(_, position)| position);
        let repair = targets().map(|&symbol| self.structure.repair_check(symbol));
        let mut sets = vec![
            self.close(own.collect(), dear),
            self.close(repair.collect(), dear),
        ];
        sets.dedup();
        let choices = sets.iter().filter_map(|checks| self.solve(checks, dear));
        let all = || self.solve(&Vec::from_iter(0..self.structure.alpha()), dear);
        choices.min_by_key(|choice| choice.cost).or_else(all)
    }

    /// A check gives r of its members. Where more are dear, their own checks must give some.
    fn close(&self, mut checks: BTreeSet<usize>, dear: u64) -> Vec<usize> {
        let mut unseen = Vec::from_iter(checks.iter().copied());
        while let Some(check) = unseen.pop() {
            let members = self.structure.members(check);
            let avoided: Vec<Symbol> = members.filter(|&it| self.cost(it) >= dear).collect();
            if avoided.len() > self.structure.r() {
                let own = avoided.into_iter().map(|(_, position)| position);
                unseen.extend(own.filter(|&own| checks.insert(own)));
            }
        }
        checks.into_iter().collect()
    }

    /// `None` if these checks leave a wanted symbol depending on one that is missing.
    fn solve(&self, checks: &[usize], dear: u64) -> Option<Choice> {
        let wanted: BTreeSet<Symbol> = self.wanted.iter().copied().collect();
        let mut symbols = wanted.clone();
        symbols.extend(
            checks
                .iter()
                .flat_map(|&check| self.structure.members(check)),
        );
        let mut symbols = Vec::from_iter(symbols);
        // Elimination solves for the first columns, and leaves the last to be read.
        symbols.sort_by_cached_key(|&symbol| {
            let is_read_anyway = self.cost(symbol) < dear && wanted.contains(&symbol);
            (is_read_anyway, Reverse(self.cost(symbol)), Reverse(symbol))
        });
        let mut equations = self.structure.equations(checks, &symbols);
        let solved = equations.reduce();
        let mut sums = Vec::new();
        for symbol in self.wanted {
            let column = symbols.iter().position(|other| other == symbol)?;
            let row = solved.binary_search(&column).ok();
            sums.push(match row.filter(|_| self.cost(*symbol) >= dear) {
                Some(row) => (symbols.iter().zip(equations.row(row)))
                    .filter(|&(other, &factor)| factor != 0 && other != symbol)
                    .map(|(&other, &factor)| (other, factor))
                    .collect(),
                None => vec![(*symbol, 1)],
            });
        }
        self.choice(&sums)
    }

    /// The plan that reads the terms of these sums.
    fn choice(&self, sums: &[Vec<(Symbol, u8)>]) -> Option<Choice> {
        let read: BTreeSet<Symbol> = sums.iter().flatten().map(|term| term.0).collect();
        let read = Vec::from_iter(read);
        if read.iter().any(|&symbol| self.cost(symbol) == MISSING) {
            return None;
        }
        let mut rows = vec![vec![0; read.len()]; sums.len()];
        for (row, sum) in rows.iter_mut().zip(sums) {
            for (symbol, factor) in sum {
                row[read.binary_search(symbol).ok()?] = *factor;
            }
        }
        let fetch = |symbols: &[Symbol]| Fetch {
            slot: symbols[0].0,
            symbols: symbols.iter().map(|symbol| symbol.1).collect(),
            combine: None,
        };
        Some(Choice {
            cost: read.iter().map(|&symbol| self.cost(symbol)).sum(),
            plan: Plan {
                fetches: read.chunk_by(|a, b| a.0 == b.0).map(fetch).collect(),
                transform: Transform::new(&rows),
                new_rows: Vec::new(),
            },
        })
    }
}
