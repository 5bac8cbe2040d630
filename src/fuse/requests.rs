//! One method for each request. No file has a handle: the kernel's count of lookups keeps an inode.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;

use super::caller::with_caller;
use super::convert::{self, BLOCK_BYTES, attr, errno, reply_empty, reply_xattr};
use super::tuning::{self, LIFETIME};
use crate::fs::{Change, Error, Fs, New, Node, Result};
use crate::meta::records::{Entry, Inode, MAX_NAME_BYTES, Time};
use crate::pool;

/// Inode numbers are never used twice.
const GENERATION: Generation = Generation(0);
const NO_HANDLE: FileHandle = FileHandle(0);
/// The least that an entry takes in a reply to `readdir`, and to `readdirplus`.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;
/// About what an empty file takes, for the count of free inodes.
const INODE_BYTES: u64 = 256;
const DIRECT_AND_SYNC: i32 = libc::O_DIRECT | libc::O_DSYNC;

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
    dirsync: bool,
    offered: InitFlags,
}

impl Requests {
    pub fn new(fs: Arc<Fs>, dirsync: bool) -> Self {
        Self {
            fs,
            dirsync,
            offered: InitFlags::empty(),
        }
    }

    /// Follows each change to a directory.
    fn settle<T>(&self, result: Result<T>) -> Result<T> {
        let value = result?;
        if self.dirsync {
            self.fs.sync()?;
        }
        Ok(value)
    }

    fn make(&self, request: &Request, parent: INodeNo, name: &OsStr, new: New<'_>) -> Result<Node> {
        self.settle(with_caller(request, |caller| {
            self.fs.create(caller, parent.0, name.as_bytes(), &new)
        }))
    }

    fn reply_entry(&self, reply: ReplyEntry, result: Result<Node>) {
        answer!(reply, result, node => {
            self.fs.hold(node.ino);
            reply.entry(&LIFETIME, &attr(&node), GENERATION);
        });
    }

    /// Where the kernel can do without opening, `ENOSYS` tells it to, and to keep its caches.
    fn reply_open(&self, reply: ReplyOpen, needless: InitFlags, flags: FopenFlags) {
        if self.offered.contains(needless) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(NO_HANDLE, flags | FopenFlags::FOPEN_KEEP_CACHE);
        }
    }

    /// The attributes to list an entry with, and their lifetime. An inode that is beyond repair is
    /// listed with none that last, so that it does not hide its neighbours.
    fn listed(&self, entry: &Entry) -> Result<(FileAttr, Duration)> {
        match self.fs.node(entry.ino) {
            Err(Error::Pool(pool::Error::Lost)) => {
                Ok((bare(entry.ino, entry.kind().as_raw_mode()), Duration::ZERO))
            }
            node => Ok((attr(&node?), LIFETIME)),
        }
    }
}

fn bare(ino: u64, mode: u32) -> FileAttr {
    attr(&Node {
        ino,
        inode: Inode {
            mode,
            links: 1,
            ..Inode::default()
        },
    })
}

fn new(mode: u32, umask: u32, rdev: u32) -> New<'static> {
    New {
        mode,
        umask,
        rdev,
        target: &[],
    }
}

fn reply_created(reply: ReplyCreate, result: Result<Node>) {
    let flags = FopenFlags::FOPEN_KEEP_CACHE;
    answer!(reply, result, node => reply.created(&LIFETIME, &attr(&node), GENERATION, NO_HANDLE, flags));
}

