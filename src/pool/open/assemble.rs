//! Sets a pool up in memory, from a state and the homes that were found. Writes nothing.

use std::sync::Arc;

use super::find::Search;
use crate::disk::{Address, Survey};
use crate::pool::choose::{MergedLog, State};
use crate::pool::context::Context;
use crate::pool::format::history::{History, MountId};
use crate::pool::format::record::Record;
use crate::pool::format::root::Root;
use crate::pool::format::root::{MemberRecord, Role};
use crate::pool::io::Home;
use crate::pool::membership::{Member, Roster, Stray};
use crate::pool::monitor::{DIVERGED, UNACCOUNTED};
use crate::pool::status::DiskState;
use crate::pool::{Error, Key};
use crate::pool::{Options, Pool, Result};

const MOVED: &str = "the pool has been moved or copied, and this disk was not given; \
                     give its new place, or an empty one to `qcfs repair`";

/// The homes that are to be used, each with the member whose seat it takes. One that had a seat
/// before a disk that is not yet complete is still needed, and is a member again until then.
pub fn seating(
    search: &Search,
    merged: &MergedLog,
    state: &State,
    history: &History,
) -> Vec<(MemberRecord, usize)> {
    let conflicts = merged.conflicts(history);
    let is_usable = |&at: &usize| {
        conflicts.iter().all(|&(disk, _)| disk != at)
            && merged.unreadable_root(at, history).is_none()
            && !search.has_failed(at)
    };
    let mut free: Vec<usize> = (0..search.homes.len()).filter(is_usable).collect();
    let members = &state.root.members;
    let mut seated: Vec<Option<usize>> = vec![None; members.len()];
    // A seat whose own home is away may be taken by one that had it before, or was about to. While two
    // members share the seat, that home goes to the one in whose place it lies.
    for (is_own, is_in_place) in [(true, false), (false, true), (false, false)] {
        for (index, member) in members.iter().enumerate() {
            let is_taken = |(other, home): (usize, &Option<usize>)| {
                home.is_some()
                    && (other == index || (!is_own && members[other].seat == member.seat))
            };
            if seated.iter().enumerate().any(is_taken) {
                continue;
            }
            let fits = |at: &usize| {
                let Home { address, label, .. } = &search.homes[*at];
                let lies_here = *address == member.address;
                let has_twin = members.iter().filter(|it| it.seat == member.seat).count() > 1;
                label.seat == member.seat
                    && (!is_own || label.member == member.id)
                    && (!is_in_place || (lies_here && has_twin))
            };
            let merit = |&at: &usize| {
                let age = merged.tip(at).map(|tip| tip.age());
                (
                    age,
                    merged.is_up_to_date(at, state),
                    search.homes[at].address == member.address,
                )
            };
            seated[index] = free.iter().copied().filter(fits).max_by_key(merit);
            free.retain(|&at| Some(at) != seated[index]);
        }
    }
    let seated = members
        .iter()
        .zip(seated)
        .filter_map(|(member, at)| Some((member.clone(), at?)));
    let mut seated: Vec<(MemberRecord, usize)> = seated.collect();
    for at in free {
        let home @ Home { address, .. } = &search.homes[at];
        let in_seat = || {
            members
                .iter()
                .filter(|member| member.seat == home.label.seat)
        };
        let is_copy = seated.iter().any(|&(_, other)| {
            search.homes[other].label == home.label || search.homes[other].address == *address
        });
        // A member whose own place this is would lose it to a second member there.
        let is_unseated = |it: &&MemberRecord| seated.iter().all(|(other, _)| other.id != it.id);
        let owner = in_seat().find(|it| it.address == *address && is_unseated(it));
        if let Some(owner) = owner.filter(|_| !is_copy) {
            seated.push((owner.clone(), at));
        } else if !is_copy
            && in_seat().next().is_some()
            && in_seat().all(|it| !it.complete && it.id != home.label.member)
        {
            seated.push((
                MemberRecord::new(home.label, address, Role::Leaving, false),
                at,
            ));
        }
    }
    seated
}

