//! What a code costs, taken from the plans that a pool would follow, and the cut-set bound.

use serde::Serialize;

use super::planner::make_plan;
use super::{Code, Family, Fetch, Plan, Source, Want};

/// Rebuilding one lost disk from the others: the mean over the slots, where they differ.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct RepairCost {
    pub helpers: usize,
    /// Bytes that the helpers read from their disks, per byte rebuilt.
    pub read_per_byte: f64,
    /// Bytes that they hand over, per byte rebuilt.
    pub sent_per_byte: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    pub spec: String,
    pub n: usize,
    pub k: usize,
    pub alpha: usize,
    pub b: usize,
    /// The share of the disks' capacity that holds data.
    pub usable: f64,
    pub can_lose: usize,
    /// The repair that reads least, which local disks get.
    pub least_read: RepairCost,
    /// The repair that sends least, where helpers can combine.
    pub least_sent: RepairCost,
    /// The fewest bytes sent per byte rebuilt of any code with this storage and as many helpers as
    /// `least_sent`. There is no such bound for fewer than k helpers.
    pub cut_set_bound: Option<f64>,
}

impl Code {
    /// `None` if disk 0 cannot be rebuilt, which a code that passes its proof rules out.
    pub fn figures(&self) -> Option<Figures> {
        let (n, k, alpha, b) = (self.n(), self.k(), self.alpha(), self.b());
        let slots = if self.family() == Family::Wise { n } else { 1 };
        let cost = |traffic_is_dear| {
            let plans = (0..slots).map(|lost| self.lone_repair(lost, traffic_is_dear));
            let plans: Vec<Plan> = plans.collect::<Option<_>>()?;
            let fetches = || plans.iter().flat_map(|plan| &plan.fetches);
            let per_byte = |symbols: usize| symbols as f64 / (alpha * slots) as f64;
            Some(RepairCost {
                helpers: fetches().count().div_ceil(slots),
                read_per_byte: per_byte(fetches().map(|f| f.symbols.len()).sum()),
                sent_per_byte: per_byte(fetches().map(Fetch::inputs).sum()),
            })
        };
        let least_sent = cost(true)?;
        let share = alpha as f64 / b as f64;
        Some(Figures {
            spec: self.spec(),
            n,
            k,
            alpha,
            b,
            usable: b as f64 / (n * alpha) as f64,
            can_lose: n - k,
            least_read: cost(false)?,
            least_sent,
            cut_set_bound: least_traffic(k, least_sent.helpers, share)
                .map(|gamma| ((gamma / share * 1e9).round() / 1e9).max(1.0)),
        })
    }

    /// The plan for `lost` when all the other disks are alike and whole.
    pub(super) fn lone_repair(&self, lost: usize, traffic_is_dear: bool) -> Option<Plan> {
        let source = |slot| Source {
            slot,
            read_cost: 1,
            send_cost: if traffic_is_dear { 1000 } else { 0 },
            combines: traffic_is_dear,
            usable: u64::MAX,
            held: 0,
            rows: None,
        };
        let sources: Vec<_> = (0..self.n())
            .filter(|&slot| slot != lost)
            .map(source)
            .collect();
        make_plan(self, &Want::Shards(vec![lost]), &sources)
    }
}

/// Storage per disk (α) and repair traffic (γ), as shares of the data.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Point {
    pub alpha: f64,
    pub gamma: f64,
}

impl Figures {
    pub fn point(&self) -> Point {
        let alpha = self.alpha as f64 / self.b as f64;
        Point {
            alpha,
            gamma: alpha * self.least_sent.sent_per_byte,
        }
    }
}

/// The k corners of the cut-set bound Σ min(α, (d − i)·β) ≥ 1 for i < k, with γ = d·β, from the
/// MSR point to the MBR point. Empty if d < k.
pub fn tradeoff_curve(k: usize, d: usize) -> Vec<Point> {
    let corner = |alpha_in_betas: usize| {
        let data_in_betas = (0..k).map(|i| alpha_in_betas.min(d - i)).sum::<usize>() as f64;
        Point {
            alpha: alpha_in_betas as f64 / data_in_betas,
            gamma: d as f64 / data_in_betas,
        }
    };
    d.checked_sub(k)
        .map_or(Vec::new(), |spare| (spare + 1..=d).map(corner).collect())
}

/// The least γ on the curve for a storage of `alpha`.
fn least_traffic(k: usize, d: usize, alpha: f64) -> Option<f64> {
    let curve = tradeoff_curve(k, d);
    let on_segment = |pair: &[Point]| {
        let along = (alpha - pair[0].alpha) / (pair[1].alpha - pair[0].alpha);
        pair[0].gamma + along * (pair[1].gamma - pair[0].gamma)
    };
    // The curve is convex, so it is the highest of its segments' lines.
    Some(
        curve
            .windows(2)
            .map(on_segment)
            .fold(curve.last()?.gamma, f64::max),
    )
}
