//! What runs on a disk's own thread to read blocks of one shard and check them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::disk::blocks::{BLOCK, STRIDE, bad_blocks, stored_len};
use crate::disk::{self, Buffer, Combine, Combined, DiskError, Reach};
use crate::pool::format::geometry::Geometry;
use crate::pool::format::segment::ShardName;
use crate::pool::io::Link;
use crate::pool::membership::Coding;

/// A dying disk takes seconds over each read that fails.
const MOST_FAILED_READS: usize = 24;

pub type Rows = Vec<Vec<u8>>;

/// Blocks of one symbol, laid out as they are stored.
#[derive(Clone)]
pub struct Run {
    pub bytes: Bytes,
    /// Counted from the first block of the run.
    pub bad: Vec<Range<usize>>,
}

pub struct Fetched {
    pub run: Run,
    /// What the run was checked against.
    pub row: Vec<u8>,
    /// Some of the bad blocks could not be read at all.
    pub had_errors: bool,
    /// The shard's own rows, if they are not those that were assumed.
    pub rows: Option<Rows>,
}

/// The same blocks of each symbol of one shard.
#[derive(Clone)]
pub struct Slice {
    pub pool: u128,
    pub coding: Arc<Coding>,
    pub geometry: Geometry,
    pub name: ShardName,
    pub blocks: Range<usize>,
    /// Where they are known to differ from the code's.
    pub rows: Option<Rows>,
}

impl Run {
    pub fn is_good(&self, blocks: &Range<usize>) -> bool {
        self.bad
            .iter()
            .all(|bad| bad.end <= blocks.start || blocks.end <= bad.start)
    }

    pub fn bad_count(&self) -> usize {
        self.bad.iter().map(Range::len).sum()
    }
}

impl Slice {
    pub fn payload_bytes(&self) -> usize {
        self.geometry.payload_bytes(&self.blocks)
    }

    pub fn row(&self, symbol: usize) -> &[u8] {
        self.rows.as_ref().map_or(
            self.coding.layout.code.row(self.name.slot, symbol),
            |rows| &rows[symbol],
        )
    }

    pub fn seed(&self, symbol: usize) -> u32 {
        self.name
            .seed(self.pool, symbol, self.row(symbol))
            .wrapping_add(self.blocks.start as u32)
    }

    pub fn offset(&self, symbol: usize) -> u64 {
        self.geometry.offset_in_shard(symbol, self.blocks.start)
    }

    /// The rows that the shard records. `None` if that record is damaged.
    pub fn header(&self, link: &Link) -> disk::Result<Option<Rows>> {
        let code = &self.coding.layout.code;
        let (bytes, _) = read_round_errors(link, &self.name.path(), 0, self.geometry.header_len)?;
        if !bad_blocks(
            &bytes,
            self.name.header_seed(self.pool),
            code.alpha() * code.b(),
        )
        .is_empty()
        {
            return Ok(None);
        }
        let payload: Vec<u8> = bytes
            .chunks(STRIDE)
            .flat_map(|block| &block[..block.len() - (STRIDE - BLOCK)])
            .copied()
            .collect();
        Ok(Some(payload.chunks(code.b()).map(<[u8]>::to_vec).collect()))
    }

    pub fn symbol(mut self, link: &Link, symbol: usize) -> disk::Result<Fetched> {
        let len = stored_len(self.payload_bytes());
        let (bytes, had_errors) =
            read_round_errors(link, &self.name.path(), self.offset(symbol), len)?;
        let mut bad = bad_blocks(&bytes, self.seed(symbol), self.payload_bytes());
        let mut rows = None;
        // Checksums are bound to the row, so all of them fail if a repair has changed it.
        if self.geometry.header_len > 0 && bad.first() == Some(&(0..self.blocks.len())) {
            rows = self
                .header(link)?
                .filter(|rows| rows[symbol] != self.row(symbol));
            if rows.is_some() {
                self.rows.clone_from(&rows);
                bad = bad_blocks(&bytes, self.seed(symbol), self.payload_bytes());
            }
        }
        Ok(Fetched {
            run: Run {
                bytes: Bytes::from_owner(bytes),
                bad,
            },
            row: self.row(symbol).into(),
            had_errors,
            rows,
        })
    }

