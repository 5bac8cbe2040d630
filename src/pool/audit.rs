//! What a check needs of the pool: one root that stays readable, and the audit of all below the index.

use std::sync::Arc;

use super::catalog::{Correction, Flaw};
use super::format::contents::{Contents, Map};
use super::format::snapshot::Frozen;
use super::{Place, Pool, Result, SegmentId};

/// The last root as of when this was made. There is one at a time. Reads fail with `Moved` if it had to be
/// given up, for lack of space or to a reshape.
pub struct HeldRoot<'a> {
    pool: &'a Pool,
    contents: Arc<Contents>,
}

impl Pool {
    pub fn hold_root(&self) -> HeldRoot<'_> {
        let _no_commit = self.log.pause();
        HeldRoot {
            pool: self,
            contents: self.catalog.hold(),
        }
    }

    /// The next root makes it, or a repair.
    pub fn correct(&self, correction: Correction) {
        match correction {
            Correction::Repair => drop(self.request_repair(&[])),
            _ => self.catalog.correct(correction),
        }
    }

    #[cfg(test)]
    pub fn miscount(&self) {
        self.catalog.miscount();
    }

    /// Whether a scheduled scrub has ended since the last call.
    pub fn take_check_request(&self) -> bool {
        self.scrubber.take_check_request()
    }
}

/// The logical map and the index of a root, as a snapshot would have them.
pub(super) fn freeze(contents: &Contents) -> Arc<Frozen> {
    Arc::new(Frozen {
        tree: contents.tree(Map::Logical).clone(),
        index: contents.logical.index.clone(),
        ..Frozen::default()
    })
}

impl HeldRoot<'_> {
    pub fn frozen(&self) -> Arc<Frozen> {
        freeze(&self.contents)
    }

    /// Whether all that has been read was the root's.
    pub fn is_intact(&self) -> bool {
        self.pool.catalog.is_holding()
    }

    /// Checks the maps, the sums and the disks' listings.
    pub fn audit(&self, report: &mut dyn FnMut(Flaw)) -> Result<()> {
        self.pool.catalog.audit_maps(&self.contents, report)?;
        self.pool.repairer.audit(report)
    }

    /// Visits each segment's count of live bytes, and the place of each page.
    pub fn counts(
        &self,
        mut live: impl FnMut(SegmentId, u32),
        page: impl FnMut(Place) -> Result<()>,
    ) -> Result<()> {
        self.pool
            .catalog
            .audit_counts(&self.contents, |it| live(it.number, it.live_bytes), page)
    }

    /// Whether a place lies in a segment that exists.
    pub fn has(&self, place: Place) -> Result<bool> {
        let account = self
            .pool
            .catalog
            .account_in(&self.contents, place.segment)?;
        Ok(account.is_some_and(|it| place.end() <= it.data_len.into()))
    }
}

impl Drop for HeldRoot<'_> {
    fn drop(&mut self) {
        self.pool.catalog.let_go();
        self.pool.store.start_deleting();
    }
}
