//! In a pool with a spread, starts the moves that rebuild a lost disk, empty one, or gain space.

use std::time::Duration;

use bytesize::ByteSize;

use super::Reshaper;
use crate::pool::appender::claim_cost;
use crate::pool::format::label::Seat;
use crate::pool::format::layout::{Layout, Spread};
use crate::pool::format::root::Role;
use crate::pool::membership::{Member, REPAIR_IS_FULL, Roster};
use crate::pool::placement::{Group, OVERHEAD_BYTES, Plan, Room, Rule};

/// After the repair delay, a spare or the disk's own place has this long to take over.
const GRACE: Duration = Duration::from_secs(2);
/// Each round gains space by the plan. This ends them if the disks do not agree.
pub(super) const MOST_ROUNDS: u32 = 64;

#[derive(Default)]
pub struct State {
    rounds: u32,
    /// The shards of lost disks for which no other has room.
    homeless_bytes: u64,
    is_held_by_damage: bool,
}

impl State {
    pub fn stall(&self) -> Option<String> {
        let homeless = (self.homeless_bytes > 0).then(|| format!(
            "Rebuilding what is lost takes {} more room on the other disks. Delete files, or add a disk with `qcfs reshape --add`.",
            ByteSize(self.homeless_bytes)));
        let held = "Some shards cannot finish moving, as their old disk may hold data that is beyond repair. Bring it back, delete the damaged files, or mount with --accept-loss.";
        homeless.or(self.is_held_by_damage.then(|| held.into()))
    }
}

/// A plan with no steps yet, for these layouts.
pub(super) fn plan_for<'a>(
    roster: &Roster,
    room: Room,
    rule: &Rule,
    layouts: impl Iterator<Item = &'a Layout>,
) -> Plan {
    let group = |layout: &Layout| {
        let height = roster.height_of(layout);
        Group {
            id: layout.id,
            seats: layout.seats.clone(),
            barred: layout.moves.iter().map(|it| it.from).collect(),
            height,
            data_bytes: match rule.allows(layout) {
                true => rule.data_bytes(height, layout.seats.len()),
                false => roster.stored_in(layout),
            },
        }
    };
    Plan::new(room, layouts.map(group).collect())
}

/// Moves the slots of seats that are going, and recodes the layouts for which no disk has room.
pub(super) fn drain(plan: &mut Plan, seats: &[Seat]) {
    for at in 0..plan.groups.len() {
        let going = Vec::from_iter(seats.iter().filter(|it| plan.groups[at].seats.contains(it)));
        if !going.into_iter().all(|&seat| plan.evacuate(at, seat)) {
            plan.recode(at);
        }
    }
}

impl Reshaper {
    /// True if a move has begun or ended.
    pub fn move_slots(&self) -> bool {
        let roster = self.membership.view();
        let Some(spread) = &roster.spread else {
            return false;
        };
        self.balance.lock().is_held_by_damage = self.damage.is_any_lost()
            && !self.context.options.accept_loss
            && roster.moves().next().is_some();
        self.call_off_moves()
            || self.rescue(&roster, spread)
            || self.drain(&roster, spread)
            || self.balance(&roster, spread)
    }

    fn has_stayed_away(&self, member: &Member) -> bool {
        let delay = self.context.options.repair_delay.saturating_add(GRACE);
        member.is_missed()
            && (self.context.signals.is_repair_forced()
                || self.context.since(member.absence.since) >= delay)
    }

    /// A slot goes back if its old disk has returned, or if the new one is lost. It also does if the new one is full or is
    /// to go, unless what that has been given is all that is left of the slot.
    fn call_off_moves(&self) -> bool {
        let is_unfit = |it: &Member| {
            it.record.role == Role::Draining || it.obstacle.as_deref() == Some(REPAIR_IS_FULL)
        };
        let may_drop = !self.damage.is_any_lost() || self.context.options.accept_loss;
        self.membership.end_moves(|roster, layout, step| {
            let has_old = roster.in_seat(step.from).any(Member::is_current);
            let has_failed = |it: &Member| self.has_stayed_away(it) || (has_old && is_unfit(it));
            (may_drop
                && ((step.is_rescue && has_old)
                    || roster.in_seat(layout.seats[step.slot]).all(has_failed)))
            .then_some(false)
        })
    }

