//! Keeps the daemon in step with the flags of its mount. The kernel tells FUSE nothing of a remount.

use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::mount::{MountFlags, mount_remount};

use super::mounts::{self, Mount};
use super::trust;
use crate::disk::Address;
use crate::fs::Fs;
use crate::fuse::{Flags, MountState};
use crate::pool::{self, Pool, Refusal};

/// What the command that mounted the pool asked for.
pub struct MountRequest {
    pub disks: Vec<Address>,
    pub pool: pool::Options,
    /// Without `suid` and `dev` if those were only assumed.
    pub flags: Flags,
}

pub struct RemountWatcher {
    fs: Arc<Fs>,
    state: Arc<MountState>,
    mount: Mount,
    request: MountRequest,
    /// As the table last showed them. It lacks those that `fusermount3` was not given.
    seen: Mutex<Option<Flags>>,
}

impl RemountWatcher {
    pub fn start(
        fs: Arc<Fs>,
        state: Arc<MountState>,
        mount: Mount,
        request: MountRequest,
    ) -> io::Result<Arc<Self>> {
        let table = File::open(mounts::TABLE)?;
        let watcher = Arc::new(Self {
            seen: Mutex::new(mount.filesystem_flags()?),
            fs,
            state,
            mount,
            request,
        });
        let own = watcher.clone();
        let mut is_assuming = watcher.seen.lock().is_some_and(|it| watcher.is_assumed(it));
        // At shutdown systemd calls mount(2) itself, so no helper says what has happened.
        std::thread::Builder::new()
            .name("remounts".into())
            .spawn(move || {
                let wait = || poll(&mut [PollFd::new(&table, PollFlags::PRI)], None);
                while rustix::io::retry_on_intr(wait).is_ok() {
                    if own
                        .refresh()
                        .is_some_and(|flags| flags.read_only || flags.sync)
                        && let Err(error) = own.fs.commit()
                    {
                        tracing::error!("the commit after a remount failed: {error}");
                    }
                    // A disk that was away may have come up on a share, or on a user's stick.
                    is_assuming = is_assuming && !own.recheck_disks();
                }
            })?;
        Ok(watcher)
    }

    /// Applies and returns the flags, if they have changed.
    pub fn refresh(&self) -> Option<Flags> {
        let mut seen = self.seen.lock();
        let flags = self.mount.filesystem_flags().ok()??;
        (seen.replace(flags) != Some(flags)).then(|| {
            self.state.set_flags(flags);
            flags
        })
    }

    /// Opens for writing a pool that was mounted read-only.
    pub fn make_writable(&self) -> Result<(), Refusal> {
        if !self.fs.pool().is_read_only() {
            return Ok(());
        }
        let mut options = self.request.pool.clone();
        // A writer that has come since must not be fenced for a remount that is then refused.
        (options.read_only, options.takeover) = (false, false);
        self.fs
            .make_writable(Pool::open(&self.request.disks, options)?)
    }

    /// Takes back an assumed `suid` and `dev` if the pool now has a disk that others can write to.
    /// Returns whether it has.
    pub fn recheck_disks(&self) -> bool {
        let withdrawn = self.withdraw_if_untrusted();
        withdrawn
            .inspect_err(|error| tracing::error!("cannot remount with nosuid and nodev: {error}"))
            .unwrap_or(false)
    }

    fn is_assumed(&self, flags: Flags) -> bool {
        let asked = self.request.flags;
        (flags.suid && !asked.suid) || (flags.dev && !asked.dev)
    }

    fn withdraw_if_untrusted(&self) -> io::Result<bool> {
        let asked = self.request.flags;
        let mut assuming = self.mount.points_with_flags()?;
        assuming.retain(|(_, flags)| self.is_assumed(*flags));
        if !assuming.is_empty()
            && let Err(reason) = trust::only_root_can_write(&self.fs.pool().addresses())
        {
            tracing::warn!("setuid programs and device nodes are turned off, as {reason}");
            for (point, mut flags) in assuming {
                flags.suid &= asked.suid;
                flags.dev &= asked.dev;
                if mounts::at(&point)?.is_some_and(|top| top.device == self.mount.device) {
                    mount_remount(&point, flags.bits() | MountFlags::BIND, "")?;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }
}
