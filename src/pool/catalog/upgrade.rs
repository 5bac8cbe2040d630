//! Makes the two maps of format 2 from the one tree of format 1, a leaf at a time.

use super::node::{Entry, Node};
use super::tree_edit::TreeEdit;
use super::{Catalog, Edited};
use crate::pool::Result;
use crate::pool::format::contents::{Contents, Map, Tree};
use crate::pool::store::Shipment;

impl Catalog {
    /// Writes the maps of the last root anew in format 2. It takes in no change, and reads no data.
    pub fn upgraded(&self) -> Result<Edited> {
        let (old, mut shipment) = (self.contents(), Shipment::new(&self.store));
        let mut done = Edited {
            contents: Contents {
                has_one_tree: false,
                ..(*old).clone()
            },
            ..Edited::default()
        };

        let mut edit = TreeEdit::new(self, Map::Logical, Tree::default());
        let logical_half = |it: &Entry| {
            it.place()
                .map(Entry::Place)
                .or(it.account().map(Entry::Account))
        };
        self.copy_leaves(&old.physical.tree, logical_half, &mut edit, &mut shipment)?;
        let logical = edit.finish(&mut shipment)?;
        (done.contents.logical.tree, done.nodes) = (logical.tree, logical.nodes);

        let mut edit = TreeEdit::new(self, Map::Physical, Tree::default());
        for segment in logical.added {
            done.contents.physical.recount(None, Some(&segment));
            edit.set(segment.number.0, Some(Entry::Segment(segment)))?;
        }
        let physical_half = |it: &Entry| it.segment().map(Entry::Segment);
        self.copy_leaves(&old.physical.tree, physical_half, &mut edit, &mut shipment)?;
        let mut physical = edit.finish(&mut shipment)?;
        physical.emptied.extend(old.physical.maps.keys());
        done.set_physical_tree(physical);

        done.written = shipment.finish()?;
        Ok(done)
    }

    fn copy_leaves(
        &self,
        old: &Tree,
        convert: impl Fn(&Entry) -> Option<Entry>,
        new: &mut TreeEdit,
        shipment: &mut Shipment,
    ) -> Result<()> {
        for &branch in old.top.values() {
            for (&number, leaf) in self.node(old, Some(branch))?.iter() {
                let leaf = self.node(old, leaf.place())?;
                let entries = leaf
                    .iter()
                    .filter_map(|(&key, it)| Some((key, convert(it)?)));
                new.write_leaf(number, Node::from_iter(entries), shipment)?;
            }
        }
        Ok(())
    }
}
