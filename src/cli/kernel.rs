//! Asks the kernel whether it can mount, and to unmount.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail, ensure};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::output::shown;

const CAP_SYS_ADMIN: u64 = 1 << 21;
const WITHOUT_FUSE: &str = "`qcfs extract` reads a pool without FUSE";

/// Finds out beforehand what would make a mount fail.
pub fn check_fuse(allow_other: bool) -> anyhow::Result<()> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "have root give it mode 0666",
            _ => "run `modprobe fuse`, or give the container the device",
        };
        bail!("FUSE is not available: /dev/fuse: {error}; {advice} ({WITHOUT_FUSE})");
    }
    if has_admin_capability("CapEff:") {
        return Ok(());
    }
    ensure!(
        has_admin_capability("CapBnd:"),
        "FUSE is not available: nothing here may mount; give the container CAP_SYS_ADMIN ({WITHOUT_FUSE})"
    );
    ensure!(
        fusermount().is_some(),
        "FUSE is not available: fusermount3 is missing; install the fuse3 package ({WITHOUT_FUSE})"
    );
    let is_permission = |line: &str| line.trim_start().starts_with("user_allow_other");
    let forbids = |settings: String| !settings.lines().any(is_permission);
    ensure!(
        !(allow_other && fs::read_to_string("/etc/fuse.conf").is_ok_and(forbids)),
        "only root may use allow_other; add the line user_allow_other to /etc/fuse.conf"
    );
    Ok(())
}

/// True if the kernel does not say, so that the mount itself decides.
fn has_admin_capability(set: &str) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let bits = status.lines().find_map(|line| line.strip_prefix(set));
    bits.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok())
        .is_none_or(|bits| bits & CAP_SYS_ADMIN != 0)
}

fn fusermount() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/bin", "/sbin"].map(PathBuf::from));
    directories
        .flat_map(|directory| ["fusermount3", "fusermount"].map(|name| directory.join(name)))
        .find(|program| program.is_file())
}

/// Moves this process, which must have no other thread, to the mount namespace that a file stands for.
#[allow(unsafe_code)]
pub fn enter_mount_namespace(namespace: &Path) -> anyhow::Result<()> {
    let entered = File::open(namespace).and_then(|file| {
        // SAFETY: the call takes no pointer.
        match unsafe { libc::setns(file.as_raw_fd(), libc::CLONE_NEWNS) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    });
    entered.with_context(|| format!("cannot enter the mount namespace {}", shown(namespace)))
}

/// With `lazy`, a busy mount leaves the tree at once, and ends when its last file is closed.
pub fn unmount(mount_point: &Path, lazy: bool) -> anyhow::Result<()> {
    let mut flags = UnmountFlags::NOFOLLOW;
    flags.set(UnmountFlags::DETACH, lazy);
    let result = match rustix::mount::unmount(mount_point, flags) {
        Err(Errno::PERM) => unmount_as_user(mount_point, lazy),
        result => result.map_err(io::Error::from),
    };
    let name = shown(mount_point);
    if result
        .as_ref()
        .is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
    {
        bail!(
            "{name} is busy; close what is open in it (`fuser -vm {name}` shows that), or use --lazy"
        );
    }
    result.with_context(|| format!("cannot unmount {name}"))
}

fn unmount_as_user(mount_point: &Path, lazy: bool) -> io::Result<()> {
    let missing = || io::Error::other("fusermount3 is missing; install the fuse3 package");
    let output = Command::new(fusermount().ok_or_else(missing)?)
        .args([if lazy { "-uz" } else { "-u" }, "--"])
        .arg(mount_point)
        .env("LC_ALL", "C")
        .output()?;
    let complaint = crate::text::printable(output.stderr.trim_ascii());
    match output.status.success() {
        true => Ok(()),
        false if complaint.ends_with("busy") => Err(ErrorKind::ResourceBusy.into()),
        false => Err(io::Error::other(format!(
            "{complaint}; run the command as its owner or as root"
        ))),
    }
}
