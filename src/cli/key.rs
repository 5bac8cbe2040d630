//! `qcfs key`

use std::path::PathBuf;

use anyhow::Context;

use super::exit::Exit;
use super::output::{date, say};
use super::secret::KeyArgs;
use super::target::{Purpose, Target, TargetArg};
use crate::control::Request;
use crate::pool::status::KeyStatus;

const OLD_ROOTS: &str = "The pool's own key has not changed, so the removed key still opens everything together with an \
    old root, as on a disk that is away or in a backup. If it has leaked, copy the files into a new pool.";

/// List, add or remove the keys of an encrypted pool
///
/// To change a passphrase, add the new one and remove the old. No data is rewritten.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs key list /srv/tank
  qcfs key add /srv/tank --new-key-file /root/tank.key
  qcfs key remove /srv/tank 1")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the number of each key, and when it was added
    List(TargetArg),
    /// Add a passphrase or a key file
    Add {
        /// Read the new key from FILE [default: ask twice on the terminal]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
        #[command(flatten)]
        target: TargetArg,
    },
    /// Remove a key. Together with an old root it still opens everything, so the cure for a leak is a new pool
    Remove {
        #[command(flatten)]
        target: TargetArg,
        /// As `qcfs key list` shows it
        number: u32,
    },
}

fn keys(target: &mut Target) -> anyhow::Result<Vec<KeyStatus>> {
    let encryption = target.report(false)?.status.encryption;
    Ok(encryption
        .context("the pool is not encrypted; that is chosen with `qcfs init --encrypt`")?
        .keys)
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let (place, purpose) = match &args.action {
        Action::List(target) => (target, Purpose::Inspect),
        Action::Add { target, .. } | Action::Remove { target, .. } => (target, Purpose::Change),
    };
    let mut target = Target::open(place, purpose)?;
    let before = keys(&mut target)?;
    let outcome = match args.action {
        Action::List(_) => {
            let rows = before
                .iter()
                .map(|it| format!("\n{:6}  {}", it.number, date(it.added_at)));
            format!("NUMBER  ADDED{}", rows.collect::<String>())
        }
        Action::Add { new_key_file, .. } => {
            let new = KeyArgs::of_file(new_key_file)
                .read()?
                .new_key(Some("--new-key-file FILE"))?;
            target.ask(Request::AddKey(new))?;
            format!(
                "Added key {}.",
                keys(&mut target)?.last().map_or(0, |it| it.number)
            )
        }
        Action::Remove { number, .. } => {
            target.ask(Request::RemoveKey(number))?;
            format!("Removed key {number}. {OLD_ROOTS}")
        }
    };
    target.close()?;
    say(outcome)?;
    Ok(Exit::Fine)
}