    /// The seats that nothing else will fill, if the other disks are enough for the widest stripe.
    fn lost_seats(&self, roster: &Roster, spread: &Spread) -> Vec<Seat> {
        let may_repair = self.context.options.repair || self.context.signals.is_repair_forced();
        let (staying, is_lost) = (roster.staying(), |it: &Member| {
            let has_place = it.absence.vacant || !roster.spares.is_empty();
            self.has_stayed_away(it) && (!has_place || it.obstacle.is_some())
        });
        let has_enough = staying.iter().filter(|it| it.link.is_some()).count() >= spread.code.n();
        let lost = staying
            .iter()
            .filter(|it| may_repair && has_enough && is_lost(it))
            .map(|it| it.record.seat);
        lost.filter(|&seat| roster.in_seat(seat).all(|it| it.link.is_none()))
            .collect()
    }

    fn rescue(&self, roster: &Roster, spread: &Spread) -> bool {
        let lost = self.lost_seats(roster, spread);
        if lost.is_empty() {
            self.balance.lock().homeless_bytes = 0;
            return false;
        }
        let mut plan = plan_for(
            roster,
            roster.room(spread),
            &Rule::of(spread),
            roster.layouts(),
        );
        plan.kept_bytes = claim_cost(self.appender.claimed_bytes());
        let mut homeless_bytes: u64 = 0;
        for (at, layout) in roster.layouts().enumerate() {
            for &seat in lost
                .iter()
                .filter(|&&it| layout.seats.contains(&it) && !layout.is_arriving(it))
            {
                if !plan.evacuate(at, seat) {
                    homeless_bytes = homeless_bytes.saturating_add(plan.groups[at].height.max(1));
                }
            }
        }
        self.balance.lock().homeless_bytes = homeless_bytes;
        self.begin(&plan, &lost) || self.membership.excuse(&lost)
    }

    fn drain(&self, roster: &Roster, spread: &Spread) -> bool {
        let going = roster
            .members
            .iter()
            .filter(|it| it.record.role == Role::Draining);
        let going: Vec<Seat> = going.map(|it| it.record.seat).collect();
        // A disk that is away may come back, and spare the recoding.
        if going.is_empty() || roster.staying().iter().any(|it| it.link.is_none()) {
            return false;
        }
        let settled = roster
            .layouts()
            .filter(|it| !it.is_retired && it.moves.is_empty());
        let mut plan = plan_for(roster, roster.room(spread), &Rule::of(spread), settled);
        drain(&mut plan, &going);
        self.begin(&plan, &[])
    }

    fn balance(&self, roster: &Roster, spread: &Spread) -> bool {
        let is_busy = roster
            .layouts()
            .any(|it| it.is_retired || !it.moves.is_empty())
            || roster
                .members
                .iter()
                .any(|it| !matches!(it.record.role, Role::Settled | Role::Evacuated));
        if !spread.is_unbalanced
            || is_busy
            || !roster.is_whole()
            || !roster.is_saved()
            || self.context.signals.is_scan_wanted()
        {
            return false;
        }
        self.store.finish_deleting();
        self.monitor.measure_space();
        let roster = &self.membership.view();
        let mut plan = plan_for(
            roster,
            roster.room(spread),
            &Rule::of(spread),
            roster.layouts(),
        );
        for member in &roster.members {
            let most = member
                .record
                .limit_bytes
                .map_or(u64::MAX, |it| it.saturating_sub(OVERHEAD_BYTES));
            plan.shed(member.record.seat, member.used_bytes.saturating_sub(most));
        }
        if plan.steps.is_empty() {
            plan.balance();
        }
        let mut state = self.balance.lock();
        state.rounds += 1;
        if state.rounds > MOST_ROUNDS || !self.begin(&plan, &[]) {
            state.rounds = 0;
            self.membership.set_unbalanced(false);
        }
        true
    }

    fn begin(&self, plan: &Plan, lost: &[Seat]) -> bool {
        if !plan.steps.is_empty() {
            self.membership.begin_steps(&plan.steps, lost);
        }
        !plan.steps.is_empty()
    }
}