pub fn assemble(
    search: &Search,
    merged: &MergedLog,
    state: &State,
    history: History,
    options: &Options,
    mount: MountId,
) -> Result<Arc<Pool>> {
    let seated = seating(search, merged, state, &history);
    let conflicts = merged.conflicts(&history);
    let unaccounted: Vec<usize> = (0..search.homes.len())
        .filter(|&at| merged.unreadable_root(at, &history).is_some())
        .collect();
    let (root, records) = unlocked(state, options)?;
    let mut roster = Roster::of_root(&root, history, options.clock.now())?;
    roster.may_be_forged = !merged.trust.uncorroborated.is_empty();
    let is_unseen = |member: &&MemberRecord| {
        let may_be_in_use =
            member.role != Role::Leaving || state.root.write_set.contains(&member.id);
        may_be_in_use && (seated.iter()).all(|&(_, at)| search.homes[at].label.member != member.id)
    };
    let unseen = state.root.members.iter().filter(is_unseen);
    // No writer has counted those that are evacuated.
    let evacuated = state
        .root
        .members
        .iter()
        .filter(|it| it.role == Role::Evacuated);
    roster.contested = unseen.chain(evacuated).map(|member| member.seat).collect();
    if !search.is_in_place {
        roster.spares.clear();
        roster
            .members
            .iter_mut()
            .for_each(|member| member.record.address_is_ours = false);
    }
    let unknown = Survey::default();
    let survey_of = |address: &Address| search.places.get(address).and_then(|it| it.as_ref().ok());
    for (record, at) in seated {
        if roster.member(record.id).is_none() {
            roster
                .members
                .push(Member::new(record.clone(), options.clock.now()));
        }
        let home @ Home { address, .. } = &search.homes[at];
        if let Some(member) = roster.member_mut(record.id) {
            member.record.complete &=
                home.label.member == record.id && merged.is_up_to_date(at, state);
            member.rebuilding = home.roots.is_empty() || record.role == Role::Joining;
            member.was_filling =
                !record.complete && record.role != Role::Leaving && merged.is_up_to_date(at, state);
        }
        roster.seat(
            record.id,
            survey_of(address).unwrap_or(&unknown),
            home,
            options,
        );
    }
    let epochs = search
        .homes
        .iter()
        .flat_map(|home| &home.roots)
        .map(|root| root.epoch);
    roster.pass_epochs(epochs);

    let is_known = |address: &Address| {
        roster
            .members
            .iter()
            .any(|it| it.record.address == *address && it.record.address_is_ours)
            || roster.spares.iter().any(|spare| spare.address == *address)
    };
    let strays = search
        .given
        .iter()
        .filter(|address| !is_known(address))
        .map(|address| Stray {
            address: address.clone(),
            occupant: None,
            error: search
                .places
                .get(address)
                .and_then(|it| it.as_ref().err())
                .cloned(),
            is_offered: false,
        });
    roster.strays = strays.collect();
    for (address, survey) in &search.places {
        if let Ok(survey) = survey {
            roster.note_survey(search.pool, address, survey, None);
        }
    }
    for member in roster
        .members
        .iter_mut()
        .filter(|member| member.link.is_none())
    {
        let record = &member.record;
        let failure = search
            .failures
            .iter()
            .find(|(_, label, _)| label.member == record.id)
            .map(|(_, _, error)| error);
        if conflicts
            .iter()
            .any(|&(at, _)| search.homes[at].label.seat == record.seat)
        {
            member
                .absence
                .fail(DiskState::Foreign, DIVERGED.into(), options);
        } else if let Some(home) = unaccounted
            .iter()
            .map(|&at| &search.homes[at])
            .find(|it| it.label.seat == record.seat)
        {
            let (state, reason) = match &home.read_error {
                Some(error) => (DiskState::Failed, error.to_string()),
                None => (DiskState::Foreign, UNACCOUNTED.into()),
            };
            member.absence.fail(state, reason, options);
        } else if let Some(error) = failure.or(search
            .places
            .get(&record.address)
            .and_then(|it| it.as_ref().err()))
        {
            member
                .absence
                .fail(DiskState::Failed, error.to_string(), options);
        } else if !record.address_is_ours {
            member.absence.reason = MOVED.into();
        }
    }
    let context = Context::new(search.pool, mount, root.vault.is_some(), options);
    let pool = Pool::new(
        context,
        roster,
        &State {
            root: &root,
            ..*state
        },
    );
    pool.log.replay(&records)?;
    Ok(pool)
}

/// A state's root, and all the records that are to be replayed on it, decrypted if the key is there.
fn unlocked(state: &State, options: &Options) -> Result<(Root, Vec<Record>)> {
    match (&state.root.vault, &options.key) {
        (Some(vault), Key::Given(key)) => Ok(vault
            .open(key, state.root, state.records)
            .map_err(|_| Error::lost("the root does not decrypt, though the key is right"))?),
        (Some(vault), Key::Unneeded) => Ok((
            state.root.clone(),
            [vault.carried(), state.records].concat(),
        )),
        (None, Key::Needed | Key::Unneeded) => Ok((state.root.clone(), state.records.to_vec())),
        // The disks have changed since the key was checked.
        _ => Err(Error::Locked),
    }
}
