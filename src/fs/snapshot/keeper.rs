//! Takes and thins the automatic snapshots, and notices when snapshots fill the pool.

use std::sync::atomic::{AtomicBool, Ordering};

use bytesize::ByteSize;
use parking_lot::Mutex;

use super::{Result, directory, retention};
use crate::fs::{Fs, InodeNumber, ROOT};
use crate::pool::{self, Keep, Snapshot};
use crate::text::printable;

/// Advice names no more snapshots than this.
const MOST_NAMED: usize = 8;
const HIDDEN: &str = "The pool has a file or directory of its own named .snapshots, which hides the snapshots. \
                      Rename it to see them.";

#[derive(Default)]
pub struct Keeper {
    /// Only a mount keeps snapshots, and not a command that has opened the pool for a moment.
    is_enabled: AtomicBool,
    state: Mutex<State>,
    warnings: Mutex<Vec<String>>,
    /// With the version of the list and the held mebibytes for which it was worked out.
    advice: Mutex<Option<((u64, u64), String)>>,
}

#[derive(Default)]
struct State {
    /// The count of changes by users as of which nothing differs from the newest automatic snapshot,
    /// with that snapshot's name.
    unchanged: Option<(u64, Vec<u8>)>,
    /// The version of the list, and the rule, for which nothing is left to thin.
    thinned: Option<(u64, Keep)>,
    /// The last trouble that was logged.
    complaint: Option<String>,
}

impl Fs {
    /// Has the background thread take and thin snapshots, as the pool's setting says.
    pub fn keep_snapshots(&self) {
        (self.snapshots.keeper.is_enabled).store(true, Ordering::SeqCst);
    }

    pub fn set_keep(&self, keep: Keep) -> Result<()> {
        self.require_changeable()?;
        if !keep.is_off() {
            self.pool().allow_snapshots()?;
        }
        self.pool().set_keep(keep);
        Ok(())
    }

    /// Takes or deletes at most one snapshot. True if it did.
    pub(crate) fn keep_step(&self) -> bool {
        let keeper = &self.snapshots.keeper;
        if !keeper.is_enabled.load(Ordering::SeqCst) {
            return false;
        }
        let warnings = self.find_warnings();
        *keeper.warnings.lock() = warnings;
        if self.is_read_only() {
            return false;
        }
        let mut state = keeper.state.lock();
        let (is_crowded, keep) = (self.is_filled_by_snapshots(), self.pool().keep());
        let step = match keep.is_off() {
            true => Ok(false),
            false => self.thin(&mut state, &keep).and_then(|has_thinned| {
                Ok(has_thinned || (!is_crowded && self.take_if_due(&mut state, &keep)?))
            }),
        };
        let complaint = match &step {
            // The figures in the advice change all the time, and are not news.
            _ if is_crowded => Some(String::new()),
            Err(refusal) => Some(refusal.to_string()),
            Ok(_) => None,
        };
        match complaint
            .as_deref()
            .filter(|_| complaint != state.complaint)
        {
            Some("") => tracing::warn!("{}", self.crowding_advice()),
            Some(cause) => tracing::warn!("automatic snapshots have to wait: {cause}"),
            None => {}
        }
        state.complaint = complaint;
        step == Ok(true)
    }

    fn thin(&self, state: &mut State, keep: &Keep) -> Result<bool> {
        let current = Some((self.pool().snapshots_changed().1, *keep));
        if state.thinned == current {
            return Ok(false);
        }
        let all = self.pool().snapshots()?;
        let automatic: Vec<&Snapshot> = all.iter().filter(|it| it.is_automatic).collect();
        let dates: Vec<u64> = automatic.iter().map(|it| it.taken_at).collect();
        let Some(&index) = retention::surplus(keep, &dates).first() else {
            state.thinned = current;
            return Ok(false);
        };
        // A person may have put one of their own under that name meanwhile.
        let Snapshot { id, name, .. } = automatic[index];
        self.delete_snapshot_if(name, |it| it.id == *id)?;
        tracing::info!("deleted the snapshot {}", printable(name));
        Ok(true)
    }

