//! A code's layout and repair as equations, in the papers' notation.

use std::collections::HashMap;
use std::fmt;

use serde::Serialize;

use super::definition::Definition;
use super::family::{qc_msr, rs};
use super::{Code, Rows, unit_row};
use crate::gf::{Field, Matrix, unit_position};

/// A symbol and the sum that gives it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Equation {
    pub symbol: String,
    /// Pairs of a nonzero coefficient and a symbol.
    pub terms: Vec<(u8, String)>,
}

impl Equation {
    fn new(symbol: String, row: &[u8], names: &[String]) -> Self {
        let terms = row.iter().copied().zip(names.iter().cloned());
        Self {
            symbol,
            terms: terms.filter(|&(c, _)| c != 0).collect(),
        }
    }

    /// Whether the sum is the symbol itself.
    pub fn is_plain(&self) -> bool {
        matches!(&self.terms[..], [(1, name)] if *name == self.symbol)
    }
}

impl fmt::Display for Equation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.symbol)?;
        for (i, (c, name)) in self.terms.iter().enumerate().filter(|_| !self.is_plain()) {
            f.write_str(if i == 0 { " = " } else { " + " })?;
            if *c != 1 {
                write!(f, "{c}·")?;
            }
            f.write_str(name)?;
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Contribution {
    pub disk: usize,
    pub sends: Vec<Equation>,
}

/// Disks and symbols are numbered from 0.
#[derive(Clone, Debug, Serialize)]
pub struct Explanation {
    /// The number of elements in the field of the coefficients.
    pub field: usize,
    /// The rule that the family follows.
    pub rule: String,
    /// For each disk, its symbols in terms of the data.
    pub stores: Vec<Vec<Equation>>,
    pub lost: usize,
    /// The repair that sends least.
    pub helpers: Vec<Contribution>,
    /// The new symbols in terms of those sent.
    pub rebuilds: Vec<Equation>,
    /// What the new disk stores, in terms of the data.
    pub then_stores: Vec<Equation>,
}

/// A code and one repair, in the field that its paper uses.
struct Repair {
    field: &'static Field,
    shards: Vec<Rows>,
    /// Each helper's slot and the combinations of its symbols that it sends.
    sends: Vec<(usize, Rows)>,
    new_rows: Rows,
}

impl Code {
    /// `None` if there is no disk `lost`.
    pub fn explain(&self, lost: usize) -> Option<Explanation> {
        let repair = self.paper_repair(lost)?;
        let (data, stored) = self.names(&repair.shards)?;
        let in_data = |names: &[String], rows: &Rows| {
            names
                .iter()
                .zip(rows)
                .map(|(name, row)| Equation::new(name.clone(), row, &data))
                .collect()
        };

        let (mut helpers, mut sent_names, mut sent_rows) = (Vec::new(), Vec::new(), Rows::new());
        for (disk, combinations) in repair.sends {
            let mut sends = Vec::new();
            for (i, row) in combinations.iter().enumerate() {
                let name = unit_position(row)
                    .map_or(format!("s[{disk},{i}]"), |at| stored[disk][at].clone());
                sends.push(Equation::new(name.clone(), row, &stored[disk]));
                sent_names.push(name);
                sent_rows.push(repair.field.combine(row, &repair.shards[disk]));
            }
            helpers.push(Contribution { disk, sends });
        }
        let factors = Matrix::solve(repair.field, &sent_rows, &repair.new_rows)?;
        let rebuild =
            |(name, row): (&String, &Vec<u8>)| Equation::new(name.clone(), row, &sent_names);
        Some(Explanation {
            field: repair.field.order(),
            rule: self.rule(),
            stores: stored
                .iter()
                .zip(&repair.shards)
                .map(|(names, rows)| in_data(names, rows))
                .collect(),
            lost,
            helpers,
            rebuilds: stored[lost].iter().zip(&factors).map(rebuild).collect(),
            then_stores: in_data(&stored[lost], &repair.new_rows),
        })
    }

    fn paper_repair(&self, lost: usize) -> Option<Repair> {
        if let Definition::NearMsr(near) = self.definition() {
            let shards = near.systematic_shards()?;
            let new_rows = shards.get(lost)?.clone();
            let helpers = (1..).map(|offset| (lost + offset) % self.n());
            let mut sends: Vec<_> = helpers.zip(near.sends.clone()).collect();
            sends.sort();
            return Some(Repair {
                field: near.field()?,
                shards,
                sends,
                new_rows,
            });
        }
        let mut plan = self.lone_repair(lost, true)?;
        let field = Field::gf256();
        let sends = plan.fetches.into_iter().map(|fetch| {
            let read: Rows = fetch
                .symbols
                .iter()
                .map(|&at| unit_row(self.alpha(), at))
                .collect();
            let widen = |rows: Rows| rows.iter().map(|row| field.combine(row, &read)).collect();
            (fetch.slot, fetch.combine.map_or(read.clone(), widen))
        });
        Some(Repair {
            field,
            shards: self.shards().to_vec(),
            sends: sends.collect(),
            new_rows: plan.new_rows.pop()?,
        })
    }

    /// The names of the data symbols, and of each disk's symbols.
    fn names(&self, shards: &[Rows]) -> Option<(Vec<String>, Vec<Vec<String>>)> {
        let (k, alpha, b) = (self.k(), shards[0].len(), shards[0][0].len());
        let numbered =
            |letter: &'static str, count| (0..count).map(move |i| format!("{letter}{i}"));
        let by_place = |disk| {
            (0..alpha)
                .map(|symbol| format!("c[{disk},{symbol}]"))
                .collect()
        };
        let places: Vec<Vec<String>> = (0..shards.len()).map(by_place).collect();
        // On a graph, a symbol keeps its name from the base code on both disks that hold it.
        let by_row = |rows: Rows, names: Vec<String>| -> Option<Vec<Vec<String>>> {
            let name_of: HashMap<_, _> = rows.into_iter().zip(names).collect();
            shards
                .iter()
                .map(|rows| rows.iter().map(|row| name_of.get(row).cloned()).collect())
                .collect()
        };
        let nodes = || {
            (0..b)
                .map(|i| vec![format!("v{i}"), format!("ρ{i}")])
                .collect::<Vec<_>>()
        };
        Some(match self.definition() {
            Definition::QcMsr { .. } => (numbered("v", b).collect(), nodes()),
            Definition::QcMbr { zeta, .. } => (
                numbered("v", b).collect(),
                by_row(qc_msr::shards(zeta)?.concat(), nodes().concat())?,
            ),
            Definition::Rs { points, .. } => (
                numbered("f", b).collect(),
                numbered("c", points.len()).map(|name| vec![name]).collect(),
            ),
            Definition::RbtMbr { points, .. } => (
                numbered("f", b).collect(),
                by_row(rs::rows(b, points)?, numbered("c", points.len()).collect())?,
            ),
            Definition::AnyMsr { .. } => {
                (numbered("f", k).chain(numbered("g", k)).collect(), places)
            }
            Definition::NearMsr(_) => (places[..k].concat(), places),
            Definition::Wise { .. } => {
                let name = |at: usize| places[at % k][at / k].clone();
                ((0..b).map(name).collect(), places)
            }
            Definition::DoubleMirror { .. } => (numbered("f", b).collect(), places),
        })
    }

    fn rule(&self) -> String {
        let rho = |zeta: &[u8]| {
            format!(
                "vᵢ and ρᵢ = Σ ζₗ·vᵢ₊ₗ, with ζ = {zeta:?} and indices mod {}",
                2 * zeta.len()
            )
        };
        match self.definition() {
            Definition::QcMsr { zeta } => format!("Disk i stores {}.", rho(zeta)),
            Definition::QcMbr { offsets, zeta, .. } => format!(
                "Edge i of the circulant graph with offsets {offsets:?} carries {}. Each disk stores its edges.",
                rho(zeta)
            ),
            Definition::Rs { .. } => {
                "Disk i stores symbol cᵢ of a Reed-Solomon code of the data f.".into()
            }
            Definition::RbtMbr { .. } => {
                "Each pair of disks shares one symbol cᵢ of a Reed-Solomon code of the data f."
                    .into()
            }
            Definition::AnyMsr { .. } => {
                "Disk i stores f·pᵢ and g·pᵢ + f·uᵢ. The main vector pᵢ is fixed; the \
                auxiliary vector uᵢ starts at zero, and a repair may change it."
                    .into()
            }
            Definition::DoubleMirror { .. } => "Every disk stores the data f twice.".into(),
            Definition::Wise { .. } => format!(
                "Disk i stores α = {} symbols c[i,j], which on the first {} disks are the data. Each symbol \
                 belongs to one or two of α checks, and one in {} of the checks rebuilds a disk.",
                self.alpha(),
                self.k(),
                self.n() - self.k()
            ),
            Definition::NearMsr(near) => format!(
                "Disk i stores α = {} symbols c[i,j], and shifting all disks by one gives another codeword. \
                 The helpers send Σβ = {} symbols.",
                near.alpha(),
                near.sum_beta()
            ),
        }
    }
}
