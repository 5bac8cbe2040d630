//! From the places that a user gave to the homes of one pool.

use std::collections::{BTreeMap, BTreeSet};

use crate::disk::{self, Access, Address, DiskError, Survey};
use crate::pool::choose::MergedLog;
use crate::pool::format::history::MountId;
use crate::pool::format::label::Label;
use crate::pool::io::{Home, check_distinct, labels, on_sites};
use crate::pool::{Options, Refusal};

/// Each disk that is found may have a newer root, which names other places.
const MOST_ROUNDS: usize = 4;
/// Each is read into memory, and a store can make up any number.
const MOST_HOMES_IN_ONE_PLACE: usize = 32;

pub struct Search {
    pub pool: u128,
    pub given: Vec<Address>,
    pub places: BTreeMap<Address, disk::Result<Survey>>,
    pub homes: Vec<Home>,
    /// The homes that could not be opened.
    pub failures: Vec<(Address, Label, DiskError)>,
    /// The pool is where its root says, and not a copy or moved.
    pub is_in_place: bool,
    /// For each home that was away when its last writer ended, that writer.
    pub ended_writers: BTreeMap<Label, MountId>,
}

pub fn list<'a>(addresses: impl IntoIterator<Item = &'a Address>) -> String {
    addresses
        .into_iter()
        .map(Address::to_string)
        .collect::<Vec<_>>()
        .join(", ")
}

impl Search {
    /// Tells which pool is meant: the one with most disks among the places.
    pub fn begin(given: &[Address], options: &Options) -> Result<Self, Refusal> {
        check_distinct(given)?;
        let surveys = on_sites(options, given, |_, site| site.survey());
        let places: BTreeMap<Address, disk::Result<Survey>> =
            given.iter().cloned().zip(surveys).collect();
        let mut pools: BTreeMap<u128, BTreeSet<&Address>> = BTreeMap::new();
        for (address, survey) in &places {
            for label in survey.iter().flat_map(labels) {
                pools.entry(label.pool).or_default().insert(address);
            }
        }
        let mut pools = Vec::from_iter(pools);
        pools.sort_by_key(|(_, disks)| std::cmp::Reverse(disks.len()));
        let pool = match &pools[..] {
            [] => return Err(no_pool(given, &places)),
            [(_, one), (_, other), ..] if one.len() == other.len() => {
                let (one, other) = (list(one.iter().copied()), list(other.iter().copied()));
                return Err(Refusal::Other(format!(
                    "one pool is at {one} and another at {other}; give the disks of one pool"
                )));
            }
            [(pool, _), ..] => *pool,
        };
        Ok(Self {
            pool,
            given: given.to_vec(),
            places,
            homes: Vec::new(),
            failures: Vec::new(),
            is_in_place: false,
            ended_writers: BTreeMap::new(),
        })
    }

    /// Reads the homes that were given, and those at the places that the pool remembers.
    pub fn read(&mut self, options: &Options) {
        let mut fresh = self.given.clone();
        for _ in 0..MOST_ROUNDS {
            let found = fresh.iter().flat_map(|address| {
                let labels = self
                    .places
                    .get(address)
                    .into_iter()
                    .flatten()
                    .flat_map(labels);
                labels
                    .filter(|label| label.pool == self.pool)
                    .take(MOST_HOMES_IN_ONE_PLACE)
                    .map(|label| (address.clone(), label))
            });
            let found = found.collect();
            self.open(found, options, Access::Read);
            fresh = self.remembered();
            fresh.retain(|address| !self.places.contains_key(address));
            if fresh.is_empty() {
                break;
            }
            self.places.extend(
                fresh
                    .iter()
                    .cloned()
                    .zip(on_sites(options, &fresh, |_, site| site.survey())),
            );
        }
    }

