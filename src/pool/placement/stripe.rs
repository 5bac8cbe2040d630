//! The disks for one segment.

use std::collections::BTreeMap;

use super::Room;
use crate::pool::format::label::Seat;

/// A disk may be left out of a stripe until it has this share of its size more room than is critical. So
/// the layouts that exist serve for long, and at most this share is wasted.
const SLACK_DIVISOR: u64 = 256;

/// What a segment takes.
pub struct Need<'a> {
    /// The length of its shards in a stripe of so many disks.
    pub shard_bytes: &'a dyn Fn(usize) -> u64,
    /// If it is being recoded: the seats of its old shards, which will be deleted, and their length.
    pub replaces: Option<(&'a [Seat], u64)>,
}

pub struct Stripe {
    /// The best choice. Any other that it `accepts` stores as much.
    pub seats: Vec<Seat>,
    /// For each disk with room: how full it is, and its size.
    roomy: BTreeMap<Seat, (f64, u64)>,
    needed: Vec<Seat>,
}

impl Stripe {
    /// Whether these disks have the room, and are as many.
    pub fn fits(&self, seats: &[Seat]) -> bool {
        seats.len() == self.seats.len() && seats.iter().all(|it| self.roomy.contains_key(it))
    }

    pub fn accepts(&self, seats: &[Seat]) -> bool {
        self.fits(seats) && self.needed.iter().all(|it| seats.contains(it))
    }

    /// Whether more disks have room than it takes.
    pub fn has_choice(&self) -> bool {
        self.roomy.len() > self.seats.len()
    }

    /// Lower is better.
    pub fn fullness(&self, seats: &[Seat]) -> f64 {
        seats
            .iter()
            .filter_map(|it| self.roomy.get(it))
            .map(|it| it.0)
            .sum()
    }

    /// Of the smallest of these disks.
    pub fn least_size_bytes(&self, seats: &[Seat]) -> u64 {
        let sizes = seats.iter().filter_map(|it| self.roomy.get(it));
        sizes.map(|it| it.1).min().unwrap_or(0)
    }
}

impl Room {
    /// The widest stripe that has room, in the margins if need be. `seed` breaks ties.
    pub fn stripe(&self, need: &Need, seed: u64) -> Option<Stripe> {
        [false, true].into_iter().find_map(|with_margin| {
            let mut shares = self.shares(with_margin);
            if let Some((seats, bytes)) = need.replaces {
                for index in seats.iter().filter_map(|&it| self.index_of(it)) {
                    shares[index] = shares[index].saturating_add(bytes);
                }
            }
            self.rule.widths().rev().find_map(|n| {
                let bytes = (need.shard_bytes)(n);
                let roomy = Vec::from_iter((0..shares.len()).filter(|&it| shares[it] >= bytes));
                (roomy.len() >= n).then(|| self.pick(n, &shares, roomy, bytes, seed))
            })
        })
    }

    /// For what has been accepted and fits nowhere. The widest stripe draws least on each disk's reserve.
    pub fn last_resort(&self, seed: u64) -> Option<Stripe> {
        let (shares, widths) = (self.shares(true), self.rule.widths());
        let n = shares.len().min(*widths.end());
        let mut stripe = self.pick(n, &shares, Vec::from_iter(0..shares.len()), 0, seed);
        stripe
            .needed
            .retain(|&seat| self.index_of(seat).is_some_and(|it| shares[it] > 0));
        widths.contains(&n).then_some(stripe)
    }

    fn pick(
        &self,
        n: usize,
        shares: &[u64],
        roomy: Vec<usize>,
        shard_bytes: u64,
        seed: u64,
    ) -> Stripe {
        let (critical, mut random) = (self.critical_bytes(shares), fastrand::Rng::with_seed(seed));
        let size = |index: usize| {
            shares[index]
                .saturating_add(self.disks[index].used_bytes)
                .max(1)
        };
        let fullness = |index: usize, more: u64| {
            self.disks[index].used_bytes.saturating_add(more) as f64 / size(index) as f64
        };
        // Without the noise, disks that fill evenly would meet the same neighbours again and again.
        let mut left: Vec<(usize, f64)> = (roomy.iter())
            .map(|&index| (index, fullness(index, random.u64(..=2 * shard_bytes))))
            .collect();
        left.sort_by(|a, b| a.1.total_cmp(&b.1));
        let mut chosen = Vec::new();
        while chosen.len() < n {
            let rank = |&at: &usize| {
                let index = left[at].0;
                let is_critical = shares[index] > 0 && shares[index] >= critical;
                (!is_critical, self.clashes(index, &chosen))
            };
            let Some(best) = (0..left.len()).min_by_key(rank) else {
                break;
            };
            chosen.push(left.remove(best).0);
        }
        // The first slots hold the data, and so get the reads.
        random.shuffle(&mut chosen);
        let seat = |&index: &usize| self.disks[index].seat;
        let is_needed =
            |&&index: &&usize| shares[index] > critical.saturating_add(size(index) / SLACK_DIVISOR);
        Stripe {
            needed: chosen.iter().filter(is_needed).map(seat).collect(),
            seats: chosen.iter().map(seat).collect(),
            roomy: (roomy.iter())
                .map(|index| (seat(index), (fullness(*index, 0), size(*index))))
                .collect(),
        }
    }
}
