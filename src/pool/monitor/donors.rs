//! Homes of this pool that are not in use: a disk that was replaced, an old copy, one that has turned
//! read-only. A shard's checksums are bound to what it is, so any that passes them is as good as a
//! member's. Donors are looked for when data would otherwise be lost, and are only ever read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Monitor;
use crate::clock::Moment;
use crate::disk::{self, Access, Address};
use crate::pool::Options;
use crate::pool::format::label::Label;
use crate::pool::io::{Batch, Link, Queue, labels};

/// A search serves for this long. Donors are then closed, so that they can be unmounted.
const KEPT_FOR: Duration = Duration::from_secs(2);
/// `mv OLD DISK` puts a disk inside the one that was rebuilt in its place.
const MOST_SUBDIRECTORIES: usize = 8;

#[derive(Default)]
pub struct Donors {
    found: Vec<Arc<Link>>,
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
        Some(Arc::new(Link::new(label, address, disk, options)))
    };
    Ok(homes.into_iter().filter_map(open).collect())
}

impl Monitor {
    /// The donors at every place that the pool knows of. It waits this long at most for each place.
    pub fn donors(&self, longest: Duration) -> Vec<Arc<Link>> {
        let (mut donors, options) = (self.donors.lock(), &self.context.options);
        if donors
            .searched_at
            .is_some_and(|at| self.context.since(at) < KEPT_FOR)
        {
            return donors.found.clone();
        }
        let mut batch = Batch::within(options, longest);
        for (address, in_use) in self.known_places() {
            let queue = donors
                .queues
                .entry(address.clone())
                .or_insert_with(|| Queue::new(options, 1));
            if queue.longest_running() < options.patience() {
                let (options, pool) = (options.clone(), self.context.pool);
                batch.submit((), queue, move || open_at(&options, pool, &address, in_use));
            }
        }
        donors.found = batch
            .finish()
            .into_iter()
            .flat_map(|(_, links)| links)
            .flatten()
            .collect();
        donors.searched_at = Some(self.context.now());
        donors.found.clone()
    }

    /// Each with the home that is in use there.
    fn known_places(&self) -> BTreeMap<Address, Option<Label>> {
        let roster = self.membership.view();
        let others = (roster.replaced_addresses())
            .chain(roster.strays.iter().map(|it| &it.address))
            .chain(roster.spares.iter().map(|it| &it.address));
        let mut places: BTreeMap<_, _> = others.map(|it| (it.clone(), None)).collect();
        for member in roster.members.iter().filter(|it| it.record.address_is_ours) {
            places.insert(
                member.record.address.clone(),
                member.link.as_ref().map(|link| link.label),
            );
        }
        places
    }

    /// Closes the donors if the search is old, or in any case.
    pub fn close_donors(&self, at_once: bool) {
        let is_old = |at: &mut Moment| at_once || self.context.since(*at) >= KEPT_FOR;
        if let Some(mut donors) = self.donors.try_lock()
            && donors.searched_at.take_if(is_old).is_some()
        {
            donors.found.clear();
        }
    }
}
