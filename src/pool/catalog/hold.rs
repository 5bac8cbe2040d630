//! Keeps the metadata of one root readable while later ones replace it, so that it can be checked.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Catalog;
use super::node::Entry;
use crate::pool::format::contents::Contents;
use crate::pool::format::segment::{Account, Kind, Segment};
use crate::pool::{Result, SegmentId};

pub struct Hold {
    contents: Arc<Contents>,
    /// Younger segments are not that root's.
    end: SegmentId,
    /// Dead, and not deleted.
    retired: BTreeMap<SegmentId, Segment>,
}

impl Catalog {
    /// Holds the last root, in place of any other. No commit may be under way.
    pub fn hold(&self) -> Arc<Contents> {
        self.let_go();
        let (mut listing, end) = (self.listing.write(), self.store.next_segment());
        let contents = listing.contents.clone();
        listing.hold = Some(Hold {
            contents: contents.clone(),
            end,
            retired: BTreeMap::new(),
        });
        contents
    }

    pub fn is_holding(&self) -> bool {
        self.listing.read().hold.is_some()
    }

    pub fn let_go(&self) {
        let hold = self.listing.write().hold.take();
        self.store.discard(&Vec::from_iter(
            hold.into_iter().flat_map(|it| it.retired.into_values()),
        ));
    }

    /// Takes out of the dead segments those that must stay for now. The old copy of one that lives on need not.
    pub fn retire(&self, edited: &mut super::Edited) {
        if let Some(hold) = &mut self.listing.write().hold {
            let stays = |it: &mut Segment| {
                it.kind != Kind::Data
                    && it.number < hold.end
                    && !edited.recoded.contains(&it.number)
            };
            let staying: Vec<Segment> = edited.dead.extract_if(.., stays).collect();
            hold.retired
                .extend(staying.into_iter().map(|it| (it.number, it)));
        }
    }

    pub fn all_retired(&self) -> Vec<Segment> {
        self.listing
            .read()
            .hold
            .iter()
            .flat_map(|it| it.retired.values().cloned())
            .collect()
    }

    pub(super) fn retired(&self, number: SegmentId) -> Option<Segment> {
        self.listing
            .read()
            .hold
            .as_ref()?
            .retired
            .get(&number)
            .cloned()
    }

    pub(super) fn retired_account(&self, number: SegmentId) -> Result<Option<Account>> {
        let listing = self.listing.read();
        let held = listing
            .hold
            .as_ref()
            .filter(|it| it.retired.contains_key(&number))
            .map(|it| it.contents.clone());
        drop(listing);
        held.map_or(Ok(None), |it| {
            self.entry_in(
                it.tree(crate::pool::format::contents::Map::Logical),
                number.0,
                Entry::account,
            )
        })
    }
}
