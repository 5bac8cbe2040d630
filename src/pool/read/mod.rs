//! From a place to checked bytes.

pub mod fetch;
pub mod prefetch;
mod quick;
mod salvage;
pub mod span;
pub mod window;

use super::format::segment::{Segment, decode_tags};
use super::{Error, Place, Pool, Result, Tag};
use span::Reading;

/// Keeps one call from filling the disks' queues.
const READINGS_AT_ONCE: usize = 64;

impl Pool {
    /// Fills `out`, which is as long as the place, with checked bytes.
    pub fn read(&self, place: Place, out: &mut [u8]) -> Result<()> {
        self.read_all(&[place], out)
    }

    /// Reads several places at once, one after the other in `out`.
    pub fn read_all(&self, places: &[Place], out: &mut [u8]) -> Result<()> {
        self.persistently(|| self.try_read_all(places, out))
    }

    /// Looks for disks that have come back before it says that too few are there.
    fn persistently(&self, mut read: impl FnMut() -> Result<()>) -> Result<()> {
        match read() {
            Err(Error::Unavailable) => {
                self.refresh();
                read()
            }
            done => done,
        }
    }

    fn try_read_all(&self, places: &[Place], mut out: &mut [u8]) -> Result<()> {
        let mut wanted = Vec::new();
        for &place in places {
            let part = out.split_off_mut(..place.len as usize).ok_or(Error::Lost)?;
            match self.read_unwritten(place, part) {
                Some(read) => read?,
                None => self.read_prefetched(place, part, &mut wanted),
            }
        }
        if let [place] = places {
            self.follow_trail(*place);
        }
        for group in wanted.chunks_mut(READINGS_AT_ONCE) {
            let readings: Result<Vec<Reading>> = group
                .iter()
                .map(|(place, _)| self.start_reading(*place))
                .collect();
            for (reading, (place, out)) in readings?.into_iter().zip(group) {
                reading.finish()?.copy(place.offset as usize, out)?;
            }
        }
        Ok(())
    }

    fn start_reading(&self, place: Place) -> Result<Reading<'_>> {
        let segment = self.segment(place.segment)?.ok_or(Error::Moved)?;
        Reading::start(self, &segment, place)
    }

    /// Reads from a segment whose entry the caller has.
    pub(super) fn read_from(&self, segment: &Segment, place: Place, out: &mut [u8]) -> Result<()> {
        self.persistently(|| {
            Reading::start(self, segment, place)?
                .finish()?
                .copy(place.offset as usize, out)
        })
    }

    /// All that was ever appended to a segment, in order.
    pub fn tags(&self, segment: u64) -> Result<Vec<(Tag, Place)>> {
        self.tags_of(&self.segment(segment)?.ok_or(Error::Moved)?)
    }

    pub(super) fn tags_of(&self, segment: &Segment) -> Result<Vec<(Tag, Place)>> {
        let place = Place {
            offset: segment.data_len,
            len: segment.len - segment.data_len,
            ..segment.whole()
        };
        let mut bytes = vec![0; place.len as usize];
        self.read_from(segment, place, &mut bytes)?;
        decode_tags(segment, &bytes).map_err(|_| Error::Lost)
    }
}
