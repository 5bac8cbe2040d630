//! `qcfs repair`

use super::exit::Exit;
use super::output::say;
use super::status;
use super::target::Purpose;
use super::target::{RateArg, Target, TargetArg};
use crate::control::Request;

/// Rebuild lost and stale disks now, and wait
///
/// A mounted pool repairs itself, but only at the paths that it has recorded and on its spares.
/// Name an empty place beside the pool's disks, and a lost disk is rebuilt there.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs repair /srv/tank
  qcfs repair --rate 50M /srv/tank
  qcfs repair d0 d1 d2 d3 d4 new    Rebuild the lost sixth disk at a new path")]
pub struct Args {
    #[command(flatten)]
    rate: RateArg,
    #[command(flatten)]
    target: TargetArg,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut target = Target::open(&args.target, Purpose::Upkeep)?;
    target.limit(&args.rate)?;
    let before = target.report(true)?.status.repair.total;
    let disks = target.disks.clone();
    target.ask(Request::Repair { disks })?;
    let after = target.follow("repair", |status| {
        let repair = &status.repair;
        repair.pending.then(|| repair.progress.unwrap_or_default())
    })?;
    let exit = target.conclude()?;
    match after.repair.total.rebuilt_bytes > before.rebuilt_bytes {
        true => say(format_args!(
            "The repair {}.",
            status::cost_text(&after.repair.last)
        ))?,
        false if exit == Exit::Fine => say("The pool is healthy.")?,
        false => {}
    }
    Ok(exit)
}
