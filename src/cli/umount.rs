//! `qcfs umount`

use std::time::Duration;

use anyhow::{Context, bail};

use super::exit::Exit;
use super::output::note;
use super::{kernel, target, values};
use crate::clock::Moment;
use crate::control::mounts::Mount;
use crate::control::{Connection, Phase, Request};
use crate::disk::Address;

/// How long the kernel may take to let go of a filesystem that nobody uses.
const GRACE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(200);

/// Unmount a pool, and wait until everything is durable and the disks are released
///
/// Given a bind mount of a pool, it removes that mount and leaves the pool running.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  qcfs umount /srv/tank")]
pub struct Args {
    /// Detach it even if it is busy. The daemon stays until the last open file is closed
    #[arg(short, long)]
    lazy: bool,
    /// Where the pool is mounted
    #[arg(value_name = "MOUNTPOINT", value_parser = values::directory())]
    mount_point: Address,
}

pub enum Outcome {
    Done,
    /// The mount is gone and its changes are durable, but the daemon keeps the disks.
    StillHeld,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    match unmount(&args.mount_point, args.lazy)? {
        Outcome::Done => Ok(Exit::Fine),
        Outcome::StillHeld => bail!(still_held(&args.mount_point)),
    }
}

pub fn still_held(name: &Address) -> String {
    format!(
        "{name} is unmounted and committed, but the disks are not released: a bind mount or another \
         mount namespace still has the pool; unmount it there too"
    )
}

pub fn unmount(name: &Address, lazy: bool) -> anyhow::Result<Outcome> {
    let mount = target::require_mount(name)?;
    let daemon = Connection::to_mount(&mount);
    if matches!(daemon, Ok(None)) && mount.is_dead() {
        kernel::unmount(&mount.point, true)?;
        note(format_args!("cleared {name}, whose daemon had died"));
        return Ok(Outcome::Done);
    }
    let is_original = matches!(&daemon, Ok(Some(it)) if it.identity.mount_point == *name);
    let unmount = Unmount {
        mount,
        lazy,
        is_original,
    };
    let confirmed = match daemon {
        Ok(Some(daemon)) if daemon.needs_mount() => unmount.after_commit(daemon)?,
        Ok(Some(daemon)) => unmount.before_last_commit(daemon)?,
        _ if unmount.removes_only_a_bind_mount()? => Ok(Outcome::Done),
        Ok(None) => Err(anyhow::anyhow!(UNREACHABLE)),
        Err(refusal) => Err(refusal.into()),
    };
    confirmed.with_context(|| format!("{name} is unmounted, but the last commit is not confirmed"))
}

const UNREACHABLE: &str = "the daemon cannot be reached; see its log";

/// An error here means that the mount is gone, and that nothing is known of the commit.
type Confirmed = anyhow::Result<Outcome>;

struct Unmount {
    mount: Mount,
    lazy: bool,
    /// The daemon mounted the pool at this path.
    is_original: bool,
}

impl Unmount {
    /// Unmounts.
    fn removes_only_a_bind_mount(&self) -> anyhow::Result<bool> {
        kernel::unmount(&self.mount.point, self.lazy)?;
        let left = self.mount.points()?;
        Ok(!left.is_empty() && (!self.is_original || left.contains(&self.mount.point)))
    }

    fn before_last_commit(&self, daemon: Connection) -> anyhow::Result<Confirmed> {
        let watched = daemon.watch_shutdown().and_then(|shutdown| {
            Ok(Connection::to_mount(&self.mount)?.map(|daemon| (shutdown, daemon)))
        });
        if self.removes_only_a_bind_mount()? {
            return Ok(Ok(Outcome::Done));
        }
        let (shutdown, mut daemon) = match watched {
            Ok(Some(both)) => both,
            Ok(None) => return Ok(Err(anyhow::anyhow!(UNREACHABLE))),
            Err(refusal) => return Ok(Err(refusal.into())),
        };
        let (start, mut is_committed) = (Moment::now(), false);
        while !shutdown.has_outcome(POLL) {
            match daemon.phase()? {
                None | Some(Phase::Closing) => break,
                Some(Phase::Detached) if !self.lazy && start.elapsed() < GRACE => {}
                // A slow disk may be all that holds the daemon up, so look once more after the commit.
                Some(_) if !is_committed => {
                    is_committed = true;
                    if daemon.ask(Request::Commit)?.is_none() {
                        break;
                    }
                }
                Some(Phase::Mounted) if !self.is_original => return Ok(Ok(Outcome::Done)),
                Some(_) if self.lazy => return Ok(Ok(Outcome::Done)),
                Some(_) => return Ok(Ok(Outcome::StillHeld)),
            }
        }
        shutdown.outcome()?;
        Ok(Ok(Outcome::Done))
    }

    /// For a daemon that can be asked only through the mount, and so not about its last commit.
    fn after_commit(&self, mut daemon: Connection) -> anyhow::Result<Confirmed> {
        let process = daemon.watch_exit();
        let committed = daemon.ask(Request::Commit);
        drop(daemon);
        if self.removes_only_a_bind_mount()? {
            return Ok(Ok(Outcome::Done));
        }
        let is_shared = self.lazy || !self.mount.points()?.is_empty();
        let patience = if is_shared { POLL } else { GRACE };
        let has_exited = process.map(|process| process.exits_within(patience));
        Ok(match (committed, has_exited) {
            (Err(refusal), _) => Err(refusal.into()),
            (Ok(None), _) => Err(anyhow::anyhow!(UNREACHABLE)),
            _ if self.lazy => Ok(Outcome::Done),
            // Under another name, it may have been a bind mount from another namespace.
            (_, Some(false)) if self.is_original => Ok(Outcome::StillHeld),
            (_, Some(true)) => Ok(Outcome::Done),
            _ => {
                note("the pool is committed, and its daemon may still have the disks");
                Ok(Outcome::Done)
            }
        })
    }
}
