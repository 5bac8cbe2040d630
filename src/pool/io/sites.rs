//! Calls to places that are not open as disks.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Batch, Home, Queue};
use crate::disk::{self, Access, Address, DiskError, Site};
use crate::pool::format::label::Label;
use crate::pool::{Options, Refusal};

/// Makes one call at each address, all at once and within the deadline.
pub fn on_sites<T: Send + 'static>(
    options: &Options,
    addresses: &[Address],
    call: impl Fn(usize, &dyn Site) -> disk::Result<T> + Send + Sync + 'static,
) -> Vec<disk::Result<T>> {
    let (call, queue) = (Arc::new(call), Queue::new(options, addresses.len()));
    let mut batch = Batch::new(options);
    for (index, address) in addresses.iter().enumerate() {
        let (call, site) = (call.clone(), (options.sites)(address));
        batch.submit(index, &queue, move || call(index, &*site));
    }
    batch
        .finish()
        .into_iter()
        .collect::<BTreeMap<_, _>>()
        .into_values()
        .collect()
}

pub fn check_distinct(disks: &[Address]) -> Result<(), Refusal> {
    let overlap = disks.iter().enumerate().find_map(|(at, outer)| {
        let mut others = disks[..at].iter().chain(&disks[at + 1..]);
        Some((outer, others.find(|inner| outer.contains(inner))?))
    });
    let Some((outer, inner)) = overlap else {
        return Ok(());
    };
    Err(Refusal::Other(match inner == outer {
        true => format!("{outer} is given twice, perhaps through a symlink; give each disk once"),
        false => format!(
            "the disk {inner} is inside the disk {outer}; choose places that are outside each other"
        ),
    }))
}

/// Makes a home at each address, or at none.
pub fn make_homes(
    options: &Options,
    addresses: &[Address],
    labels: Vec<Label>,
    access: Access,
) -> Result<Vec<Home>, Refusal> {
    let own: Vec<_> = addresses.iter().cloned().zip(labels.clone()).collect();
    let made = on_sites(options, addresses, move |index, site| {
        let (address, label) = &own[index];
        Home::create(site, address, *label, &access)
    });
    let failure = addresses
        .iter()
        .zip(&made)
        .find_map(|(address, home)| Some((address, home.as_ref().err()?)));
    let refusal = failure.map(|(address, error)| match error {
        DiskError::Full => {
            format!("{address}: {error}; a disk needs 32 MiB before it holds anything")
        }
        _ => format!("{address}: {error}; put that right, or give another place"),
    });
    let homes: Vec<Home> = made.into_iter().flatten().collect();
    let Some(refusal) = refusal else {
        return Ok(homes);
    };
    drop(homes);
    erase_homes(options, addresses, labels);
    Err(Refusal::Other(refusal))
}

pub fn erase_homes(options: &Options, addresses: &[Address], labels: Vec<Label>) {
    on_sites(options, addresses, move |index, site| {
        site.erase(&labels[index].home())
    });
}
