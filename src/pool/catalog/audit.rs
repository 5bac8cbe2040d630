//! Checks that the two maps of a root agree with each other and with its sums, and puts right what can be.

use std::collections::{BTreeMap, BTreeSet};

use super::Catalog;
use super::edit::Edit;
use super::node::{Entry, KEYS_PER_SPACE};
use crate::pool::Error;
use crate::pool::format::contents::{Contents, Logical, Map, Physical, Tree};
use crate::pool::format::segment::Account;
use crate::pool::{Place, Result, SegmentId};

const WALK_STEP: usize = 4096;

/// Something in a pool that does not add up.
pub struct Flaw {
    pub kind: &'static str,
    pub text: String,
    /// `None` if it is a loss.
    pub correction: Option<Correction>,
}

/// Each holds whatever else has changed since the check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Correction {
    /// Work out the root's sums again.
    Sums,
    /// Add this to a segment's live bytes.
    Live(SegmentId, i64),
    Held(SegmentId, i64),
    /// Delete a segment that has no account.
    Unowned(SegmentId),
    /// Rebuild the shards that are missing.
    Repair,
}

impl Catalog {
    fn walk(
        &self,
        tree: &Tree,
        keys: std::ops::Range<u64>,
        mut visit: impl FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let mut next = keys.start;
        loop {
            let entries = self.entries_in(tree, next..keys.end, WALK_STEP)?;
            let Some(&(last, _)) = entries.last() else {
                return Ok(());
            };
            entries
                .into_iter()
                .try_for_each(|(_, entry)| visit(entry))?;
            next = last + 1;
        }
    }

    /// The sums that a root should have. All else is blank.
    fn sums(&self, contents: &Contents) -> Result<(Physical, Logical)> {
        let (mut physical, mut logical) = (Physical::default(), Logical::default());
        contents
            .physical
            .maps
            .values()
            .for_each(|it| physical.recount(None, Some(it)));
        self.walk(contents.tree(Map::Physical), 0..KEYS_PER_SPACE, |it| {
            physical.recount(None, it.segment().as_ref());
            Ok(())
        })?;
        self.walk(contents.tree(Map::Logical), 0..KEYS_PER_SPACE, |it| {
            logical.recount(None, it.account().as_ref());
            Ok(())
        })?;
        Ok((physical, logical))
    }

    pub fn account_in(&self, contents: &Contents, number: SegmentId) -> Result<Option<Account>> {
        self.entry_in(
            contents.tree(Map::Logical),
            number.0.min(KEYS_PER_SPACE - 1),
            Entry::account,
        )
    }

    /// Visits the account of each segment of data or pages, and then the place of each page.
    pub fn audit_counts(
        &self,
        contents: &Contents,
        mut account: impl FnMut(&Account),
        mut page: impl FnMut(Place) -> Result<()>,
    ) -> Result<()> {
        self.walk(
            contents.tree(Map::Logical),
            0..3 * KEYS_PER_SPACE,
            |entry| {
                entry.account().iter().for_each(&mut account);
                entry.place().map_or(Ok(()), &mut page)
            },
        )
    }

    pub fn audit_maps(&self, contents: &Contents, report: &mut dyn FnMut(Flaw)) -> Result<()> {
        let mut flaw = |kind, text, correction| {
            report(Flaw {
                kind,
                text,
                correction,
            })
        };
        let (physical, logical) = self.sums(contents)?;
        let sums = |physical: &Physical, it: &Logical| {
            (
                physical.layout_bytes.clone(),
                physical.layout_padding.clone(),
                it.data,
                it.pages,
                it.held_bytes,
            )
        };
        if sums(&physical, &logical) != sums(&contents.physical, &contents.logical) {
            flaw(
                "sums",
                "the root's sums are not those of its maps".into(),
                Some(Correction::Sums),
            );
        }
        let snapshots = self.snapshots_in(contents)?;
        let trees = snapshots
            .iter()
            .map(|it| &it.tree)
            .chain([&contents.logical.tree]);
        let mut nodes: BTreeSet<SegmentId> =
            trees.flat_map(|it| it.accounts.keys().copied()).collect();
        self.walk(contents.tree(Map::Physical), 0..KEYS_PER_SPACE, |entry| {
            let Some(segment) = entry.segment() else {
                return Ok(());
            };
            let number = segment.number;
            if !nodes.remove(&number)
                && self
                    .account_in(contents, number)?
                    .is_none_or(|it| it.kind != segment.kind)
            {
                let is_held = snapshots.iter().any(|it| {
                    number < it.frontier.end
                        && self.entry_in(&it.tree, number.0, Entry::account) != Ok(None)
                });
                flaw(
                    "map",
                    format!("segment {number} is stored, and the logical map lacks it"),
                    (!is_held).then_some(Correction::Unowned(number)),
                );
            }
            Ok(())
        })?;
        for number in nodes {
            flaw(
                "map",
                format!("segment {number} holds a part of a logical map, and is not stored"),
                None,
            );
        }
        self.walk(contents.tree(Map::Logical), 0..KEYS_PER_SPACE, |entry| {
            let Some(account) = entry.account() else {
                return Ok(());
            };
            let number = account.number;
            if self
                .entry_in(contents.tree(Map::Physical), number.0, Entry::segment)?
                .is_none()
            {
                flaw(
                    "map",
                    format!("segment {number} is in the logical map, and is not stored"),
                    None,
                );
            }
            let holder = snapshots.iter().find(|it| it.snapshot.id.0 >= account.born);
            let needed = match holder.map(|it| self.live_in(it, number)).transpose() {
                Ok(needed) => needed.unwrap_or(0).saturating_sub(account.live_bytes),
                Err(error) if error.is_lost() => {
                    flaw("snapshot", error.to_string(), None);
                    return Ok(());
                }
                Err(error) => return Err(error),
            };
            let is_releasing = contents.logical.snapshots.may_hold_too_much(number);
            if account.held_bytes < needed || (account.held_bytes > needed && !is_releasing) {
                let correction =
                    Correction::Held(number, i64::from(needed) - i64::from(account.held_bytes));
                flaw(
                    "held-count",
                    format!(
                        "snapshots hold {needed} bytes of segment {number}, and its count says {}",
                        account.held_bytes
                    ),
                    Some(correction),
                );
            }
            Ok(())
        })?;
        self.audit_nodes(contents, &mut flaw)
    }

