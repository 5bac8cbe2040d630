//! Disks join and leave, because a user has asked or because a spare has taken over.

use super::member::{Departed, Replaced};
use super::{Coding, Member, Membership, Roster, Stray};
use crate::disk::{Address, Survey};
use crate::pool::Options;
use crate::pool::format::label::Seat;
use crate::pool::format::root::{Layout, MemberRecord, Role, Spare};
use crate::pool::io::Home;

const MOST_REPLACED: usize = 32;

/// An empty home that has just been made.
pub struct Newcomer {
    pub home: Home,
    pub survey: Survey,
}

impl Roster {
    fn join(&mut self, Newcomer { home, survey }: &Newcomer, options: &Options) {
        let record = MemberRecord::new(home.label, &home.address, Role::Joining, false);
        let mut member = Member::new(record, options.clock.now());
        member.rebuilding = true;
        let twin = self
            .members
            .iter()
            .rposition(|it| it.record.seat == home.label.seat);
        self.members
            .insert(twin.map_or(self.members.len(), |at| at + 1), member);
        self.seat(home.label.member, survey, home, options);
    }

    /// Returns whether any member has settled or gone.
    fn drop_unneeded(&mut self, has_damage: bool) -> bool {
        let mut has_settled = false;
        for member in self
            .members
            .iter_mut()
            .filter(|it| it.is_current() && it.record.role == Role::Joining)
        {
            (member.record.role, has_settled) = (Role::Settled, true);
        }
        let settled: Vec<Seat> = (self.members.iter())
            .filter(|it| it.is_current() && it.record.role == Role::Settled)
            .filter(|it| self.is_recorded(it.record.id))
            .map(|it| it.record.seat)
            .collect();
        let needed: Vec<Seat> = self
            .codings()
            .flat_map(|it| it.layout.seats.clone())
            .collect();
        let goes = |it: &mut Member| {
            !needed.contains(&it.record.seat)
                || (it.record.role == Role::Leaving && settled.contains(&it.record.seat))
        };
        let gone: Vec<Member> = self.members.extract_if(.., goes).collect();
        if !has_settled && gone.is_empty() {
            return false;
        }
        self.record_change();
        for Member { record, link, .. } in gone {
            let is_replaced = needed.contains(&record.seat);
            self.departed.extend(link.map(|link| Departed {
                link,
                erase: !is_replaced,
                version: self.version(),
            }));
            if record.address_is_ours {
                self.vacate(record, is_replaced.then_some(has_damage));
            }
        }
        self.replaced.retain(|it| needed.contains(&it.record.seat));
        self.replaced
            .drain(..self.replaced.len().saturating_sub(MOST_REPLACED));
        (self.surplus_shards, self.has_departures) = (None, true);
        true
    }

    /// Frees the place of a member that has gone. One that was replaced is remembered, with whether it
    /// may have the last copy of something.
    fn vacate(&mut self, gone: MemberRecord, may_have_last_copy: Option<bool>) {
        let mut records = self.members.iter_mut().map(|it| &mut it.record);
        // It was pushed out of its place by the one that is leaving.
        if let Some(heir) = records.find(|it| it.address == gone.address) {
            heir.address_is_ours = true;
            heir.volume.clone_from(&gone.volume);
        }
        if let Some(may_have_last_copy) = may_have_last_copy {
            self.replaced.retain(|it| it.record.address != gone.address);
            let record = MemberRecord {
                complete: false,
                ..gone
            };
            self.replaced.push(Replaced {
                record,
                may_have_last_copy,
            });
        }
    }
}

impl Membership {
    /// Gives a seat to a new disk. Whoever has it now leaves once that is complete.
    pub fn begin_replacement(&self, new: &Newcomer) {
        // The disk may have been rebuilt meanwhile, under another id.
        let is_old =
            |it: &Member| it.record.seat == new.home.label.seat && it.record.role != Role::Leaving;
        self.update(|roster| {
            (roster.members).retain(|it| {
                !(is_old(it) && it.link.is_none() && it.record.address == new.home.address)
            });
            for member in roster.members.iter_mut().filter(|it| is_old(it)) {
                member.record.role = Role::Leaving;
            }
            roster.join(new, &self.context.options);
        });
        self.context.signals.want_recount();
    }

