//! Reading and writing files past the page cache, where the filesystem allows it.

use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{
    Advice, AtFlags, CWD, Dir, FileType, Mode, OFlags, ResolveFlags, Statx, StatxFlags,
};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::path::Arg;

use super::filesystem::if_offered;
use crate::disk::buffer::ALIGN;
use crate::disk::{Buffer, DiskError, MAX_OBJECT_BYTES, Result};

const FILE_MODE: u32 = 0o600;
const LEASE_POLL: Duration = Duration::from_millis(10);
/// The kernel breaks a lease after 45 s.
const MOST_LEASE_POLLS: u32 = 5000;

/// No symlink is followed, and a FIFO does not block.
pub const CAUTIOUS: OFlags = OFlags::NOFOLLOW
    .union(OFlags::NONBLOCK)
    .union(OFlags::NOCTTY)
    .union(OFlags::CLOEXEC);

/// Opens a file, or makes it if the flags say so.
pub fn open(
    directory: impl AsFd,
    name: impl Arg + Copy,
    flags: OFlags,
) -> rustix::io::Result<File> {
    let mode = Mode::from_raw_mode(FILE_MODE);
    let mut polls = 0;
    loop {
        match rustix::fs::openat(&directory, name, flags | OFlags::CLOEXEC, mode) {
            // This machine's NFS or SMB server has a lease on the file, and is giving it up.
            Err(Errno::WOULDBLOCK) if polls < MOST_LEASE_POLLS => polls += 1,
            opened => return opened.map(File::from),
        }
        std::thread::sleep(LEASE_POLL);
    }
}

/// Opens for reading, leaving the access time alone if we may.
pub fn open_quietly(
    directory: impl AsFd,
    name: impl Arg + Copy,
    flags: OFlags,
) -> rustix::io::Result<File> {
    match open(&directory, name, flags | OFlags::NOATIME) {
        Err(Errno::PERM) => open(&directory, name, flags),
        opened => opened,
    }
}

/// A filesystem that cannot sync a directory is taken to record each change to one at once.
pub fn sync_directory(directory: &File) -> io::Result<()> {
    match if_offered(rustix::io::retry_on_intr(|| rustix::fs::fsync(directory))) {
        Ok(_) | Err(Errno::BADF) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

pub fn names(directory: File) -> rustix::io::Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    for entry in Dir::new(directory)? {
        names.push(entry?.file_name().to_bytes().to_vec());
    }
    names.retain(|name| name != b"." && name != b"..");
    Ok(names)
}

/// Looks at a name, or with `""` at the descriptor itself. It does not ask for the time of the
/// last change, which would make the kernel dirty the inode at the next write.
pub fn status(directory: impl AsFd, name: impl Arg) -> rustix::io::Result<Statx> {
    let wanted = StatxFlags::TYPE
        | StatxFlags::INO
        | StatxFlags::SIZE
        | StatxFlags::UID
        | StatxFlags::GID
        | StatxFlags::NLINK
        | StatxFlags::MODE
        | StatxFlags::MNT_ID
        | StatxFlags::DIOALIGN;
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
    rustix::fs::statx(directory, name, flags, wanted)
}

pub fn kind(status: &Statx) -> FileType {
    FileType::from_raw_mode(status.stx_mode.into())
}

/// Tells a file from any other for as long as it is open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    device: (u32, u32),
    inode: u64,
}

impl Identity {
    pub fn of(directory: impl AsFd, name: impl Arg) -> rustix::io::Result<Self> {
        status(directory, name).map(|status| Self {
            device: (status.stx_dev_major, status.stx_dev_minor),
            inode: status.stx_ino,
        })
    }

    pub fn shares_device_with(self, other: Self) -> bool {
        self.device == other.device
    }
}

/// Whether the error says that there is no file or directory of ours by that name.
pub fn is_absent(errno: Errno) -> bool {
    [Errno::NOENT, Errno::NOTDIR, Errno::LOOP, Errno::NXIO].contains(&errno)
}

pub fn not_found(errno: Errno) -> DiskError {
    if is_absent(errno) {
        DiskError::NotFound
    } else {
        errno.into()
    }
}

fn set_direct(file: &File, direct: bool) -> rustix::io::Result<()> {
    let mut flags = OFlags::NOATIME & rustix::fs::fcntl_getfl(file)?;
    flags.set(OFlags::DIRECT, direct);
    rustix::fs::fcntl_setfl(file, flags)
}

/// Some filesystems take the flag, and then refuse to read or write with it.
fn refuses_direct(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::InvalidInput | ErrorKind::Unsupported
    )
}

