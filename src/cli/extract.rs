//! `qcfs extract`

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use rustix::process::{Resource, getrlimit, setrlimit};

use super::exit::Exit;
use super::open::Recovery;
use super::output::{count, note, say, shown, size};
use super::progress::Bar;
use super::secret::KeyArgs;
use super::values;
use crate::disk::Address;
use crate::fs::{self, Fs, Problem, Report};
use crate::pool::{self, status::Progress};
use crate::text::printable;

/// Copy files out of a pool without mounting it
///
/// Needs no FUSE and any k disks, and never writes to them. Keeps attributes, links and holes, and
/// overwrites nothing. Exits with 4 if something could not be read, and with 1 if DIR would not
/// take something.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs extract d0 d2 d5 --to rescued
  qcfs extract d0 d2 d5 --to rescued --path photos/2024    Makes rescued/2024")]
pub struct Args {
    /// The directory to copy into. It is made if it is missing
    #[arg(long, value_name = "DIR", value_parser = values::directory())]
    to: Address,
    /// The file or directory to copy, from the pool's root
    #[arg(long, value_name = "PATH", default_value = "/")]
    path: PathBuf,
    /// Copy from this snapshot
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Disks of the pool. It finds the others where they last were
    #[arg(value_name = "DISK", required = true, value_parser = values::address())]
    disks: Vec<Address>,
    #[command(flatten)]
    recovery: Recovery,
    #[command(flatten)]
    key: KeyArgs,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let to = args
        .to
        .path()
        .context("--to takes a local directory, not a URL")?;
    let options = pool::Options {
        read_only: true,
        accept_loss: args.recovery.accept_loss,
        prefer: args.recovery.prefer,
        ..pool::Options::default()
    };
    let fs = args.key.read()?.open(&options, |options| {
        Fs::open(&args.disks, options.clone(), fs::Options::default())
    })?;
    for disk in args.disks.iter().chain(&fs.pool().addresses()) {
        ensure!(
            !disk.contains(&args.to) && !args.to.contains(disk),
            "{} overlaps the disk {disk}; extract to a directory apart from the disks",
            args.to
        );
    }
    fs.start().context("cannot start threads")?;
    fs.pool().status().warnings.iter().for_each(note);

    allow_deep_trees();
    let root = args.snapshot.as_ref().map_or(Ok(fs::ROOT), |name| {
        fs.snapshot_root(name.as_encoded_bytes())
    })?;
    let mut bar = Bar::new("extract");
    let mut show = |done_bytes, total_bytes| {
        bar.show(Progress {
            done_bytes,
            total_bytes,
        })
    };
    let report = fs::extract(&fs, root, &args.path, to, &mut show)
        .with_context(|| format!("cannot extract {} to {}", shown(&args.path), args.to))?;
    drop(bar);
    conclude(&report, &args.to)
}

/// Each level of the tree keeps a directory open. What is deeper than the limit allows is reported.
fn allow_deep_trees() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

fn conclude(report: &Report, to: &Address) -> anyhow::Result<Exit> {
    list("could not read", &report.unreadable)?;
    list("could not restore", &report.not_restored)?;
    let files = count(report.files as usize, "file");
    say(format_args!(
        "Extracted {files}, {}, to {to}.",
        size(report.bytes)
    ))?;
    Ok(match (&report.unreadable[..], &report.not_restored[..]) {
        ([], []) => Exit::Fine,
        ([], _) => Exit::Error,
        _ => Exit::Lost,
    })
}

fn list(verdict: &str, problems: &[Problem]) -> std::io::Result<()> {
    problems.iter().try_for_each(|Problem { path, reason }| {
        say(format_args!(
            "{verdict} {}: {}",
            shown(path),
            printable(reason.as_bytes())
        ))
    })
}
