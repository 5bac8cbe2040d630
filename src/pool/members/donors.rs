//! Homes of this pool that are not in use: a disk that was replaced, an old copy, one that has turned
//! read-only. A shard's checksums are bound to what it is, so any that passes them is as good as a
//! member's. Donors are looked for when data would otherwise be lost, and are only ever read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::home::labels;
use super::link::Link;
use super::queue::{Batch, Queue};
use crate::clock::Moment;
use crate::disk::{self, Access, Address};
use crate::pool::format::label::Label;
use crate::pool::{Options, Pool};

/// A search serves for this long. Donors are then closed, so that they can be unmounted.
const KEPT_FOR: Duration = Duration::from_secs(2);
/// `mv OLD DISK` puts a disk inside the one that was rebuilt in its place.
const MOST_SUBDIRECTORIES: usize = 8;

#[derive(Default)]
pub struct Donors {
    found: Vec<(Address, Arc<Link>)>,
    searched_at: Option<Moment>,
    /// One for each place, so that one which hangs takes one thread, and is waited for once.
    queues: BTreeMap<Address, Queue>,
}

/// Opens the homes of a pool at a place and one level below it, but for the one that is in use there.
fn open_at(
    options: &Options,
    pool: u128,
    address: &Address,
    in_use: Option<Label>,
) -> disk::Result<Vec<Arc<Link>>> {
    let site = (options.sites)(address);
    let survey = site.survey()?;
    let mut homes: Vec<_> = labels(&survey)
        .filter(|&label| Some(label) != in_use)
        .map(|label| (site.clone(), label))
        .collect();
    let others = survey
        .entries
        .iter()
        .flatten()
        .filter(|name| Label::of_home(name).is_none());
    for path in others
        .filter_map(|name| Some(address.path()?.join(name)))
        .take(MOST_SUBDIRECTORIES)
    {
        let site = (options.sites)(&Address::of_path(path));
        homes.extend(
            site.survey()
                .iter()
                .flat_map(labels)
                .map(|label| (site.clone(), label)),
        );
    }
    homes.retain(|(_, label)| label.pool == pool);
    let open = |(site, label): (Arc<dyn disk::Site>, Label)| {
        let disk = site.open(&label.home(), &Access::Read).ok()?;
        Some(Arc::new(Link::new(label, disk, options)))
    };
    Ok(homes.into_iter().filter_map(open).collect())
}

impl Pool {
    /// The donors at every place that the pool knows of, each with that place.
    pub(in crate::pool) fn donors(&self, longest: Duration) -> Vec<(Address, Arc<Link>)> {
        let mut donors = self.donors.lock();
        if donors
            .searched_at
            .is_some_and(|at| at.elapsed() < self.options.pause(KEPT_FOR))
        {
            return donors.found.clone();
        }
        let roster = self.roster.lock();
        let mut places: BTreeMap<Address, Option<Label>> = BTreeMap::new();
        places.extend(
            roster
                .retired
                .iter()
                .map(|it| (it.record.address.clone(), None)),
        );
        places.extend(roster.strays.iter().map(|it| (it.address.clone(), None)));
        places.extend(roster.spares.iter().map(|it| (it.address.clone(), None)));
        for member in roster.members.iter().filter(|it| it.record.address_is_ours) {
            let in_use = member.link.as_ref().map(|link| link.label);
            places.insert(member.record.address.clone(), in_use);
        }
        drop(roster);
        let mut batch = Batch::new(longest);
        for (address, in_use) in places {
            let queue = donors
                .queues
                .entry(address.clone())
                .or_insert_with(|| Queue::new(self.options.threads(1)));
            if queue.longest_running() < self.options.patience() {
                let (options, pool) = (self.options.clone(), self.id);
                batch.submit(address.clone(), queue, move || {
                    open_at(&options, pool, &address, in_use)
                });
            }
        }
        donors.found.clear();
        for (address, links) in batch.finish() {
            donors.found.extend(
                links
                    .into_iter()
                    .flatten()
                    .map(|link| (address.clone(), link)),
            );
        }
        donors.searched_at = Some(Moment::now());
        donors.found.clone()
    }

    /// Closes the donors if the search is old, or in any case.
    pub(in crate::pool) fn forget_donors(&self, at_once: bool) {
        if let Some(mut donors) = self.donors.try_lock()
            && donors
                .searched_at
                .take_if(|at| at_once || at.elapsed() >= KEPT_FOR)
                .is_some()
        {
            donors.found.clear();
        }
    }
}
