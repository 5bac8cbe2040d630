//! `qcfs replace`

use anyhow::ensure;

use super::exit::{Exit, usage_error};
use super::output::say;
use super::secret::KeyArgs;
use super::target::Purpose;
use super::target::TargetArg;
use super::target::{RateArg, Target};
use super::values;
use crate::control::Request;
use crate::disk::Address;

/// Put a new disk in the place of an old one
///
/// Copies from OLD if it is alive, and otherwise rebuilds from the other disks. The pool stays in
/// use, and a replacement that is interrupted goes on at the next mount.
#[derive(clap::Args)]
#[command(override_usage = "qcfs replace [OPTIONS] <TARGET>... <OLD> <NEW>")]
#[command(after_help = "Examples:\n  qcfs replace /srv/tank /mnt/d2/pool /mnt/new/pool")]
pub struct Args {
    #[command(flatten)]
    rate: RateArg,
    /// The mount point or disks of the pool, then the disk that goes, then an empty or missing place
    #[arg(value_name = "TARGET OLD NEW", required = true, value_parser = values::address())]
    places: Vec<Address>,
    #[command(flatten)]
    key: KeyArgs,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let (places, [old, new]) = (args.places.split_last_chunk())
        .filter(|(places, _)| !places.is_empty())
        .ok_or_else(|| usage_error("give the pool and two disks: qcfs replace TARGET OLD NEW"))?;
    let mut target = Target::open(
        &TargetArg {
            places: places.to_vec(),
            key: args.key,
        },
        Purpose::Upkeep,
    )?;
    target.limit(&args.rate)?;
    target.ask(Request::Replace {
        old: old.clone(),
        new: new.clone(),
    })?;
    let after = target.follow_reshape("replacement")?;
    ensure!(
        after.disks.iter().any(|disk| disk.path == new.to_string()),
        "the replacement was given up; see `qcfs status` and the log"
    );
    let exit = target.conclude()?;
    say(format_args!("Replaced {old} with {new}."))?;
    if exit == Exit::Lost {
        say(format_args!(
            "Keep {old}: it may hold the last copy of what is beyond repair."
        ))?;
    }
    Ok(exit)
}
