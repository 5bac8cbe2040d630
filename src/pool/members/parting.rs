//! How a disk leaves the pool.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::link::Link;
use super::roster::{Member, Retired};
use crate::disk::Address;
use crate::pool::Pool;
use crate::pool::format::label::Seat;
use crate::pool::format::root::{MemberRecord, Role};
use crate::pool::open::on_sites;

const MOST_RETIRED: usize = 32;

impl Pool {
    /// Lets go of the disks that have been replaced or removed. Returns whether there were any.
    pub(in crate::pool) fn part_with_disks(&self) -> bool {
        let has_damage = self.has_damage();
        let mut roster = self.roster.lock();
        let mut changed = false;
        for member in roster
            .members
            .iter_mut()
            .filter(|it| it.is_current() && it.record.role == Role::Joining)
        {
            (member.record.role, changed) = (Role::Settled, true);
        }
        let members = roster.members.iter();
        let settled: Vec<Seat> = members
            .filter(|it| it.is_current() && it.record.role == Role::Settled)
            .filter(|it| roster.recorded.contains(&it.record.id))
            .map(|it| it.record.seat)
            .collect();
        let needed: Vec<Seat> = roster
            .codings()
            .flat_map(|coding| coding.layout.seats.clone())
            .collect();
        let parts = |it: &mut Member| {
            !needed.contains(&it.record.seat)
                || (it.record.role == Role::Leaving && settled.contains(&it.record.seat))
        };
        let parted: Vec<Member> = roster.members.extract_if(.., parts).collect();
        if !changed && parted.is_empty() {
            return false;
        }
        for gone in parted.iter().filter(|it| it.record.address_is_ours) {
            let mut records = roster.members.iter_mut().map(|it| &mut it.record);
            // It was pushed out of its place by the one that is leaving.
            if let Some(heir) = records.find(|it| it.address == gone.record.address) {
                heir.address_is_ours = true;
                heir.volume.clone_from(&gone.record.volume);
            }
            if needed.contains(&gone.record.seat) {
                roster
                    .retired
                    .retain(|it| it.record.address != gone.record.address);
                let record = MemberRecord {
                    complete: false,
                    ..gone.record.clone()
                };
                roster.retired.push(Retired {
                    record,
                    is_needed: has_damage,
                });
            }
        }
        roster.retired.retain(|it| needed.contains(&it.record.seat));
        let surplus = roster.retired.len().saturating_sub(MOST_RETIRED);
        roster.retired.drain(..surplus);
        roster.version += 1;
        roster.spare_shards = None;
        self.is_parting.store(true, Ordering::Relaxed);
        let version = roster.version;
        drop(roster);
        for member in parted {
            let erase = !needed.contains(&member.record.seat);
            self.chores
                .lock()
                .parting
                .extend(member.link.map(|link| Parting {
                    address: member.record.address,
                    link,
                    erase,
                    version,
                }));
        }
        self.roster_changed();
        true
    }

    /// Releases the disks that an acknowledged root no longer lists. A removed disk holds nothing
    /// and is emptied; a replaced one is left as it is.
    pub(in crate::pool) fn release_parted(&self) {
        let saved = self.roster.lock().saved_version;
        let due: Vec<Parting> = self
            .chores
            .lock()
            .parting
            .extract_if(.., |it| it.version <= saved)
            .collect();
        if !due.is_empty() {
            self.empty_trash();
        }
        for Parting {
            address,
            link,
            erase,
            ..
        } in due
        {
            link.queue.close();
            let mut done = on_sites(
                &self.options,
                std::slice::from_ref(&address),
                move |_, site| {
                    link.disk.release();
                    if erase {
                        site.erase(&link.label.home())
                    } else {
                        Ok(())
                    }
                },
            );
            match done.remove(0) {
                Ok(()) => tracing::info!("disk {address} has left the pool"),
                Err(error) => {
                    tracing::warn!("disk {address} has left the pool, but was not emptied: {error}")
                }
            }
        }
        let roster = self.roster.lock();
        if roster.saved_version == roster.version && self.is_parting.load(Ordering::Relaxed) {
            drop(roster);
            self.is_parting
                .store(!self.chores.lock().parting.is_empty(), Ordering::Relaxed);
        }
    }
}

/// A disk that is no longer a member.
pub struct Parting {
    address: Address,
    pub link: Arc<Link>,
    erase: bool,
    /// The version of the roster that dropped it.
    version: u64,
}
