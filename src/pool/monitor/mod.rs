//! Watches the disks: checks those in use, looks for those that are away, takes them back or finds
//! them a new place, and logs each change of state.
//!
//! It never waits longer than it is told to. A call that outlasts one round is taken in by a later one.

mod calls;
mod donors;
mod events;
mod probe;
mod readmission;
mod replacement;
#[cfg(test)]
mod tests;
mod trial;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use probe::{Effort, SETTLING};
pub use readmission::{DIVERGED, UNACCOUNTED};

use super::context::Context;
use super::damage::DamageLog;
use super::io::{Batch, Link};
use super::membership::{Membership, Roster};
use super::{Error, Result};
use crate::disk::DiskError;

pub struct Monitor {
    context: Arc<Context>,
    membership: Arc<Membership>,
    damage: Arc<DamageLog>,
    /// Held for one round.
    calls: Mutex<calls::Calls>,
    donors: Mutex<donors::Donors>,
    reported: Mutex<events::Reported>,
}

impl Monitor {
    pub fn new(
        context: &Arc<Context>,
        membership: &Arc<Membership>,
        damage: &Arc<DamageLog>,
    ) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            membership: membership.clone(),
            damage: damage.clone(),
            calls: Mutex::new(calls::Calls::new(&context.options)),
            donors: Mutex::default(),
            reported: Mutex::default(),
        })
    }

    /// The round that a mount makes every second.
    pub fn tick(&self) {
        self.probe(Effort::Routine, Duration::from_millis(900));
        self.close_donors(false);
    }

    /// Probes the disks, waiting a second at most, so that the next status is current.
    pub fn refresh(&self) {
        self.probe(Effort::Eager, Duration::from_secs(1));
    }

    /// Runs a read, and looks for disks that have come back before it says that too few are there.
    pub fn persistently(&self, mut read: impl FnMut() -> Result<()>) -> Result<()> {
        match read() {
            Err(Error::Unavailable) => {
                self.refresh();
                read()
            }
            done => done,
        }
    }

    /// Whether roots can be written. Looks for disks that have come back before it says no.
    pub fn require_writable(&self) -> Result<()> {
        match self.membership.check_writable() {
            Err(Error::Unavailable) if self.membership.view().fenced_by.is_none() => self.refresh(),
            known => return known,
        }
        self.membership.check_writable()
    }

    /// Has what was lost looked for again, on members and on donors.
    pub fn reconsider_damage(&self) {
        self.close_donors(true);
        self.damage.retry_all();
    }

    /// Asks the disks for their free space, giving up on any that is late.
    pub fn measure_space(&self) {
        if self.membership.is_any_trial_due() {
            self.refresh();
        }
        let options = &self.context.options;
        let mut batch = Batch::within(options, options.patience());
        let links = self.membership.view().links();
        for link in links {
            link.call(&mut batch, link.clone(), Link::measure_space);
        }
        for (link, measured) in batch.finish() {
            match measured {
                Ok(()) => self.membership.note_space(&link),
                Err(DiskError::TimedOut | DiskError::Full) => {}
                // Otherwise a full disk that has gone would keep the pool full.
                Err(error) => self
                    .membership
                    .fail(&link, &error, "measuring the free space"),
            }
        }
    }

    /// Why nothing can be written, if so.
    pub fn read_only_reason(&self, roster: &Roster) -> Option<String> {
        let fenced = (roster.fenced_by.as_ref())
            .map(|holder| format!("the pool has been taken over by {holder}; unmount it here"));
        let by_choice = || {
            self.context
                .options
                .read_only
                .then(|| "it was opened read-only".into())
        };
        fenced
            .or_else(|| self.damage.read_only_reason())
            .or_else(by_choice)
    }
}
