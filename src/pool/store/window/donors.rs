//! The last resort of a read: shards on disks that the layout does not count on.

use std::collections::BTreeSet;

use super::{Helper, ReadKind, Window};
use crate::pool::{Error, Result};

impl Window<'_> {
    /// Reads what homes that are not in use, or have lost their slot, have of these blocks. False if there are none.
    pub fn read_donors(&mut self) -> Result<bool> {
        let options = &self.store.context.options;
        let longest = match self.kind {
            ReadKind::Foreground => options.patience(),
            ReadKind::Repair => options.deadline,
        };
        let members = self.helpers.len();
        let (layout, roster) = (&self.coding.layout, self.store.membership.view());
        let is_good = |it: &&Helper| it.fault().is_none();
        let good = BTreeSet::from_iter(
            self.helpers
                .iter()
                .filter(is_good)
                .map(|it| it.slice.name.slot),
        );
        let may_have_moved = |slot: &usize| roster.spread.is_some() && !good.contains(slot);
        let outsiders =
            (roster.links().into_iter()).filter(|it| layout.slot_of(it.label.seat).is_none());
        let mut donors = Vec::new();
        for link in self
            .store
            .monitor
            .donors(longest)
            .into_iter()
            .chain(outsiders)
        {
            // Nothing records which slot a disk once had.
            let own = layout.slot_of(link.label.seat);
            let slots = (0..layout.code.n())
                .filter(|slot| own.map_or_else(|| may_have_moved(slot), |it| it == *slot));
            donors.extend(slots.map(|slot| Helper {
                is_donor: true,
                ..self.helper(link.clone(), slot, true)
            }));
        }
        self.helpers.extend(donors);
        self.read_everything();
        match self.is_starved {
            true => Err(Error::Unavailable),
            false => Ok(self.helpers.len() > members),
        }
    }
}
