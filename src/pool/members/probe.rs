//! Watches the disks: checks those in use, and looks for those that are away.

use std::sync::Arc;
use std::time::Duration;

use super::home::labels;
use super::link::{Link, shun_slow};
use super::prober::{Key, Prober, Reply};
use super::roster::Member;
use super::trial::carry_shard;
use super::visit::Visit;
use crate::clock::Moment;
use crate::disk::{self, Address, Condition, DiskError, Reach, Survey};
use crate::pool::Pool;
use crate::pool::format::label::{Label, MemberId};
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

impl Pool {
    /// One round, which waits this long at most for answers.
    pub(in crate::pool) fn probe(&self, effort: Effort, longest: Duration) {
        let until = Moment::now() + longest;
        let Some(mut prober) = self.prober.try_lock_for(longest) else {
            return;
        };
        self.collect(&mut prober, effort, Moment::now());
        self.check_links(&mut prober);
        self.try_full_disks(&mut prober, effort);
        self.look_around(&mut prober, effort);
        self.collect(&mut prober, effort, until);
        if effort == Effort::Forced {
            // The checks may have found that a disk has only just gone.
            self.look_around(&mut prober, effort);
            self.collect(&mut prober, effort, until);
        }
        // If a spare refuses, the disk's own place is next.
        for _ in 0..if effort == Effort::Forced { 2 } else { 1 } {
            self.find_new_places(&mut prober, effort);
            self.collect(&mut prober, effort, until);
        }
        self.report();
    }

    fn collect(&self, prober: &mut Prober, effort: Effort, until: Moment) {
        while let Some((key, reply)) = prober.batch.next_of_all(Some(until)) {
            match (key, reply) {
                (Key::Check(link), Ok(Reply::Checked(condition, space))) => {
                    self.checked(&link, condition, space);
                }
                (Key::Trial(link), Ok(_)) => self.note_room(&link),
                (Key::Trial(_), Err(DiskError::Full)) => {}
                (Key::Check(link) | Key::Trial(link), Err(error)) => self.fail(&link, &error),
                // The next round tries again.
                (
                    _,
                    Err(DiskError::Exhausted(_)) | Ok(Reply::FailedTrial(DiskError::Exhausted(_))),
                ) => {}
                (Key::Open(_, id, _), Ok(Reply::FailedTrial(error))) => {
                    self.failed_trial(id, &error)
                }
                (Key::Open(_, id, _), Err(error @ DiskError::TimedOut))
                    if self
                        .roster
                        .lock()
                        .member(id)
                        .is_some_and(|it| it.absence.needs_trial) =>
                {
                    self.failed_trial(id, &error)
                }
                (Key::Look(address), Ok(Reply::Looked(survey))) => {
                    self.report();
                    self.looked(prober, &address, survey, effort);
                }
                (Key::Open(address, id, survey), Ok(Reply::Opened(home))) => {
                    self.attach(id, &address, &survey, &home, false);
                }
                (Key::Create(address, id), Ok(Reply::Created(home, survey))) => {
                    self.attach(id, &address, &survey, &home, true);
                }
                (Key::Open(..), Ok(Reply::Overtaken)) => {
                    self.roster
                        .lock()
                        .fenced_by
                        .get_or_insert("another mount".into());
                }
                (Key::Open(_, id, _), Ok(Reply::Rejected(reason))) => {
                    self.refused(|member| member.record.id == id, DiskState::Foreign, reason);
                }
                (Key::Open(_, id, _), Err(error) | Ok(Reply::Unreadable(error))) => {
                    self.refused(
                        |member| member.record.id == id,
                        DiskState::Failed,
                        error.to_string(),
                    );
                }
                (Key::Look(address), Err(error)) => {
                    self.refused(
                        |it| it.record.address == address,
                        DiskState::Failed,
                        error.to_string(),
                    );
                }
                (Key::Create(address, id), failure) => {
                    let reason = match failure {
                        Ok(Reply::Rejected(reason)) => reason,
                        failure => failure
                            .err()
                            .map(|error| error.to_string())
                            .unwrap_or_default(),
                    };
                    if let Some(member) =
                        self.roster.lock().member(id).filter(|it| it.link.is_none())
                    {
                        member.obstacle =
                            Some(format!("it cannot be rebuilt at {address}: {reason}"));
                    }
                    if let Some(place) = prober.places.get_mut(&address)
                        && place.refused_at.replace(Moment::now()).is_none()
                    {
                        tracing::warn!("cannot rebuild a disk at {address}: {reason}");
                    }
                }
                (Key::Check(_) | Key::Look(_) | Key::Open(..), Ok(_)) => {}
            }
        }
    }

    fn refused(&self, which: impl Fn(&Member) -> bool, state: DiskState, reason: String) {
        let mut roster = self.roster.lock();
        for member in roster
            .members
            .iter_mut()
            .filter(|it| it.link.is_none() && which(it))
        {
            member.absence.fail(state, reason.clone(), &self.options);
        }
    }

    fn failed_trial(&self, id: MemberId, error: &DiskError) {
        if let Some(member) = self.roster.lock().member(id).filter(|it| it.link.is_none()) {
            member.absence.fail_trial(error, &self.options);
        }
    }

