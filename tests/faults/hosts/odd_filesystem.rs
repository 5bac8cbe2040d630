//! A FUSE filesystem that offers as little as a disk can do with, over a directory that holds its
//! files. It ignores case, gives another inode number and birth time whenever it is asked, has no
//! owners, modes, links or attributes, refuses direct I/O and to sync a directory, and like ZFS
//! answers `fallocate` with a hole.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::Mutex;

/// What `statfs` gives: blocks, free blocks, inodes, free inodes, and the size of a block.
pub type Report = Option<(u64, u64, u64, u64, u32)>;

const UNCACHED: Duration = Duration::ZERO;

struct OddFilesystem {
    report: Report,
    /// The path of each node, from node 1 on.
    nodes: Mutex<Vec<PathBuf>>,
    files: Mutex<HashMap<u64, File>>,
}

/// Mounted until what is returned is dropped. Makes both directories if they are missing.
pub fn mount(backing: &Path, point: &Path, report: Report) -> BackgroundSession {
    fs::create_dir_all(backing).unwrap();
    fs::create_dir_all(point).unwrap();
    let filesystem = OddFilesystem {
        report,
        nodes: Mutex::new(vec![backing.into()]),
        files: Mutex::default(),
    };
    spawn_mount(filesystem, point, &Config::default()).unwrap()
}

impl OddFilesystem {
    fn path(&self, node: INodeNo) -> PathBuf {
        self.nodes.lock()[node.0 as usize - 1].clone()
    }

    fn child(&self, parent: INodeNo, name: &OsStr) -> PathBuf {
        self.path(parent).join(name.to_ascii_lowercase())
    }

    fn entry(&self, path: PathBuf) -> io::Result<FileAttr> {
        let (attributes, mut nodes) = (attributes(&path)?, self.nodes.lock());
        let index = nodes
            .iter()
            .position(|known| *known == path)
            .unwrap_or(nodes.len());
        if index == nodes.len() {
            nodes.push(path);
        }
        let ino = INodeNo(index as u64 + 1);
        Ok(FileAttr { ino, ..attributes })
    }

    fn open_path(&self, path: &Path, create: bool) -> io::Result<FileHandle> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(create)
            .open(path)?;
        let handle = fastrand::u64(..);
        self.files.lock().insert(handle, file);
        Ok(FileHandle(handle))
    }

    fn with_file<T>(
        &self,
        handle: FileHandle,
        flags: i32,
        act: impl FnOnce(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        match flags & libc::O_DIRECT {
            0 => act(&self.files.lock()[&handle.0]),
            _ => Err(io::Error::from_raw_os_error(libc::EINVAL)),
        }
    }
}

fn attributes(path: &Path) -> io::Result<FileAttr> {
    let (metadata, now) = (fs::metadata(path)?, SystemTime::now());
    Ok(FileAttr {
        ino: INodeNo(fastrand::u64(2..1 << 31)),
        size: metadata.len(),
        blocks: metadata.len().div_ceil(512),
        atime: now,
        mtime: now,
        ctime: now,
        crtime: now,
        kind: FileType::from_std(metadata.file_type()).unwrap(),
        perm: 0o777,
        nlink: 1,
        uid: 1234,
        gid: 1234,
        rdev: 0,
        blksize: 512,
        flags: 0,
    })
}

macro_rules! send {
    ($reply:ident, $outcome:expr, $answer:expr) => {
        match $outcome.map_err(Errno::from) {
            Ok(value) => $answer(value),
            Err(errno) => $reply.error(errno),
        }
    };
}

// The signatures are the library's, and one to a line they would bury the bodies.
#[rustfmt::skip]
impl Filesystem for OddFilesystem {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send!(reply, self.entry(self.child(parent, name)), |it| reply.entry(&UNCACHED, &it, Generation(0)));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        send!(reply, attributes(&self.path(node)), |it| reply.attr(&UNCACHED, &it));
    }

    fn statx(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let born = |it: FileAttr| StatxAttr { btime: Some(it.crtime), ..it.into() };
        send!(reply, attributes(&self.path(node)), |it| reply.statx(&UNCACHED, &born(it)));
    }

    fn setattr(
        &self, _: &Request, node: INodeNo, _mode: Option<u32>, _user: Option<u32>, _group: Option<u32>,
        size: Option<u64>, _: Option<TimeOrNow>, _: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let (Some(size), path) = (size, self.path(node)) else { return reply.error(Errno::ENOSYS) };
        let cut = File::options().write(true).open(&path).and_then(|file| file.set_len(size));
        send!(reply, cut.and_then(|()| attributes(&path)), |it| reply.attr(&UNCACHED, &it));
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let path = self.child(parent, name);
        let made = fs::create_dir(&path).and_then(|()| self.entry(path));
        send!(reply, made, |it| reply.entry(&UNCACHED, &it, Generation(0)));
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        let path = self.child(parent, name);
        let made = self.open_path(&path, true).and_then(|handle| Ok((handle, self.entry(path)?)));
        send!(reply, made, |(handle, it)| reply.created(&UNCACHED, &it, Generation(0), handle, FopenFlags::empty()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send!(reply, fs::remove_file(self.child(parent, name)), |()| reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send!(reply, fs::remove_dir(self.child(parent, name)), |()| reply.ok());
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        if !flags.is_empty() { return reply.error(Errno::EINVAL) }
        let (from, to) = (self.child(parent, name), self.child(new_parent, new_name));
        send!(reply, fs::rename(&from, &to), |()| {
            for path in self.nodes.lock().iter_mut() {
                if *path == to { path.clear() } else if *path == from { path.clone_from(&to) }
            }
            reply.ok()
        });
    }

    fn open(&self, _: &Request, node: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        send!(reply, self.open_path(&self.path(node), false), |it| reply.opened(it, FopenFlags::empty()));
    }

    fn read(
        &self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, len: u32, flags: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let mut bytes = vec![0; len as usize];
        let read = self.with_file(handle, flags.0, |file| file.read_at(&mut bytes, offset));
        send!(reply, read, |len| reply.data(&bytes[..len]));
    }

    fn write(
        &self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, bytes: &[u8], _: WriteFlags,
        flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let written = self.with_file(handle, flags.0, |file| file.write_at(bytes, offset));
        send!(reply, written, |len| reply.written(len as u32));
    }

    fn fallocate(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, len: u64, _: i32, reply: ReplyEmpty) {
        let extend = |file: &File| file.set_len(file.metadata()?.len().max(offset + len));
        send!(reply, self.with_file(handle, 0, extend), |()| reply.ok());
    }

    fn release(
        &self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        self.files.lock().remove(&handle.0);
        reply.ok();
    }

    fn readdir(&self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        // These directories are small enough for one reply.
        for entry in fs::read_dir(self.path(node)).into_iter().flatten().flatten().filter(|_| offset == 0) {
            let Ok(it) = attributes(&entry.path()) else { continue };
            assert!(!reply.add(it.ino, 1, it.kind, entry.file_name()));
        }
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.error(Errno::EINVAL);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.report {
            Some((blocks, free, inodes, free_inodes, size)) => {
                reply.statfs(blocks, free, free, inodes, free_inodes, size, 255, size)
            }
            None => reply.error(Errno::EIO),
        }
    }
}
