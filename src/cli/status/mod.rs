//! `qcfs status`

mod all;
mod prometheus;
mod text;

use std::io::{self, IsTerminal};
use std::time::Duration;

pub use text::{cost_text, scrub_text, stripes_text, summary, text};

use super::exit::Exit;
use super::output::{note, say};
use super::secret::KeyArgs;
use super::{target, values};
use crate::control::locked_report;
use crate::control::{Connection, Handler, Report, Request, Response};
use crate::disk::Address;
use crate::fs::{self, Fs};
use crate::pool::Refusal;
use crate::pool::status::Space;
use crate::pool::status::State;
use crate::pool::{self, Pool};

const WATCH_EVERY: Duration = Duration::from_millis(250);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

/// Show the state of a pool, what it means, and what to do next
///
/// Exits with 0 if the pool is healthy, 3 if it is degraded or repairing, and 4 if data is
/// unavailable or lost. Writes nothing to the disks. With no TARGET it shows every mounted pool,
/// and exits as for the worst.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qcfs status                             Every mounted pool
  qcfs status /srv/tank
  qcfs status --watch /srv/tank
  qcfs status --json /mnt/d{0..5}/pool    A pool that is not mounted")]
pub struct Args {
    /// Print JSON: an array if there is no TARGET. With --watch, one line for each change
    #[arg(long)]
    json: bool,
    /// Print metrics in the text format of Prometheus
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// Show each change, until interrupted or the pool is unmounted
    #[arg(long)]
    watch: bool,
    /// The mount point, or disks of the pool
    #[arg(value_name = "TARGET", value_parser = values::address())]
    places: Vec<Address>,
    #[command(flatten)]
    key: KeyArgs,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    if args.places.is_empty() {
        return all::run(&args);
    }
    let mut daemon = target::daemon(&args.places)?;
    let from_daemon = daemon
        .as_mut()
        .map(|daemon| ask(daemon, true))
        .transpose()?;
    let mut report = match from_daemon.flatten() {
        Some(report) => report,
        None => inspect(&args.places, &args.key)?,
    };
    let mut shown = String::new();
    loop {
        args.show(std::slice::from_ref(&report), &mut shown)?;
        let Some(daemon) = daemon.as_mut().filter(|_| args.watch) else {
            break;
        };
        std::thread::sleep(WATCH_EVERY);
        match ask(daemon, false)? {
            Some(next) => report = next,
            None => break,
        }
    }
    if args.watch {
        note("the pool is not mounted, so there is nothing more to watch");
    }
    Ok(Exit::of_report(&report))
}

impl Args {
    /// Prints the reports, unless they read as what was `shown` last.
    fn show(&self, reports: &[Report], shown: &mut String) -> anyhow::Result<()> {
        let rendered = self.render(reports)?;
        if rendered != *shown {
            say(&rendered)?;
            *shown = rendered;
        }
        Ok(())
    }

    fn render(&self, reports: &[Report]) -> serde_json::Result<String> {
        let texts = |colour| match reports {
            [] => "There is no mounted pool to show.".into(),
            _ => Vec::from_iter(reports.iter().map(|report| text(report, colour))).join("\n\n"),
        };
        Ok(match reports {
            _ if self.prometheus => prometheus::metrics(reports),
            [report] if self.json && !self.places.is_empty() => self.json(report)?,
            _ if self.json => self.json(&reports)?,
            _ if !self.watch => texts(wants_colour()),
            _ if is_capable_terminal() => format!("{CLEAR_SCREEN}{}", texts(wants_colour())),
            _ => texts(false) + "\n",
        })
    }

    fn json(&self, value: &impl serde::Serialize) -> serde_json::Result<String> {
        match self.watch {
            true => serde_json::to_string(value),
            false => serde_json::to_string_pretty(value),
        }
    }
}

/// `None` once the pool is unmounted.
fn ask(daemon: &mut Connection, probe: bool) -> anyhow::Result<Option<Report>> {
    Ok(match daemon.ask(Request::Status { probe })? {
        Some(Response::Status(report)) => Some(*report),
        _ => None,
    })
}

fn inspect(disks: &[Address], key: &KeyArgs) -> anyhow::Result<Report> {
    let options = pool::Options {
        read_only: true,
        key: pool::Key::Unneeded,
        ..pool::Options::default()
    };
    let mut report = Report {
        status: Pool::inspect(disks, options.clone())?,
        unnamed_damage: false,
        mount_point: None,
    };
    if report.status.state != State::Unavailable {
        let look = |options: &pool::Options| {
            let pool = Pool::open(disks, options.clone())?;
            match pool.is_locked() {
                true => Ok(locked_report(&pool)),
                false => {
                    Ok(Handler::new(Fs::on(pool, fs::Options::default())?, None).report(false))
                }
            }
        };
        let key = key.read()?;
        match key.open(&options, look) {
            Err(refusal @ Refusal::Other(_)) if key.is_some() => return Err(refusal.into()),
            Ok(named) => {
                (report.status.space, report.status.settings) = (
                    Space {
                        free_bytes: report.status.space.free_bytes,
                        ..named.status.space
                    },
                    named.status.settings,
                );
                report.status.encryption = named.status.encryption;
                let more = Vec::from_iter(
                    named
                        .status
                        .warnings
                        .into_iter()
                        .filter(|it| !report.status.warnings.contains(it)),
                );
                report.status.warnings.extend(more);
                report.status.damaged_files = named.status.damaged_files;
                report.status.metadata_lost |= named.status.metadata_lost;
                report.status.scrub = named.status.scrub;
                report.unnamed_damage = named.unnamed_damage;
            }
            Err(refusal) => {
                report.status.state = State::Unavailable;
                report.status.warnings.push(refusal.to_string());
            }
        }
    }
    Ok(report)
}

pub fn print(report: &Report) -> io::Result<()> {
    say(text(report, wants_colour()))
}

fn is_capable_terminal() -> bool {
    io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
}

fn wants_colour() -> bool {
    is_capable_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// The word that JSON has for a state.
fn word(state: impl std::fmt::Debug) -> String {
    format!("{state:?}").to_lowercase()
}