    /// Offers a trial shard to the disks that have refused one, when their turn has come.
    fn try_full_disks(&self, prober: &mut Prober, effort: Effort) {
        let mut roster = self.roster.lock();
        let len = roster.current.full_shard_bytes();
        let mut due = Vec::new();
        for member in &mut roster.members {
            if let (Some(link), Some(backoff)) = (&member.link, &mut member.refusal)
                && (backoff.is_due() || effort == Effort::Forced)
                && !prober
                    .batch
                    .pending()
                    .any(|key| matches!(key, Key::Trial(own) if Arc::ptr_eq(own, link)))
            {
                backoff.fail_trial(&self.options);
                due.push(link.clone());
            }
        }
        drop(roster);
        for link in due {
            link.call(&mut prober.batch, Key::Trial(link.clone()), move |link| {
                carry_shard(&*link.disk, len).map(|()| Reply::Carried)
            });
        }
    }

    fn check_links(&self, prober: &mut Prober) {
        let links = self.roster.lock().links();
        for link in &links {
            let stuck_for = link.queue.longest_running();
            if stuck_for > self.options.deadline {
                self.count_error(link, |errors| &mut errors.read);
                self.fail(link, &DiskError::TimedOut);
                continue;
            }
            let checking = |key: &Key| matches!(key, Key::Check(own) if Arc::ptr_eq(own, link));
            if !prober.batch.pending().any(checking) {
                let read_only = self.options.read_only;
                link.call(&mut prober.batch, Key::Check(link.clone()), move |link| {
                    let condition = link.disk.check()?;
                    let space = link.disk.space();
                    Ok(Reply::Checked(
                        condition,
                        if read_only {
                            space.unwrap_or(None)
                        } else {
                            space?
                        },
                    ))
                });
            }
        }
        if self.options.seed.is_none() {
            shun_slow(&links);
        }
    }

    fn checked(&self, link: &Arc<Link>, condition: Condition, space: Option<disk::Space>) {
        self.note_space(link, space);
        if condition == Condition::Disturbed {
            let mut roster = self.roster.lock();
            if let Some(member) = roster.members.iter_mut().find(|member| member.has(link)) {
                member.disturbed_at.get_or_insert_with(Moment::now);
            }
            drop(roster);
            self.mark_damaged(link);
        }
    }

    fn look_around(&self, prober: &mut Prober, effort: Effort) {
        let roster = self.roster.lock();
        let wanted = |member: &&Member| match &member.link {
            None => member.record.address_is_ours,
            Some(link) => {
                member.disturbed_at.is_some()
                    || (effort > Effort::Routine && link.disk.reach() == Reach::Local)
            }
        };
        let mut addresses: Vec<Address> = roster
            .members
            .iter()
            .filter(wanted)
            .map(|it| it.record.address.clone())
            .collect();
        if roster.members.iter().any(|member| member.link.is_none()) {
            addresses.extend(roster.strays.iter().map(|stray| stray.address.clone()));
        }
        drop(roster);
        for address in addresses {
            let looked_at = prober
                .places
                .get(&address)
                .and_then(|place| place.looked_at);
            let rests = effort == Effort::Routine
                && address.path().is_none()
                && looked_at.is_some_and(|at| at.elapsed() < REMOTE_INTERVAL);
            if !rests && !prober.is_busy(&address) {
                let key = Key::Look(address.clone());
                prober.submit(&self.options, &address, key, |site| {
                    site.survey().map(Reply::Looked)
                });
            }
        }
    }

    /// Opens a home that has turned up, or notes why there is none.
    fn looked(&self, prober: &mut Prober, address: &Address, survey: Survey, effort: Effort) {
        let mut roster = self.roster.lock();
        let ours: Vec<Label> = labels(&survey)
            .filter(|label| label.pool == self.id)
            .collect();
        let claim = roster.claim(&ours, address);
        roster.note_survey(self.id, address, &survey, claim.map(|(id, _)| id));
        let Some((id, label)) = claim else { return };
        let (history, in_trouble) = (roster.history.clone(), !roster.has_quorum());
        let shard_bytes = roster.current.full_shard_bytes();
        let Some(member) = roster.member(id) else {
            return;
        };
        // A pool that cannot work without the disk has nothing to lose by it.
        let needs_trial = member.link.is_none()
            && member.absence.needs_trial
            && !in_trouble
            && !self.options.read_only;
        let settling = self.options.pause(self.options.repair_delay.min(SETTLING));
        let due = match member.disturbed_at {
            Some(at) => at.elapsed() >= settling,
            None => member.absence.is_due() || (in_trouble && effort > Effort::Routine),
        };
        drop(roster);
        if (due || effort == Effort::Forced) && !prober.is_seating(id) {
            let visit = Visit {
                label,
                history,
                mount: self.mount,
                access: self.access(),
                in_trouble,
                trial_bytes: needs_trial.then_some(shard_bytes),
            };
            let key = Key::Open(address.clone(), id, survey);
            prober.submit(&self.options, address, key, move |site| visit.open(site));
        }
    }
}
