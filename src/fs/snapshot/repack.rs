//! Giving back the dead bytes of segments that snapshots hold. Their live bytes keep their places.

use crate::fs::Fs;
use crate::fs::compact::Span;
use crate::pool::{Place, Result, SegmentId, SnapshotId};

impl Fs {
    /// False if there is nothing to do.
    pub(in crate::fs) fn repack_one(&self) -> Result<bool> {
        self.pool()
            .repack_one(|segment, snapshot| self.places_in(segment, snapshot))
    }

    /// The bytes of a segment that a snapshot refers to.
    fn places_in(&self, segment: SegmentId, snapshot: SnapshotId) -> Result<Vec<Place>> {
        let mut places = Vec::new();
        for span in self.pool().tags(segment)?.into_iter().map(Span::new) {
            let span = Span {
                ino: span.ino.within(Some(snapshot)),
                ..span
            };
            places.extend(
                self.view(|txn| span.live(txn))?
                    .iter()
                    .map(|it| it.extent.place),
            );
        }
        Ok(places)
    }
}
