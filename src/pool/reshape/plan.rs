//! What a reshape would lead to. Changes nothing.

use super::{Result, refuse};
use crate::code::{Code, Spec};
use crate::disk::{self, Address, RESERVE_BYTES, Survey};
use crate::pool::Refusal;
use crate::pool::format::label::Seat;
use crate::pool::format::root::{Layout, Role};
use crate::pool::membership::{Coding, Member, Roster, UNLIMITED_BYTES, room_bytes, shard_bytes};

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
    if !roster.former.is_empty()
        || roster
            .members
            .iter()
            .any(|it| it.record.role != Role::Settled)
    {
        return refuse(
            "the disks are being changed already; wait for that to finish (see `qcfs status`)"
                .into(),
        );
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
    let last_seat = roster
        .members
        .iter()
        .map(|member| member.record.seat)
        .max()
        .unwrap_or(0);

    seats.extend((1..=added as Seat).map(|step| last_seat.wrapping_add(step)));
    let parse = |spec: &str| {
        spec.parse::<Spec>()
            .or_else(|error| refuse(error.to_string()))
    };
    let code = Code::build(&parse(spec.unwrap_or(&old.code.spec()))?, seats.len())
        .or_else(|error| refuse(error.to_string()))?;
    if code.spec() == old.code.spec() && remove.is_empty() {
        if added == 0 {
            return refuse(
                "the pool has that shape already; give another code, or disks to add or remove"
                    .into(),
            );
        }
        if let Some(code) = old.code.grown(seats.len()) {
            return Ok(Layout { code, seats, ..old });
        }
    }
    Ok(Coding::lay_out(
        old.id.wrapping_add(1),
        code,
        seats,
        chunk_bytes,
    ))
}

/// What the pool could hold in a layout, were it empty.
pub fn capacity_bytes(roster: &Roster, stored: u64, layout: &Layout, newcomers: &[Survey]) -> u64 {
    let each = shard_bytes(&roster.current.layout.code, stored);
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
            let freed =
                each.saturating_mul(present().filter(|it| shares(&it.space)).count() as u64);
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
    room_bytes(&layout.code, spaces.iter()).min(UNLIMITED_BYTES)
}
