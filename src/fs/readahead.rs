//! Telling sequential readers from random ones, and how far to fetch ahead of them.

use std::collections::VecDeque;
use std::ops::Range;

use super::InodeNumber;

/// How many streams are followed, and how many single reads are remembered.
const REMEMBERED: usize = 64;
/// A stream gets nothing ahead of it until it has read this much.
const MIN_RUN_BYTES: u64 = 256 << 10;
/// The kernel's own readahead sends requests at least this large, several at a time, so they may be
/// seen out of order. A smaller one is in sequence only if it follows exactly.
const MIN_REORDERED_BYTES: u64 = 64 << 10;
const REORDERED_REQUESTS: u64 = 4;

struct Stream {
    ino: InodeNumber,
    /// The end of the furthest read.
    next: u64,
    run_bytes: u64,
    /// The end of what has been prefetched.
    fetched: u64,
}

/// Single reads are kept apart from streams, so that a random reader cannot push a stream out.
#[derive(Default)]
pub struct Readahead {
    singles: VecDeque<Stream>,
    streams: VecDeque<Stream>,
}

impl Readahead {
    /// Notes a read, and returns what to prefetch. No range is returned twice for one stream.
    pub fn observe(
        &mut self,
        ino: InodeNumber,
        read: &Range<u64>,
        max_window_bytes: u64,
    ) -> Option<Range<u64>> {
        let len = read.end - read.start;
        let slack = if len < MIN_REORDERED_BYTES {
            0
        } else {
            REORDERED_REQUESTS * len
        };
        let take = |list: &mut VecDeque<Stream>| {
            let continued =
                |stream: &Stream| stream.ino == ino && stream.next.abs_diff(read.start) <= slack;
            list.remove(list.iter().position(continued)?)
        };
        let Some(mut stream) = take(&mut self.streams).or_else(|| take(&mut self.singles)) else {
            remember(
                &mut self.singles,
                Stream {
                    ino,
                    next: read.end,
                    run_bytes: len,
                    fetched: 0,
                },
            );
            return None;
        };
        let ahead = stream.advance(read, max_window_bytes);
        remember(&mut self.streams, stream);
        ahead
    }
}

fn remember(list: &mut VecDeque<Stream>, stream: Stream) {
    list.truncate(REMEMBERED - 1);
    list.push_front(stream);
}

impl Stream {
    fn advance(&mut self, read: &Range<u64>, max_window_bytes: u64) -> Option<Range<u64>> {
        self.run_bytes = self.run_bytes.saturating_add(
            read.end
                .saturating_sub(self.next)
                .min(read.end - read.start),
        );
        self.next = self.next.max(read.end);
        let window_bytes = self.run_bytes.saturating_mul(2).min(max_window_bytes);
        let ahead = self.fetched.max(self.next)..self.next.saturating_add(window_bytes);
        // Topping up a quarter of the window at a time keeps the requests to the disks large.
        if self.run_bytes < MIN_RUN_BYTES
            || ahead.end.saturating_sub(ahead.start) <= window_bytes / 4
        {
            return None;
        }
        self.fetched = ahead.end;
        Some(ahead)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: u64 = 16 << 20;
    const REQUEST: u64 = 128 << 10;

    #[test]
    fn random_reads_prefetch_nothing() {
        let mut readahead = Readahead::default();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let start = rng.u64(..4096) * 4096;
            assert_eq!(
                readahead.observe(InodeNumber(2), &(start..start + 4096), WINDOW),
                None
            );
        }
    }

    #[test]
    fn two_streams_in_one_file_ramp_up_amid_random_reads_and_reordering() {
        let mut readahead = Readahead::default();
        let mut rng = fastrand::Rng::with_seed(2);
        let bases = [0, 1 << 40];
        let mut fetched = [None, None];
        for request in 0..1000 {
            for (base, fetched) in bases.iter().zip(&mut fetched) {
                let start = base + (request ^ 1) * REQUEST;
                if let Some(ahead) =
                    readahead.observe(InodeNumber(2), &(start..start + REQUEST), WINDOW)
                {
                    assert!(
                        fetched.is_none_or(|end| end == ahead.start),
                        "a gap or a repeat"
                    );
                    assert!(ahead.end <= start + 2 * REQUEST + WINDOW);
                    *fetched = Some(ahead.end);
                }
            }
            for _ in 0..request.min(200) {
                let start = rng.u64(..1 << 30);
                readahead.observe(InodeNumber(3), &(start..start + 4096), WINDOW);
            }
        }
        for (base, fetched) in bases.iter().zip(fetched) {
            assert!(fetched.unwrap() >= base + 1000 * REQUEST + WINDOW * 3 / 4);
        }
    }
}
