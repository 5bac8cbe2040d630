//! Which roots of an encrypted pool to believe.
//!
//! A root that was written without the key is not signed, so any one store can make one up. It is believed if two
//! known places have it, or if all do, unless signatures show that the pool went on after its vault. Any other is
//! left out, which loses only upkeep if the pool has passed through its vault. If not, the user must decide.

use std::collections::{BTreeMap, BTreeSet};

use super::DiskLog;
use crate::pool::crypto::is_encrypted;
use crate::pool::format::history::Stamp;
use crate::pool::format::root::{Root, RootName};
use crate::pool::format::vault::Vault;

#[derive(Default)]
pub struct Trust {
    /// The roots that count as if they were not there.
    pub ignored: BTreeSet<RootName>,
    /// The disks with a root that is not believed, and that has something which those believed lack.
    pub unvouched: Vec<usize>,
    /// The disks with a root that is believed only because no other place is there to differ.
    pub uncorroborated: Vec<usize>,
}

/// A root with its checksum.
type Read = (Root, u32);

fn is_signed(read: &Read) -> bool {
    read.0.vault.as_ref().is_some_and(|it| it.is_root_signed())
}

/// Each different root that a disk has whole, or that is whole only on its disks together, with those disks.
fn copies(pool: u128, disks: &[&DiskLog], merged: Vec<Read>) -> Vec<(Read, BTreeSet<usize>)> {
    // A store may have put a root of its own under the name of a true one.
    let mut copies: BTreeMap<_, (Read, BTreeSet<usize>)> = BTreeMap::new();
    for (index, disk) in disks.iter().enumerate() {
        for (name, copy) in &disk.roots {
            if let Ok(read) = Root::from_copies(pool, *name, [&copy[..]])
                && let Some(vault) = &read.0.vault
            {
                let key = (
                    *name,
                    is_signed(&read),
                    read.0.to_unsigned_bytes(pool, vault).0.to_vec(),
                );
                copies
                    .entry(key)
                    .or_insert((read, BTreeSet::new()))
                    .1
                    .insert(index);
            }
        }
    }
    for read in merged {
        let name = read.0.name;
        if is_signed(&read) || copies.keys().all(|it| it.0 != name) {
            let holders =
                (0..disks.len()).filter(|&it| disks[it].roots.iter().any(|root| root.0 == name));
            copies.insert(
                (name, is_signed(&read), Vec::new()),
                (read, holders.collect()),
            );
        }
    }
    copies.into_values().collect()
}

/// Whether a root, with the records after it, has all that a vault has.
fn has_passed(root: &Root, vault: &Vault, has_record: impl Fn(Stamp, &Root) -> bool) -> bool {
    let last = vault.last_stamp();
    let mut reached = root
        .vault
        .as_ref()
        .map_or(root.name.stamp, |it| it.last_stamp());
    while reached.mount == last.mount && reached < last && has_record(reached.next(), root) {
        reached = reached.next();
    }
    (reached.mount == last.mount && reached >= last)
        || root.history.contains(last)
        || root.history.supersedes_root(last)
}

/// Whether a signed root, with the records after it, shows that something was acknowledged after a vault.
fn has_outrun(root: &Root, vault: &Vault, has_record: impl Fn(Stamp, &Root) -> bool) -> bool {
    let last = vault.last_stamp();
    let acknowledged = root.change.as_ref().map(|it| Stamp {
        sequence: if it.confirmed {
            it.stamp.sequence
        } else {
            it.after
        },
        ..it.stamp
    });
    let is_later = |it: Stamp| match it.mount == last.mount {
        true => it > last,
        false if it.mount == root.name.stamp.mount => {
            it.sequence > 0 && root.history.contains(last)
        }
        false => it.sequence > 0 && root.history.leads(last, it.mount),
    };
    let is_as_new = (root.vault.as_ref()).is_some_and(|it| it.counter() >= vault.counter());
    // A record is written only once the one before is acknowledged.
    is_as_new && (acknowledged.is_some_and(is_later) || has_record(last.next().next(), root))
}

impl Trust {
    /// Leaves only the roots that are believed.
    pub fn sift(
        pool: u128,
        disks: &[&DiskLog],
        roots: &mut Vec<Read>,
        has_record: impl Fn(Stamp, &Root) -> bool,
    ) -> Self {
        if !is_encrypted(pool) || roots.iter().all(is_signed) {
            return Self::default();
        }
        let copies = copies(pool, disks, std::mem::take(roots));
        let everyone = BTreeSet::from_iter(copies.iter().flat_map(|it| it.1.iter().copied()));
        let is_corroborated = |(read, holders): &(Read, BTreeSet<usize>)| {
            let members = read.0.vault.iter().flat_map(|it| it.members());
            let known = BTreeSet::from_iter(members.map(|it| &it.1));
            // A root that is made up can name any number of places on its own store.
            let is_known = |disk: &&DiskLog| disk.is_given || known.contains(&disk.address);
            let places = holders.iter().map(|&it| disks[it]).filter(is_known);
            BTreeSet::from_iter(places.map(|it| &it.address)).len() > 1
        };
        let is_vouched_for = |(_, holders): &(Read, BTreeSet<usize>)| {
            holders.iter().any(|&it| disks[it].is_vouched_for)
        };
        let (signed, unsigned): (Vec<_>, Vec<_>) =
            copies.into_iter().partition(|it| is_signed(&it.0));
        let is_outrun = |vault: &Vault| {
            (signed.iter()).any(|((root, _), _)| has_outrun(root, vault, &has_record))
        };
        let is_believed = |copy @ (read, holders): &(Read, BTreeSet<usize>)| {
            is_vouched_for(copy)
                || ((is_corroborated(copy) || *holders == everyone)
                    && !read.0.vault.as_deref().is_some_and(is_outrun))
        };
        let (believed, doubted): (Vec<_>, Vec<_>) = unsigned.into_iter().partition(is_believed);
        let mut trust = Self::default();
        if !(believed.iter()).all(|it| is_vouched_for(it) || is_corroborated(it)) {
            trust.uncorroborated.extend(&everyone);
        }
        for (read, _) in signed.into_iter().chain(believed) {
            if roots.iter().all(|it| it.0.name != read.0.name) {
                roots.push(read);
            }
        }
        for ((root, _), holders) in doubted {
            let is_passed =
                |vault: &Vault| roots.iter().any(|it| has_passed(&it.0, vault, &has_record));
            if !root.vault.as_deref().is_some_and(is_passed) {
                trust.unvouched.extend(holders);
            } else if roots.iter().all(|it| it.0.name != root.name) {
                trust.ignored.insert(root.name);
            }
        }
        trust
    }
}
