//! Which slots to move and which layouts to recode, to empty a disk or to gain space.

use std::cmp::Reverse;

use super::Room;
use crate::pool::format::label::Seat;
use crate::pool::format::segment::LayoutId;

/// A gain of less than this share of the capacity is not worth moving anything.
const TOLERANCE_DIVISOR: u64 = 200;

/// The segments of one layout.
#[derive(Clone, Debug)]
pub struct Group {
    pub id: LayoutId,
    pub seats: Vec<Seat>,
    /// The seats that slots are moving from, which cannot take another.
    pub barred: Vec<Seat>,
    /// What it takes on each of its disks.
    pub height: u64,
    /// The data that would take as much.
    pub data_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Move {
        layout: LayoutId,
        from: Seat,
        to: Seat,
    },
    Recode(LayoutId),
}

/// Steps that can all be under way at once, since none needs room that another frees.
#[derive(Clone)]
pub struct Plan {
    pub groups: Vec<Group>,
    pub steps: Vec<Step>,
    /// The shards that the steps move, and the data that they recode.
    pub moved_bytes: u64,
    /// No disk is emptied into the room for this much data.
    pub kept_bytes: u64,
    /// Once all are done, and while none is.
    after: Room,
    during: Room,
    incoming: Vec<u64>,
}

impl Plan {
    pub fn new(room: Room, groups: Vec<Group>) -> Self {
        Self {
            groups,
            steps: Vec::new(),
            moved_bytes: 0,
            kept_bytes: 0,
            incoming: vec![0; room.disks.len()],
            after: room.clone(),
            during: room,
        }
    }

    /// An empty plan for when this one has been carried out.
    pub fn next(self) -> Self {
        Self {
            moved_bytes: self.moved_bytes,
            ..Self::new(self.after, self.groups)
        }
    }

    /// The indices of the disks that hold nothing of a group.
    fn outside(&self, group: &Group) -> Vec<usize> {
        let is_outside = |seat: &Seat| !group.seats.contains(seat) && !group.barred.contains(seat);
        let disks = self.after.disks.iter().enumerate();
        disks
            .filter(|(_, it)| is_outside(&it.seat))
            .map(|it| it.0)
            .collect()
    }

    /// Moves slots of a seat to other disks, until it has this many bytes fewer or none can move.
    pub fn shed(&mut self, seat: Seat, mut bytes: u64) {
        for at in 0..self.groups.len() {
            if bytes > 0 && self.groups[at].seats.contains(&seat) && self.evacuate(at, seat) {
                bytes = bytes.saturating_sub(self.groups[at].height);
            }
        }
    }

    /// Moves a seat's slot in a group to a disk that has room.
    /// The disks take turns, so that all share the work.
    pub fn evacuate(&mut self, at: usize, from: Seat) -> bool {
        let group = &self.groups[at];
        let (shares, room) = (self.after.shares(false), self.during.shares(false));
        let critical = self.after.critical_bytes(&shares);
        let inside: Vec<usize> = (group.seats.iter().filter(|&&it| it != from))
            .filter_map(|&it| self.after.index_of(it))
            .collect();
        let rank = |&index: &usize| {
            let clashes = self.after.clashes(index, &inside);
            (
                shares[index] < critical,
                clashes,
                self.incoming[index],
                Reverse(shares[index]),
            )
        };
        let mut targets = self.outside(group);
        targets.retain(|&index| room[index] >= group.height.max(1));
        targets.sort_by_key(rank);
        let keeps_enough = |&index: &usize| {
            self.kept_bytes == 0 || {
                let mut room = self.during.clone();
                room.take(room.disks[index].seat, group.height);
                room.data_bytes() >= self.kept_bytes
            }
        };
        let target = targets.into_iter().find(keeps_enough);
        target.map(|to| self.shift(at, from, to)).is_some()
    }

    fn shift(&mut self, at: usize, from: Seat, index: usize) {
        let (group, to) = (&mut self.groups[at], self.after.disks[index].seat);
        self.after.give(from, group.height);
        self.after.take(to, group.height);
        self.during.take(to, group.height);
        self.incoming[index] = self.incoming[index].saturating_add(group.height);
        self.moved_bytes = self.moved_bytes.saturating_add(group.height);
        for seat in group.seats.iter_mut().filter(|it| **it == from) {
            *seat = to;
        }
        group.barred.push(from);
        self.steps.push(Step::Move {
            layout: group.id,
            from,
            to,
        });
    }

    /// The widest stripe of at least this many disks that a group could be recoded to, and its height.
    fn restripe(&self, group: &Group, least: usize) -> Option<(Vec<Seat>, u64)> {
        let credit = |room: &Room| -> Vec<u64> {
            let own = |seat| {
                if group.seats.contains(seat) {
                    group.height
                } else {
                    0
                }
            };
            let shares = room.shares(false).into_iter().zip(&self.after.disks);
            shares
                .map(|(share, it)| share.saturating_add(own(&it.seat)))
                .collect()
        };
        let (shares, room, rule) = (credit(&self.after), credit(&self.during), &self.after.rule);
        let mut order = Vec::from_iter(0..shares.len());
        order.sort_by_key(|&index| Reverse(shares[index]));
        rule.widths()
            .rev()
            .take_while(|&n| n >= least)
            .find_map(|n| {
                let height = rule.height(group.data_bytes, n);
                let roomy = order.iter().filter(|&&index| room[index] >= height);
                let seats: Vec<Seat> = roomy.take(n).map(|&it| self.after.disks[it].seat).collect();
                (seats.len() == n).then_some((seats, height))
            })
    }

