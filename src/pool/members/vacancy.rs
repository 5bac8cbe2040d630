//! Finds new places for the disks that stay away.

use super::absence::{check_volume, occupant};
use super::home::{Home, labels};
use super::probe::{Effort, REMOTE_INTERVAL};
use super::prober::{Key, Prober, Reply};
use super::space::check_room;
use crate::clock::Moment;
use crate::disk::{self, Access, Address, Site, Survey, Volume};
use crate::pool::Pool;
use crate::pool::format::label::Label;
use crate::pool::format::root::Role;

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

impl Pool {
    /// Starts to rebuild the members that have been away for long enough.
    pub(super) fn find_new_places(&self, prober: &mut Prober, effort: Effort) {
        let forced = effort == Effort::Forced;
        let roster = self.roster.lock();
        if !(forced || self.options.repair)
            || self.check_writable(&roster).is_err()
            || roster.can_lose() < 0 && !forced
        {
            return;
        }
        let strays = roster.strays.iter().filter(|stray| {
            forced && stray.is_offered && stray.occupant.is_none() && stray.error.is_none()
        });
        let mut places: Vec<(Address, Option<Volume>)> =
            strays.map(|it| (it.address.clone(), None)).collect();
        places.extend(
            roster
                .spares
                .iter()
                .map(|spare| (spare.address.clone(), spare.volume.clone())),
        );
        let mut starts = Vec::new();
        for member in roster
            .members
            .iter()
            .filter(|it| it.link.is_none() && it.record.role != Role::Leaving)
        {
            let record = &member.record;
            let due = forced || member.absence.since.elapsed() >= self.options.repair_delay;
            if !due
                || prober.is_seating(record.id)
                || !roster.current.layout.seats.contains(&record.seat)
            {
                continue;
            }
            let refused_at = |address: &Address| prober.places.get(address)?.refused_at;
            let usable = |(address, _): &&(Address, Option<Volume>)| {
                let has_rested = |at: Moment| forced || at.elapsed() > REMOTE_INTERVAL;
                !prober.is_busy(address) && refused_at(address).is_none_or(has_rested)
            };
            let own = member
                .absence
                .vacant
                .then(|| (record.address.clone(), record.volume.clone()));
            // A place that has refused must not keep the others from their turn.
            let candidates = places.iter().chain(&own).filter(usable);
            let place = candidates.min_by_key(|it| refused_at(&it.0)).cloned();
            places.retain(|other| Some(other) != place.as_ref());
            starts.extend(place.map(|place| (record.id, record.seat, place)));
        }
        drop(roster);
        for (id, seat, (address, volume)) in starts {
            let needed_bytes = self.needed_bytes();
            let (label, access) = (
                Label {
                    pool: self.id,
                    seat,
                    member: self.random(),
                },
                self.access(),
            );
            prober.submit(
                &self.options,
                &address,
                Key::Create(address.clone(), id),
                move |site| {
                    let survey = survey_without_blanks(site, label.pool)?;
                    let occupied =
                        occupant(Some(label.pool), &survey).map(|it| format!("it holds {it}"));
                    if let Some(reason) = occupied
                        .or(check_volume(volume.as_ref(), &survey).err())
                        .or(check_room(&survey, needed_bytes).err())
                    {
                        return Ok(Reply::Rejected(reason));
                    }
                    Ok(Reply::Created(
                        Box::new(Home::create(site, label, &access)?),
                        survey,
                    ))
                },
            );
        }
    }
}
