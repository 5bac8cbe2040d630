//! Room that `fallocate` has promised.
//!
//! A claim covers a hole of a file, and never data or another claim. A write takes its range out of the claims.

use std::ops::Range;

use super::typed::TypedTxn;
use super::{BATCH, Fs, InodeNumber, Node, Result, extents};
use crate::meta::keys::Key;
use crate::meta::records::{Claim, Inode, MAX_FILE_BYTES, Record};
use crate::meta::{Need, Txn};
use crate::pool::{self, Error, Pool, claim_cost};

const BLOCK_BYTES: u64 = 4096;

pub fn decode(key: Key<'_>, value: &[u8]) -> pool::Result<Range<u64>> {
    match (Claim::decode(value)?, key) {
        (Claim(start), Key::Claim(_, end @ ..=MAX_FILE_BYTES)) if start < end => Ok(start..end),
        _ => Err(Error::BAD_RECORD),
    }
}

/// The first claims that reach into a range, whole.
fn overlapping(
    txn: &mut Txn<'_>,
    node: &Node,
    range: &Range<u64>,
    limit: usize,
) -> pool::Result<Vec<Range<u64>>> {
    let mut found: Vec<Range<u64>> = Vec::new();
    while node.inode.claimed_bytes > 0 && found.len() < limit {
        let reached = found.last().map_or(range.start, |it| it.end);
        let next = txn
            .scan_kind(Key::Claim(node.ino, reached.saturating_add(1)), 1)?
            .pop();
        let next = next
            .map(|(key, value)| decode(Key::decode(&key)?, &value))
            .transpose()?;
        let Some(claim) = next.filter(|it| it.start < range.end) else {
            break;
        };
        found.push(claim);
    }
    Ok(found)
}

/// Changes the file's sum. The caller saves the node.
pub fn count(txn: &mut Txn<'_>, node: &mut Node, bytes: i64) {
    let old = node.inode.claimed_bytes;
    let new = old.saturating_add_signed(bytes).min(MAX_FILE_BYTES);
    node.inode.claimed_bytes = new;
    txn.claim(new as i64 - old as i64);
    match (old, new) {
        (0, 1..) => txn.put(&Key::Claimant(node.ino).encode(), Vec::new()),
        (1.., 0) => txn.remove(Key::Claimant(node.ino)),
        _ => {}
    }
}

/// Takes a range out of the first so many claims. True if there may be more. The caller saves the node.
pub fn release(
    txn: &mut Txn<'_>,
    node: &mut Node,
    range: &Range<u64>,
    limit: usize,
) -> pool::Result<bool> {
    let claims = overlapping(txn, node, range, limit)?;
    for claim in &claims {
        txn.remove(Key::Claim(node.ino, claim.end));
        for kept in [claim.start..range.start, range.end..claim.end]
            .into_iter()
            .filter(|it| !it.is_empty())
        {
            txn.set(Key::Claim(node.ino, kept.end), &Claim(kept.start))?;
        }
        count(
            txn,
            node,
            -((claim.end.min(range.end) - claim.start.max(range.start)) as i64),
        );
    }
    Ok(claims.len() == limit)
}

/// The first parts of a range that have no claim and, unless it `replaces` that, no data. Also how far it has looked.
fn unclaimed(
    txn: &mut Txn<'_>,
    node: &Node,
    range: Range<u64>,
    replaces: bool,
) -> pool::Result<(Vec<Range<u64>>, u64)> {
    let claims = overlapping(txn, node, &range, BATCH)?;
    let data = extents::visible(txn, node, range.clone(), if replaces { 0 } else { BATCH })?;
    let data: Vec<Range<u64>> = data.iter().map(|it| it.range()).collect();
    let end = [&claims, &data]
        .into_iter()
        .filter_map(|it| it.get(BATCH - 1))
        .map(|it| it.end)
        .fold(range.end, u64::min);
    let mut taken = [claims, data].concat();
    taken.sort_by_key(|it| it.start);
    let (mut free, mut reached) = (Vec::new(), range.start);
    for part in taken.into_iter().chain(std::iter::once(end..end)) {
        free.extend(Some(reached..part.start.min(end)).filter(|it| !it.is_empty()));
        reached = reached.max(part.end);
    }
    Ok((free, end))
}