    fn take_if_due(&self, state: &mut State, keep: &Keep) -> Result<bool> {
        let (all, now) = (self.pool().snapshots()?, self.pool().clock().date());
        let newest = all.iter().rfind(|it| it.is_automatic);
        if !retention::is_due(keep, newest.map(|it| it.taken_at), now) {
            return Ok(false);
        }
        let changes = self.store().user_changes();
        if let Some(newest) = newest {
            let unchanged = Some((changes, newest.name.clone()));
            if state.unchanged == unchanged || !self.differs_from(newest)? {
                state.unchanged = unchanged;
                return Ok(false);
            }
        }
        let name = retention::name(now).into_bytes();
        if all.iter().any(|it| it.name == name) {
            return Ok(false);
        }
        self.take_snapshot(&name, now, true)?;
        tracing::info!("took the snapshot {}", printable(&name));
        state.unchanged = Some((changes, name));
        Ok(true)
    }

    fn differs_from(&self, snapshot: &Snapshot) -> pool::Result<bool> {
        let mut resume = Some(Vec::new());
        while let Some(key) = resume {
            let batch = match self.diff_ids(snapshot.id, None, &key) {
                // One that is damaged is no reason to take no more.
                Err(pool::Error::Lost(_) | pool::Error::Deleted) => return Ok(true),
                batch => batch?,
            };
            if !batch.found.is_empty() {
                return Ok(true);
            }
            resume = batch.resume;
        }
        Ok(false)
    }

    /// Less than a tenth is free, and snapshots hold more than that, and more than a hundredth.
    fn is_filled_by_snapshots(&self) -> bool {
        let space = self.pool().space();
        let (free, held) = (space.free_bytes, space.snapshot_bytes);
        let total = space.stored_bytes.saturating_add(free).saturating_add(held);
        let is_filled = free < total / 10 && held > free.max(total / 100);
        (is_filled || self.pool().is_overdrawn()) && !self.pool().is_releasing()
    }

    fn crowding_advice(&self) -> String {
        let (pool, mut advice) = (self.pool(), self.snapshots.keeper.advice.lock());
        let held_bytes = pool.space().snapshot_bytes;
        let version = (pool.snapshots_changed().1, held_bytes >> 20);
        if advice.as_ref().is_none_or(|(known, _)| *known != version) {
            *advice = Some((
                version,
                what_to_delete(pool, held_bytes)
                    .unwrap_or_else(|| "`qcfs snapshot list` shows which to delete.".into()),
            ));
        }
        let paused = match pool.keep().is_off() {
            true => "",
            false => ", so automatic ones are paused",
        };
        format!(
            "The pool is nearly full and snapshots hold {}{paused}. {}",
            ByteSize(held_bytes),
            advice.as_ref().map_or("", |(_, text)| text)
        )
    }

    /// What `status` should say about snapshots. The background thread has worked it out, as that may read the disks.
    pub fn snapshot_warnings(&self) -> Vec<String> {
        let keeper = &self.snapshots.keeper;
        if keeper.is_enabled.load(Ordering::SeqCst) {
            keeper.warnings.lock().clone()
        } else {
            self.find_warnings()
        }
    }

    fn find_warnings(&self) -> Vec<String> {
        let own = self.lookup(ROOT, directory::NAME).ok().flatten();
        let is_hidden = self.pool().may_have_snapshots()
            && own.is_some_and(|node| node.ino != InodeNumber::SNAPSHOTS);
        let advice = self
            .is_filled_by_snapshots()
            .then(|| self.crowding_advice());
        is_hidden
            .then(|| HIDDEN.into())
            .into_iter()
            .chain(advice)
            .collect()
    }
}

/// Names one snapshot that frees half of what all hold, or else the oldest that together do.
fn what_to_delete(pool: &pool::Pool, held_bytes: u64) -> Option<String> {
    let costs = pool.snapshot_costs().ok()?;
    let name = |index: usize| format!("\"{}\"", printable(&costs[index].0.name));
    let largest = (0..costs.len()).max_by_key(|&it| costs[it].1)?;
    let (mut names, mut freed_bytes) = (vec![name(largest)], costs[largest].1.unwrap_or(0));
    let mut count = 1;
    while freed_bytes < held_bytes / 2 && count < costs.len() {
        count = costs.len().min(2 * count);
        (names, freed_bytes) = (
            (0..count).map(name).collect(),
            pool.freed_by_oldest(count).ok()?,
        );
    }
    let names = match &names[..] {
        [first, .., last] if names.len() > MOST_NAMED => {
            format!("the {} oldest, from {first} to {last},", names.len())
        }
        _ => names.join(", "),
    };
    Some(format!(
        "Delete {names} with `qcfs snapshot delete` to free {}.",
        ByteSize(freed_bytes)
    ))
}
