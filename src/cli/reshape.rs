//! `qcfs reshape`

use super::exit::Exit;
use super::output::{count, say, size};
use super::status::stripes_text;
use super::target::Purpose;
use super::target::{RateArg, Target, TargetArg};
use super::values;
use crate::code::Spec;
use crate::control::{Request, Response};
use crate::disk::Address;
use crate::pool::status::{DiskState, Shape, Status};
use crate::pool::{Change, Limit, Wish};

/// Add disks, remove disks or change the stripes, while the pool is in use
///
/// Checks the space first. Redundancy never falls below both the old and the new shape's, and a
/// reshape that is interrupted goes on at the next mount.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
#[command(after_help = "\
Examples:
  qcfs reshape /srv/tank --add /mnt/d6/pool --add /mnt/d7/pool --dry-run
  qcfs reshape /srv/tank --remove /mnt/d6/pool --remove /mnt/d7/pool
  qcfs reshape /srv/tank --code rs:k=4
  qcfs reshape /srv/tank --parity 2")]
pub struct Args {
    /// The new code; `qcfs codes` lists them [default: the present one]
    #[arg(long, value_name = "SPEC", group = "change")]
    code: Option<Spec>,
    /// How many disks may be lost. Disks of any sizes are then filled
    #[arg(long, value_name = "R", group = "change", conflicts_with = "code")]
    parity: Option<usize>,
    /// The most disks that one stripe takes
    #[arg(long, value_name = "W", group = "change")]
    width: Option<usize>,
    /// The most that an added disk may take. May be repeated
    #[arg(long = "limit", value_name = "DISK=SIZE", requires = "add", value_parser = values::limit())]
    limits: Vec<Limit>,
    /// An empty or missing place to make a disk. May be repeated
    #[arg(long, value_name = "DISK", group = "change", value_parser = values::address())]
    add: Vec<Address>,
    /// A disk to take out. May be repeated
    #[arg(long, value_name = "DISK", group = "change", value_parser = values::address())]
    remove: Vec<Address>,
    /// Show the capacity and redundancy that would result, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    rate: RateArg,
    #[command(flatten)]
    target: TargetArg,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut target = Target::open(&args.target, Purpose::change_unless(args.dry_run))?;
    target.limit(&args.rate)?;
    let before = target.report(true)?.status;
    let present = before
        .disks
        .iter()
        .filter(|disk| disk.state != DiskState::Foreign);
    let present = present.filter_map(|disk| Address::parse_in_time(disk.path.as_ref()).ok());
    let disks: Vec<Address> = present
        .filter(|disk| !args.remove.contains(disk))
        .chain(args.add.clone())
        .collect();
    let wish = Wish {
        spec: args.code.as_ref().map(Spec::to_string),
        parity: args.parity,
        width: args.width,
    };
    let (add, remove, limits, dry_run) = (args.add, args.remove, args.limits, args.dry_run);
    let response = target.ask(match wish.is_spread() || !limits.is_empty() {
        true => Request::Restripe(Change {
            wish,
            add,
            remove,
            limits,
            dry_run,
        }),
        false => Request::Reshape {
            spec: wish.spec,
            add,
            remove,
            dry_run,
        },
    })?;
    if let Response::Shape(shape) = response {
        say(plan(&before, &shape))?;
        if let Some(remark) = super::init::remark_on_mix(&disks) {
            say(remark)?;
        }
    }
    if args.dry_run {
        target.close()?;
        say("This was a dry run: nothing has changed.")?;
        return Ok(Exit::Fine);
    }
    let after = target.follow_reshape("reshape")?;
    let exit = target.conclude()?;
    say(format_args!("The pool now has {}.", stripes_text(&after)))?;
    Ok(exit)
}

fn plan(before: &Status, shape: &Shape) -> String {
    let capacity_bytes = before
        .space
        .used_bytes
        .saturating_add(before.space.free_bytes);
    let work = match shape.in_place {
        true => "only the added disks are written to".into(),
        false => format!(
            "{} to rewrite",
            size(shape.moved_bytes.unwrap_or(shape.used_bytes))
        ),
    };
    format!(
        "code        {}, from {} on {}\ncapacity    {}, from {}\nredundancy  {} may be lost, from {}\nwork        {work}",
        format_args!("{} on {}", shape.code.spec, count(shape.code.n, "disk")),
        before.code.spec,
        before.code.n,
        size(shape.capacity_bytes),
        size(capacity_bytes),
        count(shape.code.n - shape.code.k, "disk"),
        before.code.n - before.code.k,
    )
}
