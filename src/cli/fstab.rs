//! Stands in as `mount.fuse.qcfs` and `umount.fuse.qcfs`, which mount(8) and umount(8) run.
//!
//! The first field of an fstab line is a name, and the disks are `disk=` options. systemd makes a
//! path in the first field a requirement, so the loss of that one disk would fail the mount.
//! `umount.fuse.qcfs` waits for the daemon, which keeps systemd from taking its disks away early.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use super::exit::{Exit, conclude, usage_error};
use super::mount::options::{self, Options};
use super::output::note;
use super::umount::{self, Outcome};
use super::{kernel, remount, target};
use crate::disk::Address;

/// What mount(8) and umount(8) exit with when they fail.
const FAILURE: u8 = 32;

/// The program that qcfs stands in for.
pub enum Program {
    Mount,
    Umount,
}

#[derive(Parser)]
#[command(about = "Mount a pool for mount(8); see qcfs-mount(1)")]
struct MountArgs {
    /// A name for the mount table, or one disk
    source: OsString,
    mount_point: OsString,
    /// Options of `qcfs mount -o`, and disk=DISK for each disk
    #[arg(short)]
    options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Do not really mount
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Parser)]
#[command(about = "Unmount a pool for umount(8); see qcfs-umount(1)")]
struct UmountArgs {
    mount_point: OsString,
    /// Detach it even if it is busy
    #[arg(short, short_alias = 'f', overrides_with = "lazy")]
    lazy: bool,
    /// If it cannot be unmounted, make it read-only
    #[arg(short)]
    remount_if_busy: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Work in this mount namespace
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<OsString>,
}

impl Common {
    fn enter_namespace(&self) -> anyhow::Result<()> {
        (self.namespace.as_deref()).map_or(Ok(()), kernel::enter_mount_namespace)
    }
}

impl Program {
    /// The one whose name qcfs was started under.
    pub fn named(arguments: &[OsString]) -> Option<Self> {
        match Path::new(arguments.first()?).file_name()?.to_str()? {
            "mount.fuse.qcfs" => Some(Self::Mount),
            "umount.fuse.qcfs" => Some(Self::Umount),
            _ => None,
        }
    }

    pub fn run(self, arguments: &[OsString]) -> ExitCode {
        let result = match self {
            Self::Mount => mount(arguments),
            Self::Umount => unmount(arguments),
        };
        match conclude(result) {
            Exit::Fine => ExitCode::SUCCESS,
            _ => FAILURE.into(),
        }
    }
}

fn mount(arguments: &[OsString]) -> anyhow::Result<Exit> {
    let args = MountArgs::try_parse_from(arguments)?;
    args.common.enter_namespace()?;
    let mut lists = vec![OsString::from_iter([
        "fsname=\"".as_ref(),
        &*args.source,
        "\"".as_ref(),
    ])];
    let (mut disks, mut is_remount) = (Vec::new(), false);
    if args.source.as_bytes().contains(&b'/') {
        disks.push(args.source);
    }
    for option in args.options.iter().flat_map(|list| options::split(list)) {
        match options::name_and_value(option) {
            (name, Some(disk)) if name == "disk" => disks.push(disk.to_owned()),
            (name, None) if name == "remount" => is_remount = true,
            (name, _) if args.sloppy && !options::is_known(&name) => {}
            _ => lists.push(option.to_owned()),
        }
    }
    if disks.is_empty() && !is_remount {
        return Err(usage_error(
            "no disk is named; add an option disk=DISK for each disk",
        ));
    }
    if args.fake {
        return Ok(Exit::Fine);
    } else if is_remount {
        let name = Address::parse_in_time(&args.mount_point)?;
        remount::with_options(&name, Options::parse(&lists)?)?;
        return Ok(Exit::Fine);
    }
    let mut command = Vec::from(["qcfs", "mount", "--assume-privileges"].map(OsString::from));
    command.extend(lists.into_iter().flat_map(|list| ["-o".into(), list]));
    command.push("--".into());
    command.extend(disks.into_iter().chain([args.mount_point]));
    super::dispatch(command)
}

/// Unlike `qcfs umount`, it has done its job once the mount is gone and committed.
fn unmount(arguments: &[OsString]) -> anyhow::Result<Exit> {
    let args = UmountArgs::try_parse_from(arguments)?;
    args.common.enter_namespace()?;
    let name = Address::parse_in_time(&args.mount_point)?;
    match umount::unmount(&name, args.lazy) {
        Ok(Outcome::Done) => {}
        Ok(Outcome::StillHeld) => note(umount::still_held(&name)),
        Err(_) if args.remount_if_busy && target::require_mount(&name).is_ok() => {
            remount::read_only(&name)?;
            note(format_args!("{name} is busy, and is now read-only"));
        }
        Err(error) => return Err(error),
    }
    Ok(Exit::Fine)
}
