//! `qcfs init`

use std::path::Path;

use super::exit::Exit;
use super::output::say;
use super::{status, values};
use crate::code::Spec;
use crate::disk::Address;
use crate::pool::{Blueprint, Options, Pool, Refusal};

/// Make a pool
///
/// Each DISK is a directory, best on a drive of its own, or an s3:// or ssh:// URL. It must be
/// empty or missing. Nothing is changed unless all of them will do.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs init /mnt/d{0..5}/pool                  Any 3 of 6 disks may be lost
  qcfs init --code rs:k=4 /mnt/d{0..5}/pool    More space; any 2 may be lost")]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
    /// Where the pool is stored
    #[arg(value_name = "DISK", required = true, value_parser = values::address())]
    disks: Vec<Address>,
}

/// What is chosen when a pool is made, here or by `qcfs mount --create`.
#[derive(clap::Args)]
pub struct Flags {
    /// The erasure code; `qcfs codes` lists them. A pool that exists must have it [default: qc-msr on an
    /// even number of disks up to 18, and otherwise rs]
    #[arg(long, value_name = "SPEC")]
    pub code: Option<Spec>,
    /// The format version. Format 1 is for tests of what the first release wrote
    #[arg(long, hide = true, value_parser = clap::value_parser!(u32).range(1..=2))]
    format: Option<u32>,
}

impl Flags {
    fn blueprint(&self) -> Blueprint {
        Blueprint {
            spec: self.code.as_ref().map(Spec::to_string),
            is_v1: self.format == Some(1),
        }
    }
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    format(&args.disks, &args.flags, &Options::default())?;
    let status = Pool::inspect(&args.disks, Options::default())?;
    say(format_args!(
        "Made pool {} with {}.",
        status.pool,
        status::code_text(&status.code)
    ))?;
    if let Some(remark) = remark_on_mix(&args.disks) {
        say(remark)?;
    }
    Ok(Exit::Fine)
}

/// What to tell someone who puts local and remote disks in one pool.
pub fn remark_on_mix(disks: &[Address]) -> Option<&'static str> {
    let local = disks.iter().filter(|disk| disk.path().is_some()).count();
    (0 < local && local < disks.len()).then_some(
        "The pool mixes local and remote disks. Every write goes to all of them, so the slowest sets the speed of writes.",
    )
}

/// Makes a pool, or else takes back the directories that it made for one.
pub fn format(disks: &[Address], flags: &Flags, options: &Options) -> Result<(), Refusal> {
    let directories = disks
        .iter()
        .filter_map(Address::path)
        .flat_map(Path::ancestors);
    let mut missing: Vec<_> = directories.filter(|path| !path.exists()).collect();
    missing.sort();
    Pool::format(disks, &flags.blueprint(), options).inspect_err(|_| {
        for directory in missing.iter().rev() {
            let _ = std::fs::remove_dir(directory);
        }
    })
}
