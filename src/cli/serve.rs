//! `qcfs serve`: the far end of an `ssh://` disk.

use std::fs::File;
use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::exit::Exit;
use crate::disk::{Address, remote};

const EXAMPLES: &str = "\
Example, as a line in ~/.ssh/authorized_keys:
  restrict,command=\"qcfs serve --restrict /srv/qcfs\" ssh-ed25519 AAAA...";

/// Offer directories as ssh:// disks; a mount runs this through ssh
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Serve only this directory and what is inside it; may be given more than once
    #[arg(long, value_name = "DIR")]
    restrict: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut allowed = Vec::new();
    for directory in &args.restrict {
        let is_url = directory.to_string_lossy().contains("://");
        ensure!(!is_url, "--restrict takes a directory, not a URL");
        let address = Address::parse(Path::new(".").join(directory).as_os_str())
            .context("cannot use --restrict")?;
        allowed.push(address);
    }
    let input = std::io::stdin();
    ensure!(
        !input.is_terminal(),
        "serve is run by qcfs itself, through ssh; give ssh://HOST/PATH as a disk to qcfs mount"
    );
    // `Stdout` would look for line ends in the data.
    let output = File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    remote::serve(input.lock(), output, &allowed)?;
    Ok(Exit::Fine)
}