    /// Gives new segments this layout. If it has the id of the present one, it only adds slots to that.
    pub fn begin_reshape(&self, layout: Layout, added: &[Newcomer]) {
        self.update(|roster| {
            added
                .iter()
                .for_each(|new| roster.join(new, &self.context.options));
            let old = std::mem::replace(&mut roster.current, Coding::new(layout));
            if old.layout.id != roster.current.layout.id {
                roster.former.push(old);
                // No segment has the new layout yet, so the new disks lack nothing.
                for new in added {
                    if let Some(member) = roster.member_mut(new.home.label.member) {
                        (member.record.complete, member.rebuilding) = (true, false);
                    }
                }
            }
            roster.record_change();
        });
        self.context.signals.want_scan();
    }

    /// Forgets the old layouts, which no segment may have any more, and the disks that only they had.
    pub fn end_reshape(&self, has_damage: bool) {
        self.update(|roster| {
            roster.former.clear();
            roster.has_departures = true;
            roster.record_change();
            roster.drop_unneeded(has_damage);
        });
        self.context.signals.want_scan();
    }

    /// Drops the disks that have been replaced or removed. Returns whether anything has changed.
    pub fn drop_unneeded(&self, has_damage: bool) -> bool {
        let has_changed = self.update(|roster| roster.drop_unneeded(has_damage));
        if has_changed {
            self.context.signals.want_recount();
        }
        has_changed
    }

    /// Hands over the dropped disks that an acknowledged root no longer lists, to be released.
    pub fn release_departed(&self, release: impl FnOnce(Vec<Departed>)) {
        if !self.view().has_departures {
            return;
        }
        release(self.update(|roster| {
            let (due, later) = std::mem::take(&mut roster.departed)
                .into_iter()
                .partition(|it| roster.has_saved(it.version));
            roster.departed = later;
            due
        }));
        self.update(|roster| {
            roster.has_departures = !(roster.is_saved() && roster.departed.is_empty())
        });
    }

    /// With nothing beyond repair, no replaced disk has the last copy of anything.
    pub fn forget_last_copies_unless(&self, has_damage: impl FnOnce() -> bool) {
        let noted: Vec<_> = self
            .view()
            .replaced
            .iter()
            .filter(|it| it.may_have_last_copy)
            .map(|it| it.record.id)
            .collect();
        // Asked only now, so that it speaks for every disk that was noted.
        if !noted.is_empty() && !has_damage() {
            self.update(|roster| {
                for replaced in &mut roster.replaced {
                    replaced.may_have_last_copy &= !noted.contains(&replaced.record.id);
                }
            });
        }
    }

    pub fn add_spare(&self, spare: Spare) {
        self.update(|roster| {
            roster.strays.retain(|stray| stray.address != spare.address);
            roster.spares.push(spare);
            roster.record_change();
        });
    }

    /// False if there is no such spare.
    pub fn remove_spare(&self, address: &Address) -> bool {
        self.update(|roster| {
            let Some(at) = roster.spares.iter().position(|it| it.address == *address) else {
                return false;
            };
            roster.spares.remove(at);
            roster.record_change();
            true
        })
    }

    /// Notes the places that a request for a repair has named, where lost disks may be rebuilt.
    pub fn offer_places(&self, places: Vec<Address>) {
        self.update(|roster| {
            roster
                .strays
                .retain(|it| it.occupant.is_some() && !places.contains(&it.address));
            roster
                .strays
                .iter_mut()
                .for_each(|it| it.is_offered = false);
            roster
                .strays
                .extend(places.into_iter().map(|address| Stray {
                    address,
                    occupant: None,
                    error: None,
                    is_offered: true,
                }));
        });
    }
}
