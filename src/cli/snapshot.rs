//! `qcfs snapshot`

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::bail;
use chrono::DateTime;
use serde_json::json;

use super::exit::Exit;
use super::output::{count, say, size};
use super::secret::KeyArgs;
use super::target::Purpose;
use super::target::{self, Target, TargetArg};
use super::{open, values};
use crate::control::{Request, Response, SnapshotRequest};
use crate::disk::Address;
use crate::fs::{self, Difference, Differences, Fs, SnapshotInfo};
use crate::pool;
use crate::text::printable;

/// A rollback lists this many of the changes that it undoes, and counts the rest.
const MOST_SHOWN: usize = 20;
const UNEXPECTED: &str =
    "the daemon sent another answer; if qcfs was upgraded, mount the pool again";

/// Take, list, compare and delete snapshots, or go back to one
///
/// A snapshot is the whole filesystem as it was at one moment, read-only under .snapshots/NAME at the
/// top of the mount. It takes space only for what changes afterwards. `qcfs set --keep` has them
/// taken and thinned automatically.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs snapshot create /srv/tank before-cleanup
  qcfs snapshot diff /srv/tank before-cleanup            What has changed since
  cp -a /srv/tank/.snapshots/before-cleanup/photos /srv/tank
  qcfs snapshot delete /srv/tank before-cleanup
  qcfs snapshot rollback /mnt/d0/pool before-cleanup     On a pool that is not mounted")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Keep the filesystem as it is now
    Create(Named),
    /// Delete a snapshot. Its space returns in the background
    Delete(Named),
    /// Show when each was taken, and what deleting it alone would free
    List(List),
    /// List what was added, removed, changed and renamed
    Diff(Diff),
    /// Undo every change since a snapshot, on a pool that is not mounted
    Rollback(Rollback),
}

#[derive(clap::Args)]
struct Named {
    #[command(flatten)]
    target: TargetArg,
    /// Any name that a directory may have
    name: OsString,
}

#[derive(clap::Args)]
struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArg,
}

#[derive(clap::Args)]
struct Diff {
    /// Print one line of JSON for each difference
    #[arg(long)]
    json: bool,
    /// The mount point, or one disk of the pool
    #[arg(value_name = "TARGET", value_parser = values::address())]
    place: Address,
    /// The snapshot to compare
    old: OsString,
    /// The snapshot to compare it with. Without one, the filesystem as it is now
    new: Option<OsString>,
    #[command(flatten)]
    key: KeyArgs,
}

#[derive(clap::Args)]
struct Rollback {
    /// Also delete the snapshots that were taken after it
    #[arg(long)]
    delete_newer: bool,
    /// Say what would be lost, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Disks of the pool. It finds the others where they last were
    #[arg(value_name = "DISK", required = true, value_parser = values::address())]
    disks: Vec<Address>,
    /// The snapshot to go back to. It stays
    name: OsString,
    #[command(flatten)]
    key: KeyArgs,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    match args.action {
        Action::Create(named) => change(named, SnapshotRequest::Create, "Created")?,
        Action::Delete(named) => change(named, SnapshotRequest::Delete, "Deleted")?,
        Action::List(args) => list(&args)?,
        Action::Diff(args) => diff(args)?,
        Action::Rollback(args) => roll_back(&args)?,
    }
    Ok(Exit::Fine)
}

fn change(named: Named, request: fn(Vec<u8>) -> SnapshotRequest, done: &str) -> anyhow::Result<()> {
    let mut target = Target::open(&named.target, Purpose::Change)?;
    let name = printable(named.name.as_bytes());
    target.ask(Request::Snapshot(request(named.name.into_vec())))?;
    target.close()?;
    Ok(say(format_args!("{done} the snapshot \"{name}\"."))?)
}

fn list(args: &List) -> anyhow::Result<()> {
    let mut target = Target::open(&args.target, Purpose::Read)?;
    let Response::Snapshots(snapshots) = target.ask(Request::Snapshot(SnapshotRequest::List))?
    else {
        bail!(UNEXPECTED);
    };
    target.close()?;
    if args.json {
        let all: Vec<_> = snapshots.iter().map(snapshot_json).collect();
        return Ok(say(serde_json::to_string_pretty(&all)?)?);
    } else if snapshots.is_empty() {
        return Ok(say("There are no snapshots.")?);
    }
    say(format_args!("{:19}  {:>10}  NAME", "TAKEN (UTC)", "FREES"))?;
    for snapshot in &snapshots {
        let taken = DateTime::from_timestamp(snapshot.taken_at as i64, 0).unwrap_or_default();
        let frees = snapshot.unique_bytes.map_or("unknown".into(), size);
        let (taken, name) = (taken.format("%F %T"), printable(&snapshot.name));
        say(format_args!("{taken}  {frees:>10}  {name}"))?;
    }
    Ok(())
}

/// JSON escapes for itself, and lacks a way only for bytes that are not UTF-8.
fn json_text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| printable(bytes), str::to_owned)
}

