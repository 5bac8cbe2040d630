//! The layouts of an open pool, and how many faults all of them bear.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::code::Planner;
use crate::pool::format::geometry::Geometry;
use crate::pool::format::label::Seat;
use crate::pool::format::layout::Layout;
use crate::pool::format::segment::{LayoutId, Segment};

const MOST_REMEMBERED: usize = 8;

/// A layout, ready for use.
pub struct Coding {
    pub layout: Layout,
    /// Layouts with one code share it.
    pub planner: Arc<Planner>,
}

#[derive(Default)]
pub(super) struct Layouts {
    by_id: BTreeMap<LayoutId, Arc<Coding>>,
    /// Each write asks about the same seats, and there may be thousands of layouts.
    surpluses: Mutex<Vec<(BTreeSet<Seat>, isize)>>,
}

impl Coding {
    pub fn new(layout: Layout) -> Arc<Self> {
        let planner = Arc::new(Planner::new(Arc::new(layout.code.clone())));
        Arc::new(Self { layout, planner })
    }

    pub fn geometry(&self, segment: &Segment) -> Geometry {
        Geometry::new(
            &self.layout.code,
            self.layout.chunk_bytes as usize,
            segment.len as usize,
        )
    }

    /// The length of a shard of a full segment.
    pub fn full_shard_bytes(&self) -> usize {
        let Layout {
            code,
            chunk_bytes,
            segment_bytes,
            ..
        } = &self.layout;
        Geometry::new(code, *chunk_bytes as usize, *segment_bytes as usize).shard_len()
    }

    /// How many more than k of the layout's slots these seats have.
    pub fn surplus(&self, seats: impl Iterator<Item = Seat>) -> isize {
        let held: BTreeSet<usize> = seats.filter_map(|seat| self.layout.slot_of(seat)).collect();
        held.len() as isize - self.layout.code.k() as isize
    }
}

impl Layouts {
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Coding>> {
        self.by_id.values()
    }

    pub fn get(&self, id: LayoutId) -> Option<&Arc<Coding>> {
        self.by_id.get(&id)
    }

    /// With these layouts added, or in the place of those with their ids, and without some others.
    pub fn changed(&self, layouts: impl IntoIterator<Item = Layout>, dropped: &[LayoutId]) -> Self {
        let mut by_id = self.by_id.clone();
        for layout in layouts {
            let coding = match by_id.values().find(|it| it.layout.code == layout.code) {
                Some(like) => Arc::new(Coding {
                    layout,
                    planner: like.planner.clone(),
                }),
                None => Coding::new(layout),
            };
            by_id.insert(coding.layout.id, coding);
        }
        by_id.retain(|id, _| !dropped.contains(id));
        Self {
            by_id,
            ..Self::default()
        }
    }

    /// The fewest slots beyond k that these seats have in a layout, without those that they are still being given.
    pub fn surplus(&self, seats: BTreeSet<Seat>) -> isize {
        let mut known = self.surpluses.lock();
        if let Some((_, surplus)) = known.iter().find(|it| it.0 == seats) {
            return *surplus;
        }
        let of = |it: &Arc<Coding>| {
            it.surplus(
                it.layout
                    .holders()
                    .filter(|&seat| seats.contains(&seat) && !it.layout.is_arriving(seat)),
            )
        };
        let surplus = self.iter().map(of).min().unwrap_or(isize::MAX);
        known.truncate(MOST_REMEMBERED - 1);
        known.insert(0, (seats, surplus));
        surplus
    }
}
