//! The pool's status, put together from what each part says.

use super::format::layout::{Class, Layout};
use super::format::root::Role;
use super::membership::Roster;
use super::status::{CodeStatus, FormatStatus, Progress, Repair, Space, Status, Upgrade};
use super::status::{Encryption, KeyStatus};
use super::status::{LayoutStatus, Settings};
use super::{Error, Pool};
use std::collections::BTreeMap;

const UNPROVEN: &str = "Too few disks were there at the start to prove that this is the newest state: \
                        the others may have been written to without these.";
const NO_ROOM_TO_COMMIT: &str = "Changes cannot be made durable, as a disk's filesystem is full and its \
                                 reserve is spent. Free some space there.";

impl Pool {
    pub fn space(&self) -> Space {
        let (contents, free_bytes) = (self.catalog.contents(), self.appender.free_bytes());
        let (logical, all) = (&contents.logical, contents.physical.segment_bytes());
        if self.is_locked() {
            return Space {
                used_bytes: all,
                stored_bytes: all,
                free_bytes,
                ..Space::default()
            };
        }
        let nodes = contents
            .physical
            .tree
            .accounts
            .values()
            .chain(logical.tree.accounts.values());
        let stored = nodes
            .fold(all, |left, it| left.saturating_sub(it.len.into()))
            .min(logical.framed_bytes);
        let shrunk = |bytes: u64| {
            (u128::from(bytes) * u128::from(stored))
                .checked_div(logical.framed_bytes.into())
                .map_or(bytes, |it| it as u64)
        };
        let used_bytes = self.catalog.used_bytes();
        // What no root has yet may not compress as the rest has.
        let settled = used_bytes.min(
            logical
                .data
                .live_bytes
                .saturating_add(logical.pages.live_bytes),
        );
        Space {
            used_bytes,
            free_bytes,
            stored_bytes: shrunk(settled) + (used_bytes - settled),
            snapshot_bytes: shrunk(logical.held_bytes),
            reserved_bytes: self.appender.claimed_bytes(),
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
        let settings = Some(roster.settings).filter(|_| !self.is_locked());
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
            layouts: layouts(&roster),
            settings: Settings {
                parity: roster
                    .spread
                    .as_ref()
                    .filter(|it| it.narrows)
                    .map(|it| it.parity()),
                width: roster.spread.as_ref().map(|it| it.width),
                compress: settings.map(|it| it.compression),
                keep: settings.map(|it| it.keep),
            },
            risks: roster.risks(),
            encryption: roster.keyring.as_ref().map(|keyring| Encryption {
                cipher: keyring.cipher_name().into(),
                locked: self.is_locked(),
                keys: keyring
                    .slots()
                    .iter()
                    .map(|it| KeyStatus {
                        number: it.number,
                        added_at: it.added_at,
                    })
                    .collect(),
            }),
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
            has_old_metadata: roster.layouts().any(|it| roster.is_outgrown(it)),
        }
    }

    fn reshape_progress(&self, roster: &Roster, repair: &Repair) -> Option<Progress> {
        let is_changing = |it: &&Layout| it.is_retired || it.moves.iter().any(|it| !it.is_rescue);
        if !roster.layouts().any(|it| is_changing(&it)) {
            let is_joining = roster
                .members
                .iter()
                .any(|it| matches!(it.record.role, Role::Joining | Role::Draining));
            let will_balance =
                roster.is_whole() && roster.spread.as_ref().is_some_and(|it| it.is_unbalanced);
            return (is_joining || will_balance || roster.has_departures)
                .then(|| repair.progress.unwrap_or_default());
        }
        let total_bytes = self.catalog.contents().physical.segment_bytes();
        let left = roster
            .layouts()
            .filter(is_changing)
            .map(|it| roster.stored_in(it));
        Some(Progress {
            done_bytes: left.fold(total_bytes, u64::saturating_sub),
            total_bytes,
        })
    }
}

/// Those of data first, and the widest of them first.
fn layouts(roster: &Roster) -> Vec<LayoutStatus> {
    let mut all: BTreeMap<_, LayoutStatus> = BTreeMap::new();
    for layout in roster.layouts().filter(|it| roster.stored_in(it) > 0) {
        let (code, is_metadata) = (
            CodeStatus::of(&layout.code),
            layout.class == Class::Metadata,
        );
        let key = (is_metadata, std::cmp::Reverse(code.n), code.spec.clone());
        let status = all.entry(key).or_insert(LayoutStatus {
            code,
            is_metadata,
            bytes: 0,
        });
        status.bytes = status.bytes.saturating_add(roster.stored_in(layout));
    }
    all.into_values().collect()
}
