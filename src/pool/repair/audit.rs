//! Compares the disks' listings with the map, and changes nothing.

use std::collections::BTreeMap;

use super::Repairer;
use crate::pool::catalog::{Correction, Flaw};
use crate::pool::store::Liveness;
use crate::pool::{Result, SegmentId};

impl Repairer {
    /// A shard that no root needs is no flaw: a crash leaves some, and the next mount deletes them.
    pub fn audit(&self, report: &mut dyn FnMut(Flaw)) -> Result<()> {
        let (links, mut next, mut lacking) = (
            self.membership.view().links(),
            SegmentId(0),
            BTreeMap::new(),
        );
        while let Some(first) = self.catalog.segments(next..SegmentId::END, 1)?.pop() {
            next = SegmentId::of_group(first.number.group()).end;
            let group = self.list_afresh(first.number.group(), &links)?;
            for entry @ (segment, coding) in &group.segments {
                let task = group.assess(entry);
                // Its slots may have moved since.
                let is_current = || {
                    self.catalog.is_live(segment)
                        && self
                            .membership
                            .view()
                            .coding(segment.layout)
                            .is_some_and(|it| it.layout.holders().eq(coding.layout.holders()))
                };
                if (task.lacking.is_empty() && task.surplus >= 0) || !is_current() {
                    continue;
                } else if task.surplus < 0 {
                    let text = format!(
                        "segment {} has {} fewer shards than it takes to read it",
                        segment.number, -task.surplus
                    );
                    report(Flaw {
                        kind: "shards",
                        text,
                        correction: None,
                    });
                    continue;
                }
                for link in task
                    .lacking
                    .iter()
                    .filter(|it| !coding.layout.is_arriving(it.label.seat))
                {
                    *lacking.entry(link.address.clone()).or_insert(0u64) += 1;
                }
            }
        }
        for (address, count) in lacking {
            let text = format!("{address} lacks {count} of its shards, or has them cut short");
            report(Flaw {
                kind: "shards",
                text,
                correction: Some(Correction::Repair),
            });
        }
        Ok(())
    }
}
