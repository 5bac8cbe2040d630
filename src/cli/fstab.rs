//! Stands in as `mount.fuse.qcfs` and `umount.fuse.qcfs`, which mount(8) and umount(8) run.
//!
//! The first field of an fstab line is a name, and the disks are `disk=` options. systemd makes a
//! path in the first field a requirement, so the loss of that one disk would fail the mount.
//! `umount.fuse.qcfs` waits for the daemon, which keeps systemd from taking its disks away early.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use super::exit::{Exit, conclude, misuse};
use super::mount::options;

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
    ignored: Ignored,
}

#[derive(Parser)]
#[command(about = "Unmount a pool for umount(8); see qcfs-umount(1)")]
struct UmountArgs {
    mount_point: OsString,
    /// Detach it even if it is busy
    #[arg(short, short_alias = 'f', overrides_with = "lazy")]
    lazy: bool,
    #[arg(short, hide = true)]
    remount_if_busy: bool,
    #[command(flatten)]
    ignored: Ignored,
}

#[derive(clap::Args)]
struct Ignored {
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<OsString>,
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
            Self::Umount => umount(arguments),
        };
        match conclude(result) {
            Exit::Fine => ExitCode::SUCCESS,
            _ => FAILURE.into(),
        }
    }
}

fn mount(arguments: &[OsString]) -> anyhow::Result<Exit> {
    let args = MountArgs::try_parse_from(arguments)?;
    let mut command: Vec<OsString> = vec!["qcfs".into(), "mount".into(), "-o".into()];
    command.push(OsString::from_iter([
        "fsname=\"".as_ref(),
        &*args.source,
        "\"".as_ref(),
    ]));
    let mut disks = Vec::new();
    if args.source.as_bytes().contains(&b'/') {
        disks.push(args.source);
    }
    for option in args.options.iter().flat_map(|list| options::split(list)) {
        match options::name_and_value(option) {
            (name, Some(disk)) if name == "disk" => disks.push(disk.to_owned()),
            (name, _) if args.sloppy && !options::is_known(&name) => {}
            _ => command.extend(["-o".as_ref(), option].map(OsStr::to_owned)),
        }
    }
    if disks.is_empty() {
        return Err(misuse(
            "no disk is named; add an option disk=DISK for each disk",
        ));
    }
    if args.fake {
        return Ok(Exit::Fine);
    }
    command.push("--".into());
    command.extend(disks.into_iter().chain([args.mount_point]));
    super::dispatch(command)
}

fn umount(arguments: &[OsString]) -> anyhow::Result<Exit> {
    let args = UmountArgs::try_parse_from(arguments)?;
    let words = ["qcfs", "umount"]
        .into_iter()
        .chain(args.lazy.then_some("--lazy"));
    let words = words.chain(["--"]).map(OsString::from);
    super::dispatch(words.chain([args.mount_point]).collect())
}
