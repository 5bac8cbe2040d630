//! What a user asks of the disks and the stripes.

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::{Result, refuse};
use crate::disk::Address;
use crate::pool::Refusal;
use crate::pool::format::Format;
use crate::pool::placement::Wish;

/// Less leaves no room beside the journal and the reserve.
const LEAST_LIMIT_BYTES: u64 = 48 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub wish: Wish,
    pub add: Vec<Address>,
    pub remove: Vec<Address>,
    /// Of disks that are added.
    pub limits: Vec<Limit>,
    pub dry_run: bool,
}

/// The most that a disk may take, or with `None` that it has no limit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limit {
    pub disk: Address,
    pub bytes: Option<u64>,
}

impl Limit {
    /// The last that is given for a disk counts.
    pub fn of(limits: &[Self], disk: &Address) -> Option<u64> {
        limits.iter().rfind(|it| it.disk == *disk)?.bytes
    }
}

impl Change {
    /// With no other wish than a code.
    pub fn to(spec: Option<&str>, add: &[Address], remove: &[Address], dry_run: bool) -> Self {
        let wish = Wish {
            spec: spec.map(String::from),
            ..Wish::default()
        };
        Self {
            wish,
            add: add.into(),
            remove: remove.into(),
            limits: Vec::new(),
            dry_run,
        }
    }

    pub(super) fn limit_of(&self, disk: &Address) -> Option<u64> {
        Limit::of(&self.limits, disk)
    }
}

/// Checks that each limit is possible, and is for one of these disks.
pub fn check_limits(limits: &[Limit], disks: &[Address], format: &Format) -> Result<()> {
    for Limit { disk, bytes } in limits {
        if format.is_v1() {
            return Err(Refusal::needs_upgrade("limits"));
        } else if !disks.contains(disk) {
            return refuse(format!(
                "--limit names {disk}, which is not among the disks; check the spelling"
            ));
        } else if let Some(bytes) = bytes.filter(|&it| it < LEAST_LIMIT_BYTES) {
            return refuse(format!(
                "a limit of {} leaves no room on {disk}; the nearest that fits is 48MiB",
                ByteSize(bytes)
            ));
        }
    }
    Ok(())
}
