//! Renaming, in each of its forms.

use std::collections::BTreeSet;

use rustix::io::Errno;

use super::directory::{attach, detach, drop_link, find, linked};
use super::error::require;
use super::typed::TypedTxn;
use super::{Caller, Fs, InodeNumber, New, Node, ROOT, Result, create};
use crate::meta::{Need, Origin, Txn};
use crate::pool;

/// A directory and a name in it.
type Name<'a> = (InodeNumber, &'a [u8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Move {
        /// Whether the new name may exist.
        replace: bool,
        /// Leave a character device 0:0 under the old name, for overlayfs.
        whiteout: bool,
    },
    Exchange,
}

impl Fs {
    pub fn rename(
        &self,
        caller: &Caller<'_>,
        from: Name<'_>,
        to: Name<'_>,
        how: Rename,
    ) -> Result<()> {
        let whiteout = matches!(how, Rename::Move { whiteout: true, .. });
        self.admit(if whiteout {
            Need::Space(0)
        } else {
            Need::Nothing
        })?;
        let whiteout = whiteout.then(|| self.next_number()).transpose()?;
        self.store().transact(Origin::User, |txn| {
            rename(txn, caller, from, to, how, whiteout)
        })?;
        self.reclaimer.request_reaping();
        Ok(())
    }
}

fn rename(
    txn: &mut Txn<'_>,
    caller: &Caller<'_>,
    from: Name<'_>,
    to: Name<'_>,
    how: Rename,
    whiteout: Option<InodeNumber>,
) -> Result<()> {
    let now = txn.now();
    // The old directory is the first and the new one is the last, also when they are one.
    let mut parents = vec![txn.directory(from.0)?];
    if to.0 != from.0 {
        parents.push(txn.directory(to.0)?);
    }
    let last = parents.len() - 1;
    let source = find(txn, from.0, from.1)?.ok_or(Errno::NOENT)?;
    let target = find(txn, to.0, to.1)?;
    match how {
        Rename::Exchange => require(target.is_some(), Errno::NOENT)?,
        Rename::Move { replace, .. } => require(replace || target.is_none(), Errno::EXIST)?,
    }
    if target.is_some_and(|target| target.ino == source.ino) {
        return Ok(());
    }
    let mut node = linked(txn, source)?;
    refuse_cycle(txn, &node, to.0)?;
    detach(txn, &mut parents[0], from.1, source, &node, now);
    let mut left_behind = None;
    if let Some(target) = target {
        let mut other = linked(txn, target)?;
        detach(txn, &mut parents[last], to.1, target, &other, now);
        if how == Rename::Exchange {
            refuse_cycle(txn, &other, from.0)?;
            left_behind = Some(other);
        } else {
            drop_link(txn, &mut other, node.inode.is_directory(), now)?;
        }
    }
    if let Some(ino) = whiteout {
        let device = New {
            mode: libc::S_IFCHR,
            ..New::default()
        };
        left_behind = Some(create::make(txn, caller, &parents[0], ino, &device)?);
    }
    // Taking over a position keeps a listing under way from meeting the same file again and again.
    let vacated = (last == 0 && left_behind.is_none()).then_some(source);
    let cookie = target.or(vacated).map(|link| link.cookie);
    attach(txn, &mut parents[last], to.1, &mut node, cookie, now)?;
    if let Some(other) = &mut left_behind {
        attach(
            txn,
            &mut parents[0],
            from.1,
            other,
            Some(source.cookie),
            now,
        )?;
    }
    Ok(parents
        .iter()
        .chain([&node])
        .chain(&left_behind)
        .try_for_each(|node| txn.save(node))?)
}

/// A directory cannot move to below itself.
fn refuse_cycle(txn: &mut Txn<'_>, node: &Node, new_parent: InodeNumber) -> Result<()> {
    if !node.inode.is_directory() || node.inode.parent == new_parent {
        return Ok(());
    }
    let mut seen = BTreeSet::new();
    let mut above = new_parent;
    while above != ROOT {
        require(above != node.ino, Errno::INVAL)?;
        if !seen.insert(above) {
            return Err(pool::Error::BAD_RECORD.into());
        }
        above = txn.node(above)?.inode.parent;
    }
    Ok(())
}
