//! Turns "these symbols are wanted, those are readable" into the cheapest reads and a matrix.

mod cache;
mod checks;
mod recipe;
mod select;

use std::sync::Arc;

use super::{Code, Family, Rows, unit_row};
use crate::gf::Transform;
use cache::Cache;

/// A shard that can be reached, and what its symbols cost.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Source {
    pub slot: usize,
    /// The cost of reading one symbol from the disk.
    pub read_cost: u32,
    /// The cost of handing over one symbol or one combination.
    pub send_cost: u32,
    /// Whether the helper can read several symbols and send fewer combinations of them.
    pub combines: bool,
    /// A bit for each symbol that can be read.
    pub usable: u64,
    /// A bit for each symbol that is already in memory, and so free.
    pub held: u64,
    /// The shard's own α rows, where a functional repair may have changed the code's.
    pub rows: Option<Vec<Vec<u8>>>,
}

/// The outputs of a plan, in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Want {
    /// These data symbols.
    Data(Vec<usize>),
    /// All α symbols of each of these slots.
    Shards(Vec<usize>),
    /// These combinations of the data symbols.
    Rows(Vec<Vec<u8>>),
}

/// What one helper contributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetch {
    pub slot: usize,
    /// Ascending, and including those that are held.
    pub symbols: Vec<usize>,
    /// Without it each symbol is one input. With it, each of its rows over `symbols` is one.
    pub combine: Option<Vec<Vec<u8>>>,
}

impl Fetch {
    /// How many inputs of the transform this supplies.
    pub fn inputs(&self) -> usize {
        self.combine.as_ref().map_or(self.symbols.len(), Vec::len)
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    /// At most one for each slot, ascending. Only [`Want::Shards`] makes helpers combine.
    pub fetches: Vec<Fetch>,
    /// Takes the inputs, in the order of the fetches, to the wanted outputs.
    pub transform: Transform,
    /// For [`Want::Shards`], the α rows of each rebuilt shard.
    pub new_rows: Vec<Vec<Vec<u8>>>,
}

/// Makes and remembers the plans of one code.
pub struct Planner {
    code: Arc<Code>,
    cache: Cache,
}

impl Planner {
    pub fn new(code: Arc<Code>) -> Self {
        Self {
            code,
            cache: Cache::new(),
        }
    }

    /// `None` if the sources do not hold what is wanted. Sources that do not fit the code are
    /// ignored, and their order does not matter.
    pub fn plan(&self, want: &Want, sources: &[Source]) -> Option<Arc<Plan>> {
        self.cache
            .get_or_make(want, sources, || make_plan(&self.code, want, sources))
    }
}

/// A source that fits the code.
struct Helper<'a> {
    source: &'a Source,
    rows: &'a [Vec<u8>],
}

impl<'a> Helper<'a> {
    fn new(code: &'a Code, source: &'a Source) -> Option<Self> {
        let rows = source
            .rows
            .as_ref()
            .unwrap_or(code.shards().get(source.slot)?);
        let fits = rows.len() == code.alpha() && rows.iter().all(|row| row.len() == code.b());
        fits.then_some(Self { source, rows })
    }

    /// The cost of having one symbol as it is stored, if it can be had.
    fn symbol_cost(&self, symbol: usize) -> Option<u64> {
        let Source {
            read_cost,
            send_cost,
            usable,
            held,
            ..
        } = *self.source;
        match held >> symbol & 1 {
            1 => Some(0),
            _ => (usable >> symbol & 1 == 1).then_some(u64::from(read_cost) + u64::from(send_cost)),
        }
    }
}

/// One way to get what is wanted.
struct Choice {
    cost: u64,
    plan: Plan,
}

pub(super) fn make_plan(code: &Code, want: &Want, sources: &[Source]) -> Option<Plan> {
    let mut helpers: Vec<_> = sources
        .iter()
        .filter_map(|s| Helper::new(code, s))
        .collect();
    helpers.sort_by_key(|helper| helper.source.slot);
    helpers.dedup_by_key(|helper| helper.source.slot);

    let has_own_rows = |helper: &Helper| {
        helper.source.rows.is_none() || helper.rows == code.shards()[helper.source.slot]
    };
    let has_checks = code.family() == Family::Wise && helpers.iter().all(has_own_rows);
    let symbols = has_checks.then(|| checks::stored_symbols(code, want));
    let mut stored = match symbols.flatten() {
        Some(symbols) => checks::cheapest(code, &helpers, &symbols)?,
        None => select::cheapest(code, &helpers, &wanted_rows(code, want)?)?,
    };
    let Want::Shards(slots) = want else {
        return Some(stored.plan);
    };
    stored.plan.new_rows = slots
        .iter()
        .map(|&slot| code.shards()[slot].clone())
        .collect();
    let combined = recipe::repair(code, &helpers, slots).filter(|recipe| recipe.cost < stored.cost);
    Some(combined.unwrap_or(stored).plan)
}

fn wanted_rows(code: &Code, want: &Want) -> Option<Rows> {
    let b = code.b();
    match want {
        Want::Data(indices) => indices
            .iter()
            .map(|&i| (i < b).then(|| unit_row(b, i)))
            .collect(),
        Want::Shards(slots) => {
            let shards = slots.iter().map(|&slot| code.shards().get(slot).cloned());
            Some(shards.collect::<Option<Vec<_>>>()?.concat())
        }
        Want::Rows(rows) => rows.iter().all(|row| row.len() == b).then(|| rows.clone()),
    }
}
