//! What the threads that serve a mount share with the rest of the daemon.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use fuser::FileHandle;
use rustix::io::Errno;

use super::cache::{Cached, KernelCache};
use super::{Flags, Sender};
use crate::fs::{Fs, InodeNumber, Result};

/// Takes an `ioctl`'s number and input, and gives its output. `ENOSYS` if it is not known.
pub type Ioctl =
    Box<dyn Fn(&Sender, u32, &[u8]) -> std::result::Result<Vec<u8>, Errno> + Send + Sync>;

/// A file that the kernel has opened without asking, so that its flags are not known.
pub(super) const UNKNOWN_HANDLE: FileHandle = FileHandle(0);
const PLAIN_HANDLE: FileHandle = FileHandle(1);
pub(super) const SYNCHRONOUS_HANDLE: FileHandle = FileHandle(2);

/// All that a handle says is whether the file was opened with `O_SYNC` or `O_DSYNC`.
pub(super) fn handle_for(open_flags: i32) -> FileHandle {
    match open_flags & libc::O_DSYNC {
        0 => PLAIN_HANDLE,
        _ => SYNCHRONOUS_HANDLE,
    }
}

pub struct MountState {
    pub(super) fs: Arc<Fs>,
    pub(super) cache: KernelCache,
    sync: AtomicBool,
    dirsync: AtomicBool,
    ioctl: OnceLock<Ioctl>,
}

impl MountState {
    pub(super) fn new(fs: Arc<Fs>, flags: Flags) -> Self {
        let state = Self {
            fs,
            cache: KernelCache::default(),
            sync: AtomicBool::default(),
            dirsync: AtomicBool::default(),
            ioctl: OnceLock::new(),
        };
        state.set_flags(flags);
        state
    }

    /// Takes on the flags of a mount or a remount. Once it is read-only, a commit is the last.
    pub fn set_flags(&self, flags: Flags) {
        self.sync.store(flags.sync, Ordering::SeqCst);
        self.dirsync
            .store(flags.sync || flags.dirsync, Ordering::SeqCst);
        self.fs.set_atime(flags.atime, !flags.nodiratime);
        self.fs.set_read_only(flags.read_only);
    }

    /// Only the first call counts.
    pub fn serve_ioctl(&self, ioctl: Ioctl) {
        let _ = self.ioctl.set(ioctl);
    }

    pub(super) fn ioctl(&self) -> Option<&Ioctl> {
        self.ioctl.get()
    }

    /// Whether a change to a file, made through this handle, must be durable on return.
    pub(super) fn is_synchronous(&self, handle: FileHandle) -> bool {
        handle == SYNCHRONOUS_HANDLE || self.sync.load(Ordering::SeqCst)
    }

    /// Follows each change to a file other than a write that the kernel waits for, and then sends `fsync` itself.
    pub(super) fn sync_inode<T>(
        &self,
        ino: InodeNumber,
        handle: FileHandle,
        change: Result<T>,
    ) -> Result<T> {
        self.sync_if(self.is_synchronous(handle), change, || {
            vec![Cached::Inode(ino)]
        })
    }

    /// Follows each change to these names.
    pub(super) fn sync_names<T>(
        &self,
        names: &[(InodeNumber, &[u8])],
        change: Result<T>,
    ) -> Result<T> {
        self.sync_if(self.dirsync.load(Ordering::SeqCst), change, || {
            let of_name = |&(parent, name): &(InodeNumber, &[u8])| {
                [Cached::Inode(parent), Cached::Name(parent, name.to_vec())]
            };
            names.iter().flat_map(of_name).collect()
        })
    }

    fn sync_if<T>(
        &self,
        is_wanted: bool,
        change: Result<T>,
        changed: impl FnOnce() -> Vec<Cached>,
    ) -> Result<T> {
        let value = change?;
        if is_wanted {
            // The kernel takes an error to mean that nothing has changed.
            self.fs
                .sync()
                .inspect_err(|_| self.cache.invalidate_later(changed()))?;
        }
        Ok(value)
    }
}
