//! Works out the maps of the next root, and writes their nodes. Nothing that readers see changes here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::SnapshotChange;
use super::node::{Entry, Node};
use super::tree_edit::{NewTree, TreeEdit};
use super::{Catalog, PAGE_BYTES, Page};
use crate::pool::format::contents::{Contents, Map};
use crate::pool::format::record::Deltas;
use crate::pool::format::segment::{Account, Kind, Segment};
use crate::pool::format::v1;
use crate::pool::store::{Packer, Shipment};
use crate::pool::{Place, Result, SegmentId};

/// The new account of each segment that a commit changed, or `None` if it is gone.
pub type Changed = BTreeMap<SegmentId, Option<Account>>;

pub struct Edit<'a> {
    pub(super) catalog: &'a Catalog,
    shipment: Shipment<'a>,
    physical: TreeEdit<'a>,
    /// `None` in format 1, where `physical` serves as both.
    logical: Option<TreeEdit<'a>>,
    deltas: Deltas,
    pub(super) done: Edited,
}

#[derive(Default)]
pub struct Edited {
    pub contents: Contents,
    /// New segments of pages and of nodes, which are durable.
    pub written: Vec<Segment>,
    /// To be deleted once the root is acknowledged.
    pub dead: Vec<Segment>,
    pub(super) horizon: SegmentId,
    pub(super) nodes: Vec<(Place, Node)>,
    pub(super) changed: Changed,
    /// Segments without live bytes that were kept because they may gain some.
    pub(super) empty_but_pinned: Vec<SegmentId>,
    pub(super) recoded: BTreeSet<SegmentId>,
    pub(super) hashed: Vec<Segment>,
    /// How many it has made.
    pub(super) corrections: usize,
}

impl Edited {
    /// Takes in the new tree of the physical map.
    pub(super) fn set_physical_tree(&mut self, new: NewTree) {
        let physical = &mut self.contents.physical;
        for segment in new.added {
            physical.recount(None, Some(&segment));
            physical.maps.insert(segment.number, segment);
        }
        for number in new.emptied {
            let old = physical.maps.remove(&number);
            physical.recount(old.as_ref(), None);
            self.changed.insert(number, None);
            self.dead.extend(old);
        }
        physical.tree = new.tree;
        self.nodes.extend(new.nodes);
    }
}

impl<'a> Edit<'a> {
    /// Lists the segments before `horizon` that have become durable, and those that have been recoded or
    /// hashed.
    pub fn begin(catalog: &'a Catalog, horizon: SegmentId) -> Result<Self> {
        let contents = (*catalog.contents()).clone();
        let tree = |map| TreeEdit::new(catalog, map, contents.tree(map).clone());
        let mut edit = Self {
            catalog,
            shipment: Shipment::new(&catalog.store),
            physical: tree(Map::Physical),
            logical: (!contents.has_one_tree).then(|| tree(Map::Logical)),
            deltas: catalog.cut_deltas(),
            done: Edited {
                contents,
                horizon,
                ..Edited::default()
            },
        };
        edit.correct()?;
        let (recoded, hashed) = (catalog.recoded(), catalog.hashed());
        for (segment, account) in catalog.fresh(horizon) {
            edit.deltas.entry(segment.number).or_default();
            edit.add(segment, account)?;
        }
        hashed
            .into_iter()
            .try_for_each(|it| edit.record_hashes(it))?;
        recoded.into_iter().try_for_each(|it| edit.swap_in(it))?;
        Ok(edit)
    }

