//! One round of checks, and what follows from each answer.

use std::sync::Arc;
use std::time::Duration;

use super::Monitor;
use super::calls::{Call, Calls, Reply};
use super::readmission::Readmission;
use super::trial::carry_shard;
use crate::clock::Moment;
use crate::disk::{self, Address, Condition, DiskError, Reach, Survey};
use crate::pool::format::label::MemberId;
use crate::pool::io::{Home, mark_slow_disks};
use crate::pool::membership::Member;
use crate::pool::status::DiskState;

/// How long a disturbed home is left to whoever is deleting it, at most.
pub const SETTLING: Duration = Duration::from_secs(5);
/// Looking at a remote place may cost money.
pub(super) const REMOTE_INTERVAL: Duration = Duration::from_secs(10);

/// How thorough a round is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    Routine,
    /// Someone is waiting: look everywhere now.
    Eager,
    /// A repair was asked for: wait for no delay.
    Forced,
}

impl Monitor {
    /// One round, which waits this long at most for answers.
    pub fn probe(&self, effort: Effort, longest: Duration) {
        let until = self.context.now() + longest;
        let Some(mut calls) = self.calls.try_lock_for(longest) else {
            return;
        };
        let calls = &mut *calls;
        self.collect(calls, effort, self.context.now());
        self.check_links(calls);
        self.try_full_disks(calls, effort);
        self.look_around(calls, effort);
        self.collect(calls, effort, until);
        if effort == Effort::Forced {
            // The checks may have found that a disk has only just gone.
            self.look_around(calls, effort);
            self.collect(calls, effort, until);
        }
        // If a spare refuses, the disk's own place is next.
        for _ in 0..if effort == Effort::Forced { 2 } else { 1 } {
            self.find_new_places(calls, effort);
            self.collect(calls, effort, until);
        }
        self.report();
    }

    fn collect(&self, calls: &mut Calls, effort: Effort, until: Moment) {
        let membership = &self.membership;
        while let Some((call, reply)) = calls.batch.next_of_all(Some(until)) {
            match (call, reply) {
                (Call::Check(link), Ok(Reply::Checked(condition))) => {
                    membership.note_space(&link);
                    if condition == Condition::Disturbed {
                        membership.mark_disturbed(&link);
                    }
                }
                (Call::Check(link), Err(error)) => {
                    membership.fail(&link, &error, "checking the home")
                }
                (Call::Trial(link), Ok(_)) => membership.note_room(&link),
                (Call::Trial(_), Err(DiskError::Full)) => {}
                (Call::Trial(link), Err(error)) => {
                    membership.fail(&link, &error, "writing a trial shard")
                }
                // The next round tries again.
                (
                    _,
                    Err(DiskError::Exhausted(_)) | Ok(Reply::FailedTrial(DiskError::Exhausted(_))),
                ) => {}
                (Call::Look(address), Ok(Reply::Looked(survey))) => {
                    self.report();
                    self.looked(calls, &address, survey, effort);
                }
                (Call::Look(address), Err(error)) => {
                    membership.note_rejected(
                        |it| it.address == address,
                        DiskState::Failed,
                        &error.to_string(),
                    );
                }
                (Call::Open(_, id, survey), reply) => self.opened(id, &survey, reply),
                (Call::Create(address, id), reply) => self.created(calls, &address, id, reply),
                (Call::Check(_) | Call::Look(_), Ok(_)) => {}
            }
        }
    }

    fn opened(&self, id: MemberId, survey: &Survey, reply: disk::Result<Reply>) {
        let membership = &self.membership;
        let reject =
            |state, reason: &str| membership.note_rejected(|it| it.id == id, state, reason);
        let needs_trial = || {
            membership
                .view()
                .member(id)
                .is_some_and(|it| it.absence.needs_trial)
        };
        match reply {
            Ok(Reply::Opened(home)) => self.attach(id, survey, &home, false),
            Ok(Reply::FailedTrial(error)) => membership.note_failed_trial(id, &error),
            Err(error @ DiskError::TimedOut) if needs_trial() => {
                membership.note_failed_trial(id, &error)
            }
            Ok(Reply::Overtaken) => membership.note_overtaken(),
            Ok(Reply::Rejected(reason)) => reject(DiskState::Foreign, &reason),
            Err(error) | Ok(Reply::Unreadable(error)) => {
                reject(DiskState::Failed, &error.to_string())
            }
            Ok(_) => {}
        }
    }

