//! The codes that fit a number of disks, and which to pick.

use serde::Serialize;

use super::Format;
use crate::cli::exit::Exit;
use crate::code::{Code, Figures, Spec};

/// Up to this many disks, every k is listed.
const SHORT_LIST_DISKS: usize = 12;

const HEADER: &str = "                                least read      least sent
SPEC              usable  lose  helpers   read  helpers   read   sent  bound";

const LEGEND: &str = "\
usable      the share of the disks' capacity that holds data
lose        how many disks may be lost
read, sent  bytes that the helpers read and hand over, per byte of one lost disk
least read  the repair of local and S3 disks, which send what they read
least sent  the repair of SSH disks, or with --repair-cost traffic
bound       the cut-set bound on sent, for this storage and this many helpers (k or more)";

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The number of disks
    #[arg(long, value_name = "N", default_value_t = 6)]
    disks: usize,
    /// List every k, also for more than 12 disks
    #[arg(long)]
    all: bool,
    /// Show what disks of these sizes hold with each parity: 4T,4T,8T, or 2x4T,8T
    #[arg(long, value_name = "SIZES", num_args = 1.., conflicts_with_all = ["disks", "all"])]
    sizes: Vec<String>,
    /// With --sizes, show only this parity
    #[arg(long, value_name = "R", requires = "sizes")]
    parity: Option<usize>,
    /// With --sizes, the most disks that one stripe takes [default: 16]
    #[arg(long, value_name = "W", requires = "sizes")]
    width: Option<usize>,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    disks: usize,
    codes: Vec<Figures>,
    picks: Vec<Pick>,
}

#[derive(Serialize)]
struct Pick {
    spec: String,
    purpose: String,
}

pub fn run(args: &Args) -> anyhow::Result<Exit> {
    if !args.sizes.is_empty() {
        return super::sizes::run(&args.sizes.join(" "), args.parity, args.width, &args.format);
    }
    let n = args.disks;
    let complete = args.all || n <= SHORT_LIST_DISKS;
    let codes = Code::fitting(n, |k| complete || n - k <= 4 || k == n.div_ceil(2))?;
    let codes: Vec<Figures> = codes.iter().filter_map(Code::figures).collect();
    let picks = picks(&codes, &Spec::default_for(n)?.to_string());
    let report = Report {
        disks: n,
        codes,
        picks,
    };
    args.format.print(&report, || text(&report, complete))?;
    Ok(Exit::Fine)
}

fn picks(codes: &[Figures], default: &str) -> Vec<Pick> {
    let Some(default) = codes.iter().find(|code| code.spec == default) else {
        return Vec::new();
    };
    let pick = |code: &Figures, purpose: String| Pick {
        spec: code.spec.clone(),
        purpose,
    };
    let mut picks = vec![pick(default, "the default".into())];
    // Each goal is a pair to minimise: what matters, and what breaks ties.
    let mut best =
        |can_lose: usize, least_usable: f64, goal: fn(&Figures) -> (f64, f64), purpose: &str| {
            let fit = codes
                .iter()
                .filter(|code| code.can_lose >= can_lose && code.usable >= least_usable);
            if let Some(code) = fit.min_by(|a, b| {
                goal(a)
                    .partial_cmp(&goal(b))
                    .unwrap_or(std::cmp::Ordering::Equal)
            }) {
                picks.push(pick(
                    code,
                    format!("{purpose}, surviving the loss of {can_lose}"),
                ));
            }
        };
    let space = |code: &Figures| (-code.usable, code.least_read.read_per_byte);
    let reads = |code: &Figures| (code.least_read.read_per_byte, -code.usable);
    let traffic = |code: &Figures| (code.least_sent.sent_per_byte, code.least_sent.read_per_byte);
    best(1, 0.0, space, "the most space");
    best(2, 0.0, space, "the most space");
    best(
        default.can_lose,
        default.usable,
        traffic,
        "the least repair traffic at the default's space",
    );
    best(
        default.can_lose,
        0.0,
        reads,
        "the least repair reading at any cost in space",
    );
    picks
}

fn text(report: &Report, complete: bool) -> String {
    let mut lines = vec![format!("Codes for {} disks\n", report.disks), HEADER.into()];
    lines.extend(report.codes.iter().map(row));
    if !complete {
        lines.push("Other values of k fit too; --all lists them.".into());
    }
    lines.push(format!("\n{LEGEND}\n\nWhich to pick:"));
    lines.extend(
        report
            .picks
            .iter()
            .map(|pick| format!("  {:<17} {}", pick.spec, pick.purpose)),
    );
    lines.join("\n")
}

fn row(code: &Figures) -> String {
    let (local, remote) = (code.least_read, code.least_sent);
    format!(
        "{:<17} {:>5.1}% {:>5} {:>8} {:>6.2} {:>8} {:>6.2} {:>6.2} {:>6}",
        code.spec,
        100.0 * code.usable,
        code.can_lose,
        local.helpers,
        local.read_per_byte,
        remote.helpers,
        remote.read_per_byte,
        remote.sent_per_byte,
        code.cut_set_bound
            .map_or("-".into(), |bound| format!("{bound:.2}")),
    )
}