    /// Writes pages, or with `None` drops them.
    pub fn write_pages<'p>(
        &mut self,
        pages: impl Iterator<Item = (&'p Page, &'p Option<Arc<[u8; PAGE_BYTES]>>)>,
    ) -> Result<()> {
        let mut packer = Packer::new(Kind::Page);
        for (page, bytes) in pages {
            let new = bytes
                .as_ref()
                .map(|it| packer.add(page.tag(), &it[..], &mut self.shipment))
                .transpose()?;
            let old = self.logical().set(page.key(), new.map(Entry::Place))?;
            for (place, sign) in [(new, 1), (old.as_ref().and_then(Entry::place), -1)] {
                if let Some(place) = place {
                    *self.deltas.entry(place.segment).or_default() += sign * i64::from(place.len);
                }
            }
        }
        let mut shipped = packer.finish(&mut self.shipment)?.into_iter();
        shipped.try_for_each(|(segment, account)| self.add(segment, account))
    }

    /// Counts the live bytes up to the last cut, drops the segments that have none and are not pinned,
    /// and waits until all that the new maps need is durable.
    pub fn finish(
        mut self,
        pinned: &BTreeSet<SegmentId>,
        index: Vec<u8>,
        change: Option<&SnapshotChange>,
    ) -> Result<Edited> {
        for (number, bytes) in std::mem::take(&mut self.deltas) {
            self.count(number, bytes, pinned.contains(&number))?;
        }
        self.done.contents.logical.index = index;
        change
            .into_iter()
            .try_for_each(|it| self.begin_change(it))?;
        self.release_some()?;
        self.write_logical_tree()?;
        change.into_iter().for_each(|it| self.end_change(it));
        let (roster, maps) = (
            self.catalog.membership.view(),
            &self.done.contents.physical.maps,
        );
        // The other kinds of segment are recoded as they are.
        self.physical
            .gather(|number| maps.get(&number).is_some_and(|it| roster.must_leave(it)));
        drop(roster);
        self.done
            .set_physical_tree(self.physical.finish(&mut self.shipment)?);
        self.done.written = self.shipment.finish()?;
        Ok(self.done)
    }

    /// The physical map lists the segments that hold the logical one.
    fn write_logical_tree(&mut self) -> Result<()> {
        let Some(mut edit) = self.logical.take() else {
            return Ok(());
        };
        edit.gather(|_| false);
        let new = edit.finish(&mut self.shipment)?;
        for segment in new.added {
            self.set_segment(segment.number, Some(segment))?;
        }
        let newest = self.done.contents.logical.snapshots.newest.clone();
        let is_kept = |number: &SegmentId| {
            newest
                .as_ref()
                .is_some_and(|it| it.tree.accounts.contains_key(number))
        };
        for number in new.emptied.into_iter().filter(|it| !is_kept(it)) {
            let old = self.set_segment(number, None)?;
            self.done.dead.extend(old);
            self.done.changed.insert(number, None);
        }
        self.done.contents.logical.tree = new.tree;
        self.done.nodes.extend(new.nodes);
        Ok(())
    }

    pub(super) fn logical(&mut self) -> &mut TreeEdit<'a> {
        self.logical.as_mut().unwrap_or(&mut self.physical)
    }

    fn segment(&self, number: SegmentId) -> Result<Option<Segment>> {
        Ok(self.physical.get(number.0)?.and_then(|it| it.segment()))
    }

    pub(super) fn account(&mut self, number: SegmentId) -> Result<Option<Account>> {
        Ok(self.logical().get(number.0)?.and_then(|it| it.account()))
    }

    /// Lists a segment in both maps.
    fn add(&mut self, segment: Segment, account: Account) -> Result<()> {
        let account = Account {
            born: self.done.contents.logical.snapshots.next().0,
            ..account
        };
        let number = segment.number;
        if self.done.contents.has_one_tree {
            let both = Entry::Both(v1::Segment::join(&segment, &account));
            let old = self.physical.set(number.0, Some(both))?;
            let Contents {
                physical, logical, ..
            } = &mut self.done.contents;
            physical.recount(
                old.as_ref().and_then(Entry::segment).as_ref(),
                Some(&segment),
            );
            logical.recount(
                old.as_ref().and_then(Entry::account).as_ref(),
                Some(&account),
            );
            self.done.changed.insert(number, Some(account));
            return Ok(());
        }
        self.set_segment(number, Some(segment))?;
        self.set_account(number, Some(account))
    }

    /// Returns the old entry. In format 1 there must be one, and removing it removes the account too.
    pub(super) fn set_segment(
        &mut self,
        number: SegmentId,
        new: Option<Segment>,
    ) -> Result<Option<Segment>> {
        let old = self.physical.get(number.0)?;
        let entry = new.as_ref().map(|new| match &old {
            Some(Entry::Both(both)) => Entry::Both(v1::Segment::join(new, &both.account())),
            _ => Entry::Segment(new.clone()),
        });
        self.physical.set(number.0, entry)?;
        let old = old.and_then(|it| it.segment());
        self.done
            .contents
            .physical
            .recount(old.as_ref(), new.as_ref());
        Ok(old)
    }

    /// In format 1 there must be an entry, and it stays until its physical half is removed.
    pub(super) fn set_account(&mut self, number: SegmentId, new: Option<Account>) -> Result<()> {
        let old = self.logical().get(number.0)?;
        let entry = match (&old, &new) {
            (Some(Entry::Both(both)), Some(new)) => {
                Some(Entry::Both(v1::Segment::join(&both.physical(), new)))
            }
            (Some(Entry::Both(_)), None) => old.clone(),
            _ => new.map(Entry::Account),
        };
        self.logical().set(number.0, entry)?;
        let old = old.and_then(|it| it.account());
        self.done
            .contents
            .logical
            .recount(old.as_ref(), new.as_ref());
        self.done.changed.insert(number, new);
        Ok(())
    }

    fn swap_in(&mut self, new: Segment) -> Result<()> {
        self.done.recoded.insert(new.number);
        let absent = self.catalog.listing.read().absent.get(&new.number).copied();
        if let Some(absent_bytes) = absent
            && let Some(account) = self.account(new.number)?
        {
            self.set_account(
                new.number,
                Some(Account {
                    absent_bytes,
                    ..account
                }),
            )?;
        }
        let dead = match self.segment(new.number)? {
            Some(_) => self.set_segment(new.number, Some(new))?,
            None => Some(new),
        };
        self.done.dead.extend(dead);
        Ok(())
    }

    fn record_hashes(&mut self, new: Segment) -> Result<()> {
        let is_same = |old: &Segment| old.nonce == new.nonce;
        let physical = &mut self.done.contents.physical;
        if let Some(old) = physical.maps.get_mut(&new.number).filter(|it| is_same(it)) {
            let old = std::mem::replace(old, new.clone());
            physical.recount(Some(&old), Some(&new));
        } else if self.segment(new.number)?.as_ref().is_some_and(is_same) {
            self.set_segment(new.number, Some(new.clone()))?;
        } else if new.number >= self.done.horizon {
            // A later root lists it.
            return Ok(());
        }
        self.done.hashed.push(new);
        Ok(())
    }

    fn count(&mut self, number: SegmentId, bytes: i64, is_pinned: bool) -> Result<()> {
        let account = self.account(number)?;
        let live_bytes = self
            .catalog
            .checked_count(number, account.as_ref(), bytes)?;
        let Some(account) = account else {
            return Ok(());
        };
        let held_bytes = match self.done.contents.logical.snapshots.hold(&account) {
            true => account
                .held_bytes
                .saturating_add(account.live_bytes)
                .saturating_sub(live_bytes),
            false => account.held_bytes,
        };
        if live_bytes == 0 && held_bytes == 0 && !is_pinned {
            return self.remove(number);
        } else if live_bytes == 0 && is_pinned {
            self.done.empty_but_pinned.push(number);
        }
        self.set_account(
            number,
            Some(Account {
                live_bytes,
                held_bytes,
                ..account
            }),
        )
    }

    /// Takes a segment out of both maps, to be deleted.
    pub(super) fn remove(&mut self, number: SegmentId) -> Result<()> {
        self.set_account(number, None)?;
        let old = self.set_segment(number, None)?;
        self.done.dead.extend(old);
        Ok(())
    }

    /// Deletes a segment in the end, if nothing in it is needed then.
    pub(super) fn recheck(&mut self, number: SegmentId) {
        self.deltas.entry(number).or_default();
    }

    /// Sets the live bytes of a segment of nodes. False if it is none.
    pub(super) fn recount_nodes(
        &mut self,
        number: SegmentId,
        live_bytes: impl Fn(&Account) -> u32,
    ) -> bool {
        let mut accounts = self
            .logical
            .iter_mut()
            .chain([&mut self.physical])
            .filter_map(|it| it.account_mut(number));
        accounts
            .next()
            .map(|it| it.live_bytes = live_bytes(it))
            .is_some()
    }
}
