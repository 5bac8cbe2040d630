//! Which disks the pool has, what state each is in, and how much room they have.
//!
//! Others see a [`Roster`], an immutable view. Every change goes through a method here, and is in
//! the next view when that returns. So a write that has dropped a disk cannot be acknowledged
//! before a root says so.

mod absence;
mod changes;
mod faults;
mod health;
mod layouts;
mod member;
mod memory;
mod moves;
mod placing;
mod roster;
mod seating;
mod space;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard, RwLock};

pub use absence::{check_empty, check_volume, occupant};
pub use changes::Newcomer;
pub use faults::{REPAIR_IS_FULL, Scanned};
pub use layouts::Coding;
pub use member::{Departed, Member, Stray};
pub use placing::Arrival;
pub use roster::Roster;
pub use space::{Loads, check_room, data_bytes, room_bytes};

use super::backlog::Backlog;
use super::context::Context;
use super::crypto::Keyring;
use super::format::label::MemberId;
use super::format::settings::Settings;
use super::format::{Feature, NEWEST_VERSION};
use super::io::Batch;
use super::{Refusal, Result};

/// An epoch also rises by one when a disk returns, so a leap is many of those.
const EPOCH_LEAP: u64 = 256;

pub struct Membership {
    context: Arc<Context>,
    roster: RwLock<Arc<Roster>>,
    /// What the disks had room for when they were last asked. Each write looks at this.
    room_bytes: AtomicU64,
    user_change: Mutex<()>,
    backlog: Backlog,
}

impl Membership {
    pub fn new(context: &Arc<Context>, roster: Roster) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            room_bytes: AtomicU64::new(roster.room_bytes()),

            roster: RwLock::new(Arc::new(roster)),
            user_change: Mutex::default(),
            backlog: Backlog::default(),
        })
    }

    /// The present state. Keep it briefly: it keeps its disks open.
    pub fn view(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    /// Swaps the view for a changed one, and asks for a root if the change needs one.
    fn update<T>(&self, change: impl FnOnce(&mut Roster) -> T) -> T {
        let mut view = self.roster.write();
        let roster = Arc::make_mut(&mut view);
        let version = roster.version();
        let result = change(roster);
        self.room_bytes
            .store(roster.room_bytes(), Ordering::Relaxed);
        let needs_root = roster.version() != version;
        drop(view);
        if needs_root {
            self.context.signals.commit.raise();
        }
        result
    }

    /// Held from the checks of a user's request to its change, so that no other comes between.
    pub fn lock_for_user(&self) -> MutexGuard<'_, ()> {
        self.user_change.lock()
    }

    /// Whether roots can be written.
    pub fn check_writable(&self) -> Result<()> {
        self.roster.read().check_writable(&self.context.options)
    }

    /// Changes the settings or the keys. Nothing more is acknowledged until a root has the change.
    pub fn change_settings<T>(
        &self,
        change: impl FnOnce(&mut Settings, &mut Option<Keyring>) -> T,
    ) -> T {
        self.update(|roster| {
            roster.record_change();
            change(&mut roster.settings, &mut roster.keyring)
        })
    }

    /// Turns a feature on for good. Nothing more is acknowledged until a root names it.
    pub fn use_feature(&self, feature: Feature) -> std::result::Result<(), Refusal> {
        self.update(|roster| {
            if roster.format.is_v1() {
                return Err(Refusal::needs_upgrade(feature.name()));
            } else if roster.format.features.insert(feature) {
                roster.record_change();
            }
            Ok(())
        })
    }

    /// Notes that a root in the newest format has been acknowledged. The next one brings the labels.
    pub fn note_upgraded(&self) {
        self.update(|roster| {
            roster.format.version = NEWEST_VERSION;
            roster.record_change();
        });
    }

    /// Has the next root written at once.
    pub fn require_root(&self) {
        self.update(Roster::record_change);
    }

    /// Notes that a root with this version of the roster, and these members, is acknowledged.
    pub fn note_saved(&self, version: u64, members: Vec<MemberId>, needs_another: bool) {
        self.update(|roster| {
            roster.note_saved(version, members);
            if needs_another {
                roster.record_change();
            }
        });
    }

    /// Goes past any epoch in which an earlier writer may have a root on its way.
    pub fn leap_epoch(&self) {
        self.update(|roster| roster.epoch = roster.epoch.saturating_add(EPOCH_LEAP));
    }

    /// Notes that too few disks are there to rule out a newer state.
    pub fn note_unproven(&self) {
        self.update(|roster| roster.is_unproven = true);
    }

    /// Gives up the locks of all disks.
    pub fn release_all(&self) {
        let mut links = self.view().links();
        links.extend(
            self.update(|roster| std::mem::take(&mut roster.departed))
                .into_iter()
                .map(|it| it.link),
        );
        let mut batch = Batch::new(&self.context.options);
        for link in &links {
            link.call(&mut batch, (), |link| {
                link.disk.release();
                Ok(())
            });
        }
        batch.finish();
    }
}
