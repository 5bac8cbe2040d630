//! One method for each request. A handle keeps no inode: the kernel's count of lookups does.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;

use super::cache::Cached;
use super::caller::{CapabilityRemovals, Sender, with_caller};
use super::convert::{self, BLOCK_BYTES, attr, errno, generation, reply_empty, reply_xattr};
use super::state::{MountState, SYNCHRONOUS_HANDLE, UNKNOWN_HANDLE, handle_for};
use super::tuning::{self, LIFETIME};
use crate::fs::{CAPABILITIES, Change, Error, Fs, InodeNumber, New, Node, Result};
use crate::fs::{SNAPSHOTS_NAME, is_volatile};
use crate::meta::records::{Entry, Inode, MAX_NAME_BYTES, Time};
use crate::pool;
use crate::pool::claim_cost;

/// The least that an entry takes in a reply to `readdir`, and to `readdirplus`.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;
/// About what an empty file takes, for the count of free inodes.
const INODE_BYTES: u64 = 256;
const LARGE_COPY_BYTES: u64 = 8 << 20;

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Sends the error, or else evaluates the answer with the value.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

pub struct Requests {
    fs: Arc<Fs>,
    state: Arc<MountState>,
    offered: InitFlags,
    removals: CapabilityRemovals,
}

impl Requests {
    pub fn new(state: Arc<MountState>) -> Self {
        Self {
            fs: state.fs.clone(),
            state,
            offered: InitFlags::empty(),
            removals: CapabilityRemovals::default(),
        }
    }

    fn make(&self, request: &Request, parent: INodeNo, name: &OsStr, new: New<'_>) -> Result<Node> {
        let made = with_caller(request, |caller| {
            self.fs.create(caller, parent.into(), name.as_bytes(), &new)
        });
        self.state
            .sync_names(&[(parent.into(), name.as_bytes())], made)
    }

    fn reply_entry(&self, reply: ReplyEntry, result: Result<Node>) {
        reply_pinned(reply, result.inspect(|node| self.fs.pin(node.ino)));
    }

    /// The kernel keeps a directory's listing until its time changes, and a move changes only `..`.
    fn invalidate_if_directory(&self, (parent, name): (InodeNumber, &[u8])) {
        if let Ok(Some(node)) = self.fs.lookup(parent, name)
            && node.inode.is_directory()
        {
            self.state.cache.invalidate_listing(node.ino);
        }
    }

    /// The node to list an entry with, and how long it may be cached. One that is beyond repair is
    /// listed with attributes that do not last, so that it does not hide its neighbours.
    fn listed(&self, entry: &Entry) -> Result<(Node, Duration)> {
        match self.fs.node(entry.ino) {
            Err(Error::Pool(pool::Error::Lost(_))) => {
                Ok((bare(entry.ino, entry.kind().as_raw_mode()), Duration::ZERO))
            }
            node => node.map(|node| {
                let lifetime = lifetime(&node);
                (node, lifetime)
            }),
        }
    }
}

/// Snapshots come and go with no call that the kernel sees.
fn lifetime(node: &Node) -> Duration {
    if is_volatile(node.ino) {
        Duration::ZERO
    } else {
        LIFETIME
    }
}

fn bare(ino: InodeNumber, mode: u32) -> Node {
    let inode = Inode {
        mode,
        links: 1,
        ..Inode::default()
    };
    Node { ino, inode }
}

fn new(mode: u32, umask: u32, rdev: u32) -> New<'static> {
    New {
        mode,
        umask,
        rdev,
        target: &[],
    }
}

fn reply_pinned(reply: ReplyEntry, result: Result<Node>) {
    answer!(reply, result, node => reply.entry(&lifetime(&node), &attr(&node), generation(&node)));
}

fn reply_created(reply: ReplyCreate, open_flags: i32, result: Result<Node>) {
    let (handle, flags) = (handle_for(open_flags), FopenFlags::FOPEN_KEEP_CACHE);
    answer!(reply, result, node => reply.created(&LIFETIME, &attr(&node), generation(&node), handle, flags));
}

