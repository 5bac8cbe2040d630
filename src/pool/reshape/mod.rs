//! Changes to the disks and the code that a user asks for: checks each, records it, and moves the
//! segments to a new layout. A disk is let go only after a root that no longer lists it.

mod balance;
mod change;
mod plan;
mod recode;
mod spread;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Refusal;
use super::appender::Appender;
use super::base::Base;
use super::catalog::Catalog;
use super::commit::CommitLog;
use super::context::Context;
use super::damage::DamageLog;
use super::format::label::{Label, Seat};
use super::format::root::{Role, Spare};
use super::io::{check_distinct, make_homes, on_sites};
use super::membership::{Departed, Membership, Newcomer, check_empty, check_room, check_volume};
use super::monitor::{Effort, Monitor};
use super::status::{CodeStatus, Shape};
use super::store::SegmentStore;
use crate::disk::{self, Address, Survey};
use plan::member_at;

pub use change::{Change, Limit, check_limits};

/// Beside a seat's shards and reserve: the journal, and the metadata that is written meanwhile.
const SLACK_BYTES: u64 = 2 * disk::JOURNAL_BYTES;

type Result<T> = std::result::Result<T, Refusal>;

fn refuse<T>(reason: String) -> Result<T> {
    Err(Refusal::Other(reason))
}

pub struct Reshaper {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    monitor: Arc<Monitor>,
    store: Arc<SegmentStore>,
    catalog: Arc<Catalog>,
    appender: Arc<Appender>,
    log: Arc<CommitLog>,
    state: Mutex<recode::State>,
    balance: Mutex<balance::State>,
}

impl Reshaper {
    pub fn new(base: &Base, log: &Arc<CommitLog>) -> Self {
        Self {
            context: base.context.clone(),
            membership: base.membership.clone(),
            damage: base.damage.clone(),
            monitor: base.monitor.clone(),
            store: base.store.clone(),
            catalog: base.catalog.clone(),
            appender: base.appender.clone(),
            log: log.clone(),
            state: Mutex::default(),
            balance: Mutex::default(),
        }
    }

    pub fn replace(&self, old: &Address, new: &Address) -> Result<()> {
        let _one_at_a_time = self.membership.lock_for_user();
        self.check_changeable()?;
        let (record, is_alive) = member_at(&self.membership.view(), old)
            .map(|it| (it.record.clone(), it.link.is_some()))?;
        if matches!(record.role, Role::Leaving | Role::Draining) {
            return refuse(format!(
                "{old} is being replaced already; see `qcfs status`"
            ));
        }
        let places = std::slice::from_ref(new);
        let surveys = self.survey_newcomers(places, (!is_alive).then_some(old))?;
        if new == old {
            check_volume(record.volume.as_ref(), &surveys[0])
                .or_else(|reason| refuse(format!("{new}: {reason}")))?;
        }
        // The old disk's limit is the only size that one without any can go by.
        let limit_bytes = record.limit_bytes.filter(|_| surveys[0].space.is_none());
        let needed_bytes = self.membership.bytes_for_seat(record.seat);
        let fits = check_room(&surveys[0], needed_bytes);
        // A disk that would be left with no room at all takes only what suits it, if the others have room.
        let is_tight = check_room(&surveys[0], needed_bytes.saturating_add(SLACK_BYTES)).is_err();
        if is_tight && new != old && self.membership.view().spread.is_some() {
            let change = Change {
                add: vec![new.clone()],
                remove: vec![old.clone()],
                ..Change::default()
            };
            let spread = self.respread(&change).map(drop);
            if spread.is_ok() || fits.is_err() {
                return spread;
            }
        }
        fits.or_else(|reason| refuse(format!("{new}: {reason}; give a larger disk")))?;
        let newcomers = self.make_homes(places, surveys, &[record.seat], |_| limit_bytes)?;
        self.membership.begin_replacement(&newcomers[0]);
        Ok(())
    }

    pub fn reshape(&self, change: &Change) -> Result<Shape> {
        let (spec, add, remove, dry_run) = (
            change.wish.spec.as_deref(),
            &change.add,
            &change.remove,
            change.dry_run,
        );
        let _one_at_a_time = self.membership.lock_for_user();
        match dry_run {
            true => self.monitor.refresh(),
            false => self.check_changeable()?,
        }
        check_distinct(remove)?;
        check_limits(&change.limits, add, &self.membership.view().format)?;
        if change.wish.is_spread() || self.membership.view().spread.is_some() {
            return self.respread(change);
        }
        let layout = plan::layout(
            &self.membership.view(),
            spec,
            add.len(),
            remove,
            self.context.options.chunk_bytes,
        )?;
        let mut format = self.membership.view().format.clone();
        format.allow(&layout.code)?;
        let surveys = self.survey_newcomers(add, None)?;
        let (roster, used_bytes) = (self.membership.view(), self.appender.stored_bytes());
        let shape = Shape {
            code: CodeStatus::of(&layout.code),
            capacity_bytes: plan::capacity_bytes(&roster, &layout, &surveys),
            used_bytes,
            in_place: layout.id == roster.current.layout.id,
            moved_bytes: None,
        };
        drop(roster);
        if shape.used_bytes > shape.capacity_bytes {
            let [used, capacity] = [used_bytes, shape.capacity_bytes].map(bytesize::ByteSize);
            return refuse(format!(
                "the pool holds {used}, and that shape has room for {capacity}; delete files or give larger disks"
            ));
        }
        if !dry_run {
            let added = self.make_homes(
                add,
                surveys,
                &layout.seats[layout.seats.len() - add.len()..],
                |it| change.limit_of(it),
            )?;
            (format.features.into_iter()).try_for_each(|it| self.membership.use_feature(it))?;
            self.membership.begin_reshape(layout, &added);
        }
        Ok(shape)
    }

