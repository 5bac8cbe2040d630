//! The filesystem's values as FUSE's, and FUSE's as the filesystem's.

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, RenameFlags, ReplyEmpty, ReplyXattr, TimeOrNow,
};
use rustix::fs::FileType as Kind;
use rustix::io::Errno as Refusal;

use crate::fs::{Allocate, Error, InodeNumber, Node, ROOT, Rename, Result, Seek, SetXattr};
use crate::meta::records::Time;

pub const BLOCK_BYTES: u32 = 4096;
/// Programs size their buffers by `st_blksize`, and each write is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

impl From<INodeNo> for InodeNumber {
    fn from(ino: INodeNo) -> Self {
        Self(ino.0)
    }
}

impl From<InodeNumber> for INodeNo {
    fn from(ino: InodeNumber) -> Self {
        Self(ino.0)
    }
}

pub fn errno(error: Error) -> Errno {
    if let Error::Pool(cause) = &error {
        // The pool has logged the change of state that lies behind it.
        tracing::debug!("a request failed: {cause}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

pub fn attr(Node { ino, inode }: &Node) -> FileAttr {
    FileAttr {
        ino: (*ino).into(),
        size: inode.size,
        blocks: (inode.data_bytes + inode.claimed_bytes).div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind()),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// Tells a file from one that had its number and was lost in a crash, for those who keep file handles.
pub fn generation(Node { ino, inode }: &Node) -> Generation {
    match *ino {
        // The kernel assumes this.
        ROOT => Generation(0),
        _ => Generation((inode.born.seconds as u32 ^ inode.born.nanos).into()),
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::RegularFile | Kind::Unknown => FileType::RegularFile,
    }
}

pub fn time(time: TimeOrNow, now: Time) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => now,
    }
}

pub fn rename(flags: RenameFlags) -> Result<Rename> {
    if flags == RenameFlags::RENAME_EXCHANGE {
        return Ok(Rename::Exchange);
    }
    if !(RenameFlags::RENAME_NOREPLACE | RenameFlags::RENAME_WHITEOUT).contains(flags) {
        return Err(Refusal::INVAL.into());
    }
    Ok(Rename::Move {
        replace: !flags.contains(RenameFlags::RENAME_NOREPLACE),
        whiteout: flags.contains(RenameFlags::RENAME_WHITEOUT),
    })
}

pub fn allocate(mode: i32) -> Result<Allocate> {
    let zero = match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => false,
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
        _ => return Err(Refusal::OPNOTSUPP.into()),
    };
    Ok(Allocate {
        zero,
        claim: mode & libc::FALLOC_FL_PUNCH_HOLE == 0,
        extend: mode & libc::FALLOC_FL_KEEP_SIZE == 0,
    })
}

pub fn seek(whence: i32) -> Result<Seek> {
    match whence {
        libc::SEEK_DATA => Ok(Seek::Data),
        libc::SEEK_HOLE => Ok(Seek::Hole),
        _ => Err(Refusal::INVAL.into()),
    }
}

pub fn set_xattr(flags: i32) -> Result<SetXattr> {
    match flags {
        0 => Ok(SetXattr::Either),
        libc::XATTR_CREATE => Ok(SetXattr::Create),
        libc::XATTR_REPLACE => Ok(SetXattr::Replace),
        _ => Err(Refusal::INVAL.into()),
    }
}

pub fn reply_empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

/// A caller with no room asks for the size.
pub fn reply_xattr(reply: ReplyXattr, room_bytes: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if room_bytes == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room_bytes as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}