    /// Puts a home in a member's seat. A scan will tell what it lacks.
    pub(super) fn attach(&self, id: MemberId, survey: &Survey, home: &Home, is_new: bool) {
        self.report();
        if self.membership.attach(id, survey, home, is_new) {
            self.reconsider_damage();
            self.context.signals.want_recount();
            self.report();
        }
    }

    /// Offers a trial shard to the disks that have refused one, when their turn has come.
    fn try_full_disks(&self, calls: &mut Calls, effort: Effort) {
        let is_free = |link: &_| {
            !(calls.batch.pending())
                .any(|it| matches!(it, Call::Trial(own) if Arc::ptr_eq(own, link)))
        };
        for link in self
            .membership
            .take_due_trials(effort == Effort::Forced, is_free)
        {
            let len = self.membership.view().current.full_shard_bytes();
            link.call(&mut calls.batch, Call::Trial(link.clone()), move |link| {
                carry_shard(&*link.disk, len).map(|()| Reply::Carried)
            });
        }
    }

    fn check_links(&self, calls: &mut Calls) {
        let (links, options) = (self.membership.view().links(), &self.context.options);
        for link in &links {
            if link.longest_running() > options.deadline {
                self.membership
                    .fail_read(link, &DiskError::TimedOut, "waiting for a call");
                continue;
            }
            let is_checking =
                |call: &Call| matches!(call, Call::Check(own) if Arc::ptr_eq(own, link));
            if !calls.batch.pending().any(is_checking) {
                let read_only = options.read_only;
                link.call(&mut calls.batch, Call::Check(link.clone()), move |link| {
                    let condition = link.disk.check()?;
                    match link.measure_space() {
                        Err(error) if !read_only => Err(error),
                        _ => Ok(Reply::Checked(condition)),
                    }
                });
            }
        }
        mark_slow_disks(&links);
    }

    fn look_around(&self, calls: &mut Calls, effort: Effort) {
        let roster = self.membership.view();
        let wanted = |member: &&Member| match &member.link {
            None => member.record.address_is_ours,
            Some(link) => {
                member.disturbed_at.is_some()
                    || (effort > Effort::Routine && link.disk.reach() == Reach::Local)
            }
        };
        let members = roster
            .members
            .iter()
            .filter(wanted)
            .map(|it| &it.record.address);
        let strays = roster.strays.iter().filter(|_| roster.is_any_away());
        for address in members.chain(strays.map(|stray| &stray.address)) {
            let rests = effort == Effort::Routine
                && address.path().is_none()
                && calls
                    .looked_at(address)
                    .is_some_and(|at| self.context.since(at) < REMOTE_INTERVAL);
            if !rests && !calls.is_busy(address) {
                calls.submit(address, Call::Look(address.clone()), |site| {
                    site.survey().map(Reply::Looked)
                });
            }
        }
    }

    /// Opens a home that has turned up, or notes why there is none.
    fn looked(&self, calls: &mut Calls, address: &Address, survey: Survey, effort: Effort) {
        let Some((id, label)) = self.membership.note_survey(address, &survey) else {
            return;
        };
        let (roster, options) = (self.membership.view(), &self.context.options);
        let Some(member) = roster.member(id) else {
            return;
        };
        let lacks_quorum = !roster.has_quorum();
        // A pool that cannot work without the disk has nothing to lose by it.
        let needs_trial = member.link.is_none()
            && member.absence.needs_trial
            && !lacks_quorum
            && !options.read_only;
        let due = match member.disturbed_at {
            Some(at) => self.context.since(at) >= options.repair_delay.min(SETTLING),
            None => {
                member.absence.is_due(self.context.now())
                    || (lacks_quorum && effort > Effort::Routine)
            }
        };
        if (due || effort == Effort::Forced) && !calls.is_seating(id) {
            let readmission = Readmission {
                address: address.clone(),
                label,
                history: roster.history.clone(),
                mount: self.context.mount,
                access: self.context.access(),
                lacks_quorum,
                may_be_forged: roster.may_be_forged,
                trial_bytes: needs_trial.then(|| roster.current.full_shard_bytes()),
            };
            drop(roster);
            calls.submit(
                address,
                Call::Open(address.clone(), id, survey),
                move |site| readmission.open(site),
            );
        }
    }
}
