//! `qcfs set`

use super::exit::Exit;
use super::output::{note, say, size};
use super::target::Purpose;
use super::target::{Target, TargetArg};
use super::values;
use crate::control::{NewSettings, Request};
use crate::pool::Compression;
use crate::pool::Keep;
use crate::pool::status::Status;
use crate::pool::{Limit, OVERHEAD_BYTES};

/// Change the settings that a pool keeps, or with no flag show them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs set /srv/tank
  qcfs set /srv/tank --compress zstd
  qcfs set /srv/tank --keep hourly=24,daily=30,weekly=8,monthly=12
  qcfs set /srv/tank --limit /mnt/d0/pool=2T")]
pub struct Args {
    /// The most that a disk may take, or DISK=off. May be repeated
    #[arg(long = "limit", value_name = "DISK=SIZE", value_parser = values::limit())]
    limits: Vec<Limit>,
    /// How to compress what is written from now on: off, lz4 or zstd
    #[arg(long, value_name = "HOW", value_parser = values::compression)]
    compress: Option<Compression>,
    /// The snapshots that the daemon takes and keeps, such as hourly=24,daily=30,weekly=8,monthly=12; or off
    #[arg(long, value_name = "RULE", value_parser = values::keep)]
    keep: Option<Keep>,
    #[command(flatten)]
    target: TargetArg,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let new = NewSettings {
        limits: args.limits,
        compression: args.compress,
        keep: args.keep,
    };
    let only_shows = new == NewSettings::default();
    let mut target = Target::open(&args.target, Purpose::change_unless(only_shows))?;
    if !only_shows {
        target.ask(Request::Set(new))?;
    }
    let status = target.report(false)?.status;
    target.close()?;
    say(text(&status))?;
    for disk in &status.disks {
        let taken = disk.used_bytes.saturating_add(OVERHEAD_BYTES);
        if disk.limit_bytes.is_some_and(|limit| limit < taken) {
            note(format_args!(
                "{} takes {} already. It gets no more, and its shards move where a stripe has a disk to spare; otherwise delete files",
                disk.path,
                size(taken)
            ));
        }
    }
    Ok(Exit::Fine)
}

fn text(status: &Status) -> String {
    let settings = &status.settings;
    let mut rows = vec![match settings.parity {
        Some(parity) => ("parity", parity.to_string()),
        None => ("code", status.code.spec.clone()),
    }];
    rows.extend(settings.width.map(|width| ("width", width.to_string())));
    rows.extend(settings.compress.map(|it| ("compress", it.to_string())));
    rows.extend(settings.keep.map(|it| ("keep", keep_text(&it))));
    for disk in &status.disks {
        rows.extend(
            disk.limit_bytes
                .map(|bytes| ("limit", format!("{}={}", disk.path, size(bytes)))),
        );
    }
    Vec::from_iter(rows.iter().map(|(name, value)| format!("{name:9} {value}"))).join("\n")
}

fn keep_text(keep: &Keep) -> String {
    let all = [
        ("hourly", keep.hourly),
        ("daily", keep.daily),
        ("weekly", keep.weekly),
        ("monthly", keep.monthly),
        ("yearly", keep.yearly),
    ];
    let used = Vec::from_iter(
        all.iter()
            .filter(|it| it.1 > 0)
            .map(|(period, count)| format!("{period}={count}")),
    );
    if used.is_empty() {
        "off".into()
    } else {
        used.join(",")
    }
}
