//! `qcfs scrub`

use super::exit::Exit;
use super::output::say;
use super::status;
use super::target::Purpose;
use super::target::{RateArg, Target, TargetArg};
use crate::control::Request;

/// Check every block, and mend what can be mended
///
/// Exits with 0 if all is sound or has been mended, and with 4 if some data is beyond repair.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs scrub /srv/tank
  qcfs scrub --rate 50M /mnt/d{0..5}/pool    A pool that is not mounted")]
pub struct Args {
    #[command(flatten)]
    rate: RateArg,
    #[command(flatten)]
    target: TargetArg,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut target = Target::open(&args.target, Purpose::Upkeep)?;
    target.limit(&args.rate)?;
    target.ask(Request::Scrub)?;
    let after = target.follow("scrub", |status| status.scrub.progress)?;
    // Labels and roots are mended by a commit. If none can be made, the status says why.
    let _ = target.ask(Request::Commit);
    let exit = target.conclude()?;
    say(format_args!(
        "The scrub {}.",
        status::scrub_text(&after.scrub)
    ))?;
    Ok(exit)
}
