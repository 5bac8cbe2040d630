//! Finds new places for the disks that stay away.

use super::Monitor;
use super::calls::{Call, Calls, Reply};
use super::probe::{Effort, REMOTE_INTERVAL};
use crate::clock::Moment;
use crate::disk::{self, Access, Address, Site, Survey, Volume};
use crate::pool::format::label::{Label, MemberId, Seat};
use crate::pool::format::root::Role;
use crate::pool::io::{Home, labels};
use crate::pool::membership::{check_room, check_volume, occupant};

/// With the filesystem that must be there.
type Place = (Address, Option<Volume>);

/// Looks at a place, after clearing away any home that an earlier attempt made and never filled.
fn survey_without_blanks(site: &dyn Site, pool: u128) -> disk::Result<Survey> {
    let survey = site.survey()?;
    let [label] = labels(&survey).collect::<Vec<_>>()[..] else {
        return Ok(survey);
    };
    if label.pool != pool
        || !site
            .open(&label.home(), &Access::Read)?
            .list("")?
            .is_empty()
    {
        return Ok(survey);
    }
    site.erase(&label.home())?;
    site.survey()
}

impl Monitor {
    /// Starts to rebuild the members that have been away for long enough.
    pub(super) fn find_new_places(&self, calls: &mut Calls, effort: Effort) {
        for (id, seat, (address, volume)) in self.assign_places(calls, effort == Effort::Forced) {
            let (needed_bytes, access) =
                (self.membership.bytes_for_seat(seat), self.context.access());
            let label = Label {
                pool: self.context.pool,
                seat,
                member: self.context.random(),
            };
            let call = Call::Create(address.clone(), id);
            calls.submit(&address.clone(), call, move |site| {
                let survey = survey_without_blanks(site, label.pool)?;
                let occupied =
                    occupant(Some(label.pool), &survey).map(|it| format!("it holds {it}"));
                if let Some(reason) = occupied
                    .or(check_volume(volume.as_ref(), &survey).err())
                    .or(check_room(&survey, needed_bytes).err())
                {
                    return Ok(Reply::Rejected(reason));
                }
                let home = Home::create(site, &address, label, &access)?;
                Ok(Reply::Created(Box::new(home), survey))
            });
        }
    }

    fn assign_places(&self, calls: &Calls, forced: bool) -> Vec<(MemberId, Seat, Place)> {
        let (roster, options) = (self.membership.view(), &self.context.options);
        if !(forced || options.repair && roster.can_lose() >= 0)
            || roster.check_writable(options).is_err()
        {
            return Vec::new();
        }
        let offered = (roster.strays.iter())
            .filter(|it| forced && it.is_offered && it.occupant.is_none() && it.error.is_none());
        let mut places: Vec<Place> = offered.map(|it| (it.address.clone(), None)).collect();
        places.extend(
            roster
                .spares
                .iter()
                .map(|it| (it.address.clone(), it.volume.clone())),
        );
        let mut assigned = Vec::new();
        for member in roster
            .members
            .iter()
            .filter(|it| it.link.is_none() && it.record.role != Role::Leaving)
        {
            let record = &member.record;
            let due = forced || self.context.since(member.absence.since) >= options.repair_delay;
            if !due || calls.is_seating(record.id) || !roster.wants(record) {
                continue;
            }
            let usable = |(address, _): &&Place| {
                let has_rested = |at: Moment| forced || self.context.since(at) > REMOTE_INTERVAL;
                !calls.is_busy(address) && calls.refused_at(address).is_none_or(has_rested)
            };
            let own =
                (member.absence.vacant).then(|| (record.address.clone(), record.volume.clone()));
            // A place that has refused must not keep the others from their turn.
            let candidates = places.iter().chain(&own).filter(usable);
            let place = candidates.min_by_key(|it| calls.refused_at(&it.0)).cloned();
            places.retain(|other| Some(other) != place.as_ref());
            assigned.extend(place.map(|place| (record.id, record.seat, place)));
        }
        assigned
    }

    pub(super) fn created(
        &self,
        calls: &mut Calls,
        address: &Address,
        id: MemberId,
        reply: disk::Result<Reply>,
    ) {
        let reason = match reply {
            Ok(Reply::Created(home, survey)) => return self.attach(id, &survey, &home, true),
            Ok(Reply::Rejected(reason)) => reason,
            failure => failure.err().map(|it| it.to_string()).unwrap_or_default(),
        };
        let obstacle = format!("it cannot be rebuilt at {address}: {reason}");
        (self.membership).block_repair(|it| it.record.id == id && it.link.is_none(), &obstacle);
        if calls.note_refusal(address) {
            tracing::warn!("cannot rebuild a disk at {address}: {reason}");
        }
    }
}
