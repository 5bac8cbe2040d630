//! `mount -o remount`

use anyhow::{Context, bail, ensure};
use rustix::io::Errno;
use rustix::mount::mount_remount;

use super::mount::options::Options;
use super::target;
use crate::control::{Request, trust};
use crate::disk::Address;
use crate::fuse::Flags;

/// Changes the flags that every mount has. The pool's own settings stay as they are.
pub fn with_options(name: &Address, mut options: Options) -> anyhow::Result<()> {
    remount(name, |present, disks| {
        options.default_to(present);
        if options.could_assume_privileges() && trust::only_root_can_write(disks).is_ok() {
            options.assume_privileges();
        }
        options.kernel.flags
    })
}

pub fn read_only(name: &Address) -> anyhow::Result<()> {
    remount(name, |present, _| Flags {
        read_only: true,
        ..present
    })
}

/// `choose` is given the present flags and the disks.
fn remount(name: &Address, choose: impl FnOnce(Flags, &[Address]) -> Flags) -> anyhow::Result<()> {
    let mount = target::require_mount(name)?;
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root may remount {name}"
    );
    let mut daemon = target::daemon_at(&mount)?;
    let gone = || format!("{name} was unmounted meanwhile");
    let flags = choose(
        mount.filesystem_flags()?.with_context(gone)?,
        &daemon.identity.disks,
    );
    if !flags.read_only && daemon.identity.read_only {
        daemon.make_writable()?.with_context(gone)?;
    }
    match mount_remount(&mount.point, flags.bits(), "") {
        Err(Errno::BUSY) => bail!(
            "{name} is busy; close what is open for writing or deleted in it (`fuser -vm {name}` shows that)"
        ),
        result => result.with_context(|| format!("cannot remount {name}"))?,
    }
    // The daemon looks at its flags before it commits.
    let committed = daemon.ask(Request::Commit);
    committed
        .with_context(|| format!("{name} is remounted, but not committed"))?
        .with_context(gone)?;
    Ok(())
}