// The signatures are the library's, and one to a line they would bury the bodies.
#[rustfmt::skip]
impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = tuning::negotiate(config);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // The kernel asks for these two when it has a file handle and no longer has its inode.
        if name == "." {
            return reply_pinned(reply, self.fs.pin_by_number(parent.into()));
        } else if name == ".." {
            let above = self.fs.parent(parent.into()).and_then(|ino| self.fs.pin_by_number(ino));
            return reply_pinned(reply, above);
        }
        match self.fs.lookup(parent.into(), name.as_bytes()).transpose() {
            Some(found) => self.reply_entry(reply, found),
            // Inode 0 lets the kernel remember that the name is not there.
            None => {
                let may_appear = InodeNumber::from(parent) == InodeNumber::SNAPSHOTS || name.as_bytes() == SNAPSHOTS_NAME;
                let none = attr(&bare(InodeNumber(0), libc::S_IFREG));
                reply.entry(if may_appear { &Duration::ZERO } else { &LIFETIME }, &none, fuser::Generation(0));
            }
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.fs.unpin(ino.into(), lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.fs.node(ino.into()), node => reply.attr(&lifetime(&node), &attr(&node)));
    }

    fn statx(
        &self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        answer!(reply, self.fs.node(ino.into()), node => {
            let btime = Some(node.inode.born.into());
            reply.statx(&lifetime(&node), &StatxAttr { btime, ..attr(&node).into() });
        });
    }

    fn setattr(
        &self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
        gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _: Option<SystemTime>, handle: Option<FileHandle>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, clear_setid: bool,
        reply: ReplyAttr,
    ) {
        let now = Time::now();
        let [accessed, modified] = [atime, mtime].map(|time| Some(convert::time(time?, now)));
        let mut change = Change { mode, uid, gid, size, accessed, modified, clear_setid };
        // A request that sets nothing is `chown(-1, -1)`, or comes before a change to a file with
        // privileges. Both clear the bits, and only from this reply does the kernel learn of it.
        // The exception is a change by root, which costs a file its capabilities alone.
        let is_by_root = self.removals.take(request, ino.into()) && Sender::of(request).keeps_setid();
        change.clear_setid |= change == Change::default() && !is_by_root;
        let changed = with_caller(request, |caller| self.fs.set_attributes(caller, ino.into(), &change));
        let changed = self.state.sync_inode(ino.into(), handle.unwrap_or(UNKNOWN_HANDLE), changed);
        answer!(reply, changed, node => reply.attr(&lifetime(&node), &attr(&node)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.fs.read_link(ino.into()), target => reply.data(&target));
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, rdev: u32,
        _: Owner, reply: ReplyEntry,
    ) {
        self.reply_entry(reply, self.make(request, parent, name, new(mode, umask, rdev)));
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner,
        reply: ReplyEntry,
    ) {
        let directory = new(libc::S_IFDIR | mode & 0o7777, umask, 0);
        self.reply_entry(reply, self.make(request, parent, name, directory));
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner,
        reply: ReplyEntry,
    ) {
        let symlink = New::symlink(target.as_os_str().as_bytes());
        self.reply_entry(reply, self.make(request, parent, name, symlink));
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, _: Owner, reply: ReplyCreate,
    ) {
        let made = self.make(request, parent, name, new(mode, umask, 0));
        reply_created(reply, flags, made.inspect(|node| self.fs.pin(node.ino)));
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool,
        _: Owner, reply: ReplyCreate,
    ) {
        let file = new(mode, umask, 0);
        let made = with_caller(request, |caller| self.fs.create_unnamed(caller, parent.into(), &file));
        reply_created(reply, flags, made);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self.fs.link(ino.into(), parent.into(), name.as_bytes());
        self.reply_entry(reply, self.state.sync_names(&[(parent.into(), name.as_bytes())], linked));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.fs.unlink(parent.into(), name.as_bytes());
        reply_empty(reply, self.state.sync_names(&[(parent.into(), name.as_bytes())], removed));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.fs.remove_directory(parent.into(), name.as_bytes());
        reply_empty(reply, self.state.sync_names(&[(parent.into(), name.as_bytes())], removed));
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo,
        new_name: &OsStr, flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (from, to) = ((parent.into(), name.as_bytes()), (new_parent.into(), new_name.as_bytes()));
        let renamed = convert::rename(flags)
            .and_then(|how| with_caller(request, |caller| self.fs.rename(caller, from, to, how)));
        if renamed.is_ok() && parent != new_parent {
            [from, to].into_iter().for_each(|name| self.invalidate_if_directory(name));
        }
        reply_empty(reply, self.state.sync_names(&[from, to], renamed));
    }

    /// Where the kernel can do without opening, `ENOSYS` tells it to, and to keep its caches.
    fn open(&self, _: &Request, _: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(handle_for(flags.0), FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        match self.offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(UNKNOWN_HANDLE, flags),
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // Each write has had its answer, so the kernel need not ask again.
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, size: u32, flags: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        READ_BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size as usize), 0);
            let out = &mut buffer[..size as usize];
            let read = match flags.0 & libc::O_NOATIME {
                0 => self.fs.read(ino.into(), offset, out),
                _ => self.fs.read_noatime(ino.into(), offset, out).map(|(_, len)| len),
            };
            answer!(reply, read, len => reply.data(&buffer[..len]));
        });
    }

    fn write(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8],
        flags: WriteFlags, open: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let mut written = with_caller(request, |caller| {
            self.fs.write(ino.into(), offset, data, unprivileged.then_some(caller))
        });
        // The kernel may not be waiting for this one. It then sends no `fsync` after it, and keeps
        // the attributes that it has fetched since it sent the request.
        if open.0 & libc::O_DIRECT != 0 && self.offered.contains(InitFlags::FUSE_ASYNC_DIO) {
            self.state.cache.invalidate_attributes(ino.into());
            written = self.state.sync_inode(ino.into(), handle_for(open.0), written);
        }
        // A program can map a snapshot's file for writing, as the kernel opens files without asking.
        if InodeNumber::from(ino).is_frozen() {
            self.state.cache.invalidate_later(vec![Cached::Inode(ino.into())]);
        }
        answer!(reply, written, len => reply.written(len as u32));
    }

    fn fallocate(
        &self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let how = convert::allocate(mode);
        let allocated = how.and_then(|how| self.fs.allocate(ino.into(), offset, len, how));
        reply_empty(reply, self.state.sync_inode(ino.into(), handle, allocated));
    }

    fn lseek(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        let found = convert::seek(whence).and_then(|what| self.fs.seek(ino.into(), offset as u64, what));
        answer!(reply, found, offset => reply.offset(offset as i64));
    }

    fn copy_file_range(
        &self, _: &Request, from: INodeNo, _: FileHandle, from_offset: u64, to: INodeNo,
        handle: FileHandle, to_offset: u64, len: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let is_large = || self.fs.node(from.into()).is_ok_and(|source| {
            let is_sparse = source.inode.data_bytes < source.inode.size;
            is_sparse || source.inode.size.saturating_sub(from_offset).min(len) >= LARGE_COPY_BYTES
        });
        // Only the kernel knows whether a file with no handle has `O_SYNC`. Refused, it copies by
        // writing, which is slower than a large copy here even with a sync after it.
        let handle = match handle {
            UNKNOWN_HANDLE if self.state.is_synchronous(handle) || is_large() => SYNCHRONOUS_HANDLE,
            UNKNOWN_HANDLE => return reply.error(Errno::EOPNOTSUPP),
            known => known,
        };
        let copied = self.fs.copy((from.into(), from_offset), (to.into(), to_offset), len);
        let copied = self.state.sync_inode(to.into(), handle, copied);
        answer!(reply, copied, len => reply.written(len as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.sync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.sync());
    }

    fn readdir(
        &self, _: &Request, ino: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory,
    ) {
        let limit = reply.remaining_capacity() / ENTRY_BYTES;
        answer!(reply, self.fs.list(ino.into(), after, limit), entries => {
            for (cookie, entry) in entries {
                let kind = convert::file_type(entry.kind());
                if reply.add(entry.ino.into(), cookie, kind, OsStr::from_bytes(&entry.name)) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self, _: &Request, ino: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectoryPlus,
    ) {
        let limit = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        let listed = self.fs.list(ino.into(), after, limit).and_then(|entries| {
            let nodes = entries.iter().map(|(_, entry)| self.listed(entry));
            Ok((nodes.collect::<Result<Vec<_>>>()?, entries))
        });
        answer!(reply, listed, (nodes, entries) => {
            for ((node, lifetime), (cookie, entry)) in nodes.iter().zip(entries) {
                let name = OsStr::from_bytes(&entry.name);
                let attr = attr(node);
                if reply.add(attr.ino, cookie, name, lifetime, &attr, generation(node)) {
                    break;
                }
                if name != "." && name != ".." {
                    self.fs.pin(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.fs.pool().space();
        let parts = [space.stored_bytes, space.snapshot_bytes, claim_cost(space.reserved_bytes)];
        let total_bytes = parts.into_iter().fold(space.free_bytes, u64::saturating_add);
        let [blocks, free] = [total_bytes, space.free_bytes].map(|n| n / u64::from(BLOCK_BYTES));
        let [inodes, free_inodes] = [total_bytes, space.free_bytes].map(|n| n / INODE_BYTES);
        let name_bytes = MAX_NAME_BYTES as u32;
        reply.statfs(blocks, free, free, inodes, free_inodes, BLOCK_BYTES, name_bytes, BLOCK_BYTES);
    }

    fn setxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let set = convert::set_xattr(flags).and_then(|how| {
            with_caller(request, |caller| self.fs.set_xattr(caller, ino.into(), name.as_bytes(), value, how))
        });
        reply_empty(reply, self.state.sync_inode(ino.into(), UNKNOWN_HANDLE, set));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        reply_xattr(reply, size, self.fs.xattr(ino.into(), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        reply_xattr(reply, size, self.fs.list_xattrs(ino.into(), request.uid().unwrap_or(u32::MAX)));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.fs.remove_xattr(ino.into(), name.as_bytes());
        if removed.is_ok() && name.as_bytes() == CAPABILITIES {
            self.removals.record(request, ino.into());
        }
        reply_empty(reply, self.state.sync_inode(ino.into(), UNKNOWN_HANDLE, removed));
    }

    fn ioctl(
        &self, request: &Request, _: INodeNo, _: FileHandle, _: IoctlFlags, number: u32,
        input: &[u8], _: u32, reply: ReplyIoctl,
    ) {
        match self.state.ioctl().map(|ioctl| ioctl(&Sender::of(request), number, input)) {
            Some(Ok(output)) => reply.ioctl(output.len() as i32, &output),
            Some(Err(error)) => reply.error(errno(error.into())),
            None => reply.error(Errno::ENOSYS),
        }
    }
}
