//! The flags of `qcfs mount` that set how the pool behaves.

use std::ffi::OsString;
use std::time::Duration;

use crate::cli::open::Recovery;
use crate::cli::values::{self, OrOff};
use crate::disk::Address;
use crate::pool;

#[derive(clap::Args)]
#[command(next_help_heading = "Upkeep")]
pub struct Settings {
    /// An empty place that takes over from a lost disk. The pool remembers it. May be repeated
    #[arg(long = "spare", value_name = "DISK", value_parser = values::address())]
    spares: Vec<Address>,
    /// How long a disk must be gone before it is rebuilt [default: 5]
    #[arg(long, value_name = "SECONDS", value_parser = values::duration)]
    repair_delay: Option<Duration>,
    /// Repair only when `qcfs repair` asks
    #[arg(long)]
    no_repair: bool,
    /// What a repair keeps low, where the code gives it a choice
    #[arg(long, value_name = "COST", default_value = "reads")]
    repair_cost: RepairCost,
    /// Let repair, scrub and reshape read at most SIZE per second (50M, 50MiB) [default: off]
    #[arg(long, value_name = "SIZE", value_parser = values::rate)]
    rate: Option<OrOff<u64>>,
    /// The time from one scrub to the next (12h, 7d, off) [default: 30d]
    #[arg(long, value_name = "TIME", value_parser = values::interval)]
    scrub_interval: Option<OrOff<Duration>>,
    /// The share of the shards on S3 disks that a scheduled scrub reads; it lists them all [default: 1]
    #[arg(long, value_name = "PERCENT", value_parser = share)]
    scrub_sample: Option<f64>,
    /// How long a disk may take over a request before it counts as failed [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = values::positive_duration)]
    deadline: Option<Duration>,
    /// A shell command to run on each change of state. It finds QCFS_POOL, QCFS_MOUNT_POINT,
    /// QCFS_DISK, QCFS_STATE and QCFS_REASON in its environment
    #[arg(long, value_name = "COMMAND")]
    pub on_event: Option<OsString>,
    #[command(flatten)]
    recovery: Recovery,
    /// Take a pool on remote or shared disks from a writer on another machine, which is fenced
    #[arg(long, help_heading = "Recovery")]
    takeover: bool,
    /// Write though too few remote disks can be reached to keep a second writer out
    #[arg(long, help_heading = "Recovery")]
    minority: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum RepairCost {
    /// What helpers read from their disks
    Reads,
    /// What helpers send
    Traffic,
}

/// From a percentage, with or without its sign.
fn share(text: &str) -> Result<f64, String> {
    let percent: Option<f64> = text.trim().trim_end_matches('%').trim_end().parse().ok();
    (percent
        .filter(|it| (0.0..=100.0).contains(it))
        .map(|it| it / 100.0))
    .ok_or_else(|| "give a percentage from 0 to 100, such as 1 or 0.5".into())
}

impl Settings {
    pub fn pool_options(&self, read_only: bool) -> pool::Options {
        let usual = pool::Options::default();
        let deadline = self.deadline.unwrap_or(usual.deadline);
        pool::Options {
            sites: std::sync::Arc::new(crate::disk::sites_within(deadline)),
            read_only,
            deadline,
            repair_delay: self.repair_delay.unwrap_or(usual.repair_delay),
            repair: !self.no_repair,
            save_traffic: self.repair_cost == RepairCost::Traffic,
            background_rate: self.rate.map_or(usual.background_rate, |rate| rate.0),
            scrub_interval: self
                .scrub_interval
                .map_or(usual.scrub_interval, |time| time.0),
            scrub_sample: self.scrub_sample.unwrap_or(usual.scrub_sample),
            spares: self.spares.clone(),
            accept_loss: self.recovery.accept_loss,
            prefer: self.recovery.prefer.clone(),
            takeover: self.takeover,
            minority: self.minority,
            ..usual
        }
    }
}