    /// A tree counts the live bytes of the segments that hold it.
    fn audit_nodes(
        &self,
        contents: &Contents,
        flaw: &mut dyn FnMut(&'static str, String, Option<Correction>),
    ) -> Result<()> {
        for tree in [&contents.physical.tree, &contents.logical.tree] {
            let mut live: BTreeMap<SegmentId, u64> =
                tree.accounts.keys().map(|&it| (it, 0)).collect();
            for &branch in tree.top.values() {
                for place in self
                    .node(tree, Some(branch))?
                    .values()
                    .filter_map(Entry::place)
                    .chain([branch])
                {
                    *live.entry(place.segment).or_default() += u64::from(place.len);
                }
            }
            for (number, bytes) in live {
                let counted = tree
                    .accounts
                    .get(&number)
                    .map(|it| u64::from(it.live_bytes));
                if counted != Some(bytes) {
                    let correction =
                        counted.map(|it| Correction::Live(number, bytes as i64 - it as i64));
                    flaw(
                        "live-count",
                        format!(
                            "a map has {bytes} bytes in segment {number}, and its count says {}",
                            counted.unwrap_or(0)
                        ),
                        correction,
                    );
                }
            }
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn miscount(&self) {
        std::sync::Arc::make_mut(&mut self.listing.write().contents)
            .physical
            .layout_bytes
            .values_mut()
            .for_each(|it| *it += 1);
    }

    /// Has the next root make a correction.
    pub fn correct(&self, correction: Correction) {
        self.listing.write().corrections.push(correction);
        self.context.signals.set_root_dirty(true);
    }
}

fn shifted(bytes: u32, by: i64, most: u32) -> u32 {
    i64::from(bytes).saturating_add(by).clamp(0, most.into()) as u32
}

impl Edit<'_> {
    /// Comes before any other change.
    pub(super) fn correct(&mut self) -> Result<()> {
        let corrections = self.catalog.listing.read().corrections.clone();
        self.done.corrections = corrections.len();
        if corrections.contains(&Correction::Sums) {
            let (physical, logical) = self.catalog.sums(&self.done.contents)?;
            let Contents {
                physical: old,
                logical: own,
                ..
            } = &mut self.done.contents;
            (old.layout_bytes, old.layout_padding, old.unhashed_bytes) = (
                physical.layout_bytes,
                physical.layout_padding,
                physical.unhashed_bytes,
            );
            (own.data, own.pages, own.held_bytes, own.framed_bytes) = (
                logical.data,
                logical.pages,
                logical.held_bytes,
                logical.framed_bytes,
            );
        }
        for correction in corrections {
            match correction {
                Correction::Live(number, by)
                    if self.recount_nodes(number, |it| shifted(it.live_bytes, by, it.data_len)) => {
                }
                Correction::Live(number, by) => self.amend(number, |it| {
                    it.live_bytes = shifted(it.live_bytes, by, it.data_len)
                })?,
                Correction::Held(number, by) => self.amend(number, |it| {
                    it.held_bytes = shifted(it.held_bytes, by, it.data_len)
                })?,
                Correction::Unowned(number) => {
                    if self.account(number)?.is_none() {
                        let old = self.set_segment(number, None)?;
                        self.done.dead.extend(old);
                    }
                }
                Correction::Sums | Correction::Repair => {}
            }
        }
        Ok(())
    }

    fn amend(&mut self, number: SegmentId, change: impl FnOnce(&mut Account)) -> Result<()> {
        let Some(mut account) = self.account(number)? else {
            return Ok(());
        };
        let needed_before = account.live_bytes.saturating_add(account.held_bytes);
        change(&mut account);
        // Whatever the check saw, the snapshots that there are now keep all that they refer to.
        let needed = match self
            .catalog
            .holder(&account)?
            .map(|it| self.catalog.live_in(&it, number))
        {
            None => 0,
            Some(Err(Error::Lost(_))) => needed_before,
            Some(needed) => needed?,
        };
        account.held_bytes = account
            .held_bytes
            .max(needed.saturating_sub(account.live_bytes));
        self.recheck(number);
        self.set_account(number, Some(account))
    }
}
