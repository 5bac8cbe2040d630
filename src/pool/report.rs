//! The pool's status, put together from what each part says.

use super::format::root::Role;
use super::membership::Roster;
use super::status::{CodeStatus, FormatStatus, Progress, Repair, Space, Status, Upgrade};
use super::{Error, Pool};

const UNPROVEN: &str = "Too few disks were there at the start to prove that this is the newest state: \
                        the others may have been written to without these.";
const NO_ROOM_TO_COMMIT: &str = "Changes cannot be made durable, as a disk's filesystem is full and its \
                                 reserve is spent. Free some space there.";

impl Pool {
    pub fn space(&self) -> Space {
        Space {
            used_bytes: self.catalog.used_bytes(),
            free_bytes: self.appender.free_bytes(),
        }
    }

    /// Never waits for a disk.
    pub fn status(&self) -> Status {
        let options = &self.context.options;
        // Whoever waits for a repair must see its end no earlier than its results.
        let repair = self.repairer.status();
        let scrub = self.scrubber.status();
        let roster = self.membership.view();
        let health = roster.health(options, repair.pending);
        let is_full = self.log.last_failure() == Some(Error::Full);
        let warnings = (roster.is_unproven.then(|| UNPROVEN.to_owned()).into_iter())
            .chain(self.reshaper.stall())
            .chain(is_full.then(|| NO_ROOM_TO_COMMIT.to_owned()))
            .chain(roster.warnings(options));
        Status {
            pool: self.id(),
            format: FormatStatus {
                version: roster.format.version,
                features: roster
                    .format
                    .feature_names()
                    .into_iter()
                    .map(String::from)
                    .collect(),
            },
            upgrade: self.upgrade_left(&roster),
            state: health.state,
            can_lose: health.can_lose,
            code: CodeStatus::of(&roster.current.layout.code),
            read_only: self.monitor.read_only_reason(&roster),
            warnings: warnings.collect(),
            disks: health.disks,
            disks_needed: health.disks_needed,
            spares: roster
                .spares
                .iter()
                .map(|it| it.address.to_string())
                .collect(),
            space: self.space(),
            reads: self.store.reads(),
            reshape: self.reshape_progress(&roster, &repair),
            repair: Repair {
                pending: repair.pending || health.is_repairing,
                delayed: health.is_repair_delayed,
                ..repair
            },
            scrub,
            metadata_lost: self.damage.is_metadata_lost(),
            damaged_files: Vec::new(),
        }
    }

    fn upgrade_left(&self, roster: &Roster) -> Upgrade {
        if roster.format.is_v1() {
            return Upgrade::default();
        }
        Upgrade {
            unhashed_bytes: self.catalog.contents().physical.unhashed_bytes,
        }
    }

    fn reshape_progress(&self, roster: &Roster, repair: &Repair) -> Option<Progress> {
        if roster.former.is_empty() {
            let is_joining = roster
                .members
                .iter()
                .any(|it| it.record.role == Role::Joining);
            return (is_joining || roster.has_departures)
                .then(|| repair.progress.unwrap_or_default());
        }
        let contents = self.catalog.contents();
        let recoded = contents
            .physical
            .layout_bytes
            .get(&roster.current.layout.id);
        Some(Progress {
            done_bytes: recoded.copied().unwrap_or(0),
            total_bytes: contents.physical.segment_bytes(),
        })
    }
}
