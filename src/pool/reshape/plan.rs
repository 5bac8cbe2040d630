//! What a reshape would lead to. Changes nothing.

use super::{Result, refuse};
use crate::code::{Code, Spec};
use crate::disk::{self, Address, RESERVE_BYTES, Survey};
use crate::pool::Refusal;
use crate::pool::format::label::Seat;
use crate::pool::format::layout::Layout;
use crate::pool::format::root::Role;
use crate::pool::membership::data_bytes;
use crate::pool::membership::{Member, Roster, room_bytes};
use crate::pool::placement::{UNLIMITED_BYTES, allowed_bytes};

pub const BUSY: &str =
    "the disks are being changed already; wait for that to finish (see `qcfs status`)";
pub const SAME: &str =
    "the pool has that shape already; give another code, or disks to add or remove";

/// Seats that no member has.
pub fn new_seats(roster: &Roster, count: usize) -> Vec<Seat> {
    let last = roster
        .members
        .iter()
        .map(|member| member.record.seat)
        .max()
        .unwrap_or(0);
    (1..=count as Seat)
        .map(|step| last.wrapping_add(step))
        .collect()
}

pub fn member_at<'a>(roster: &'a Roster, address: &Address) -> Result<&'a Member> {
    roster
        .members
        .iter()
        .find(|member| member.record.address == *address)
        .ok_or_else(|| {
            Refusal::Other(format!(
                "{address} is not a disk of this pool; `qcfs status` lists them"
            ))
        })
}

/// The layout that a reshape leads to, with the added disks in its last slots.
pub fn layout(
    roster: &Roster,
    spec: Option<&str>,
    added: usize,
    remove: &[Address],
    chunk_bytes: usize,
) -> Result<Layout> {
    if roster.layouts().any(|it| it.is_retired)
        || roster
            .members
            .iter()
            .any(|it| it.record.role != Role::Settled)
    {
        return refuse(BUSY.into());
    }
    let old = roster.current.layout.clone();
    let mut seats = old.seats.clone();
    for address in remove {
        let seat = member_at(roster, address)?.record.seat;
        seats.retain(|&kept| kept != seat);
    }
    if let Some(away) = roster
        .members
        .iter()
        .find(|it| it.link.is_none() && seats.contains(&it.record.seat))
    {
        return refuse(format!(
            "{} is not online; repair or remove it first",
            away.record.address
        ));
    }
    seats.extend(new_seats(roster, added));
    let parse = |spec: &str| {
        spec.parse::<Spec>()
            .or_else(|error| refuse(error.to_string()))
    };
    let code = Code::build(&parse(spec.unwrap_or(&old.code.spec()))?, seats.len())
        .or_else(|error| refuse(error.to_string()))?;
    if code.spec() == old.code.spec() && remove.is_empty() {
        if added == 0 {
            return refuse(SAME.into());
        }
        if let Some(code) = old.code.grown(seats.len()) {
            return Ok(Layout { code, seats, ..old });
        }
    }
    Ok(Layout::new(
        old.id.wrapping_add(1),
        code,
        seats,
        chunk_bytes,
    ))
}

/// What the pool could hold in a layout, were it empty.
pub fn capacity_bytes(roster: &Roster, layout: &Layout, newcomers: &[Survey]) -> u64 {
    let present = || roster.members.iter().filter(|member| member.link.is_some());
    let kept = present()
        .filter(|it| layout.seats.contains(&it.record.seat))
        .map(|it| &it.space);
    let added = || newcomers.iter().map(|survey| &survey.space);
    let spaces: Vec<disk::Space> = kept
        .chain(added())
        .flatten()
        .map(|space| {
            let shares = |other: &Option<disk::Space>| {
                other.as_ref().is_some_and(|it| it.volume == space.volume)
            };
            let freed = present()
                .filter(|it| shares(&it.space))
                .map(|it| it.used_bytes.saturating_sub(it.awaited_bytes))
                .fold(0, u64::saturating_add);
            let reserves = (RESERVE_BYTES + disk::JOURNAL_BYTES)
                * added().filter(|it| shares(it)).count() as u64;
            disk::Space {
                free_bytes: space
                    .free_bytes
                    .saturating_add(freed)
                    .saturating_sub(reserves),
                ..space.clone()
            }
        })
        .collect();
    let limits = present()
        .filter(|it| layout.seats.contains(&it.record.seat))
        .filter_map(|it| it.record.limit_bytes);
    let capped = limits.map(|it| data_bytes(&layout.code, allowed_bytes(it, 0)));
    capped.fold(
        room_bytes(&layout.code, spaces.iter()).min(UNLIMITED_BYTES),
        u64::min,
    )
}