fn snapshot_json(snapshot: &SnapshotInfo) -> serde_json::Value {
    json!({
        "name": json_text(&snapshot.name),
        "taken_at": snapshot.taken_at,
        "automatic": snapshot.is_automatic,
        "unique_bytes": snapshot.unique_bytes,
    })
}

/// The word for it, its path, and the path that it had.
fn parts(difference: &Difference) -> (&'static str, &[u8], Option<&[u8]>) {
    match difference {
        Difference::Added(path) => ("added", path, None),
        Difference::Removed(path) => ("removed", path, None),
        Difference::Changed(path) => ("changed", path, None),
        Difference::Renamed(from, to) => ("renamed", to, Some(from)),
    }
}

fn line(difference: &Difference) -> String {
    let (word, path, from) = parts(difference);
    let from = from.map_or(String::new(), |from| format!("{} -> ", printable(from)));
    format!("{word:7}  {from}{}", printable(path))
}

fn for_each_difference(
    mut batch_from: impl FnMut(Vec<u8>) -> anyhow::Result<Differences>,
    mut visit: impl FnMut(&Difference) -> std::io::Result<()>,
) -> anyhow::Result<()> {
    let mut resume = Some(Vec::new());
    while let Some(key) = resume {
        let batch = batch_from(key)?;
        batch.found.iter().try_for_each(&mut visit)?;
        resume = batch.resume;
    }
    Ok(())
}

fn diff(args: Diff) -> anyhow::Result<()> {
    let mut target = Target::open(
        &TargetArg {
            places: vec![args.place],
            key: args.key,
        },
        Purpose::Read,
    )?;
    let (old, new) = (args.old.into_vec(), args.new.map(OsString::into_vec));
    let batch_from = |resume| {
        let (old, new) = (old.clone(), new.clone());
        match target.ask(Request::Snapshot(SnapshotRequest::Diff {
            old,
            new,
            resume,
        }))? {
            Response::Differences(batch) => Ok(batch),
            _ => bail!(UNEXPECTED),
        }
    };
    for_each_difference(batch_from, |difference| match parts(difference) {
        _ if !args.json => say(line(difference)),
        (word, path, from) => {
            say(json!({"change": word, "path": json_text(path), "from": from.map(json_text)}))
        }
    })?;
    Ok(target.close()?)
}

fn roll_back(args: &Rollback) -> anyhow::Result<()> {
    if let Some(daemon) = target::daemon(&args.disks)? {
        let point = daemon.identity.mount_point;
        bail!(
            "the pool is mounted at {point}; run `qcfs umount {point}` and name its disks, or copy what you need from .snapshots"
        );
    }
    let options = pool::Options {
        read_only: args.dry_run,
        scrub_interval: None,
        ..pool::Options::default()
    };
    let fs = Fs::on(
        args.key
            .read()?
            .open(&options, |it| open::when_free(&args.disks, it))?,
        fs::Options::default(),
    )?;
    let outcome = roll_back_open(&fs, args);
    outcome.and(
        fs.close()
            .map_err(|error| pool::Refusal::from(error).into()),
    )
}

fn roll_back_open(fs: &Fs, args: &Rollback) -> anyhow::Result<()> {
    let (name, shown) = (args.name.as_bytes(), printable(args.name.as_bytes()));
    let newer = fs.snapshots_after(name)?;
    let newer_names: Vec<_> = newer.iter().map(|it| printable(it)).collect();
    let newer_names = newer_names.join("\n  ");
    if !newer.is_empty() && !args.delete_newer && !args.dry_run {
        bail!(
            "going back to \"{shown}\" would delete {}; give --delete-newer if that is meant, or copy what you need from .snapshots:\n  {newer_names}",
            count(newer.len(), "newer snapshot")
        );
    }
    // This also shows that the snapshot can be read, before anything is given up for it.
    let mut changes = 0;
    for_each_difference(
        |resume| Ok(fs.diff(name, None, &resume)?),
        |difference| {
            changes += 1;
            match changes {
                1 => say(format_args!("Since \"{shown}\":\n  {}", line(difference))),
                ..=MOST_SHOWN => say(format_args!("  {}", line(difference))),
                _ => Ok(()),
            }
        },
    )?;
    if changes > MOST_SHOWN {
        say(format_args!("  ... and {} more", changes - MOST_SHOWN))?;
    }
    if !newer.is_empty() {
        say(format_args!("Newer snapshots:\n  {newer_names}"))?;
    }
    let (changes, snapshots) = (
        count(changes, "change"),
        count(newer.len(), "newer snapshot"),
    );
    let verb = if args.dry_run { "would" } else { "will" };
    say(format_args!("{changes} and {snapshots} {verb} be lost."))?;
    if args.dry_run {
        return Ok(());
    }
    for name in newer.iter().rev() {
        fs.delete_snapshot(name)?;
    }
    fs.roll_back(name)?;
    Ok(say(format_args!("The pool is as it was at \"{shown}\"."))?)
}
