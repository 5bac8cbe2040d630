//! Compares two tallies over any number of keys, in a fixed amount of memory.
//!
//! The first pass adds a hash of each key, times its amount, into one of a million buckets, so that all which agree
//! cancel out. If any bucket is left, a second pass counts exactly the keys that fall into it.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, RandomState};

const BUCKETS: usize = if cfg!(test) { 1 << 10 } else { 1 << 20 };

type Tallies<K> = BTreeMap<K, [u64; 2]>;

pub struct Sieve<K> {
    hasher: RandomState,
    buckets: Vec<u64>,
    /// In the second pass: the buckets that are looked into, and what is recorded and found for their keys.
    exact: Option<(BTreeSet<usize>, Tallies<K>)>,
}

impl<K: Hash + Ord> Sieve<K> {
    pub fn new() -> Self {
        Self {
            hasher: RandomState::new(),
            buckets: vec![0; BUCKETS],
            exact: None,
        }
    }

    pub fn recorded(&mut self, key: K, amount: u64) {
        self.add(key, 0, amount);
    }

    pub fn found(&mut self, key: K, amount: u64) {
        self.add(key, 1, amount);
    }

    fn add(&mut self, key: K, side: usize, amount: u64) {
        let hash = self.hasher.hash_one(&key);
        let (at, weight) = (
            (hash >> 40) as usize % BUCKETS,
            (hash | 1).wrapping_mul(amount),
        );
        match &mut self.exact {
            None if side == 0 => self.buckets[at] = self.buckets[at].wrapping_add(weight),
            None => self.buckets[at] = self.buckets[at].wrapping_sub(weight),
            Some((suspects, tallies)) if suspects.contains(&at) => {
                let tally = &mut tallies.entry(key).or_default()[side];
                *tally = tally.wrapping_add(amount);
            }
            Some(_) => {}
        }
    }

    /// Ends the first pass. False if all agrees, and otherwise the second looks into so many buckets at most.
    pub fn narrow(&mut self, most: usize) -> bool {
        let suspects: BTreeSet<usize> = (0..BUCKETS)
            .filter(|&at| self.buckets[at] != 0)
            .take(most)
            .collect();
        !self.exact.insert((suspects, BTreeMap::new())).0.is_empty()
    }

    /// The keys that differ, each with what is recorded and what was found.
    pub fn differences(self) -> impl Iterator<Item = (K, [u64; 2])> {
        self.exact
            .into_iter()
            .flat_map(|it| it.1)
            .filter(|(_, [recorded, found])| recorded != found)
    }
}
