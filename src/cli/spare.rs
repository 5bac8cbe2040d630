//! `qcfs spare`

use super::exit::Exit;
use super::output::say;
use super::target::Purpose;
use super::target::{Target, TargetArg};
use super::values;
use crate::control::Request;
use crate::disk::Address;

/// Add or remove a spare, which takes over from a disk that is lost
///
/// The pool remembers its spares, and `qcfs status` lists them.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs spare add /srv/tank /mnt/d6/pool
  qcfs spare remove /srv/tank /mnt/d6/pool")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make an empty or missing place a spare
    Add(Spare),
    /// Forget a spare
    Remove(Spare),
}

#[derive(clap::Args)]
struct Spare {
    #[command(flatten)]
    target: TargetArg,
    /// The spare
    #[arg(value_parser = values::address())]
    disk: Address,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let (request, spare, outcome) = match &args.action {
        Action::Add(spare) => (Request::AddSpare(spare.disk.clone()), spare, "now"),
        Action::Remove(spare) => (Request::RemoveSpare(spare.disk.clone()), spare, "no longer"),
    };
    let mut target = Target::open(&spare.target, Purpose::Upkeep)?;
    target.ask(request)?;
    target.ask(Request::Commit)?;
    target.close()?;
    say(format_args!("{} is {outcome} a spare.", spare.disk))?;
    Ok(Exit::Fine)
}
