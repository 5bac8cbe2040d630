//! What the kernel knows: mounts, caches, and what a process has read and written.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::files_under;

/// The counters of `/proc/PID/io`. Subtract two to get what happened between them.
#[derive(Clone, Copy, Debug)]
pub struct Io {
    /// Bytes returned by read calls, on `/dev/fuse` and sockets too.
    pub rchar: u64,
    pub wchar: u64,
    /// Bytes fetched from block devices, with readahead.
    pub read_bytes: u64,
    pub write_bytes: u64,
}

impl Io {
    pub fn of(pid: u32) -> Self {
        let text = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
        let field = |name| {
            let value = text.lines().find_map(|line| line.strip_prefix(name));
            value.unwrap().parse().unwrap()
        };
        Self {
            rchar: field("rchar: "),
            wchar: field("wchar: "),
            read_bytes: field("read_bytes: "),
            write_bytes: field("write_bytes: "),
        }
    }
}

impl std::ops::Sub for Io {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            rchar: self.rchar - earlier.rchar,
            wchar: self.wchar - earlier.wchar,
            read_bytes: self.read_bytes - earlier.read_bytes,
            write_bytes: self.write_bytes - earlier.write_bytes,
        }
    }
}

/// Drops the files under a directory from the page cache, and leaves other tests' files there.
pub fn evict(root: &Path) {
    for file in files_under(root).iter().flat_map(File::open) {
        let _ = file.sync_data();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
}

/// The space that the files under a directory really take.
pub fn stored_bytes(root: &Path) -> u64 {
    let stats = files_under(root).into_iter().flat_map(fs::metadata);
    stats.map(|stat| stat.blocks() * 512).sum()
}

/// Each mount point with its line of the kernel's table, the latest first. Touches none of them.
pub fn mounts() -> Vec<(PathBuf, String)> {
    let table = fs::read("/proc/thread-self/mountinfo").unwrap();
    let parse = |line: &[u8]| {
        let point = unescape(line.split(|&byte| byte == b' ').nth(4)?);
        Some((point, String::from_utf8_lossy(line).into_owned()))
    };
    let lines = table.rsplit(|&byte| byte == b'\n');
    lines.filter_map(parse).collect()
}

/// The mount points at or under a path, the latest first.
pub fn mounts_under(root: &Path) -> Vec<PathBuf> {
    let paths = mounts().into_iter().map(|(point, _)| point);
    paths.filter(|path| path.starts_with(root)).collect()
}

pub fn is_mounted(path: &Path) -> bool {
    mounts_under(path).iter().any(|mounted| mounted == path)
}

fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap().to_vec();
    for part in parts {
        bytes.push(u8::from_str_radix(str::from_utf8(&part[..3]).unwrap(), 8).unwrap());
        bytes.extend(&part[3..]);
    }
    OsString::from_vec(bytes).into()
}
