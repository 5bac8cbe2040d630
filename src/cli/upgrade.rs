//! `qcfs upgrade`

use super::exit::Exit;
use super::output::say;
use super::target::Purpose;
use super::target::{Target, TargetArg};
use crate::control::Request;
use crate::pool::format::NEWEST_VERSION;

/// Move a pool to the newest format
///
/// This cannot be undone: a release of qcfs that knows only format 1 will no longer open the pool.
/// It takes seconds, mounted or not, and rewrites no file data. While the pool is mounted, old data
/// then gains its hashes and metadata its extra parity; `qcfs status` shows what remains.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs upgrade --dry-run /srv/tank
  qcfs upgrade /mnt/d{0..5}/pool    A pool that is not mounted")]
pub struct Args {
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    target: TargetArg,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut target = Target::open(&args.target, Purpose::change_unless(args.dry_run))?;
    let version = target.report(false)?.status.format.version;
    let outcome = if version == NEWEST_VERSION {
        format!("The pool has format {version}, which is the newest.")
    } else if args.dry_run {
        format!(
            "The pool would go from format {version} to format {NEWEST_VERSION}. That rewrites no file data, and \
             cannot be undone: a qcfs that knows only format {version} would no longer open it."
        )
    } else {
        target.ask(Request::Upgrade)?;
        format!(
            "The pool has format {NEWEST_VERSION}. While it is mounted, old data gains its hashes and metadata its \
             extra parity; `qcfs status` shows what remains."
        )
    };
    target.close()?;
    say(outcome)?;
    Ok(Exit::Fine)
}
