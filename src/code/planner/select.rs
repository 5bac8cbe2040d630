//! Chooses stored symbols whose span holds what is wanted, as cheaply as it can.
//!
//! The symbols are taken into a basis in order of cost, and those that the wanted rows do not
//! use are dropped. That is never dearer than one decode. Then single exchanges lower the cost
//! further, which finds the repairs that a sparse generator allows.

use std::collections::HashSet;

use super::{Choice, Fetch, Helper, Plan};
use crate::code::{Code, Family};
use crate::gf::{Field, Matrix, Transform, unit_position};

/// Exchanges are tried only where one round takes at most this many multiplications.
const EXCHANGE_WORK: usize = 1 << 22;

#[derive(Clone, Copy)]
struct Symbol<'a> {
    slot: usize,
    index: usize,
    cost: u64,
    row: &'a [u8],
}

pub fn cheapest(code: &Code, helpers: &[Helper], wanted: &[Vec<u8>]) -> Option<Choice> {
    let by_cost = distinct_symbols(code, helpers, wanted);
    let wanted_set: HashSet<&[u8]> = wanted.iter().map(Vec::as_slice).collect();
    let mut copies_first = by_cost.clone();
    copies_first.sort_by_key(|symbol| !wanted_set.contains(symbol.row));

    let exchange =
        is_sparse(code) && by_cost.len() * code.b() * code.b() * wanted.len() <= EXCHANGE_WORK;
    let settle = |symbols| {
        let mut basis = Basis::new(symbols, wanted)?;
        while exchange && basis.improve() {}
        Some(basis)
    };
    // On a tie the copies win, so that nothing is decoded that could as well be read.
    let (copied, decoded) = (settle(copies_first)?, settle(by_cost)?);
    Some(if decoded.cost() < copied.cost() {
        decoded.choice()
    } else {
        copied.choice()
    })
}

/// Whether it pays to choose among parities. In a dense code that saves a sub-symbol at best, and
/// scatters the reads over more disks.
fn is_sparse(code: &Code) -> bool {
    !matches!(
        code.family(),
        Family::NearMsr | Family::Rs | Family::RbtMbr | Family::Wise
    )
}

/// The cheapest copy of each symbol that can be had: cheapest first, then data before parity,
/// then the parity that draws in the fewest data symbols that `wanted` does not involve.
fn distinct_symbols<'a>(
    code: &Code,
    helpers: &[Helper<'a>],
    wanted: &[Vec<u8>],
) -> Vec<Symbol<'a>> {
    let mut symbols = Vec::new();
    for helper in helpers {
        let slot = helper.source.slot;
        for (index, row) in helper.rows.iter().enumerate() {
            symbols.extend(helper.symbol_cost(index).map(|cost| Symbol {
                slot,
                index,
                cost,
                row,
            }));
        }
    }
    let copy_rank = |symbol: &Symbol| {
        let copies = code.copies(unit_position(symbol.row)?);
        copies
            .iter()
            .position(|&copy| copy == (symbol.slot, symbol.index))
    };
    let uninvolved: Vec<usize> = (0..code.b())
        .filter(|&i| is_sparse(code) && wanted.iter().all(|row| row[i] == 0))
        .collect();
    symbols.sort_by_cached_key(|symbol| match copy_rank(symbol) {
        Some(rank) => (symbol.cost, rank, 0),
        None => (
            symbol.cost,
            usize::MAX,
            uninvolved.iter().filter(|&&i| symbol.row[i] != 0).count(),
        ),
    });
    let mut seen = HashSet::new();
    symbols.retain(|symbol| seen.insert(symbol.row));
    symbols
}

/// Independent symbols, with everything else expressed in them.
struct Basis<'a> {
    symbols: Vec<Symbol<'a>>,
    /// A column for each symbol and then each wanted row; a row for each member.
    coordinates: Matrix,
    /// Indices into `symbols`.
    members: Vec<usize>,
    outputs: usize,
}

impl<'a> Basis<'a> {
    /// Takes the first independent `symbols`. `None` if they do not span `wanted`.
    fn new(symbols: Vec<Symbol<'a>>, wanted: &[Vec<u8>]) -> Option<Self> {
        let rows = symbols.iter().map(|symbol| symbol.row);
        let columns: Vec<&[u8]> = rows.chain(wanted.iter().map(Vec::as_slice)).collect();
        let mut coordinates = Matrix::from_columns(Field::gf256(), &columns);
        let members = coordinates.reduce();
        let spans = members.iter().all(|&member| member < symbols.len());
        spans.then_some(Self {
            symbols,
            coordinates,
            members,
            outputs: wanted.len(),
        })
    }

    /// What the member in `row` contributes to each output.
    fn factors(&self, row: usize) -> &[u8] {
        &self.coordinates.row(row)[self.symbols.len()..]
    }

    fn member(&self, row: usize) -> &Symbol<'a> {
        &self.symbols[self.members[row]]
    }

    fn used_rows(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|&row| self.factors(row).iter().any(|&factor| factor != 0))
    }

    fn cost(&self) -> u64 {
        self.used_rows().map(|row| self.member(row).cost).sum()
    }

    /// Makes the exchange that lowers the cost most, if any does.
    fn improve(&mut self) -> bool {
        let exchanges = self
            .used_rows()
            .flat_map(|row| (0..self.symbols.len()).map(move |s| (row, s)));
        let best = exchanges
            .filter(|&(row, symbol)| self.coordinates.row(row)[symbol] != 0)
            .map(|(row, symbol)| (self.cost_after(row, symbol), symbol, row))
            .min();
        let Some((_, symbol, row)) = best.filter(|&(cost, ..)| cost < self.cost()) else {
            return false;
        };
        self.coordinates.pivot(row, symbol);
        self.members[row] = symbol;
        true
    }

    /// The cost if `symbol` took the place of the used member in `row`.
    fn cost_after(&self, row: usize, symbol: usize) -> u64 {
        let field = Field::gf256();
        let pivot = self.coordinates.row(row)[symbol];
        let still_used = |&other: &usize| {
            let ratio = field.div(self.coordinates.row(other)[symbol], pivot);
            let mut pairs = self.factors(other).iter().zip(self.factors(row));
            pairs.any(|(&factor, &leaving)| factor != field.mul(ratio, leaving))
        };
        let others = (0..self.members.len()).filter(still_used);
        self.symbols[symbol].cost + others.map(|other| self.member(other).cost).sum::<u64>()
    }

    fn choice(&self) -> Choice {
        let mut used: Vec<usize> = self.used_rows().collect();
        used.sort_by_key(|&row| (self.member(row).slot, self.member(row).index));
        let fetch = |rows: &[usize]| Fetch {
            slot: self.member(rows[0]).slot,
            symbols: rows.iter().map(|&row| self.member(row).index).collect(),
            combine: None,
        };
        let same_slot = |&a: &usize, &b: &usize| self.member(a).slot == self.member(b).slot;
        let output = |output: usize| used.iter().map(|&row| self.factors(row)[output]).collect();
        let plan = Plan {
            fetches: used.chunk_by(same_slot).map(fetch).collect(),
            transform: Transform::new(&(0..self.outputs).map(output).collect::<Vec<_>>()),
            new_rows: Vec::new(),
        };
        Choice {
            cost: self.cost(),
            plan,
        }
    }
}
