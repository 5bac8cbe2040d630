//! Moving the live bytes out of segments that are mostly dead.
//!
//! They are appended again in the order of inode and offset, which also joins up a fragmented file.

use super::extents::{self, Extent};
use super::{Fs, InodeNumber};
use crate::meta::{Need, Origin, Txn};
use crate::pool::{Error, Place, Result, SegmentId, Tag};

/// A plan takes in segments until it has this many of them, or of spans.
const PLAN_SEGMENTS: usize = 16;
const PLAN_SPANS: usize = 200_000;
/// A step goes on until it has looked at this many spans, or found this many live bytes.
const STEP_SPANS: usize = 1024;
const STEP_BYTES: usize = 4 << 20;
const SPAN_BYTES: u64 = 1 << 20;

/// Bytes of a segment, and the inode and offset that they were written for.
#[derive(Clone, Copy)]
pub struct Span {
    pub ino: InodeNumber,
    pub extent: Extent,
}

impl Span {
    pub fn new((tag, place): (Tag, Place)) -> Self {
        Self {
            ino: InodeNumber(tag.owner),
            extent: Extent {
                start: tag.offset,
                place,
            },
        }
    }

    /// The parts that the file still refers to.
    pub fn live(&self, txn: &mut Txn<'_>) -> Result<Vec<Self>> {
        let range = self.extent.range();
        let current = extents::overlapping(txn, self.ino, &range, usize::MAX)?;
        let parts = current.iter().filter_map(|extent| extent.clip(&range));
        let ours = parts.filter(|part| self.extent.clip(&part.range()) == Some(*part));
        Ok(ours.map(|extent| Self { extent, ..*self }).collect())
    }

    /// In pieces of bounded size.
    pub fn split(self) -> impl Iterator<Item = Self> {
        let starts = self.extent.range().step_by(SPAN_BYTES as usize);
        let parts = starts
            .filter_map(move |start| self.extent.clip(&(start..start.saturating_add(SPAN_BYTES))));
        parts.map(move |extent| Self { extent, ..self })
    }

    fn len(&self) -> usize {
        self.extent.place.len as usize
    }
}

pub struct CompactionPlan {
    segments: Vec<SegmentId>,
    /// The next to move is the last.
    spans: Vec<Span>,
    found_live: bool,
}

impl Fs {
    /// Plans to empty the first few of these segments.
    pub(super) fn plan_compaction(&self, segments: &[SegmentId]) -> Result<CompactionPlan> {
        let mut plan = CompactionPlan {
            segments: Vec::new(),
            spans: Vec::new(),
            found_live: false,
        };
        for &segment in segments.iter().take(PLAN_SEGMENTS) {
            match self.pool().tags_to_compact(segment) {
                Ok(tags) => plan
                    .spans
                    .extend(tags.into_iter().map(Span::new).flat_map(Span::split)),
                Err(Error::Moved) => {}
                Err(Error::Lost(_)) => self.pool().give_up_compacting(segment),
                Err(error) => return Err(error),
            }
            plan.segments.push(segment);
            if plan.spans.len() >= PLAN_SPANS {
                break;
            }
        }
        plan.spans
            .sort_by_key(|span| std::cmp::Reverse((span.ino, span.extent.start)));
        Ok(plan)
    }

    /// Takes one step. False once the plan is carried out.
    pub(super) fn compact(&self, plan: &mut CompactionPlan) -> Result<bool> {
        let mut live = Vec::new();
        let mut live_bytes = 0;
        for span in std::iter::from_fn(|| plan.spans.pop()).take(STEP_SPANS) {
            // A snapshot may have been taken since the plan was made.
            if self.pool().is_held(span.extent.place.segment)? {
                plan.found_live = true;
                continue;
            }
            let parts = self.view(|txn| span.live(txn))?;
            live_bytes += parts.iter().map(Span::len).sum::<usize>();
            live.extend(parts);
            if live_bytes >= STEP_BYTES {
                break;
            }
        }
        if !live.is_empty() {
            plan.found_live = true;
            self.move_all(&live, &mut vec![0; live_bytes])?;
        }
        if plan.spans.is_empty() && !plan.found_live {
            // If they are not dead by now, another try would do no better.
            plan.segments
                .iter()
                .for_each(|&segment| self.pool().give_up_compacting(segment));
        }
        Ok(!plan.spans.is_empty())
    }

    fn move_all(&self, spans: &[Span], mut buffer: &mut [u8]) -> Result<()> {
        let places: Vec<Place> = spans.iter().map(|span| span.extent.place).collect();
        let all_read = self.pool().read_all(&places, buffer).is_ok();
        for span in spans {
            let bytes;
            (bytes, buffer) = buffer.split_at_mut(span.len());
            let place = span.extent.place;
            let read = match all_read {
                true => Ok(()),
                false => self.pool().read(place, bytes),
            };
            match read {
                Ok(()) => self.move_one(span, bytes)?,
                Err(Error::Moved) => {}
                Err(Error::Lost(_)) => self.pool().give_up_compacting(place.segment),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// A transaction this short gets through between those of a busy writer of the same file.
    fn move_one(&self, span: &Span, bytes: &[u8]) -> Result<()> {
        let Span { ino, extent } = *span;
        self.store().admit(Need::Nothing)?;
        self.pool().wait_for_writers()?;
        let appended = self.pool().append(
            Tag {
                owner: ino.0,
                offset: extent.start,
            },
            bytes,
        )?;
        self.point_to_copy(span, &appended.places)
    }

    /// Appends live spans again in one run, whatever else is being written.
    pub(super) fn move_together(&self, spans: &[Span]) -> Result<()> {
        let places = Vec::from_iter(spans.iter().map(|span| span.extent.place));
        let mut buffer = vec![0; spans.iter().map(Span::len).sum()];
        self.pool().read_all(&places, &mut buffer)?;
        let (mut rest, mut parts) = (&buffer[..], Vec::new());
        for span in spans {
            let bytes;
            (bytes, rest) = rest.split_at(span.len());
            parts.push((
                Tag {
                    owner: span.ino.0,
                    offset: span.extent.start,
                },
                bytes,
            ));
        }
        let appended = self.pool().append_all(&parts)?;
        let mut copies = appended.places.iter().copied();
        for span in spans {
            let (mut own, mut left) = (Vec::new(), span.len());
            while left > 0
                && let Some(place) = copies.next()
            {
                left = left.saturating_sub(place.len as usize);
                own.push(place);
            }
            self.point_to_copy(span, &own)?;
        }
        Ok(())
    }

    fn point_to_copy(&self, span: &Span, copies: &[Place]) -> Result<()> {
        let Span { ino, extent } = *span;
        self.store().transact(Origin::Background, |txn| {
            // What has been overwritten or removed since it was read must stay so.
            for part in span.live(txn)? {
                let mut start = extent.start;
                for &place in copies {
                    let copy = Extent { start, place };
                    start = copy.end();
                    if let Some(copy) = copy.clip(&part.extent.range()) {
                        extents::replace(txn, ino, copy.start, &[copy.place])?;
                    }
                }
            }
            Ok(())
        })
    }
}
