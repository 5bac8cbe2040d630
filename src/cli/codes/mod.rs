//! `qcfs codes`: what each code stores and what its repair costs. It touches no pool.

mod candidate;
mod explain;
mod list;
mod plot;
mod search;
mod sizes;
mod verify;

use serde::Serialize;

use super::exit::{Exit, usage_error};
use super::output::say;
use crate::code::CodeError;

const EXAMPLES: &str = "\
Examples:
  qcfs codes --disks 8                      what fits eight disks, and which to pick
  qcfs codes --sizes 4T,4T,8T,12T           what these disks hold with each parity
  qcfs codes explain qc-msr --disks 6       what each disk stores, and how one is rebuilt
  qcfs codes plot --disks 10 -k 5 -d 9      storage against repair traffic, as an SVG
  qcfs codes search near-msr:k=4 --disks 7  look for a code with a cheap repair
  qcfs codes verify rs:k=5 --disks 8        check that any five disks hold everything";

/// List, explain, plot and check the erasure codes
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    list: list::Args,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the codes that fit a number of disks (the default)
    List(list::Args),
    /// Show what each disk stores and how one is rebuilt
    Explain(explain::Args),
    /// Draw storage against repair traffic as an SVG
    Plot(plot::Args),
    /// Look for qc-msr coefficients or a near-msr code
    Search(search::Args),
    /// Check that any k disks of a code hold everything
    Verify(verify::Args),
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let outcome = match args.command.unwrap_or(Command::List(args.list)) {
        Command::List(args) => list::run(&args),
        Command::Explain(args) => explain::run(&args),
        Command::Plot(args) => plot::run(&args),
        Command::Search(args) => search::run(&args),
        Command::Verify(args) => verify::run(&args),
    };
    outcome.map_err(|error| {
        error
            .downcast::<CodeError>()
            .map_or_else(|other| other, usage_error)
    })
}

#[derive(clap::Args)]
struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Format {
    fn print(&self, report: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
        let text = if self.json {
            serde_json::to_string(report)?
        } else {
            text()
        };
        Ok(say(text)?)
    }
}
