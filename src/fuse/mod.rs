//! Translates the kernel's FUSE requests to calls of the filesystem.

mod cache;
mod caller;
mod convert;
mod flags;
mod mounting;
mod requests;
mod state;
mod tuning;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::BackgroundSession;
use rustix::fs::{AtFlags, CWD, StatxFlags};

pub use caller::Sender;
pub use flags::Flags;
pub use state::MountState;

use crate::fs::Fs;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub flags: Flags,
    pub allow_other: bool,
    /// The source that the mount table shows.
    pub fsname: String,
    /// SELinux options, such as `context` with its value.
    pub contexts: Vec<(String, String)>,
}

/// A mount that is being served, until someone unmounts it.
pub struct Mounted {
    /// Never dropped: a session unmounts by path, and by then the path may be another mount's.
    session: std::mem::ManuallyDrop<BackgroundSession>,
    state: Arc<MountState>,
}

/// Returns once the mount is usable.
pub fn mount(fs: Arc<Fs>, mount_point: &Path, options: &Options) -> io::Result<Mounted> {
    let mount_point = mount_point.canonicalize()?;
    let state = Arc::new(MountState::new(fs, options.flags));
    let session = mounting::mount(&state, &mount_point, options)?;
    let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
    if let Ok(root) = rustix::fs::statx(CWD, &mount_point, flags, StatxFlags::empty()) {
        tuning::raise_readahead((root.stx_dev_major, root.stx_dev_minor));
    }
    Ok(Mounted {
        session: std::mem::ManuallyDrop::new(session),
        state,
    })
}

impl Mounted {
    pub fn state(&self) -> Arc<MountState> {
        self.state.clone()
    }

    /// Returns when someone has unmounted it.
    pub fn wait(self) -> io::Result<()> {
        std::mem::ManuallyDrop::into_inner(self.session).join()
    }
}
