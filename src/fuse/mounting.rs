//! Making the mount: with mount(2) where that is allowed, and otherwise through `fusermount3`.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use fuser::{BackgroundSession, Config, MountOption, Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::{getgid, getuid};

use super::requests::Requests;
use super::{MountState, Options, tuning};
use crate::fs::Atime;

pub fn mount(
    state: &Arc<MountState>,
    point: &Path,
    options: &Options,
) -> io::Result<BackgroundSession> {
    let requests = Requests::new(state.clone());
    let start = |session: Session<Requests>| {
        state.cache.connect(session.notifier(), &state.fs);
        session.spawn()
    };
    let device = File::options().read(true).write(true).open("/dev/fuse");
    let mut config = Config::default();
    config.n_threads = Some(tuning::THREADS);
    // Cloning opens the device, which only the mount helper may be allowed to do.
    config.clone_fd = device.is_ok();
    if let Ok(device) = device.map(OwnedFd::from)
        && mount_directly(&device, point, options)?
    {
        // The kernel keeps other users out. What it lets through, such as their `sync`, is served.
        return Session::from_fd(requests, device, SessionACL::All, config)
            .and_then(start)
            .inspect_err(|_| {
                let _ = rustix::mount::unmount(point, UnmountFlags::DETACH);
            });
    }
    config.mount_options = helper_options(options);
    if options.allow_other {
        config.acl = SessionACL::All;
    }
    start(Session::new(requests, point, &config)?)
}

/// False if this process may not mount.
fn mount_directly(device: &OwnedFd, point: &Path, options: &Options) -> io::Result<bool> {
    let mut data = vec![format!(
        "fd={},rootmode=40000,user_id={},group_id={},subtype=qcfs,default_permissions",
        device.as_raw_fd(),
        getuid().as_raw(),
        getgid().as_raw(),
    )];
    data.extend(options.allow_other.then(|| "allow_other".into()));
    data.extend(contexts(options));
    let data = CString::new(data.join(","))?;
    match rustix::mount::mount(&options.fsname, point, "fuse", options.flags.bits(), &*data) {
        Ok(()) => Ok(true),
        Err(Errno::PERM) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Older helpers know nothing of `strictatime` and `nodiratime`, which the daemon applies itself.
fn helper_options(options: &Options) -> Vec<MountOption> {
    let flags = options.flags;
    let wanted = [
        (true, MountOption::FSName(options.fsname.clone())),
        (true, MountOption::CUSTOM("subtype=qcfs".into())),
        (true, MountOption::DefaultPermissions),
        (flags.read_only, MountOption::RO),
        (flags.atime == Atime::Never, MountOption::NoAtime),
        (flags.suid, MountOption::Suid),
        (flags.dev, MountOption::Dev),
        (flags.noexec, MountOption::NoExec),
        (flags.nosymfollow, MountOption::CUSTOM("nosymfollow".into())),
        (flags.sync, MountOption::Sync),
        (flags.dirsync, MountOption::DirSync),
    ];
    let wanted = wanted
        .into_iter()
        .filter_map(|(on, option)| on.then_some(option));
    wanted
        .chain(contexts(options).map(MountOption::CUSTOM))
        .collect()
}

/// Left out without SELinux, as mount(8) does, since the kernel would refuse them.
fn contexts(options: &Options) -> impl Iterator<Item = String> {
    let has_selinux = Path::new("/sys/fs/selinux/enforce").exists();
    let contexts = options.contexts.iter().filter(move |_| has_selinux);
    contexts.map(|(name, value)| format!("{name}=\"{value}\""))
}
