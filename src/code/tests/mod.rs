//! Tests of the codes on real bytes, and what they share.

mod any_msr;
mod encode_speed;
mod families;
mod near_msr;
mod papers;
mod planning;
mod recorded;
mod specs;
mod wise;

use std::sync::Arc;

use super::*;
use crate::gf::{Field, Transform};

/// (read cost, send cost, combines)
type Costs = (u32, u32, bool);
const LOCAL: Costs = (1, 0, false);
const SSH: Costs = (1, 1000, true);
const S3: Costs = (1, 1000, false);
const SLOW: Costs = (1, 60_000, false);

/// A small code of each shape, as (SPEC, disks).
const SAMPLES: &[(&str, usize)] = &[
    ("qc-msr", 2),
    ("qc-msr", 6),
    ("qc-msr", 10),
    ("rs:k=1", 3),
    ("rs:k=4", 7),
    ("any-msr:k=1", 3),
    ("any-msr:k=3", 7),
    ("qc-mbr:k=2,d=2", 6),
    ("qc-mbr:k=3,d=3", 8),
    ("rbt-mbr:k=3", 5),
    ("rbt-mbr:k=2", 6),
    ("near-msr:k=3", 5),
    ("near-msr:k=4", 7),
    ("wise:k=2", 4),
    ("wise:k=4", 6),
    ("wise:k=4", 7),
    ("wise:k=3", 7),
];

fn soak() -> bool {
    std::env::var_os("QCFS_SOAK").is_some_and(|value| value == "1")
}

fn code(spec: &str, n: usize) -> Code {
    Code::build(&spec.parse().unwrap(), n).unwrap_or_else(|error| panic!("{spec} on {n}: {error}"))
}

fn source(slot: usize, (read_cost, send_cost, combines): Costs) -> Source {
    Source {
        slot,
        read_cost,
        send_cost,
        combines,
        usable: u64::MAX,
        held: 0,
        rows: None,
    }
}

fn all_but(code: &Code, lost: &[usize], costs: Costs) -> Vec<Source> {
    (0..code.n())
        .filter(|slot| !lost.contains(slot))
        .map(|slot| source(slot, costs))
        .collect()
}

/// The symbols that a plan reads, and those that it sends.
fn traffic(plan: &Plan) -> (usize, usize) {
    let fetches = plan.fetches.iter();
    (
        fetches.clone().map(|fetch| fetch.symbols.len()).sum(),
        fetches.map(Fetch::inputs).sum(),
    )
}

fn apply(transform: &Transform, inputs: &[Vec<u8>], outputs: usize) -> Rows {
    let mut runs = vec![vec![0xa5; Stripe::SYMBOL_BYTES]; outputs];
    let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
    transform.apply(
        &inputs,
        &mut runs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    runs
}

/// Random data, encoded.
struct Stripe {
    code: Code,
    planner: Planner,
    data: Rows,
    shards: Vec<Rows>,
}

impl Stripe {
    const SYMBOL_BYTES: usize = 67;

    fn new(code: Code) -> Stripe {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut symbol = || (0..Self::SYMBOL_BYTES).map(|_| rng.u8(..)).collect();
        let data: Rows = (0..code.b()).map(|_| symbol()).collect();
        let encode = |rows: &Rows| apply(&Transform::new(rows), &data, rows.len());
        let shards = code.shards().iter().map(encode).collect();
        Stripe {
            planner: Planner::new(Arc::new(code.clone())),
            code,
            data,
            shards,
        }
    }

    /// Plans, follows the plan as a pool would, and checks every byte that comes out.
    fn run(&self, want: &Want, sources: &[Source]) -> Option<(Arc<Plan>, Rows)> {
        let plan = self.planner.plan(want, sources)?;
        assert!(plan.fetches.is_sorted_by(|a, b| a.slot < b.slot));
        let inputs: Rows = plan
            .fetches
            .iter()
            .flat_map(|f| self.fetch(f, want, sources))
            .collect();
        let rows = match want {
            Want::Data(indices) => indices
                .iter()
                .map(|&i| unit_row(self.code.b(), i))
                .collect(),
            Want::Rows(rows) => rows.clone(),
            Want::Shards(slots) => {
                let own: Vec<_> = slots
                    .iter()
                    .map(|&s| self.code.shards()[s].clone())
                    .collect();
                assert!(self.code.is_functional() || plan.new_rows == own);
                assert_eq!(plan.new_rows.len(), slots.len());
                plan.new_rows.concat()
            }
        };
        let expected: Rows = rows
            .iter()
            .map(|row| Field::gf256().combine(row, &self.data))
            .collect();
        let outputs = apply(&plan.transform, &inputs, rows.len());
        assert!(outputs == expected, "{:?} {want:?} {sources:?}", self.code);
        Some((plan, outputs))
    }

    fn plan(&self, want: &Want, sources: &[Source]) -> Arc<Plan> {
        self.run(want, sources)
            .unwrap_or_else(|| panic!("{:?} {want:?} {sources:?}", self.code))
            .0
    }

    fn fetch(&self, fetch: &Fetch, want: &Want, sources: &[Source]) -> Rows {
        let source = sources
            .iter()
            .find(|source| source.slot == fetch.slot)
            .unwrap();
        assert!(
            fetch
                .symbols
                .iter()
                .all(|s| (source.usable | source.held) >> s & 1 == 1)
        );
        let read: Rows = fetch
            .symbols
            .iter()
            .map(|&s| self.shards[fetch.slot][s].clone())
            .collect();
        let Some(rows) = &fetch.combine else {
            return read;
        };
        assert!(source.combines && matches!(want, Want::Shards(_)));
        apply(&Transform::new(rows), &read, rows.len())
    }

    /// Rebuilds `lost` from all the other disks.
    fn repair(&self, lost: &[usize], costs: Costs) -> Arc<Plan> {
        self.plan(
            &Want::Shards(lost.to_vec()),
            &all_but(&self.code, lost, costs),
        )
    }

    fn everything(&self) -> Want {
        Want::Data((0..self.code.b()).collect())
    }
}

fn subsets(n: usize, k: usize) -> Vec<Vec<usize>> {
    let mut all = Vec::new();
    let Ok(()) = proof::each_subset(n, k, |subset| {
        all.push(subset.to_vec());
        Ok::<(), std::convert::Infallible>(())
    });
    all
}