    pub fn set_limits(&self, limits: &[Limit]) -> Result<()> {
        let _one_at_a_time = self.membership.lock_for_user();
        self.check_changeable()?;
        let roster = self.membership.view();
        check_limits(
            limits,
            &Vec::from_iter(roster.members.iter().map(|it| it.record.address.clone())),
            &roster.format,
        )?;
        let seated = limits
            .iter()
            .map(|it| Ok((member_at(&roster, &it.disk)?.record.seat, it.bytes)));
        let seated: Vec<_> = seated.collect::<Result<_>>()?;
        drop(roster);
        self.membership.set_limits(&seated);
        Ok(())
    }

    pub fn add_spare(&self, address: &Address) -> Result<()> {
        let _one_at_a_time = self.membership.lock_for_user();
        self.membership.check_writable()?;
        if self
            .membership
            .view()
            .spares
            .iter()
            .all(|it| it.address != *address)
        {
            let survey = self
                .survey_newcomers(std::slice::from_ref(address), None)?
                .remove(0);
            self.membership.add_spare(Spare {
                address: address.clone(),
                volume: survey.volume,
            });
        }
        Ok(())
    }

    pub fn remove_spare(&self, address: &Address) -> Result<()> {
        self.membership.check_writable()?;
        match self.membership.remove_spare(address) {
            true => Ok(()),
            false => refuse(format!(
                "{address} is not a spare of this pool; `qcfs status` lists them"
            )),
        }
    }

    fn check_changeable(&self) -> Result<()> {
        self.monitor.probe(Effort::Eager, Duration::from_secs(2));
        Ok(self.membership.check_writable()?)
    }

    /// Checks that places can become disks, beside the members other than the one at `except`.
    fn survey_newcomers(
        &self,
        addresses: &[Address],
        except: Option<&Address>,
    ) -> Result<Vec<Survey>> {
        let roster = self.membership.view();
        let members = roster
            .members
            .iter()
            .map(|it| &it.record.address)
            .filter(|&it| Some(it) != except);
        let spares = roster
            .spares
            .iter()
            .map(|it| &it.address)
            .filter(|it| !addresses.contains(it));
        let mut all: Vec<Address> = members.chain(spares).cloned().collect();
        drop(roster);
        if let Some(taken) = addresses.iter().find(|address| all.contains(address)) {
            return refuse(format!(
                "{taken} is a disk of this pool already; give another directory"
            ));
        }
        all.extend_from_slice(addresses);
        check_distinct(&all)?;
        let surveys = on_sites(&self.context.options, addresses, |_, site| site.survey());
        let check = |(address, survey): (&Address, disk::Result<Survey>)| {
            let survey = survey.or_else(|error| refuse(format!("{address}: {error}")))?;
            check_empty(Some(self.context.pool), address, &survey).or_else(refuse)?;
            Ok(survey)
        };
        addresses.iter().zip(surveys).map(check).collect()
    }

    /// Makes a home for each seat, or for none.
    fn make_homes(
        &self,
        addresses: &[Address],
        surveys: Vec<Survey>,
        seats: &[Seat],
        limit_of: impl Fn(&Address) -> Option<u64>,
    ) -> Result<Vec<Newcomer>> {
        let context = &self.context;
        let label = |&seat: &Seat| Label {
            pool: context.pool,
            seat,
            member: context.random(),
        };
        let homes = make_homes(
            &context.options,
            addresses,
            seats.iter().map(label).collect(),
            context.access(),
        )?;
        Ok(homes
            .into_iter()
            .zip(surveys)
            .map(|(home, survey)| Newcomer {
                limit_bytes: limit_of(&home.address),
                home,
                survey,
            })
            .collect())
    }

    /// Drops the disks that have been replaced or removed. Returns whether anything has changed.
    pub fn drop_unneeded_disks(&self) -> bool {
        self.membership.drop_unneeded(self.damage.is_any_lost())
    }

    /// Releases the disks that an acknowledged root no longer lists. A removed disk holds nothing
    /// and is emptied; a replaced one is left as it is.
    pub fn release_departed(&self) {
        self.membership.release_departed(|departed| {
            if !departed.is_empty() {
                self.store.finish_deleting();
            }
            departed.into_iter().for_each(|it| self.release(it));
        });
    }

    fn release(&self, Departed { link, erase, .. }: Departed) {
        link.close();
        let address = link.address.clone();
        let mut done = on_sites(
            &self.context.options,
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
}
