//! A seeded search, with a time limit, for `qc-msr` coefficients or a `near-msr` code.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Format;
use super::candidate::{self, Candidate};
use crate::cli::exit::{Exit, usage_error};
use crate::code::{Family, NearMsr, Search, Spec, qc_msr};
use crate::gf::Field;

/// With no more choices of ζ than this, the search ends once it has tried them all.
const FEW_CANDIDATES: usize = 1 << 16;

const EXAMPLES: &str = "\
Examples:
  qcfs codes search qc-msr --disks 14 --seed 7
  qcfs codes search qc-msr --disks 6 --field 7
  qcfs codes search near-msr:k=4 --disks 7 --alpha 9 --json > code.json

qc-msr takes an even number of disks up to 24, and near-msr a number that divides 255, 63 or 31.
Pools use the built-in codes only. Exits with 1 if nothing is found.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// qc-msr, or near-msr:k=K
    spec: Spec,
    /// The number of disks
    #[arg(long, value_name = "N")]
    disks: usize,
    /// near-msr: the symbols on each disk [default: disks − k]
    #[arg(long)]
    alpha: Option<usize>,
    /// qc-msr: the number of elements in the field [default: 256]
    #[arg(long, value_name = "Q", value_parser = candidate::field)]
    field: Option<&'static Field>,
    /// The same seed tries the same candidates in the same order
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The time after which no further candidate is tried
    #[arg(long, default_value = "10", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    format: Format,
}

fn seconds(text: &str) -> Result<Duration, String> {
    let number = text.trim().trim_end_matches('s').trim_end().parse().ok();
    let duration = number.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("give a number of seconds, such as 10 or 0.5".into())
}

#[derive(Serialize)]
struct Report {
    seed: u64,
    tries: u64,
    code: Option<Candidate>,
    /// Whether every candidate was tried and failed.
    none_exists: bool,
    /// For `near-msr`: Σβ, and the cut-set bound on it.
    #[serde(skip_serializing_if = "Option::is_none")]
    sum_beta: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    least_sum_beta: Option<usize>,
    note: Option<String>,
}

pub fn run(args: &Args) -> anyhow::Result<Exit> {
    let report = match (args.spec.family(), args.alpha, args.field) {
        (Family::QcMsr, None, field) => search_zeta(args, field.unwrap_or(Field::gf256())),
        (Family::NearMsr, _, None) => search_near_msr(args),
        (Family::QcMsr, ..) => Err("qc-msr always has α = 2; leave out --alpha".into()),
        (Family::NearMsr, ..) => {
            Err("the number of disks fixes the field of near-msr; leave out --field".into())
        }
        (other, ..) => Err(format!(
            "{other} needs no search; search takes qc-msr or near-msr:k=K"
        )),
    };
    let report = report.map_err(usage_error)?;
    args.format.print(&report, || text(&report))?;
    Ok(if report.code.is_some() {
        Exit::Fine
    } else {
        Exit::Error
    })
}

/// Calls `try_once` until it returns true or the time is up, at least once.
fn repeat(args: &Args, mut try_once: impl FnMut() -> bool) -> Report {
    let start = Instant::now();
    let mut tries = 1;
    while !try_once() && start.elapsed() < args.seconds {
        tries += 1;
    }
    Report {
        seed: args.seed,
        tries,
        code: None,
        none_exists: false,
        sum_beta: None,
        least_sum_beta: None,
        note: None,
    }
}

fn search_zeta(args: &Args, field: &'static Field) -> Result<Report, String> {
    let (n, most) = (args.disks, 2 * qc_msr::MAX_CHECKED_ZETA);
    if !n.is_multiple_of(2) || !(2..=most).contains(&n) {
        return Err(format!(
            "a qc-msr search takes an even number of disks from 2 to {most}, not {n}"
        ));
    }
    if args.spec.k().is_some_and(|k| k != n / 2) {
        return Err(format!(
            "qc-msr on {n} disks always has k={}; write it as qc-msr",
            n / 2
        ));
    }
    let mut rng = fastrand::Rng::with_seed(args.seed);
    let candidates = (field.order() - 1).checked_pow(n as u32 / 2 - 1);
    let candidates = candidates.filter(|&count| count <= FEW_CANDIDATES);
    let mut tried = HashSet::new();
    let mut code = None;
    let report = repeat(args, || {
        let zeta = qc_msr::random_zeta(n / 2, field.order(), &mut rng);
        if candidates.is_some() && !tried.insert(zeta.clone()) {
            return false;
        }
        code = Some(Candidate::QcMsr {
            field: field.order(),
            zeta,
        })
        .filter(|c| c.check().is_ok());
        code.is_some() || candidates == Some(tried.len())
    });
    Ok(Report {
        none_exists: code.is_none() && candidates == Some(tried.len()),
        code,
        ..report
    })
}

fn search_near_msr(args: &Args) -> Result<Report, String> {
    let (n, k) = (args.disks, args.spec.k().unwrap_or(0));
    let alpha = args.alpha.unwrap_or(n.saturating_sub(k));
    let mut search = Search::new(n, k, alpha, args.seed)?;
    let report = repeat(args, || {
        search.step();
        search.is_done()
    });
    let best = search.best();
    Ok(Report {
        code: best.cloned().map(Candidate::NearMsr),
        sum_beta: best.map(NearMsr::sum_beta),
        least_sum_beta: best.map(NearMsr::least_sum_beta),
        // With α = 1 a single parity is MSR, and the proof does not apply.
        note: (alpha == n - k && alpha > 1 && k >= 4).then(|| theorem(search.is_done())),
        ..report
    })
}

fn theorem(found_msr: bool) -> String {
    let claim = "Vignesh and Thangaraj show that no quasi-cyclic MSR code exists for α = n − k and \
                 k ≥ 4, given a block-triangular parity-check matrix with n − k rows in each block.";
    match found_msr {
        true => format!("{claim} The code found is MSR, so it lies outside that form."),
        false => format!("{claim} The search gives the best near-MSR code that it finds."),
    }
}

fn text(report: &Report) -> String {
    let Report { seed, tries, .. } = report;
    let mut lines = vec![match &report.code {
        Some(code) => format!("Found {} (seed {seed}, tries {tries}).", code.describe()),
        None if report.none_exists => {
            "There is none: every choice of nonzero ζ fails. Try a larger --field.".into()
        }
        None => format!(
            "Found nothing (seed {seed}, tries {tries}). Try more --seconds or another --seed."
        ),
    }];
    lines.extend(report.least_sum_beta.map(|least| {
        format!("The cut-set bound is Σβ = {least}. --json prints the whole code, for `qcfs codes verify --file`.")
    }));
    lines.extend(report.note.clone());
    lines.join("\n")
}