// The signatures are the library's, and one to a line they would bury the bodies.
#[rustfmt::skip]
impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = tuning::negotiate(config);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.fs.lookup(parent.0, name.as_bytes()).transpose() {
            Some(found) => self.reply_entry(reply, found),
            // Inode 0 lets the kernel remember that the name is not there.
            None => reply.entry(&LIFETIME, &bare(0, libc::S_IFREG), GENERATION),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.fs.release(ino.0, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.fs.node(ino.0), node => reply.attr(&LIFETIME, &attr(&node)));
    }

    fn statx(
        &self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        answer!(reply, self.fs.node(ino.0), node => {
            let btime = Some(node.inode.born.into());
            reply.statx(&LIFETIME, &StatxAttr { btime, ..attr(&node).into() });
        });
    }

    fn setattr(
        &self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
        gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, clear_setid: bool, reply: ReplyAttr,
    ) {
        let now = Time::now();
        let [accessed, modified] = [atime, mtime].map(|time| Some(convert::time(time?, now)));
        let mut change = Change { mode, uid, gid, size, accessed, modified, clear_setid };
        // A request that sets nothing is `chown(-1, -1)`, or comes before an unprivileged change to
        // a setuid file. Both clear the bits, and only from this reply does the kernel learn of it.
        change.clear_setid |= change == Change::default();
        let changed = with_caller(request, |caller| self.fs.set_attributes(caller, ino.0, &change));
        answer!(reply, changed, node => reply.attr(&LIFETIME, &attr(&node)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.fs.read_link(ino.0), target => reply.data(&target));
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
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: i32,
        _: bool, _: Owner, reply: ReplyCreate,
    ) {
        let made = self.make(request, parent, name, new(mode, umask, 0));
        reply_created(reply, made.inspect(|node| self.fs.hold(node.ino)));
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, _: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        let file = new(mode, umask, 0);
        let made = with_caller(request, |caller| self.fs.create_unnamed(caller, parent.0, &file));
        // The kernel takes a link away from what it is told.
        let told = |node: Node| Node { inode: Inode { links: 1, ..node.inode }, ..node };
        reply_created(reply, made.map(told));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.reply_entry(reply, self.settle(self.fs.link(ino.0, parent.0, name.as_bytes())));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.settle(self.fs.unlink(parent.0, name.as_bytes())));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.settle(self.fs.remove_directory(parent.0, name.as_bytes())));
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo,
        new_name: &OsStr, flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (from, to) = ((parent.0, name.as_bytes()), (new_parent.0, new_name.as_bytes()));
        let renamed = convert::rename(flags)
            .and_then(|how| with_caller(request, |caller| self.fs.rename(caller, from, to, how)));
        reply_empty(reply, self.settle(renamed));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.reply_open(reply, InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::empty());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.reply_open(reply, InitFlags::FUSE_NO_OPENDIR_SUPPORT, FopenFlags::FOPEN_CACHE_DIR);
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
                0 => self.fs.read(ino.0, offset, out),
                _ => self.fs.read_unnoticed(ino.0, offset, out).map(|(_, len)| len),
            };
            answer!(reply, read, len => reply.data(&buffer[..len]));
        });
    }

    /// The kernel follows a write with `O_DSYNC` by an `fsync`, but not one that is direct and asynchronous.
    fn write(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8],
        flags: WriteFlags, opened: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let written = with_caller(request, |caller| {
            self.fs.write(ino.0, offset, data, unprivileged.then_some(caller))
        });
        let written = written.and_then(|len| match opened.0 & DIRECT_AND_SYNC {
            DIRECT_AND_SYNC => self.fs.sync().map(|()| len),
            _ => Ok(len),
        });
        answer!(reply, written, len => reply.written(len as u32));
    }

    fn fallocate(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let how = convert::allocate(mode);
        reply_empty(reply, how.and_then(|how| self.fs.allocate(ino.0, offset, len, how)));
    }

    fn lseek(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        let found = convert::seek(whence).and_then(|what| self.fs.seek(ino.0, offset as u64, what));
        answer!(reply, found, offset => reply.offset(offset as i64));
    }

    fn copy_file_range(
        &self, _: &Request, from: INodeNo, _: FileHandle, from_offset: u64, to: INodeNo,
        _: FileHandle, to_offset: u64, len: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let copied = self.fs.copy((from.0, from_offset), (to.0, to_offset), len);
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
        answer!(reply, self.fs.list(ino.0, after, limit), entries => {
            for (cookie, entry) in entries {
                let kind = convert::file_type(entry.kind());
                if reply.add(INodeNo(entry.ino), cookie, kind, OsStr::from_bytes(&entry.name)) {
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
        let listed = self.fs.list(ino.0, after, limit).and_then(|entries| {
            let attrs = entries.iter().map(|(_, entry)| self.listed(entry));
            Ok((attrs.collect::<Result<Vec<_>>>()?, entries))
        });
        answer!(reply, listed, (attrs, entries) => {
            for ((attr, lifetime), (cookie, entry)) in attrs.iter().zip(entries) {
                let name = OsStr::from_bytes(&entry.name);
                if reply.add(attr.ino, cookie, name, lifetime, attr, GENERATION) {
                    break;
                }
                if name != "." && name != ".." {
                    self.fs.hold(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.fs.pool().space();
        let total_bytes = space.used_bytes.saturating_add(space.free_bytes);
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
            with_caller(request, |caller| self.fs.set_xattr(caller, ino.0, name.as_bytes(), value, how))
        });
        reply_empty(reply, set);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        reply_xattr(reply, size, self.fs.xattr(ino.0, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        reply_xattr(reply, size, self.fs.list_xattrs(ino.0, request.uid().unwrap_or(u32::MAX)));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.remove_xattr(ino.0, name.as_bytes()));
    }
}
