//! The reserve: objects of ballast that are deleted when a store is at its quota.
//!
//! Deleting a file takes a commit, which must first store the data that was already accepted, and
//! then an index and a root. A store tells nothing of its quota until it refuses, so the room for
//! that has to be held beforehand. The reserve grows with what is written, so a small pool pays
//! little for it.
//!
//! The pieces are numbered from 0. The highest goes last, so a gap tells the next mount that the
//! reserve has been drawn on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::retry::wait;
use super::store::Store;
use crate::clock::Moment;
use crate::disk::rules::RESERVE;
use crate::disk::{Buffer, DiskError, Result, Space};

const FIRST_PIECE_BYTES: usize = 128 << 10;
const PIECE_BYTES: usize = 1 << 20;
/// Room for the shards of all the segments that a pool holds unwritten.
const MOST_PIECES: usize = 48;
/// A piece is added each time that this much has been stored.
const STORED_BYTES_PER_PIECE: i64 = 4 << 20;
/// What a new home stores before its reserve starts to grow.
const GRACE_BYTES: i64 = 16 << 20;
/// How long one call goes on refilling, and the pause after a refusal unless something is deleted.
const LONGEST_REFILL: Duration = Duration::from_secs(1);
const REFILL_INTERVAL: Duration = Duration::from_secs(10);

pub struct Reserve {
    store: Store,
    /// Keeps a refill from taking back what was just given up for a write.
    changing: Mutex<()>,
    state: Mutex<State>,
}

struct State {
    pieces: BTreeSet<usize>,
    /// How many pieces there are when none is missing.
    whole: usize,
    /// Stored, and not yet matched by a piece.
    credit_bytes: i64,
    /// Whether to try the first piece, which needs no credit.
    lacks_first: bool,
    /// A write was refused when there was nothing left to give up for it.
    is_spent: bool,
    refill_at: Moment,
}

impl State {
    fn first_missing(&self) -> Option<usize> {
        (0..self.whole).find(|piece| !self.pieces.contains(piece))
    }

    /// Takes out up to `count` pieces. The first and the highest are kept for small writes.
    fn draw(&mut self, count: usize, is_small: bool) -> Vec<usize> {
        let kept = [0, self.whole.saturating_sub(1)];
        let ordinary = self
            .pieces
            .iter()
            .copied()
            .filter(|piece| !kept.contains(piece));
        let mut drawn: Vec<usize> = ordinary.take(count).collect();
        if drawn.is_empty() && is_small {
            drawn.extend(self.pieces.first());
        }
        self.pieces.retain(|piece| !drawn.contains(piece));
        self.is_spent = drawn.is_empty();
        self.refill_at = Moment::now() + REFILL_INTERVAL;
        drawn
    }

    fn next_to_add(&mut self) -> Option<usize> {
        if self.is_spent {
            None
        } else if let Some(missing) = self.first_missing() {
            (self.refill_at <= Moment::now()).then_some(missing)
        } else if std::mem::take(&mut self.lacks_first) {
            Some(0)
        } else if self.whole < MOST_PIECES && self.credit_bytes >= STORED_BYTES_PER_PIECE {
            self.credit_bytes -= STORED_BYTES_PER_PIECE;
            Some(self.whole)
        } else {
            None
        }
    }
}

impl Reserve {
    pub fn open(home: &Store) -> Result<Self> {
        let store = home.under(RESERVE);
        let entries = wait(store.list(""))?;
        let numbers = entries.iter().filter_map(|entry| entry.name.parse().ok());
        let pieces: BTreeSet<usize> = numbers.filter(|&piece| piece < MOST_PIECES).collect();
        let state = State {
            whole: pieces.last().map_or(0, |highest| highest + 1),
            credit_bytes: if pieces.is_empty() { -GRACE_BYTES } else { 0 },
            lacks_first: pieces.is_empty(),
            is_spent: false,
            refill_at: Moment::now(),
            pieces,
        };
        Ok(Self {
            store,
            changing: Mutex::new(()),
            state: Mutex::new(state),
        })
    }

    /// Runs a write, again and again with more of the reserve while the store is full.
    pub fn backing<T>(&self, len: usize, write: impl Fn() -> Result<T>) -> Result<T> {
        let is_small = len < PIECE_BYTES;
        let (mut count, mut alone) = (len.div_ceil(PIECE_BYTES).max(1), None);
        loop {
            match write() {
                Err(DiskError::Full) => {}
                outcome => return outcome.inspect(|_| self.note_stored(len, is_small)),
            }
            alone.get_or_insert_with(|| self.changing.lock());
            let drawn = self.state.lock().draw(count, is_small);
            if drawn.is_empty() {
                return Err(DiskError::Full);
            }
            wait(self.store.delete(drawn.iter().map(usize::to_string)))?;
            count = count.saturating_mul(2);
        }
    }

    fn note_stored(&self, len: usize, is_small: bool) {
        let mut state = self.state.lock();
        state.credit_bytes = state.credit_bytes.saturating_add(len as i64);
        state.is_spent &= is_small;
    }

    pub fn note_deletion(&self) {
        self.state.lock().refill_at = Moment::now();
    }

    /// Adds the pieces that are due. `may_write` is asked before each.
    pub fn top_up(&self, may_write: impl Fn() -> Result<()>) -> Result<()> {
        let Some(_alone) = self.changing.try_lock() else {
            return Ok(());
        };
        let began = Moment::now();
        while began.elapsed() < LONGEST_REFILL {
            let Some(piece) = self.state.lock().next_to_add() else {
                break;
            };
            may_write()?;
            // Zeros might be compressed away.
            let mut noise = Buffer::dirty(if piece == 0 {
                FIRST_PIECE_BYTES
            } else {
                PIECE_BYTES
            });
            fastrand::fill(&mut noise);
            let stored = wait(self.store.put(&piece.to_string(), &Arc::new(noise)));
            let mut state = self.state.lock();
            if stored == Err(DiskError::Full) {
                (state.credit_bytes, state.refill_at) = (0, Moment::now() + REFILL_INTERVAL);
                break;
            }
            stored?;
            state.pieces.insert(piece);
            state.whole = state.whole.max(piece + 1);
        }
        Ok(())
    }

    /// No free space while the store lives on its reserve. Once that is spent the store is again one
    /// of unknown size, whose refusals the pool does not wait out.
    pub fn space(&self) -> Option<Space> {
        let state = self.state.lock();
        (state.first_missing().is_some() && !state.is_spent).then(|| Space {
            volume: "a full store".into(),
            total_bytes: (state.whole * PIECE_BYTES) as u64,
            free_bytes: 0,
        })
    }
}
