//! `.snapshots`, which is not stored. The root answers for that name and does not list it.

use rustix::fs::FileType;

use crate::fs::directory::DOTS;
use crate::fs::{InodeNumber, ROOT};
use crate::meta::records::{Entry, Inode, Link, Time};
use crate::pool::{Pool, Result, SnapshotId};

pub const NAME: &[u8] = b".snapshots";

fn cookie(id: SnapshotId) -> u64 {
    DOTS + id.0
}

/// What a name leads to that the index lacks.
pub fn find(pool: &Pool, parent: InodeNumber, name: &[u8]) -> Result<Option<Link>> {
    Ok(match parent {
        ROOT if name == NAME && pool.may_have_snapshots() => Some(Link {
            ino: InodeNumber::SNAPSHOTS,
            cookie: 0,
        }),
        InodeNumber::SNAPSHOTS => {
            let snapshots = pool.snapshots()?;
            let found = snapshots.iter().find(|it| it.name == name);
            found.map(|it| Link {
                ino: ROOT.within(Some(it.id)),
                cookie: cookie(it.id),
            })
        }
        _ => None,
    })
}

/// The first entries after a cookie, oldest first.
pub fn list(pool: &Pool, after: u64, limit: usize) -> Result<Vec<(u64, Entry)>> {
    let snapshots = pool.snapshots()?;
    let later = snapshots.iter().filter(|it| cookie(it.id) > after);
    let entries = later.take(limit).map(|it| {
        let entry = Entry::new(ROOT.within(Some(it.id)), FileType::Directory, &it.name);
        (cookie(it.id), entry)
    });
    Ok(entries.collect())
}

/// Anyone who may enter the root may list it.
pub fn inode(pool: &Pool, root: &Inode) -> Result<Inode> {
    // The kernel keeps a listing for as long as its time stays, so no two lists have the same.
    let (seconds, version) = pool.snapshots_changed();
    let changed = Time {
        seconds: (seconds as i64).max(root.born.seconds),
        nanos: (version % 1_000_000_000) as u32,
    };
    let count = pool.snapshots()?.len();
    Ok(Inode {
        mode: libc::S_IFDIR | 0o555,
        uid: root.uid,
        gid: root.gid,
        links: count as u32 + 2,
        size: count as u64,
        accessed: changed,
        modified: changed,
        changed,
        born: root.born,
        parent: ROOT,
        ..Inode::default()
    })
}

/// Gives an inode that was read from a snapshot the parent that it has there.
pub fn adopt(ino: InodeNumber, inode: &mut Inode) {
    match ino.snapshot() {
        Some(id) if ino.local() == ROOT => {
            (inode.parent, inode.cookie) = (InodeNumber::SNAPSHOTS, cookie(id));
        }
        snapshot => inode.parent = inode.parent.within(snapshot),
    }
}

/// Whether what a lookup of this inode gives may change with no call that the kernel sees.
pub fn is_volatile(ino: InodeNumber) -> bool {
    ino.is_frozen() && ino.local() <= ROOT
}
