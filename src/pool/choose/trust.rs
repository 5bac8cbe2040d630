//! Which roots of an encrypted pool to believe.
//!
//! A root that was written without the key is not signed, so any one store can make one up. It is believed if two
//! places have it. Leaving one out loses only upkeep, since it has the vault of the root before.

use std::collections::{BTreeMap, BTreeSet};

use super::DiskLog;
use crate::pool::format::history::Stamp;
use crate::pool::format::record::Record;
use crate::pool::format::root::{Root, RootName};

#[derive(Default)]
pub struct Trust {
    /// The roots that count as if they were not there.
    pub ignored: BTreeSet<RootName>,
    /// The disks with such a root that is ahead of all the others.
    pub unvouched: Vec<usize>,
}

/// The counter of a vault, and how many records follow it.
type Progress = (u64, usize);

impl Trust {
    /// Leaves only the roots that are believed.
    pub fn sift(
        pool: u128,
        disks: &[&DiskLog],
        roots: &mut Vec<(Root, u32)>,
        read_record: impl Fn(Stamp, &Root) -> Option<(Record, u32)>,
    ) -> Self {
        let is_signed = |root: &Root| root.vault.as_ref().is_some_and(|it| it.is_root_signed());
        if roots.iter().all(|it| it.0.vault.is_none()) || roots.iter().all(|it| is_signed(&it.0)) {
            return Self::default();
        }
        let progress = |root: &Root| -> Option<Progress> {
            let stamps = std::iter::successors(Some(root.name.stamp.next()), |it| Some(it.next()));
            let records = stamps.map_while(|stamp| read_record(stamp, root)).count();
            root.vault
                .as_ref()
                .map(|it| (it.counter(), it.carried().len() + records))
        };
        let names: BTreeSet<RootName> = roots.iter().map(|it| it.0.name).collect();
        // A store may have put a root of its own under the name of a true one, so each copy is read by itself.
        let mut copies: BTreeMap<(RootName, Vec<u8>), ((Root, u32), Vec<usize>)> = BTreeMap::new();
        for (index, disk) in disks.iter().enumerate() {
            for (name, copy) in &disk.roots {
                if let Ok(read) = Root::from_copies(pool, *name, [&copy[..]])
                    && let Some(vault) = &read.0.vault
                {
                    let key = (*name, read.0.to_unsigned_bytes(pool, vault).0.to_vec());
                    copies
                        .entry(key)
                        .or_insert((read, Vec::new()))
                        .1
                        .push(index);
                }
            }
        }
        for read in roots
            .extract_if(.., |it| !is_signed(&it.0))
            .filter(|it| it.0.vault.is_some())
        {
            // It may be whole only on all of its disks together.
            let name = read.0.name;
            if copies.keys().all(|it| it.0 != name) {
                let holders = (0..disks.len())
                    .filter(|&it| disks[it].roots.iter().any(|root| root.0 == name));
                copies.insert((name, Vec::new()), (read, holders.collect()));
            }
        }
        let places = |holders: &[usize]| {
            BTreeSet::from_iter(holders.iter().map(|&it| &disks[it].address)).len()
        };
        let (signed, others): (Vec<_>, Vec<_>) =
            copies.into_values().partition(|it| is_signed(&it.0.0));
        let add = |roots: &mut Vec<(Root, u32)>, read: (Root, u32)| {
            if roots.iter().all(|it| it.0.name != read.0.name) {
                roots.push(read);
            }
        };
        signed.into_iter().for_each(|it| add(roots, it.0));
        let least = roots.iter().filter_map(|it| progress(&it.0)).max();
        let holders = Vec::from_iter(others.iter().flat_map(|it| it.1.clone()));
        let has_no_rival = roots.is_empty() && places(&holders) == 1;
        let mut lone = Vec::new();
        for (read, holders) in others {
            let is_preferred = holders.iter().any(|&it| disks[it].is_vouched_for);
            match is_preferred
                || has_no_rival
                || (places(&holders) > 1 && progress(&read.0) >= least)
            {
                true => add(roots, read),
                false => lone.push((progress(&read.0), holders)),
            }
        }
        let reached = roots.iter().filter_map(|it| progress(&it.0)).max();
        Self {
            ignored: &names - &roots.iter().map(|it| it.0.name).collect(),
            unvouched: lone
                .into_iter()
                .filter(|it| it.0 > reached)
                .flat_map(|it| it.1)
                .collect(),
        }
    }
}
