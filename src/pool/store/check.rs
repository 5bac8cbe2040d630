//! Checking every block of a segment's shards, where they are.

use std::collections::BTreeSet;

use super::fetch::Slice;
use super::{Liveness, SegmentStore};
use crate::disk::{self, DiskError};
use crate::pool::Result;
use crate::pool::format::segment::Segment;
use crate::pool::io::{Batch, Link};

#[derive(Default)]
pub struct Checked {
    pub bytes: u64,
    pub has_bad_blocks: bool,
    /// Some slot has no disk that answers.
    pub has_skipped: bool,
}

fn is_sound(mut slice: Slice, link: &Link) -> disk::Result<bool> {
    if slice.geometry.header_len > 0 {
        slice.rows = slice.header(link)?;
        if slice.rows.is_none() {
            return Ok(false);
        }
    }
    let symbols: Vec<usize> = (0..slice.coding.layout.code.alpha()).collect();
    Ok(slice.combine(link, &symbols, Vec::new())?.is_some())
}

impl SegmentStore {
    /// Checks the shards on the disks that are chosen. The others are taken on trust.
    pub fn check(
        &self,
        segment: &Segment,
        is_chosen: impl Fn(&Link) -> bool,
        liveness: &dyn Liveness,
    ) -> Result<Checked> {
        let window = self.whole_window(segment, liveness)?;
        let (mut batch, mut seats) = (Batch::new(&self.context.options), BTreeSet::new());
        for helper in &window.helpers {
            let (slice, link) = (helper.slice.clone(), &helper.link);
            if is_chosen(link) {
                link.call(&mut batch, (link.clone(), slice.name), move |link| {
                    is_sound(slice.clone(), link)
                });
            } else {
                seats.insert(link.label.seat);
            }
        }
        let mut checked = Checked::default();
        for ((link, name), verdict) in batch.finish() {
            match verdict {
                Ok(is_sound) => {
                    checked.bytes += window.geometry.shard_len() as u64;
                    checked.has_bad_blocks |= !is_sound;
                }
                Err(DiskError::NotFound)
                    if liveness.is_live(segment)
                        && !window.coding.layout.is_arriving(link.label.seat) =>
                {
                    self.membership.mark_damaged(&link)
                }
                Err(DiskError::NotFound) => {}
                Err(error) => {
                    self.membership
                        .fail_read(&link, &error, format_args!("checking {name}"));
                    continue;
                }
            }
            seats.insert(link.label.seat);
        }
        checked.has_skipped = {
            let code = &window.coding.layout.code;
            window.coding.surplus(seats.into_iter()) < (code.n() - code.k()) as isize
        };
        Ok(checked)
    }
}
