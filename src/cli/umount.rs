//! `qcfs umount`

use std::time::{Duration, Instant};

use anyhow::{Context, bail};

use super::exit::Exit;
use super::output::note;
use super::{kernel, values};
use crate::control::{Connection, Phase, Request, mounts};
use crate::disk::Address;

/// How long the kernel may take to let go of a filesystem that nobody uses.
const GRACE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(200);

/// Unmount a pool, and wait until everything is durable and the disks are released
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  qcfs umount /srv/tank")]
pub struct Args {
    /// Detach it even if it is busy. The daemon stays until the last open file is closed
    #[arg(short, long)]
    lazy: bool,
    /// Where the pool is mounted
    #[arg(value_name = "MOUNTPOINT", value_parser = values::address())]
    mount_point: Address,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let name = &args.mount_point;
    let mount = name
        .path()
        .map(mounts::at)
        .transpose()?
        .flatten()
        .with_context(|| {
            format!("no pool is mounted at {name}; `findmnt -t fuse.qcfs` lists the mount points")
        })?;
    let connect = || Connection::to_mount(&mount);
    let watched = connect().and_then(|daemon| daemon.map(Connection::watch_end).transpose());
    if matches!(watched, Ok(None)) && kernel::is_dead(&mount.point) {
        kernel::unmount(&mount.point, true)?;
        note(format_args!("cleared {name}, whose daemon had died"));
        return Ok(Exit::Fine);
    }
    let daemon = watched
        .is_ok()
        .then(connect)
        .and_then(|daemon| daemon.ok()?);
    kernel::unmount(&mount.point, args.lazy)?;

    let unconfirmed = || format!("{name} is unmounted, but the last commit is not confirmed");
    let (ending, mut daemon) = (watched.with_context(unconfirmed)?.zip(daemon))
        .context("the daemon cannot be reached; see its log")
        .with_context(unconfirmed)?;
    let start = Instant::now();
    let mut is_committed = false;
    while !ending.has_come(POLL) {
        match daemon.phase()? {
            None | Some(Phase::Closing) => break,
            Some(Phase::Detached) if !args.lazy && start.elapsed() < GRACE => {}
            // A slow disk may be all that holds the daemon up, so look once more after the commit.
            Some(_) if !is_committed => {
                is_committed = true;
                if daemon.ask(Request::Commit)?.is_none() {
                    break;
                }
            }
            Some(_) if args.lazy => return Ok(Exit::Fine),
            Some(_) => bail!(
                "{name} is unmounted and committed, but the disks are not released: a bind mount or another \
                 mount namespace still has the pool; unmount it there too"
            ),
        }
    }
    ending.outcome()?;
    Ok(Exit::Fine)
}
