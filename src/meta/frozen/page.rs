//! The pages of a `redb` file of format 3, as its `docs/design.md` lays them out.

use std::ops::Range;

use crate::pool::{Error, PAGE_BYTES, Result};

const MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
const LEAF: u8 = 1;
const BRANCH: u8 = 2;
/// A page of order n takes 2^n of the pool's. The largest value of the index needs far fewer.
const MOST_ORDER: u64 = 8;
const CHECKSUM_BYTES: usize = 16;
const NUMBER_BYTES: usize = 8;

/// A reference to a page. Its checksum covers all that is below it, so equal ones lead to equal entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Child {
    number: u64,
    checksum: [u8; CHECKSUM_BYTES],
}

/// What the first page of a file says.
#[derive(Clone, Copy)]
pub struct FileHeader {
    region_header_pages: u64,
    region_data_pages: u64,
    /// The root of the tree that lists the tables.
    pub tables: Option<Child>,
}

/// A leaf with keys and values, or a branch with one more child than it has keys.
pub struct TreePage {
    bytes: Vec<u8>,
    count: usize,
    /// Where each key begins, then each value, and where the last of them ends.
    bounds: Vec<u32>,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N]> {
    let found = bytes.get(at..).and_then(|rest| rest.first_chunk());
    found.copied().ok_or(Error::BAD_RECORD)
}

impl Child {
    fn at(bytes: &[u8], number: usize, checksum: usize) -> Result<Self> {
        Ok(Self {
            number: u64::from_le_bytes(field(bytes, number)?),
            checksum: field(bytes, checksum)?,
        })
    }

    fn root(bytes: &[u8], is_present: usize, at: usize) -> Result<Option<Self>> {
        (field(bytes, is_present)? != [0])
            .then(|| Self::at(bytes, at, at + NUMBER_BYTES))
            .transpose()
    }

    /// The root of a table, from its entry in the list of tables. An empty one has none.
    pub fn of_table(entry: &[u8]) -> Result<Option<Self>> {
        Self::root(entry, 9, 10)
    }
}

impl FileHeader {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let number = |at| field(bytes, at).map(u32::from_le_bytes).map(u64::from);
        let [flags] = field(bytes, MAGIC.len())?;
        let primary_slot = 64 + 128 * usize::from(flags & 1);
        if !bytes.starts_with(MAGIC)
            || number(12)? != PAGE_BYTES as u64
            || field(bytes, primary_slot)? != [3]
        {
            return Err(Error::BAD_RECORD);
        }
        Ok(Self {
            region_header_pages: number(16)?,
            region_data_pages: number(20)?,
            tables: Child::root(bytes, primary_slot + 1, primary_slot + 8)?,
        })
    }

    /// The pool's pages that make up one of the file's.
    pub fn locate(&self, child: Child) -> Result<Range<u64>> {
        const TWENTY_BITS: u64 = (1 << 20) - 1;
        let order = child.number >> 59;
        if order > MOST_ORDER {
            return Err(Error::BAD_RECORD);
        }
        let (region, index) = (
            child.number >> 20 & TWENTY_BITS,
            child.number & TWENTY_BITS >> order,
        );
        let region_start = 1 + region * (self.region_header_pages + self.region_data_pages);
        let start = region_start + self.region_header_pages + (index << order);
        Ok(start..start + (1 << order))
    }
}

impl TreePage {
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let count = usize::from(u16::from_le_bytes(field(&bytes, 2)?));
        let (first_end, ends) = match bytes[0] {
            LEAF => (4, 2 * count),
            BRANCH => (8 + (count + 1) * (CHECKSUM_BYTES + NUMBER_BYTES), count),
            _ => return Err(Error::BAD_RECORD),
        };
        let mut bounds = vec![(first_end + 4 * ends) as u32];
        for index in 0..ends {
            bounds.push(u32::from_le_bytes(field(&bytes, first_end + 4 * index)?));
        }
        if !bounds.is_sorted() || bounds[ends] as usize > bytes.len() {
            return Err(Error::BAD_RECORD);
        }
        Ok(Self {
            bytes,
            count,
            bounds,
        })
    }

    pub fn is_leaf(&self) -> bool {
        self.bytes[0] == LEAF
    }

    /// How many entries or children it has.
    pub fn len(&self) -> usize {
        self.count + usize::from(!self.is_leaf())
    }

    pub fn key(&self, index: usize) -> &[u8] {
        &self.bytes[self.bounds[index] as usize..self.bounds[index + 1] as usize]
    }

    pub fn value(&self, index: usize) -> &[u8] {
        self.key(self.count + index)
    }

    pub fn child(&self, index: usize) -> Result<Child> {
        let numbers = 8 + self.len() * CHECKSUM_BYTES;
        Child::at(
            &self.bytes,
            numbers + index * NUMBER_BYTES,
            8 + index * CHECKSUM_BYTES,
        )
    }

    /// The first entry that is not before a key, or the child in which that key belongs.
    pub fn position(&self, key: &[u8]) -> usize {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.midpoint(high);
            match self.key(middle) < key {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_of_noise_is_refused_or_can_be_read_all_over() {
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut bytes = vec![0; rng.usize(..128)];
            for word in bytes.chunks_mut(4) {
                word[0] = rng.u8(..140);
            }
            let start = [rng.u8(..4), 0, rng.u8(..3), 0];
            bytes.splice(..bytes.len().min(4), start.into_iter().take(bytes.len()));
            let Ok(page) = TreePage::parse(bytes) else {
                continue;
            };
            accepted += 1;
            assert!(page.position(b"key") <= page.len());
            for index in 0..page.len() {
                match page.is_leaf() {
                    true => assert!(page.key(index).len() + page.value(index).len() < 128),
                    false => assert!(page.child(index).is_ok()),
                }
            }
        }
        assert!((1000..19_000).contains(&accepted), "{accepted}");
    }
}