    /// Recodes a group in the widest stripe that has room.
    pub fn recode(&mut self, at: usize) {
        // Each of its segments finds room for itself, where all of them together may not.
        let stripe = self.restripe(&self.groups[at], 0);
        self.recode_in(at, stripe.unwrap_or_default());
    }

    fn recode_in(&mut self, at: usize, (seats, height): (Vec<Seat>, u64)) {
        let group = &mut self.groups[at];
        (group.seats.iter()).for_each(|&seat| self.after.give(seat, group.height));
        for &seat in &seats {
            let freed = if group.seats.contains(&seat) {
                group.height
            } else {
                0
            };
            self.after.take(seat, height);
            self.during.take(seat, height.saturating_sub(freed));
        }
        (group.seats, group.height) = (seats, height);
        self.moved_bytes = self.moved_bytes.saturating_add(group.data_bytes);
        self.steps.push(Step::Recode(group.id));
    }

    /// How much less fits than would if all the data had been written to these disks from the start.
    pub fn shortfall_bytes(&self) -> u64 {
        let held = self
            .groups
            .iter()
            .fold(0, |sum: u64, it| sum.saturating_add(it.data_bytes));
        let most = self.after.emptied().capacity().data_bytes;
        let fits = self.after.capacity().data_bytes.saturating_add(held);
        most.saturating_sub(fits)
            .saturating_sub(most / TOLERANCE_DIVISOR)
    }

    /// Adds the steps that gain space, and no others. Another plan may gain more.
    pub fn balance(&mut self) {
        self.groups.iter_mut().for_each(|it| it.barred.clear());
        let (mut trial, mut least) = (self.clone(), self.shortfall_bytes());
        let mut untouched: Vec<usize> = (0..self.groups.len())
            .filter(|&it| self.groups[it].height > 0)
            .collect();
        // The narrowest gain most for each byte that is recoded.
        untouched.sort_by_key(|&at| self.groups[at].seats.len());
        // A step may gain nothing until others have made room on more disks.
        while least > 0
            && let Some(done) = trial.improve(&untouched)
        {
            untouched.retain(|&at| at != done);
            if trial.shortfall_bytes() < least {
                (least, *self) = (trial.shortfall_bytes(), trial.clone());
            }
        }
    }

    /// Takes one step for one of these groups, and returns which.
    fn improve(&mut self, groups: &[usize]) -> Option<usize> {
        let shares = self.after.shares(false);
        let critical = self.after.critical_bytes(&shares);
        let mut takers: Vec<usize> = (0..shares.len())
            .filter(|&it| shares[it] >= critical.max(1))
            .collect();
        takers.sort_by_key(|&index| Reverse(shares[index]));
        for index in takers {
            let seat = self.after.disks[index].seat;
            let lacking: Vec<usize> = (groups.iter().copied())
                .filter(|&at| !self.groups[at].seats.contains(&seat))
                .collect();
            let done = self.widen_one(&lacking, Some(seat));
            if let Some(done) = done.or_else(|| self.shift_one(&lacking, index, &shares)) {
                return Some(done);
            }
        }
        // With room for stripes of full width to the end, each narrow one is a loss.
        let widest = self.after.rule.code.n();
        let is_wide = self
            .after
            .capacity()
            .tiers
            .iter()
            .all(|it| it.width == widest);
        is_wide.then(|| self.widen_one(groups, None))?
    }

    fn widen_one(&mut self, groups: &[usize], with: Option<Seat>) -> Option<usize> {
        let widest = self.after.rule.code.n();
        let mut narrow = groups
            .iter()
            .filter(|&&at| self.groups[at].seats.len() < widest);
        let (at, stripe) = narrow.find_map(|&at| {
            let stripe = self.restripe(&self.groups[at], self.groups[at].seats.len() + 1)?;
            with.is_none_or(|seat| stripe.0.contains(&seat))
                .then_some((at, stripe))
        })?;
        self.recode_in(at, stripe);
        Some(at)
    }

    /// Gives a disk a slot of the fullest disk that has one which fits.
    fn shift_one(&mut self, groups: &[usize], to: usize, shares: &[u64]) -> Option<usize> {
        let room = self.during.shares(false)[to];
        let fitting = groups.iter().filter(|&&at| self.groups[at].height <= room);
        let (_, _, at, from) = fitting
            .filter_map(|&at| {
                let group = &self.groups[at];
                let share = |&seat: &Seat| Some((shares[self.after.index_of(seat)?], seat));
                let (share, from) = group.seats.iter().filter_map(share).min()?;
                let evens_out = shares[to].saturating_sub(share) > group.height;
                evens_out.then_some((share, Reverse(group.height), at, from))
            })
            .min()?;
        self.shift(at, from, to);
        Some(at)
    }
}