/// Zero if the file cannot be read directly.
pub fn direct_align(status: &Statx) -> usize {
    match status.stx_mask & StatxFlags::DIOALIGN.bits() {
        0 => ALIGN,
        _ => status.stx_dio_offset_align as usize,
    }
}

/// Opens for reading, if the kernel knows the whole path without asking any device.
pub fn open_cached(path: &Path, flags: OFlags) -> Option<File> {
    let flags = flags | CAUTIOUS | OFlags::NOATIME;
    let how = ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS;
    let opened = rustix::fs::openat2(CWD, path, flags, Mode::empty(), how);
    opened.ok().map(File::from)
}

/// Whether the kernel has a range in memory. One that is too old to say is taken to have it, as its
/// reads without waiting start no I/O either.
#[allow(unsafe_code)]
fn is_cached(file: &File, offset: u64, len: usize) -> bool {
    const CACHESTAT: libc::c_long = 451;
    let (range, mut counts) = ([offset, len as u64], [0u64; 5]);
    // SAFETY: the arrays have the layouts of `struct cachestat_range` and `struct cachestat`.
    let result = unsafe {
        libc::syscall(
            CACHESTAT,
            file.as_raw_fd(),
            &range,
            &mut counts,
            0 as libc::c_uint,
        )
    };
    if result != 0 {
        return io::Error::last_os_error().raw_os_error() == Some(libc::ENOSYS);
    }
    let page = rustix::param::page_size() as u64;
    counts[0] >= (offset + len as u64).div_ceil(page) - offset / page
}

/// Reads a range, if the kernel has all of it in memory.
pub fn read_cached(file: &File, offset: u64, len: usize) -> Option<Buffer> {
    // Even a read that does not wait starts to fetch what it misses, which a hung device can block.
    if !is_cached(file, offset, len) {
        return None;
    }
    let mut bytes = vec![0; len];
    let out = &mut [IoSliceMut::new(&mut bytes)];
    let read = rustix::io::preadv2(file, out, offset, ReadWriteFlags::NOWAIT);
    (read == Ok(len)).then(|| bytes.into())
}

/// A buffer for the aligned range around this one, with the offset of that and the bytes to skip.
pub fn room_for(offset: u64, len: usize, align: usize) -> (Buffer, u64, usize) {
    let skipped = (offset % align as u64) as usize;
    let buffer = Buffer::dirty((skipped + len).next_multiple_of(align));
    (buffer, offset - skipped as u64, skipped)
}

/// Reads the part of a range that a regular file has, and from the device little more than that.
pub fn read(directory: impl AsFd, name: &str, offset: u64, len: usize) -> Result<Buffer> {
    let file = open_quietly(directory, name, CAUTIOUS).map_err(not_found)?;
    let status = status(&file, "")?;
    if kind(&status) != FileType::RegularFile {
        return Err(DiskError::NotFound);
    }
    let len = (len.min(MAX_OBJECT_BYTES) as u64).min(status.stx_size.saturating_sub(offset));
    if len == 0 {
        return Ok(Buffer::default());
    }
    let align = direct_align(&status);
    if align > 0 && set_direct(&file, true).is_ok() {
        match read_aligned(&file, offset, len as usize, align) {
            Err(error) if refuses_direct(&error) => set_direct(&file, false)?,
            read => return Ok(read?),
        }
    }
    let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
    Ok(read_aligned(&file, offset, len as usize, 1)?)
}

fn read_aligned(file: &File, offset: u64, len: usize, align: usize) -> io::Result<Buffer> {
    let (mut buffer, start, skipped) = room_for(offset, len, align);
    let mut filled = 0;
    while filled < skipped + len {
        match file.read_at(&mut buffer[filled..], start + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer.narrow(skipped..filled.min(skipped + len));
    Ok(buffer)
}

/// Writes whole pages directly and the rest through the cache. Padding the last page instead
/// would need a truncation, which reads that page back.
pub fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let mut written = 0;
    let pages = &bytes[..bytes.len() / ALIGN * ALIGN];
    let aligned = bytes.as_ptr().addr().is_multiple_of(ALIGN);
    if aligned && !pages.is_empty() && set_direct(file, true).is_ok() {
        let outcome = file.write_all_at(pages, offset);
        set_direct(file, false)?;
        match outcome {
            Ok(()) => written = pages.len(),
            Err(error) if refuses_direct(&error) => {}
            Err(error) => return Err(error),
        }
    }
    file.write_all_at(&bytes[written..], offset + written as u64)
}
