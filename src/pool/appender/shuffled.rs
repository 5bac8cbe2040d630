//! A full segment that is kept back, so that its bytes can be appended again in a better order.

use std::sync::Weak;

use super::{Appender, Stage, State};
use crate::pool::store::OpenSegment;
use crate::pool::{Place, SegmentId, Tag};

/// When this is dropped, the segment is forgotten if nothing in it is live, and else written. A cut
/// has it written at once, so nothing that is durable ever depends on the copy alone.
pub struct Shuffled {
    appender: Weak<Appender>,
    segment: SegmentId,
    tags: Vec<(Tag, Place)>,
}

impl Shuffled {
    /// In the order of owner and offset.
    pub fn tags(&self) -> &[(Tag, Place)] {
        &self.tags
    }
}

impl Appender {
    /// Seals the open segment, which is full. At most one is kept back at a time.
    pub(super) fn seal_full(&self, state: &mut State, short_bytes: usize) -> Option<Shuffled> {
        let open: OpenSegment = state.open.take()?;
        let (segment, tags) = (open.number(), open.tags_if_shuffled(short_bytes));
        let tags = tags.filter(|_| {
            state
                .sealed
                .values()
                .all(|(_, stage)| *stage != Stage::KeptBack)
        });
        state.seal(open);
        let tags = tags?;
        state.sealed.get_mut(&segment)?.1 = Stage::KeptBack;
        Some(Shuffled {
            appender: self.me.clone(),
            segment,
            tags,
        })
    }
}

impl Drop for Shuffled {
    fn drop(&mut self) {
        let Some(appender) = self.appender.upgrade() else {
            return;
        };
        let mut state = appender.state.lock();
        let is_pinned = state.pins.contains_key(&self.segment);
        if let Some((sealed, stage @ Stage::KeptBack)) = state.sealed.get_mut(&self.segment) {
            *stage = Stage::Waiting;
            let account = sealed.account;
            if !is_pinned && appender.catalog.forget_if_dead(self.segment) {
                appender.forget(&mut state, &account);
                appender.written.notify_all();
            }
        }
        drop(state);
        appender.start_writing();
    }
}
