//! Opening a home that has turned up while the pool is in use.

use super::home::Home;
use super::prober::Reply;
use super::trial::carry_shard;
use crate::disk::{self, Access, DiskError, Reach, Site};
use crate::pool::format::FormatError;
use crate::pool::format::history::History;
use crate::pool::format::label::Label;
use crate::pool::open::choose::Archive;
use crate::pool::open::{DIVERGED, UNACCOUNTED};

/// What it takes to decide, away from the pool, whether a home may be used again.
pub struct Visit {
    pub label: Label,
    pub history: History,
    pub session: u64,
    pub access: Access,
    /// The pool has too few disks, so another writer can have had enough.
    pub in_trouble: bool,
    /// The length of a trial shard that the disk must carry first.
    pub trial_bytes: Option<usize>,
}

impl Visit {
    /// Looks before it takes the lock, which writes to the disk, and again afterwards.
    pub fn open(&self, site: &dyn Site) -> disk::Result<Reply> {
        let home = Home::open(site, self.label, &Access::Read)?;
        if let Some(objection) = self.objection(&home) {
            return Ok(objection);
        }
        let ended = home.remote_writer().filter(|&it| self.history.follows(it));
        let home = Home::open_after(site, self.label, &self.access, ended)?;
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
        let archive = Archive::new(self.label.pool, [&home.evidence]);
        let unknown = home
            .label_check
            .as_ref()
            .err()
            .filter(|error| **error != FormatError::Damaged);
        if let Some(error) = unknown.or(archive.unknown_format.as_ref()) {
            return Some(Reply::Rejected(error.to_string()));
        }
        if archive
            .unaccounted(0, &self.history)
            .is_some_and(|stamp| stamp.session != self.session)
        {
            return Some(
                home.read_error
                    .clone()
                    .map_or(Reply::Rejected(UNACCOUNTED.into()), Reply::Unreadable),
            );
        }
        let tip = archive.tip(0)?;
        let (root, dissent) = (tip.root, tip.dissent(&self.history));
        let ours = |session| session == self.session;
        // Another mount has noted where this one stopped on the disk, and that must stay true.
        let is_ended = root.history.ended(self.session).is_some();
        if matches!(self.access, Access::Read) {
            None
        } else if is_ended && (self.in_trouble || home.disk.reach() != Reach::Local) {
            Some(Reply::Overtaken)
        } else if dissent.is_some_and(|it| !ours(it.stamp.session)) {
            Some(Reply::Rejected(DIVERGED.into()))
        } else {
            None
        }
    }
}
