//! `qcfs check`

use anyhow::bail;

use super::exit::Exit;
use super::output::{count, note, say};
use super::progress::Bar;
use super::target::{POLL, Purpose, Target, TargetArg};
use crate::control::{Request, Response};
use crate::fs::{CheckReport, Checking};
use crate::pool::status::DiskState;

/// Check that the index, the maps, the counts and the disks' listings agree
///
/// It reads no file data, which is what `qcfs scrub` checks, and works while the pool is in use. Exits with 3
/// if it finds what --fix can mend, and with 4 if something is lost.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs check /srv/tank
  qcfs check --fix /mnt/d{0..5}/pool    A pool that is not mounted")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Mend what it finds. A file that has lost its name gets one in /lost+found
    #[arg(long)]
    fix: bool,
    #[command(flatten)]
    target: TargetArg,
}

fn follow(target: &mut Target) -> anyhow::Result<CheckReport> {
    let mut bar = Bar::new("check");
    loop {
        match target.ask(Request::CheckState)? {
            Response::Checking(Some(Checking::Running(progress))) => bar.show(progress),
            Response::Checking(Some(Checking::Done(report))) => return Ok(report),
            Response::Checking(Some(Checking::Failed(reason))) => {
                bail!("the check did not finish: {reason}")
            }
            _ => {
                bail!("the daemon sent another answer; if qcfs was upgraded, mount the pool again")
            }
        }
        std::thread::sleep(POLL);
    }
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut target = Target::open_at_rest(&args.target, Purpose::change_unless(!args.fix))?;
    target.ask(Request::Check { fix: args.fix })?;
    let report = follow(&mut target)?;
    if report
        .findings
        .iter()
        .any(|it| it.is_fixed && it.kind == "shards")
    {
        target.follow("repair", |status| {
            status
                .repair
                .pending
                .then(|| status.repair.progress.unwrap_or_default())
        })?;
    }
    for disk in target.report(false)?.status.disks {
        if matches!(disk.state, DiskState::Missing | DiskState::Failed) {
            note(format_args!("{} is away, and was not checked", disk.path));
        }
    }
    target.close()?;
    let exit = match report.findings.iter().any(|it| it.is_loss) {
        true => Exit::Lost,
        false if report.findings.iter().all(|it| it.is_fixed) => Exit::Fine,
        false => Exit::Degraded,
    };
    say(if args.json {
        serde_json::to_string_pretty(&report)?
    } else {
        text(&report, exit)
    })?;
    Ok(exit)
}

fn text(report: &CheckReport, exit: Exit) -> String {
    let mut lines = Vec::from_iter(report.findings.iter().map(|it| {
        let verdict = if it.is_loss {
            "lost"
        } else if it.is_fixed {
            "fixed"
        } else {
            "wrong"
        };
        format!("{verdict:6} {}", it.text)
    }));
    lines.extend(report.is_truncated.then(|| "... and perhaps more".into()));
    let outcome = match exit {
        Exit::Lost => {
            "Something is lost. Bring back any disk that is away; `qcfs extract` saves the rest."
        }
        Exit::Degraded => "Nothing is lost, and `qcfs check --fix` mends this.",
        _ if report.findings.is_empty() => "Everything agrees.",
        _ => "Everything agrees now.",
    };
    lines.push(format!(
        "Checked {}. {outcome}",
        count(report.inodes as usize, "inode")
    ));
    lines.join("\n")
}
