//! Invalidates what the kernel has cached, in the few cases where it cannot tell that it is stale.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use fuser::Notifier;

use crate::fs::{Fs, InodeNumber};

pub enum Cached {
    /// Its attributes, and its contents or listing.
    Inode(InodeNumber),
    /// What a name in a directory leads to.
    Name(InodeNumber, Vec<u8>),
}

/// A notification fails if the kernel has nothing cached or the mount is gone, which is as good.
#[derive(Default)]
pub struct KernelCache(OnceLock<Notifier>);

impl KernelCache {
    pub fn connect(&self, notifier: Notifier, fs: &Fs) {
        let _ = self.0.set(notifier.clone());
        // A check has a thread of its own, which may wait for the kernel's locks.
        fs.listen_to_fixes(Box::new(move |ino, name| {
            let name = name.map(|it| Cached::Name(ino, it.into()));
            invalidate(&notifier, name.into_iter().chain([Cached::Inode(ino)]));
        }));
    }

    /// Waits for no other request, so it may come before a reply.
    pub fn invalidate_listing(&self, directory: InodeNumber) {
        if let Some(notifier) = self.0.get() {
            let _ = notifier.inval_inode(directory.into(), 0, 0);
        }
    }

    /// Leaves the contents alone, so it may come before a reply too.
    pub fn invalidate_attributes(&self, ino: InodeNumber) {
        if let Some(notifier) = self.0.get() {
            let _ = notifier.inval_inode(ino.into(), -1, 0);
        }
    }

    /// In a thread of its own, as it takes locks that the kernel holds until requests are answered.
    pub fn invalidate_later(&self, stale: Vec<Cached>) {
        let Some(notifier) = self.0.get().cloned() else {
            return;
        };
        let thread = std::thread::Builder::new().name("invalidate".into());
        let started = thread.spawn(move || invalidate(&notifier, stale));
        if let Err(error) = started {
            tracing::warn!("the kernel may not show a change whose sync failed: {error}");
        }
    }
}

fn invalidate(notifier: &Notifier, stale: impl IntoIterator<Item = Cached>) {
    for cached in stale {
        let _ = match cached {
            Cached::Inode(ino) => notifier.inval_inode(ino.into(), 0, 0),
            Cached::Name(parent, name) => {
                notifier.inval_entry(parent.into(), OsStr::from_bytes(&name))
            }
        };
    }
}
