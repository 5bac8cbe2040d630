//! Checks a built-in code, typed coefficients, or the result of a search.

use std::path::PathBuf;

use serde::Serialize;

use super::Format;
use super::candidate::{self, Candidate};
use crate::cli::exit::{Exit, usage_error};
use crate::code::{Code, Flaw, Proof, Spec};
use crate::gf::Field;

const EXAMPLES: &str = "\
Examples:
  qcfs codes verify qc-mbr:k=4,d=4 --disks 10
  qcfs codes verify --zeta 1,1,2 --field 5
  qcfs codes search near-msr:k=4 --disks 7 --json | qcfs codes verify --file -

Exits with 0 if the code holds, and 1 if it does not.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("code").args(["spec", "zeta", "file"]).required(true))]
pub struct Args {
    /// A code that pools can use, such as qc-msr or rs:k=4
    spec: Option<Spec>,
    /// The number of disks for SPEC
    #[arg(long, value_name = "N", default_value_t = 6, conflicts_with_all = ["zeta", "file"])]
    disks: usize,
    /// The k coefficients of a qc-msr code on 2k disks, such as 1,1,2
    #[arg(long, value_name = "LIST", num_args = 1..)]
    zeta: Option<Vec<String>>,
    /// The number of elements in the field of --zeta
    #[arg(long, value_name = "Q", default_value = "256", value_parser = candidate::field)]
    #[arg(conflicts_with_all = ["spec", "file"])]
    field: &'static Field,
    /// The output of `qcfs codes search --json`, or - for standard input
    #[arg(long)]
    file: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    code: String,
    holds: bool,
    proof: Option<Proof>,
    flaw: Option<String>,
}

pub fn run(args: &Args) -> anyhow::Result<Exit> {
    let (code, outcome) = check(args)?;
    if let Err(flaw @ (Flaw::Malformed | Flaw::TooLarge)) = &outcome {
        let advice = "`qcfs codes search --help` gives the sizes that can be checked";
        return Err(usage_error(format!(
            "cannot check this code: {flaw}; {advice}"
        )));
    }
    let text = match &outcome {
        Ok(Proof {
            subsets,
            exhaustive: true,
        }) => {
            format!("{code} holds: each of the {subsets} choices of k disks holds everything.")
        }
        Ok(Proof { subsets, .. }) => {
            format!("{code} holds on a seeded sample of {subsets} choices of k disks.")
        }
        Err(flaw) => format!("{code} fails: {flaw}."),
    };
    let flaw = outcome.as_ref().err().map(Flaw::to_string);
    let report = Report {
        code,
        holds: outcome.is_ok(),
        proof: outcome.ok(),
        flaw,
    };
    args.format.print(&report, || text)?;
    Ok(if report.holds {
        Exit::Fine
    } else {
        Exit::Error
    })
}

/// What was checked, and how that went.
fn check(args: &Args) -> anyhow::Result<(String, Result<Proof, Flaw>)> {
    if let Some(spec) = &args.spec {
        let code = Code::build(spec, args.disks)?;
        return Ok((
            format!("{} on {} disks", code.spec(), code.n()),
            code.prove(),
        ));
    }
    let candidate = match &args.file {
        Some(path) => Candidate::read(path)?,
        None => {
            let zeta = parse_zeta(&args.zeta.clone().unwrap_or_default().join(" "), args.field)?;
            Candidate::QcMsr {
                field: args.field.order(),
                zeta,
            }
        }
    };
    Ok((candidate.describe(), candidate.check()))
}

/// Takes the list as the papers or `search` print it: with commas, spaces or brackets.
fn parse_zeta(text: &str, field: &Field) -> anyhow::Result<Vec<u8>> {
    let parts = text.split(|c: char| c.is_whitespace() || ",;()[]".contains(c));
    let element = |part: &str| {
        part.parse()
            .ok()
            .filter(|&c: &u8| usize::from(c) < field.order())
    };
    let zeta: Option<Vec<u8>> = parts.filter(|part| !part.is_empty()).map(element).collect();
    zeta.filter(|zeta| !zeta.is_empty()).ok_or_else(|| {
        usage_error(format!(
            "--zeta takes numbers from 0 to {}, separated by commas",
            field.order() - 1
        ))
    })
}
