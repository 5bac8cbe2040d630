//! From arguments to an open pool and a mount point. Whatever can be checked is checked before
//! anything is made, so that bad input changes nothing.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use rustix::fs::{Access, Mode, OFlags, StatVfsMountFlags};

use super::Args;
use crate::cli::output::shown;
use crate::cli::secret::Given;
use crate::cli::{init, kernel, open};
use crate::code::Code;
use crate::control::{Connection, check_disjoint, mounts};
use crate::disk::Address;
use crate::fs::{self, Fs};
use crate::pool::{self, Pool, Refusal};

/// Checks the mount point, after clearing away a dead mount of ours.
pub fn mount_point<'a>(args: &'a Args, spares: &[Address]) -> anyhow::Result<&'a Path> {
    let name = &args.mount_point;
    let path = name.path().with_context(|| {
        format!("{name} is a URL and cannot be mounted on; give a directory as the last argument")
    })?;
    for disk in args.disks.iter().chain(spares) {
        check_disjoint(disk, name)?;
    }
    while let Some(mount) = mounts::at(path)? {
        ensure!(
            Connection::to_mount(&mount)?.is_none() && mount.is_dead(),
            "a pool is already mounted at {name}; run `qcfs umount {name}` first, or choose another directory"
        );
        // Whoever lets go of a mount last waits while the kernel forgets its files, which takes seconds
        // for a million.
        let last = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        kernel::unmount(path, true)?;
        let _ = std::thread::Builder::new().spawn(move || drop(last));
        tracing::warn!("cleared {name}, whose daemon had died");
    }
    match path.metadata() {
        Ok(stat) if stat.is_dir() => check_writable(path, true)?,
        Ok(_) => bail!(
            "the mount point {name} is not a directory; give a directory as the last argument"
        ),
        Err(error) if error.kind() != ErrorKind::NotFound => {
            bail!("cannot use the mount point {name}: {error}; choose another directory")
        }
        Err(_) if args.create => {
            check_writable(
                path.ancestors()
                    .find(|above| above.exists())
                    .unwrap_or(path),
                false,
            )?;
        }
        Err(_) => bail!("the mount point {name} does not exist; make it, or check the spelling"),
    }
    Ok(path)
}

fn check_writable(directory: &Path, is_mount_point: bool) -> anyhow::Result<()> {
    if is_mount_point && rustix::process::geteuid().is_root() {
        return Ok(());
    }
    match rustix::fs::access(directory, Access::WRITE_OK) {
        Ok(()) => Ok(()),
        Err(error) => bail!(
            "cannot write to {}: {error}; choose a mount point of your own",
            shown(directory)
        ),
    }
}

/// Opens the pool, making it first if that was asked for and none is there.
pub fn open(
    args: &Args,
    mut key: Given,
    options: &pool::Options,
    fs_options: fs::Options,
    remarks: &mut Vec<String>,
) -> anyhow::Result<Arc<Fs>> {
    check_not_a_disk(args, options)?;
    check_stripes(&args.new, &args.disks, options)?;
    let options = &pool::Options {
        key: args.new.expected_key(),
        ..options.clone()
    };
    let open = |key: &Given| key.open(options, |options| open::when_free(&args.disks, options));
    let pool = match open(&key) {
        Err(Refusal::NoPool(_)) if args.create => {
            init::format(&args.disks, &args.new, &mut key, options)?;
            remarks.extend(init::remark_on_mix(&args.disks).map(String::from));
            let pool = open(&key)?;
            remarks.extend(init::remark_on_waste(&pool.status()));
            pool
        }
        Err(Refusal::Unavailable(_))
            if !options.read_only && args.disks.iter().all(is_read_only) =>
        {
            bail!("the disks are on read-only filesystems; mount the pool with `-o ro`")
        }
        result => result?,
    };
    (pool.addresses().iter())
        .try_for_each(|disk| check_disjoint(disk, &args.mount_point))
        .inspect_err(|_| pool.release())?;
    Ok(Fs::on(pool, fs_options)?)
}

fn is_read_only(disk: &Address) -> bool {
    let stat = disk.path().and_then(|path| rustix::fs::statvfs(path).ok());
    stat.is_some_and(|stat| stat.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// The usual way to get here is to leave the mount point out.
fn check_not_a_disk(args: &Args, options: &pool::Options) -> anyhow::Result<()> {
    let name = &args.mount_point;
    ensure!(
        Pool::identify(std::slice::from_ref(name), options).is_err(),
        "{name} is a disk of a pool; give the mount point after the disks"
    );
    Ok(())
}

fn check_stripes(
    flags: &init::Flags,
    disks: &[Address],
    options: &pool::Options,
) -> anyhow::Result<()> {
    let is_asked = flags.code.is_some() || flags.parity.or(flags.width).is_some();
    // Opening says it better, or knows how to go on.
    let Some(Ok(status)) = is_asked.then(|| Pool::inspect(disks, options.clone())) else {
        return Ok(());
    };
    if let Some(spec) = &flags.code {
        ensure!(
            Code::build(spec, status.code.n).is_ok_and(|code| code.spec() == status.code.spec),
            "the pool has the code {}, not {spec}; leave --code out, or change it with `qcfs reshape`",
            status.code.spec
        );
    }
    for (flag, wanted, present) in [
        ("parity", flags.parity, status.settings.parity),
        ("width", flags.width, status.settings.width),
    ] {
        if let Some(wanted) = wanted.filter(|&it| Some(it) != present) {
            bail!(
                "the pool was not made with --{flag} {wanted}; leave that out, or change it with `qcfs reshape`"
            );
        }
    }
    Ok(())
}
