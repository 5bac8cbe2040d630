//! `qcfs mount`

mod background;
mod daemon;
mod events;
pub mod options;
mod prepare;
mod settings;

use std::ffi::OsString;

use clap::Parser;

use super::exit::{Exit, usage_error};
use super::{Cli, Command, init, log, values};

use crate::disk::Address;
use background::Parent;
use daemon::Daemon;

/// Mount a pool
///
/// Any disks of the pool will do: it finds the others where they last were. It mounts as long as
/// any k are there. The command returns once the mount is usable, and the daemon logs to syslog.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs mount --create d0 d1 d2 d3 d4 d5 mnt    Make the pool if it is not there
  qcfs mount d3 mnt                            Find the other disks
  qcfs mount -o ro d0 d2 d5 mnt                Write nothing to the disks
  qcfs mount -o allow_other,rate=50M --on-event ./alert /mnt/d{0..5}/pool /srv/tank

In /etc/fstab, with disk= for each disk:
  tank /srv/tank fuse.qcfs disk=/mnt/d0/pool,disk=/mnt/d1/pool,allow_other,nofail 0 0")]
pub struct Args {
    /// Make the pool if none of the disks holds one, and missing directories too
    #[arg(long)]
    create: bool,
    #[command(flatten)]
    new: init::Flags,
    /// Stay in the foreground and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Options, with commas between: allow_other, fsname=NAME, those of mount(8) such as ro, sync,
    /// noatime, suid and dev, and any long flag without its dashes, such as rate=50M
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<OsString>,
    /// Be the daemon that the command has started
    #[arg(long, hide = true)]
    detached: bool,
    /// As mount(8) expects, allow setuid and devices unless an option or a disk speaks against it
    #[arg(long, hide = true)]
    assume_privileges: bool,
    /// Disks of the pool: directories, or s3:// or ssh:// URLs
    #[arg(value_name = "DISK", required = true, value_parser = values::address())]
    disks: Vec<Address>,
    /// The directory to mount it on
    #[arg(value_name = "MOUNTPOINT", value_parser = values::directory())]
    mount_point: Address,
    #[command(flatten)]
    settings: settings::Settings,
}

/// `arguments` are those that `args` came from: `qcfs mount ...`.
pub fn run(args: Args, mut arguments: Vec<OsString>) -> anyhow::Result<Exit> {
    let options = options::Options::parse(&args.options)?;
    let mut with_flags = arguments.clone();
    with_flags.splice(2..2, options.flags.iter().cloned());
    let args = match Cli::try_parse_from(with_flags)?.command {
        Command::Mount(merged) => *merged,
        _ => args,
    };
    if args.create && options.kernel.flags.read_only {
        return Err(usage_error(
            "--create writes and -o ro forbids it; leave one of them out",
        ));
    }

    if args.foreground {
        log::to_stderr();
        let daemon = Daemon::start(&args, options)?;
        background::notify_systemd("READY=1");
        daemon.serve()
    } else if args.detached {
        let parent = Parent::connect()?;
        log::to_syslog();
        let daemon = Daemon::start(&args, options);
        parent.leave(daemon.as_ref().map(Daemon::remarks));
        let result = daemon.and_then(Daemon::serve);
        result.inspect_err(|error| tracing::error!("{error:#}"))
    } else {
        arguments.insert(2, "--detached".into());
        background::spawn(&arguments[1..])
    }
}