    fn remembered(&mut self) -> Vec<Address> {
        let merged = MergedLog::new(self.pool, self.homes.iter().map(|home| &home.log));
        let Some(root) = merged.states().next().map(|state| state.root) else {
            return Vec::new();
        };
        let members = root.members.iter().filter(|member| member.address_is_ours);
        let mut recorded: Vec<Address> = members.map(|member| member.address.clone()).collect();
        recorded.extend(root.spares.iter().map(|spare| spare.address.clone()));
        self.is_in_place |= self
            .homes
            .iter()
            .any(|home| recorded.contains(&home.address));
        recorded.sort();
        recorded.dedup();
        recorded.retain(|_| self.is_in_place);
        recorded
    }

    /// Opens homes, in place of any that are open at the same spot.
    pub fn open(&mut self, wanted: Vec<(Address, Label)>, options: &Options, access: Access) {
        let addresses: Vec<Address> = wanted.iter().map(|it| it.0.clone()).collect();
        let (own, ended) = (wanted.clone(), self.ended_writers.clone());
        let opened = on_sites(options, &addresses, move |index, site| {
            let (address, label) = &own[index];
            Home::open_after(site, address, *label, &access, ended.get(label).copied())
        });
        for ((address, label), home) in wanted.into_iter().zip(opened) {
            let is_here = |home: &Home| (&home.address, home.label) == (&address, label);
            match home {
                Ok(mut home) => {
                    home.log.is_given = self.given.contains(&address);
                    home.log.is_vouched_for = options.prefer.as_ref() == Some(&address);
                    self.homes.retain(|it| !is_here(it));
                    self.homes.push(home);
                }
                // What it had when it was read still counts, but not what it lacked.
                Err(error) => {
                    for home in self.homes.iter_mut().filter(|it| is_here(it)) {
                        home.log.may_be_behind = true;
                    }
                    self.failures.push((address, label, error));
                }
            }
        }
    }

    fn errors(&self) -> impl Iterator<Item = (&Address, &DiskError)> {
        let failures = self.failures.iter().map(|(at, _, error)| (at, error));
        let reads =
            (self.homes.iter()).filter_map(|home| Some((&home.address, home.read_error.as_ref()?)));
        let surveys =
            (self.places.iter()).filter_map(|(at, survey)| Some((at, survey.as_ref().err()?)));
        failures.chain(reads).chain(surveys)
    }

    pub fn first_error(&self) -> Option<(&Address, &DiskError)> {
        self.errors().next()
    }

    /// A disk that could not be opened for a shortage of this process's own is not absent.
    pub fn check_resources(&self) -> Result<(), Refusal> {
        match self
            .errors()
            .find(|(_, error)| matches!(error, DiskError::Exhausted(_)))
        {
            Some((address, error)) => Err(Refusal::Other(format!(
                "{address} cannot be opened: {error}; that is no fault of the disk, so raise this process's limits (see `ulimit -a`)"
            ))),
            None => Ok(()),
        }
    }

    pub fn has_failed(&self, home: usize) -> bool {
        let Home { address, label, .. } = &self.homes[home];
        self.failures
            .iter()
            .any(|it| (&it.0, &it.1) == (address, label))
    }

    pub fn merged_log(&self) -> MergedLog<'_> {
        MergedLog::new(self.pool, self.homes.iter().map(|home| &home.log))
    }

    pub fn release(&self, options: &Options) {
        let (addresses, disks): (Vec<Address>, Vec<_>) = self
            .homes
            .iter()
            .map(|home| (home.address.clone(), home.disk.clone()))
            .unzip();
        on_sites(options, &addresses, move |index, _| {
            disks[index].release();
            Ok(())
        });
    }
}

fn no_pool(given: &[Address], places: &BTreeMap<Address, disk::Result<Survey>>) -> Refusal {
    match places
        .iter()
        .find_map(|(address, survey)| Some((address, survey.as_ref().err()?)))
    {
        Some((address, error)) => Refusal::Other(format!(
            "{address}: {error}; check the address, and that it can be reached"
        )),
        None => Refusal::NoPool(format!(
            "no pool is at {}; check the paths, or make a pool with `qcfs mount --create`",
            list(given)
        )),
    }
}
