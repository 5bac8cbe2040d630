//! Opening a pool that another daemon may still hold.

use std::sync::Arc;
use std::time::Duration;

use super::values;
use crate::clock::Moment;
use crate::control::{Connection, Phase};
use crate::disk::Address;
use crate::pool::{self, Pool, Refusal};

/// For a holder that cannot be asked: a daemon that is starting, or one that was just killed.
const GRACE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(50);

/// The choices to make when a pool refuses to open.
#[derive(clap::Args)]
#[command(next_help_heading = "Recovery")]
pub struct Recovery {
    /// Open the newest state that can be read, though a newer one was acknowledged
    #[arg(long)]
    pub accept_loss: bool,
    /// Of two histories that have diverged, open the one that DISK has
    #[arg(long, value_name = "DISK", value_parser = values::address())]
    pub prefer: Option<Address>,
}

/// Waits for a daemon that is finishing, and refuses a pool that is mounted.
pub fn when_free(disks: &[Address], options: &pool::Options) -> Result<Arc<Pool>, Refusal> {
    let mut since = Moment::now();
    loop {
        let busy = match Pool::open(disks, options.clone()) {
            Err(Refusal::Busy(text)) => text,
            result => return result,
        };
        let holder = daemon_of(disks, options).ok().flatten();
        let writer = holder
            .map(|holder| holder.identity)
            .filter(|identity| !identity.read_only);
        let patience = match writer {
            Some(writer) if writer.phase == Phase::Mounted => {
                let point = writer.mount_point;
                return Err(Refusal::Busy(format!(
                    "the pool is already mounted at {point}; use it there, or run `qcfs umount {point}` first ({busy})"
                )));
            }
            Some(writer) if writer.phase == Phase::Closing => {
                since = Moment::now();
                GRACE
            }
            Some(_) => GRACE + options.deadline,
            None => GRACE,
        };
        if since.elapsed() > patience {
            return Err(Refusal::Busy(busy));
        }
        std::thread::sleep(RETRY.max(since.elapsed() / 2));
    }
}

/// The daemon on this machine that has these disks, if there is one.
pub fn daemon_of(
    disks: &[Address],
    options: &pool::Options,
) -> Result<Option<Connection>, Refusal> {
    Connection::to_disks(&Pool::identify(disks, options)?, disks)
}
