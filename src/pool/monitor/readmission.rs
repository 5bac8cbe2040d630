//! Opening a home that has turned up while the pool is in use.

use std::sync::Arc;

use super::calls::Reply;
use super::trial::carry_shard;
use crate::disk::{self, Access, Address, DiskError, Site};
use crate::pool::choose::{MergedLog, Objection};
use crate::pool::format::FormatError;
use crate::pool::format::history::{History, MountId};
use crate::pool::format::label::Label;
use crate::pool::io::Home;

pub const DIVERGED: &str = "it has acknowledged writes that the other disks lack, and is left alone; \
                            save them with `qcfs extract --prefer`, then move it elsewhere";
pub const UNACCOUNTED: &str = "its root cannot be read, and may hold writes that the other disks lack, so it is \
                               left alone; give all the disks to `qcfs mount`, or else move it elsewhere";

const USED_WITHOUT_KEY: &str = "it has been written to without the key since this mount began, and is left alone; mount the pool again";
const UNCOMPARED: &str = "it was away when this command began from a root that only one disk vouched for, and is left alone; run the command again";

/// What it takes to decide, away from the pool, whether a home may be used again.
pub struct Readmission {
    pub address: Address,
    pub label: Label,
    pub history: Arc<History>,
    pub mount: MountId,
    pub access: Access,
    /// The pool has too few disks, so another writer can have had enough.
    pub lacks_quorum: bool,
    /// One store may have made up the history.
    pub may_be_forged: bool,
    /// The length of a trial shard that the disk must carry first.
    pub trial_bytes: Option<usize>,
}

impl Readmission {
    /// Looks before it takes the lock, which writes to the disk, and again afterwards.
    pub fn open(&self, site: &dyn Site) -> disk::Result<Reply> {
        let home = Home::open(site, &self.address, self.label, &Access::Read)?;
        if let Some(objection) = self.objection(&home) {
            return Ok(objection);
        }
        let ended = home
            .remote_writer()
            .filter(|&it| self.history.descends_from(it));
        let home = Home::open_after(site, &self.address, self.label, &self.access, ended)?;
        Ok(
            match self.objection(&home).or_else(|| self.failed_trial(&home)) {
                Some(objection) => {
                    home.disk.release();
                    objection
                }
                None => Reply::Opened(Box::new(home)),
            },
        )
    }

    fn failed_trial(&self, home: &Home) -> Option<Reply> {
        match carry_shard(&*home.disk, self.trial_bytes?) {
            // It has a reserve for roots, and says by itself when it has room again.
            Err(DiskError::Full) if home.space.is_some() => None,
            outcome => outcome.err().map(Reply::FailedTrial),
        }
    }

    fn objection(&self, home: &Home) -> Option<Reply> {
        let merged = MergedLog::new(self.label.pool, [&home.log]);
        let unknown = home
            .label_check
            .as_ref()
            .err()
            .filter(|error| **error != FormatError::Damaged);
        if let Some(error) = unknown.or(merged.unknown_format.as_ref()) {
            return Some(Reply::Rejected(error.to_string()));
        }
        let is_overtaken =
            merged.is_overtaken(0, self.mount) && (self.lacks_quorum || home.disk.is_shared());
        match merged.objection(0, &self.history, self.mount) {
            Some(Objection::UnreadableRoot) => Some(
                home.read_error
                    .clone()
                    .map_or(Reply::Rejected(UNACCOUNTED.into()), Reply::Unreadable),
            ),
            _ if matches!(self.access, Access::Read) => None,
            _ if self.may_be_forged
                && merged
                    .tip(0)
                    .is_some_and(|it| it.stamp().mount != self.mount) =>
            {
                Some(Reply::Rejected(UNCOMPARED.into()))
            }
            // Any store can make up a root that is not signed.
            _ if is_overtaken
                && merged.tip(0).is_some_and(|it| {
                    it.root
                        .vault
                        .as_ref()
                        .is_some_and(|it| !it.is_root_signed())
                }) =>
            {
                Some(Reply::Rejected(USED_WITHOUT_KEY.into()))
            }
            _ if is_overtaken => Some(Reply::Overtaken),
            Some(Objection::Diverged) => Some(Reply::Rejected(DIVERGED.into())),
            None => None,
        }
    }
}
