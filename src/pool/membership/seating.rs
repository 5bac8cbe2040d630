//! Which home has which seat.

use super::absence::{Absence, occupant};
use super::{Member, Membership, Roster};
use crate::disk::{Address, Survey};
use crate::pool::Options;
use crate::pool::format::label::{Label, MemberId};
use crate::pool::format::root::{MemberRecord, Role};
use crate::pool::io::{Home, labels};
use crate::pool::status::Errors;

impl Membership {
    /// Takes in what is at an address. Returns a member that should open a home there, and that home.
    pub fn note_survey(&self, address: &Address, survey: &Survey) -> Option<(MemberId, Label)> {
        let pool = self.context.pool;
        let ours: Vec<Label> = labels(survey).filter(|it| it.pool == pool).collect();
        self.update(|roster| {
            let claim = roster.claim(&ours, address);
            roster.note_survey(pool, address, survey, claim.map(|(id, _)| id));
            claim
        })
    }

    /// Puts a home in a member's seat, as one that may lack shards. False if the seat has been filled meanwhile.
    pub fn attach(&self, id: MemberId, survey: &Survey, home: &Home, is_new: bool) -> bool {
        self.update(|roster| {
            let is_free = |it: &&mut Member| it.link.is_none() || id == home.label.member;
            let Some(member) = roster.member_mut(id).filter(is_free) else {
                return false;
            };
            self.note_return(member, survey, home);
            if is_new {
                member.record.errors = Errors::default();
                member.awaited_bytes = member.used_bytes;
            }
            member.rebuilding |= is_new;
            member.record.complete = false;
            member.misses += 1;
            roster.seat(id, survey, home, &self.context.options);
            true
        })
    }
}

impl Roster {
    /// The member that should open one of these homes: the one whose home it is, or else one whose
    /// seat is empty.
    fn claim(&self, homes: &[Label], address: &Address) -> Option<(MemberId, Label)> {
        let pairs = || {
            homes
                .iter()
                .flat_map(|&label| self.members.iter().map(move |member| (member, label)))
        };
        let own = pairs().find(|(member, label)| {
            let reopens = member.disturbed_at.is_some() && member.record.address == *address;
            member.record.id == label.member && (member.link.is_none() || reopens)
        });
        let in_use = |label: &Label| {
            self.members
                .iter()
                .any(|it| it.record.seat == label.seat && it.link.is_some())
        };
        // While a disk is being replaced its seat is in use, and either of the two may have been rebuilt.
        let is_in_place = |member: &Member, label: &Label| {
            member.link.is_none()
                && member.record.address == *address
                && self.members.iter().all(|it| it.record.id != label.member)
        };
        let in_seat = || pairs().filter(|(member, label)| member.record.seat == label.seat);
        own.or_else(|| in_seat().find(|(member, label)| is_in_place(member, label)))
            .or_else(|| in_seat().find(|(_, label)| !in_use(label)))
            .map(|(member, label)| (member.record.id, label))
    }

    /// Takes in what is at an address. `claimant` is the member whose home is there.
    pub fn note_survey(
        &mut self,
        pool: u128,
        address: &Address,
        survey: &Survey,
        claimant: Option<MemberId>,
    ) {
        for stray in self
            .strays
            .iter_mut()
            .filter(|stray| stray.address == *address)
        {
            (stray.occupant, stray.error) = (occupant(Some(pool), survey), None);
        }
        let here = |member: &&mut Member| {
            member.record.address == *address && member.record.address_is_ours
        };
        for member in self.members.iter_mut().filter(here) {
            if let Some(link) = &member.link {
                member.clutter = clutter(survey, link.label);
            } else if claimant != Some(member.record.id) {
                member
                    .absence
                    .explain(pool, member.record.volume.as_ref(), survey);
            } else {
                member.absence.vacant = false;
            }
        }
    }

    /// Links a member to a home, and records where that is.
    pub fn seat(&mut self, id: MemberId, survey: &Survey, home: &Home, options: &Options) {
        let (address, now) = (&home.address, options.clock.now());
        let Some(member) = self.member_mut(id) else {
            return;
        };
        // Until this home is complete, the one that had the seat is of use if it comes back.
        let record = &member.record;
        let is_displaced =
            record.id != home.label.member && record.address != *address && record.address_is_ours;
        let former = is_displaced.then(|| Member {
            absence: std::mem::replace(&mut member.absence, Absence::new(String::new(), now)),
            ..Member::new(
                MemberRecord {
                    role: Role::Leaving,
                    complete: false,
                    ..member.record.clone()
                },
                now,
            )
        });
        let left = std::mem::replace(&mut member.record.address, address.clone());
        let left_ours = std::mem::replace(&mut member.record.address_is_ours, true);
        member.record.id = home.label.member;
        let left_volume = std::mem::replace(&mut member.record.volume, survey.volume.clone());
        member.link = Some(home.link(options));
        member.space.clone_from(&home.space);
        member.refusal = None;
        let was_evacuated = member.record.role == Role::Evacuated;
        if was_evacuated {
            (member.record.role, member.is_excused) = (Role::Settled, false);
        }
        member.clutter = clutter(survey, home.label);
        (member.attached_at, member.disturbed_at, member.obstacle) = (now, None, None);
        // A member whose place has been taken may have moved to the one that was left. No two own one.
        let is_left_free = left_ours && left != *address && former.is_none();
        let displaced =
            |other: &&mut Member| other.link.is_none() && other.record.address == *address;
        for other in self.members.iter_mut().filter(displaced) {
            (other.record.address, other.record.address_is_ours) = (left.clone(), is_left_free);
            other.record.volume.clone_from(&left_volume);
            other.absence.vacant = false;
        }
        self.members.extend(former);
        self.spread
            .iter_mut()
            .for_each(|it| it.is_unbalanced |= was_evacuated);
        self.spares.retain(|spare| spare.address != *address);
        self.strays.retain(|stray| stray.address != *address);
        self.pass_epochs(home.roots.iter().map(|root| root.epoch));
        self.record_change();
    }
}

fn clutter(survey: &Survey, label: Label) -> Vec<String> {
    let home = label.home();
    survey
        .entries
        .iter()
        .flatten()
        .filter(|name| **name != home)
        .take(3)
        .cloned()
        .collect()
}