    /// Whether each symbol's run ends where the next begins, and is sure to have the code's row.
    pub fn is_contiguous(&self) -> bool {
        self.blocks == self.geometry.blocks() && self.geometry.header_len == 0
    }

    /// Reads neighbouring symbols of a contiguous slice in one call. `None` unless all the bytes came.
    pub fn symbols(
        &self,
        link: &Link,
        symbols: Range<usize>,
    ) -> disk::Result<Option<Vec<Fetched>>> {
        let (len, offset) = (stored_len(self.payload_bytes()), self.offset(symbols.start));
        let all = match link.timed_get(&self.name.path(), offset, len * symbols.len()) {
            Ok(all) if all.len() == len * symbols.len() => Bytes::from_owner(all),
            Err(DiskError::Failed(_)) if link.disk.reach() != Reach::Store => return Ok(None),
            Ok(_) => return Ok(None),
            Err(error) => return Err(error),
        };
        let fetched = |(position, symbol): (usize, usize)| {
            let bytes = all.slice(position * len..(position + 1) * len);
            let bad = bad_blocks(&bytes, self.seed(symbol), self.payload_bytes());
            Fetched {
                run: Run { bytes, bad },
                row: self.row(symbol).into(),
                had_errors: false,
                rows: None,
            }
        };
        Ok(Some(symbols.enumerate().map(fetched).collect()))
    }

    /// Has the disk check symbols and combine them. `None` if something was bad.
    pub fn combine(
        &self,
        link: &Link,
        symbols: &[usize],
        rows: Rows,
    ) -> disk::Result<Option<Vec<Buffer>>> {
        let request = Combine {
            name: self.name.path(),
            runs: symbols
                .iter()
                .map(|&symbol| (self.offset(symbol), self.seed(symbol)))
                .collect(),
            payload_bytes: self.payload_bytes(),
            rows,
            output_seed: !self.seed(0),
        };
        let Combined { outputs, bad } = match link.disk.combine(&request) {
            // Reading the symbols one by one tells a bad sector from a bad disk.
            Err(DiskError::Failed(_)) => return Ok(None),
            combined => combined?,
        };
        let arrived = |(row, output): (usize, &Buffer)| {
            let seed = request.output_seed.wrapping_add(row as u32);
            output.len() == stored_len(request.payload_bytes)
                && bad_blocks(output, seed, request.payload_bytes).is_empty()
        };
        let is_good = bad.len() == symbols.len()
            && bad.iter().all(Vec::is_empty)
            && outputs.len() == request.rows.len()
            && outputs.iter().enumerate().all(arrived);
        Ok(is_good.then_some(outputs))
    }
}

/// Reads exactly `len` bytes of whole blocks, with zeros for those that are missing or unreadable,
/// and says whether any were unreadable.
fn read_round_errors(
    link: &Link,
    name: &str,
    offset: u64,
    len: usize,
) -> disk::Result<(Buffer, bool)> {
    let mut whole = match link.timed_get(name, offset, len) {
        Ok(bytes) if bytes.len() == len => return Ok((bytes, false)),
        Ok(short) => {
            let mut bytes = Buffer::zeroed(len);
            let kept = short.len().min(len);
            bytes[..kept].copy_from_slice(&short[..kept]);
            return Ok((bytes, false));
        }
        Err(DiskError::Failed(_)) if link.disk.reach() != Reach::Store => Buffer::zeroed(len),
        Err(error) => return Err(error),
    };
    // A disk that cannot even list its home has failed as a whole.
    link.disk.list("")?;
    let (mut failures, mut parts) = (0, Vec::from_iter(Some(0..len)));
    while let Some(part) = parts.pop().filter(|_| failures < MOST_FAILED_READS) {
        match link.disk.get(name, offset + part.start as u64, part.len()) {
            Ok(bytes) => {
                let kept = bytes.len().min(part.len());
                whole[part.start..][..kept].copy_from_slice(&bytes[..kept]);
            }
            Err(DiskError::Failed(_)) => {
                failures += 1;
                let middle = part.start + part.len().div_ceil(STRIDE) / 2 * STRIDE;
                if middle > part.start {
                    parts.extend([middle..part.end, part.start..middle]);
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok((whole, true))
}
