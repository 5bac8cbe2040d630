//! `qcfs man`

use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;

use super::exit::Exit;
use super::output::shown;

/// Write the manual pages
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  qcfs man ~/.local/share/man/man1")]
pub struct Args {
    /// The directory to write them to. It is made if it is missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    std::fs::create_dir_all(&args.directory)
        .and_then(|()| clap_mangen::generate_to(super::Cli::command(), &args.directory))
        .with_context(|| format!("cannot write to {}", shown(&args.directory)))?;
    Ok(Exit::Fine)
}
