//! Disks join and leave, because a user has asked or because a spare has taken over.

use super::member::{Departed, Replaced};
use super::{Coding, Member, Membership, Roster, Stray};
use crate::disk::{Address, Survey};
use crate::pool::Options;
use crate::pool::format::label::Seat;
use crate::pool::format::layout::{Class, Layout, Spread};
use crate::pool::format::root::{MemberRecord, Role, Spare};
use crate::pool::io::Home;
use crate::pool::placement::Rule;
use std::collections::BTreeSet;

const MOST_REPLACED: usize = 32;

/// An empty home that has just been made.
pub struct Newcomer {
    pub home: Home,
    pub survey: Survey,
    pub limit_bytes: Option<u64>,
}

impl Roster {
    fn join(
        &mut self,
        Newcomer {
            home,
            survey,
            limit_bytes,
        }: &Newcomer,
        options: &Options,
    ) {
        let record = MemberRecord::new(home.label, &home.address, Role::Joining, false);
        let mut member = Member::new(record, options.clock.now());
        (member.rebuilding, member.record.limit_bytes) = (true, *limit_bytes);
        let twin = self
            .members
            .iter()
            .rposition(|it| it.record.seat == home.label.seat);
        self.members
            .insert(twin.map_or(self.members.len(), |at| at + 1), member);
        self.seat(home.label.member, survey, home, options);
        self.count_loads();
        if let Some(member) = self.member_mut(home.label.member) {
            member.awaited_bytes = member.used_bytes;
        }
    }

    /// For a seat that no segment has a shard in.
    fn join_complete(&mut self, new: &Newcomer, options: &Options) {
        self.join(new, options);
        if let Some(member) = self.member_mut(new.home.label.member) {
            (member.record.complete, member.rebuilding) = (true, false);
        }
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
        let mut needed: BTreeSet<Seat> = self.layouts().flat_map(Layout::holders).collect();
        let stays = |it: &&Member| {
            self.spread.is_some() && !matches!(it.record.role, Role::Draining | Role::Leaving)
        };
        needed.extend(self.members.iter().filter(stays).map(|it| it.record.seat));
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
            roster
                .spread
                .iter_mut()
                .for_each(|it| it.is_unbalanced = true);
        });
        self.context.signals.want_recount();
    }

    /// Gives new segments this layout. If it has the id of the present one, it only adds slots to that.
    pub fn begin_reshape(&self, layout: Layout, added: &[Newcomer]) {
        let options = &self.context.options;
        self.update(|roster| {
            let is_in_place = layout.id == roster.current.layout.id;
            let successor =
                |old: &Layout| match old.code.grown(layout.seats.len()).filter(|_| is_in_place) {
                    Some(code) => Layout {
                        code,
                        seats: layout.seats.clone(),
                        ..old.clone()
                    },
                    None => Layout {
                        is_retired: true,
                        ..old.clone()
                    },
                };
            let successors: Vec<Layout> = roster.layouts().map(successor).collect();
            roster.change_layouts(successors, &[]);
            if is_in_place {
                added.iter().for_each(|new| roster.join(new, options));
            } else {
                added
                    .iter()
                    .for_each(|new| roster.join_complete(new, options));
                let class = if roster.format.is_v1() {
                    Class::Mixed
                } else {
                    Class::Bulk
                };
                roster.add_layout(Layout { class, ..layout });
            }
            roster.record_change();
        });
        self.context.signals.want_scan();
    }

    /// Gives new segments this rule, retires the layouts that it does not allow, and starts to empty some seats.
    pub fn begin_spread(&self, spread: Spread, added: &[Newcomer], removed: &[Seat]) {
        self.update(|roster| {
            added
                .iter()
                .for_each(|new| roster.join_complete(new, &self.context.options));
            // One that no quorum counts has nothing to drain, and must not be counted again.
            (roster.members).retain(|it| !(it.is_evacuated() && removed.contains(&it.record.seat)));
            for member in roster
                .members
                .iter_mut()
                .filter(|it| removed.contains(&it.record.seat))
            {
                member.record.role = Role::Draining;
            }
            let rule = Rule::of(&spread);
            let retired = roster.layouts().filter(|it| !rule.allows(it));
            let retired: Vec<Layout> = retired
                .map(|it| Layout {
                    is_retired: true,
                    ..it.clone()
                })
                .collect();
            roster.current = Coding::new(spread.widest());
            roster.spread = Some(Spread {
                is_unbalanced: true,
                ..spread
            });
            roster.change_layouts(retired, &[]);
            roster.record_change();
        });
        self.context.signals.want_recount();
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
