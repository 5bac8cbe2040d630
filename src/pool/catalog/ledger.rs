//! Changes to the counts of live bytes that no root has recorded yet.
//!
//! A *cut* marks off the changes that the next record or root makes durable, while later ones go on.

use super::Catalog;
use crate::pool::format::contents::Contents;
use crate::pool::format::record::Deltas;
use crate::pool::format::segment::Account;
use crate::pool::{Place, Result, SegmentId};

#[derive(Default)]
pub struct Ledger {
    /// Since the last cut.
    uncut: Deltas,
    /// From the last root to the last cut.
    cut: Deltas,
    /// The sum of both.
    pending_bytes: i64,
    /// A user has changed something since the last cut.
    by_user: bool,
    /// As of the last root: the live bytes of data and pages.
    live_bytes: u64,
}

fn add(deltas: &mut Deltas, segment: SegmentId, bytes: i64) {
    let delta = deltas.entry(segment).or_default();
    *delta = delta.saturating_add(bytes);
}

impl Ledger {
    fn add(&mut self, segment: SegmentId, bytes: i64) {
        add(&mut self.uncut, segment, bytes);
        self.pending_bytes = self.pending_bytes.saturating_add(bytes);
    }

    fn used_bytes(&self) -> u64 {
        self.live_bytes.saturating_add_signed(self.pending_bytes)
    }
}

impl Catalog {
    fn update_ledger(&self, change: impl FnOnce(&mut Ledger)) {
        change(&mut self.ledger.lock());
    }

    /// Counts a change. The caller holds the lock under which it also cuts, so that the two agree.
    pub fn account(&self, retained: &[Place], freed: &[Place], by_user: bool) {
        self.update_ledger(|ledger| {
            ledger.by_user |= by_user;
            retained
                .iter()
                .for_each(|it| ledger.add(it.segment, it.len.into()));
            freed
                .iter()
                .for_each(|it| ledger.add(it.segment, -i64::from(it.len)));
        });
    }

    /// Counts the changes in a record of the journal.
    pub fn replay(&self, deltas: &Deltas) {
        self.update_ledger(|ledger| {
            deltas
                .iter()
                .for_each(|(&segment, &bytes)| ledger.add(segment, bytes))
        });
    }

    /// Has the next commit look at a segment, and delete it if nothing in it is live.
    pub fn recheck(&self, segment: SegmentId) {
        self.ledger.lock().add(segment, 0);
    }

    /// Forgets a segment that no cut has seen and in which nothing is live. False for any other.
    pub fn forget_if_dead(&self, segment: SegmentId) -> bool {
        let mut ledger = self.ledger.lock();
        let is_dead = !ledger.cut.contains_key(&segment)
            && ledger.uncut.get(&segment).is_none_or(|&it| it == 0);
        if is_dead {
            ledger.uncut.remove(&segment);
        }
        is_dead
    }

    /// Returns what is new since the last cut, and whether a user has changed anything.
    pub fn cut(&self) -> (Deltas, bool) {
        let mut ledger = self.ledger.lock();
        let deltas = std::mem::take(&mut ledger.uncut);
        for (&segment, &bytes) in &deltas {
            add(&mut ledger.cut, segment, bytes);
        }
        (deltas, std::mem::take(&mut ledger.by_user))
    }

    /// From the last root to the last cut.
    pub(super) fn cut_deltas(&self) -> Deltas {
        self.ledger.lock().cut.clone()
    }

    /// Forgets what a root has recorded.
    pub(super) fn settle_ledger(&self, contents: &Contents, to_recheck: &[SegmentId]) {
        self.update_ledger(|ledger| {
            ledger.cut.clear();
            ledger.pending_bytes = ledger.uncut.values().fold(0, |a, &b| a.saturating_add(b));
            ledger.live_bytes = (contents.logical.data.live_bytes)
                .saturating_add(contents.logical.pages.live_bytes);

            to_recheck
                .iter()
                .for_each(|&segment| ledger.add(segment, 0));
        });
    }

    /// A segment's live bytes after a change. Stops all writes if they cannot be right.
    pub(super) fn checked_count(
        &self,
        number: SegmentId,
        entry: Option<&Account>,
        change: i64,
    ) -> Result<u32> {
        let live = change.saturating_add(entry.map_or(0, |it| it.live_bytes).into());
        let most = entry.map_or(0, |it| it.data_len);
        u32::try_from(live).ok().filter(|&live| live <= most).ok_or_else(|| {
            self.damage.halt(match entry {
                Some(_) => format!("segment {number} would have {live} live bytes, of {most}"),
                None => format!("{live} bytes would be live in segment {number}, which was never written or is gone"),
            })
        })
    }

    /// Checks a segment's count as of the last cut, before the journal records it. A segment that is still
    /// in memory may have up to `unwritten_bytes`.
    pub fn check_cut(&self, number: SegmentId, unwritten_bytes: Option<usize>) -> Result<()> {
        let (change, _) = self.pending(number);
        match unwritten_bytes {
            Some(most) if usize::try_from(change).is_ok_and(|live| live <= most) => Ok(()),
            _ => self
                .checked_count(number, self.account_of(number)?.as_ref(), change)
                .map(drop),
        }
    }

    pub fn has_pending(&self) -> bool {
        let ledger = self.ledger.lock();
        !(ledger.uncut.is_empty() && ledger.cut.is_empty())
    }

    /// By how much a segment's live bytes have changed since the last root: up to the last cut, and in all.
    pub fn pending(&self, segment: SegmentId) -> (i64, i64) {
        let ledger = self.ledger.lock();
        let [cut, uncut] =
            [&ledger.cut, &ledger.uncut].map(|it| it.get(&segment).copied().unwrap_or(0));
        (cut, cut.saturating_add(uncut))
    }

    /// The live bytes of data and pages.
    pub fn used_bytes(&self) -> u64 {
        self.ledger.lock().used_bytes()
    }
}
