//! Slots move from one seat to another, and layouts retire.
//!
//! A layout takes no new segment while a slot of it moves. Repair fills the new seat, and the old one keeps
//! the slot until a scan has found the new one complete.

use std::collections::BTreeMap;

use super::{Member, Membership, Roster};
use crate::pool::format::label::Seat;
use crate::pool::format::layout::{Class, Layout, Move};
use crate::pool::format::root::Role;
use crate::pool::format::segment::LayoutId;
use crate::pool::placement::Step;

impl Roster {
    pub fn moves(&self) -> impl Iterator<Item = (&Layout, Move)> {
        self.layouts()
            .flat_map(|layout| layout.moves.iter().map(move |it| (layout, *it)))
    }

    pub fn is_arriving(&self, seat: Seat) -> bool {
        self.layouts().any(|it| it.is_arriving(seat))
    }

    pub fn has_slots(&self, seat: Seat) -> bool {
        self.layouts().any(|it| it.slot_of(seat).is_some())
    }

    pub fn in_seat(&self, seat: Seat) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |it| it.record.seat == seat)
    }
}

impl Membership {
    /// Has the disks in this seat listed, for what they lack and for what they should no longer have.
    fn relist(&self, roster: &Roster, seat: Seat) {
        roster
            .in_seat(seat)
            .for_each(|it| self.backlog.doubt(it.record.id));
    }

    /// Starts what a plan says. The seats in `lost` are being rescued.
    pub fn begin_steps(&self, steps: &[Step], lost: &[Seat]) {
        self.update(|roster| {
            let mut changed: BTreeMap<LayoutId, Layout> = BTreeMap::new();
            for &step in steps {
                let (Step::Move { layout: id, .. } | Step::Recode(id)) = step;
                let Some(coding) = roster.coding(id) else {
                    continue;
                };
                let layout = changed.entry(id).or_insert_with(|| coding.layout.clone());
                let Step::Move { from, to, .. } = step else {
                    layout.is_retired = true;
                    continue;
                };
                let slot = layout.seats.iter().position(|&it| it == from);
                let may_move = !layout.is_arriving(from) && layout.slot_of(to).is_none();
                let Some(slot) = slot.filter(|_| may_move) else {
                    continue;
                };
                layout.seats[slot] = to;
                layout.moves.push(Move {
                    slot,
                    from,
                    is_rescue: lost.contains(&from),
                });
                let height = roster.height_of(layout);
                for member in roster.members.iter_mut().filter(|it| it.record.seat == to) {
                    member.awaited_bytes = member.awaited_bytes.saturating_add(height);
                    self.backlog.doubt(member.record.id);
                }
            }
            roster.change_layouts(changed.into_values(), &[]);
            roster.record_change();
        });
        self.context.signals.want_recount();
    }

    /// Ends the moves for which there is a verdict: true if the new seat keeps the slot, and false if it goes
    /// back. Returns whether there were any.
    pub fn end_moves(&self, verdict: impl Fn(&Roster, &Layout, Move) -> Option<bool>) -> bool {
        if self.view().moves().next().is_none() {
            return false;
        }
        let has_ended = self.update(|roster| {
            let (mut changed, mut is_poorer) = (BTreeMap::<LayoutId, Layout>::new(), false);
            for (layout, step) in roster.moves() {
                let Some(has_arrived) = verdict(roster, layout, step) else {
                    continue;
                };
                self.relist(roster, step.from);
                let new = changed.entry(layout.id).or_insert_with(|| layout.clone());
                new.moves.retain(|it| *it != step);
                if !has_arrived {
                    // The new seat may have had shards that the old one lacks. A move that arrives takes none away.
                    if !roster.in_seat(step.from).any(Member::is_current) {
                        is_poorer = true;
                    }
                    self.relist(roster, layout.seats[step.slot]);
                    new.seats[step.slot] = step.from;
                }
            }
            if changed.is_empty() {
                return false;
            }
            roster.change_layouts(changed.into_values(), &[]);
            roster.surplus_shards.take_if(|_| is_poorer);
            roster.record_change();
            true
        });
        if has_ended {
            self.context.signals.want_recount();
        }
        has_ended
    }

    /// Takes lost disks that have no slots left out of the quorum. Returns whether there were any.
    pub fn excuse(&self, lost: &[Seat]) -> bool {
        let has_changed = self.update(|roster| {
            let empty: Vec<Seat> = lost
                .iter()
                .copied()
                .filter(|&it| !roster.has_slots(it))
                .collect();
            let is_back = |seat: &Seat| roster.in_seat(*seat).any(|it| it.link.is_some());
            let empty: Vec<Seat> = empty.into_iter().filter(|it| !is_back(it)).collect();
            // Of two that shared a seat, one is enough to wait for.
            roster
                .members
                .retain(|it| it.record.role != Role::Leaving || !empty.contains(&it.record.seat));
            for member in roster
                .members
                .iter_mut()
                .filter(|it| empty.contains(&it.record.seat))
            {
                (member.record.role, member.obstacle) = (Role::Evacuated, None);
            }
            if !empty.is_empty() {
                roster.record_change();
            }
            !empty.is_empty()
        });
        if has_changed {
            self.context.signals.want_recount();
        }
        has_changed
    }

    /// Forgets retired layouts, and notes that others hold no metadata. No segment may say otherwise.
    pub fn end_recoding(&self, retired: &[LayoutId], outgrown: &[LayoutId]) {
        self.update(|roster| {
            let outgrown = roster.layouts().filter(|it| outgrown.contains(&it.id));
            let bulk: Vec<Layout> = outgrown
                .map(|it| Layout {
                    class: Class::Bulk,
                    ..it.clone()
                })
                .collect();
            roster.change_layouts(bulk, retired);
            roster.has_departures |= !retired.is_empty();
            roster.record_change();
        });
    }

    pub fn set_unbalanced(&self, is_unbalanced: bool) {
        self.update(|roster| {
            roster
                .spread
                .iter_mut()
                .for_each(|it| it.is_unbalanced = is_unbalanced)
        });
        self.context.signals.set_root_dirty(true);
    }
}