/// Room that is kept while claims are being entered.
pub struct Promise<'a>(&'a Pool, i64);

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.0.add_claim(-self.1);
    }
}

impl Fs {
    /// Tells a pool that has just been opened what its files have claimed.
    pub(super) fn load_claims(&self) -> pool::Result<()> {
        let (mut next, mut sum) = (InodeNumber(0), 0i64);
        while let Some((key, _)) = self
            .view(|txn| txn.scan_kind(Key::Claimant(next), 1))?
            .pop()
        {
            let Key::Claimant(ino) = Key::decode(&key)? else {
                break;
            };
            let inode = self.view(|txn| txn.record::<Inode>(Key::Inode(ino)))?;
            sum = sum.saturating_add(inode.map_or(0, |it| it.claimed_bytes as i64));
            next = InodeNumber(ino.0.checked_add(1).ok_or(Error::BAD_RECORD)?);
        }
        self.pool()
            .add_claim(sum.saturating_sub_unsigned(self.pool().claimed_bytes()));
        Ok(())
    }

    /// Keeps the room that claiming a range takes, or fails if there is not that much.
    pub(super) fn promise(
        &self,
        ino: InodeNumber,
        mut range: Range<u64>,
        replaces: bool,
    ) -> Result<Promise<'_>> {
        let mut bytes = 0;
        while !range.is_empty() {
            let (free, end) = self.view(|txn| -> Result<_> {
                let node = txn.file(ino)?;
                Ok(unclaimed(txn, &node, range.clone(), replaces)?)
            })?;
            bytes += free.iter().map(|it| it.end - it.start).sum::<u64>();
            range.start = end;
        }
        Ok(self.reclaiming_if_full(|| {
            let _one_at_a_time = self.claiming.lock();
            self.store().admit(Need::Nothing)?;
            if bytes > 0 {
                self.pool().check_room(claim_cost(bytes))?;
            }
            self.pool().add_claim(bytes as i64);
            Ok(Promise(self.pool(), bytes as i64))
        })?)
    }

    /// Claims the holes in a range, for which there is a promise.
    pub(super) fn claim(&self, ino: InodeNumber, mut range: Range<u64>) -> Result<()> {
        while !range.is_empty() {
            let mut reached = range.start;
            self.store().admit(Need::Nothing)?;
            self.change_node(ino, 0..0, |txn, node| {
                let free;
                (free, reached) = unclaimed(txn, node, range.clone(), false)?;
                for hole in free {
                    let before = txn.record::<Claim>(Key::Claim(ino, hole.start))?;
                    txn.remove(Key::Claim(ino, hole.start));
                    txn.set(
                        Key::Claim(ino, hole.end),
                        &before.unwrap_or(Claim(hole.start)),
                    )?;
                    count(txn, node, (hole.end - hole.start) as i64);
                }
                Ok(())
            })?;
            range.start = reached;
        }
        Ok(())
    }

    /// Gives back the claims in a range.
    pub(super) fn unclaim(&self, mut node: Node, range: Range<u64>) -> Result<Node> {
        let mut has_more = node.inode.claimed_bytes > 0;
        while has_more {
            self.store().admit(Need::Nothing)?;
            node = self.change_node(node.ino, 0..0, |txn, node| {
                has_more = release(txn, node, &range, BATCH)?;
                Ok(())
            })?;
        }
        Ok(node)
    }

    /// How many of the first bytes of a write need no free space. Scraps of a block would cost more than was kept,
    /// but for the one at its end: the kernel sends the start of an unaligned write by itself.
    pub(super) fn claimed_prefix(&self, ino: InodeNumber, range: Range<u64>) -> pool::Result<u64> {
        let claims = self.view(|txn| match txn.record::<Inode>(Key::Inode(ino))? {
            Some(inode) if !ino.is_frozen() => {
                overlapping(txn, &Node { ino, inode }, &range, usize::MAX)
            }
            _ => Ok(Vec::new()),
        })?;
        let end = claims.iter().fold(
            range.start,
            |end, it| if it.start <= end { it.end } else { end },
        );
        let len = end.min(range.end) - range.start;
        let ends_block = range.end.is_multiple_of(BLOCK_BYTES);
        Ok(if len >= BLOCK_BYTES || end <= range.end || ends_block {
            len
        } else {
            0
        })
    }
}
