//! A reshape that leads to a pool whose stripes need not take all disks.

use bytesize::ByteSize;

use super::balance::{MOST_ROUNDS, drain, plan_for};
use super::plan::{member_at, new_seats};
use super::{Change, Reshaper, Result, refuse};
use crate::disk::Survey;
use crate::pool::Refusal;
use crate::pool::format::Feature;
use crate::pool::format::label::Seat;
use crate::pool::format::layout::{Layout, Spread};
use crate::pool::format::root::Role;
use crate::pool::membership::{Member, Roster};
use crate::pool::placement::{Disk, Room, Rule, check_sizes};
use crate::pool::status::{CodeStatus, Shape};

/// About how much is rewritten until the disks hold all that they can.
fn moved_bytes(roster: &Roster, spread: &Spread, room: Room, removed: &[Seat]) -> u64 {
    let rule = Rule::of(spread);
    let mut plan = plan_for(roster, room, &rule, roster.layouts());
    let must_recode = |(_, it): &(usize, &Layout)| it.is_retired || !rule.allows(it);
    roster
        .layouts()
        .enumerate()
        .filter(must_recode)
        .for_each(|(at, _)| plan.recode(at));
    drain(&mut plan, removed);
    for _ in 0..MOST_ROUNDS {
        plan = plan.next();
        plan.balance();
        if plan.steps.is_empty() {
            break;
        }
    }
    plan.moved_bytes
}

/// Checks that the parity of a spread is enough for the disks that are away, and does not fall because of them.
fn check_parity(roster: &Roster, spread: &Spread, removed: &[Seat]) -> Result<()> {
    let (old, new) = (roster.current.layout.parity(), spread.parity());
    // The new parity counts at once, and disks that are removed count until they have been emptied.
    let missed = roster.members.iter().filter(|it| it.is_missed()).count();
    if missed > new {
        return refuse(format!(
            "{missed} disks are away, which is more than a parity of {new} allows; repair or remove them first, and then lower the parity"
        ));
    }
    // The pool is healthy and still lists such a disk, so its user may count on it.
    let mut records = roster.members.iter().map(|it| &it.record);
    let uncounted = records.find(|it| it.role == Role::Evacuated && !removed.contains(&it.seat));
    match uncounted {
        Some(it) if new < old && !spread.narrows && spread.code.n() < spread.width => {
            refuse(format!(
                "{} is away, and without it the parity would fall from {old} to {new}; bring it back, or remove it too",
                it.address
            ))
        }
        _ => Ok(()),
    }
}

impl Reshaper {
    pub(super) fn respread(&self, change: &Change) -> Result<Shape> {
        let roster = self.membership.view();
        if roster.format.is_v1() {
            return Err(Refusal::needs_upgrade("--parity and --width"));
        }
        let is_unsettled = |it: &Member| matches!(it.record.role, Role::Joining | Role::Leaving);
        if roster.members.iter().any(is_unsettled)
            || (roster.spread.is_none() && roster.layouts().any(|it| it.is_retired))
        {
            return refuse(super::plan::BUSY.into());
        }
        let removed = change
            .remove
            .iter()
            .map(|it| Ok(member_at(&roster, it)?.record.seat));
        let removed: Vec<Seat> = removed.collect::<Result<_>>()?;
        let mut kept = roster.staying();
        kept.retain(|it| !removed.contains(&it.record.seat));
        // Another disk may be just what the rebuild of a lost one needs.
        let only_adds = roster.spread.is_some()
            && !change.add.is_empty()
            && change.wish == Default::default()
            && removed.is_empty();
        let away = kept.iter().find(|it| it.link.is_none());
        if let Some(away) = away.filter(|_| !only_adds) {
            return refuse(format!(
                "{} is not online; repair or remove it first",
                away.record.address
            ));
        }
        // The stripes stay as wide, so that the new disk can take the lost one's slots.
        let count = if away.is_some() {
            roster.current.layout.code.n()
        } else {
            kept.len() + change.add.len()
        };
        let (old_code, old) = (&roster.current.layout.code, roster.spread.as_ref());
        let spread = change
            .wish
            .spread(count, Some(old_code), old, self.context.options.chunk_bytes)
            .or_else(refuse)?;
        check_parity(&roster, &spread, &removed)?;
        let is_same = |it: &Spread| {
            (&it.code, it.narrows, it.width) == (&spread.code, spread.narrows, spread.width)
        };
        if old.is_some_and(is_same) && change.add.is_empty() && removed.is_empty() {
            return refuse(super::plan::SAME.into());
        }
        let surveys = self.survey_newcomers(&change.add, None)?;
        let seats = new_seats(&roster, change.add.len());
        let added = |((address, survey), &seat): ((_, &Survey), _)| {
            Disk::empty(seat, address, survey, change.limit_of(address))
        };
        let mut disks: Vec<Disk> = kept.iter().map(|it| it.as_disk()).collect();
        disks.extend(change.add.iter().zip(&surveys).zip(&seats).map(added));
        let addresses = kept.iter().map(|it| &it.record.address).chain(&change.add);
        let is_here = |it: &(_, &Disk)| roster.in_seat(it.1.seat).all(|it| it.link.is_some());
        check_sizes(addresses.zip(&disks).filter(is_here)).or_else(refuse)?;
        let mut room = Room::new(Rule::of(&spread), &disks);
        seats.iter().for_each(|&seat| room.furnish(seat));
        (kept.iter()).for_each(|it| room.expect(it.record.seat, it.awaited_bytes));
        let shape = Shape {
            code: CodeStatus::of(&spread.code),
            capacity_bytes: room.emptied().data_bytes(),
            used_bytes: self.appender.stored_bytes(),
            in_place: false,
            moved_bytes: Some(moved_bytes(&roster, &spread, room, &removed)),
        };
        drop(roster);
        if shape.used_bytes > shape.capacity_bytes && !only_adds {
            let [used, capacity] = [shape.used_bytes, shape.capacity_bytes].map(ByteSize);
            return refuse(format!(
                "the pool holds {used}, and that shape has room for {capacity}; delete files or give larger disks"
            ));
        }
        if !change.dry_run {
            let added = self.make_homes(&change.add, surveys, &seats, |it| change.limit_of(it))?;
            self.membership.use_feature(Feature::Placement)?;
            self.membership.begin_spread(spread, &added, &removed);
        }
        Ok(shape)
    }
}
