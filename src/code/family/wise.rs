//! Cheap repair from stored symbols with two to four parities (Cai, Zhang and Niu, WiseCode).
//!
//! With r = n − k, a shard has α = rᵗ symbols, and the code has α *checks* of r equations each. Both
//! are named by t digits z in base r. Each slot has an *axis* y and a *mark* m. Its symbol z belongs
//! to check z, and to the check that is z with digit y set to m. So the checks with z[y] = m hold all
//! of that slot's symbols, but only one in r of those of most other slots.
//!
//! The points and the order of the symbols are part of the on-disk format.

use std::ops::RangeInclusive;

use crate::code::definition::Definition;
use crate::code::{Rows, unit_row};
use crate::gf::{Field, Matrix};

pub const PARITIES: RangeInclusive<usize> = 2..=4;
pub const MAX_DISKS: usize = 24;

/// A slot, and the position of a symbol in its shard.
pub type Symbol = (usize, usize);

pub fn define(n: usize, k: usize) -> Result<Definition, String> {
    match Structure::new(n, k) {
        Some(_) => Ok(Definition::Wise {
            n: n as u8,
            k: k as u8,
        }),
        None => Err(format!(
            "wise needs 2 to 4 more disks than k, and at most {MAX_DISKS}, not {n} for k={k}"
        )),
    }
}

/// Which symbols belong to which checks. A check has the number of the position that has its name.
pub struct Structure {
    k: usize,
    r: usize,
    /// The axis and the mark of each slot.
    groups: Vec<(usize, usize)>,
    /// The digits that name each position.
    names: Vec<Vec<usize>>,
}

impl Structure {
    pub fn new(n: usize, k: usize) -> Option<Self> {
        let r = n.checked_sub(k)?;
        if k == 0 || n > MAX_DISKS || !PARITIES.contains(&r) {
            return None;
        }
        let t = if r == 2 && n > 4 { 3 } else { 2 };
        let smaller = r * t - n % (r * t);
        let group = |group: usize| {
            let slots = n / (r * t) + usize::from(group >= smaller);
            std::iter::repeat_n((group / r, group % r), slots)
        };
        Some(Self {
            k,
            r,
            groups: (0..r * t).flat_map(group).collect(),
            names: gray_order(r, t),
        })
    }

    pub fn alpha(&self) -> usize {
        self.names.len()
    }

    /// The equations in each check.
    pub fn r(&self) -> usize {
        self.r
    }

    /// The check that holds a symbol, among those that rebuild its slot.
    pub fn repair_check(&self, (slot, position): Symbol) -> usize {
        let (axis, mark) = self.groups[slot];
        let mut name = self.names[position].clone();
        name[axis] = mark;
        let check = self.names.iter().position(|other| *other == name);
        check.unwrap_or(position)
    }

    /// The symbols that belong to a check.
    pub fn members(&self, check: usize) -> impl Iterator<Item = Symbol> {
        let name = &self.names[check];
        let slots = self.groups.iter().enumerate();
        slots.flat_map(move |(slot, &(axis, mark))| {
            let is_in_line = move |other: &[usize]| {
                (0..name.len()).all(|digit| digit == axis || other[digit] == name[digit])
            };
            (0..self.alpha())
                .filter(move |&at| {
                    at == check || (name[axis] == mark && is_in_line(&self.names[at]))
                })
                .map(move |position| (slot, position))
        })
    }

    /// The equations of `checks`, with a column for each of `symbols`, which include all their members.
    pub fn equations(&self, checks: &[usize], symbols: &[Symbol]) -> Matrix {
        let field = Field::gf256();
        let mut rows = vec![vec![0; symbols.len()]; checks.len() * self.r];
        for (column, &(slot, position)) in symbols.iter().enumerate() {
            let digit = self.names[position][self.groups[slot].0];
            let point = field.pow(2, self.r * slot + digit);
            for own in [position, self.repair_check((slot, position))] {
                if let Some(at) = checks.iter().position(|&check| check == own) {
                    (0..self.r).for_each(|e| rows[at * self.r + e][column] = field.pow(point, e));
                }
            }
        }
        Matrix::from_rows(field, &rows)
    }

    /// Splits parity rows into two steps: what the data adds to each equation, and the rows in terms
    /// of those sums.
    pub fn steps(&self, parity: &[Vec<u8>]) -> Option<(Rows, Rows)> {
        let data: Vec<Symbol> = self.data().collect();
        let mut sums = Rows::new();
        for check in 0..self.alpha() {
            // The first equation is all ones, and the others have the fewest terms once reduced.
            let equations = self.equations(&[check], &data);
            sums.push(equations.row(0).to_vec());
            sums.extend(equations.row_space().into_iter().skip(1));
        }
        let factors = Matrix::solve(Field::gf256(), &sums, parity)?;
        Some((sums, factors))
    }

    /// Data symbols are numbered across the slots first, so that a long read uses every disk.
    fn data(&self) -> impl Iterator<Item = Symbol> {
        (0..self.k * self.alpha()).map(|at| (at % self.k, at / self.k))
    }

    pub fn shards(&self) -> Option<Vec<Rows>> {
        let (k, alpha) = (self.k, self.alpha());
        let (b, parities) = (k * alpha, self.r * alpha);
        let parity = (0..parities).map(|at| (k + at / alpha, at % alpha));
        let symbols: Vec<Symbol> = parity.chain(self.data()).collect();
        let mut solved = self.equations(&Vec::from_iter(0..alpha), &symbols);
        if !solved.reduce().into_iter().eq(0..parities) {
            return None;
        }
        let row = |slot: usize, position: usize| match slot.checked_sub(k) {
            None => unit_row(b, position * k + slot),
            Some(parity) => solved.row(parity * alpha + position)[parities..].to_vec(),
        };
        let shard = |slot| (0..alpha).map(|position| row(slot, position)).collect();
        Some((0..self.groups.len()).map(shard).collect())
    }
}

/// All names of `t` digits in base `r`, in reflected Gray order with digit 0 changing slowest. The
/// names that agree in one digit then lie in few runs.
fn gray_order(r: usize, t: usize) -> Vec<Vec<usize>> {
    (0..t).fold(vec![Vec::new()], |mut tails: Vec<Vec<usize>>, _| {
        let mut names = Vec::new();
        for digit in 0..r {
            names.extend(tails.iter().map(|tail| [&[digit], &tail[..]].concat()));
            tails.reverse();
        }
        names
    })
}
