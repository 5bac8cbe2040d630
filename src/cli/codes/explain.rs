//! One code's layout and repair, as equations.

use anyhow::Context;
use serde::Serialize;

use super::Format;
use crate::cli::exit::{Exit, usage_error};
use crate::code::{Code, Equation, Explanation, Figures, Spec};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  qcfs codes explain any-msr:k=3 --disks 5 --lost 4")]
pub struct Args {
    /// The code, such as qc-msr or rs:k=4
    spec: Spec,
    /// The number of disks
    #[arg(long, value_name = "N", default_value_t = 6)]
    disks: usize,
    /// The disk to rebuild, counting from 0
    #[arg(long, value_name = "DISK", default_value_t = 0)]
    lost: usize,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    figures: Figures,
    #[serde(flatten)]
    explanation: Explanation,
}

pub fn run(args: &Args) -> anyhow::Result<Exit> {
    let code = Code::build(&args.spec, args.disks)?;
    let explanation = code.explain(args.lost).ok_or_else(|| {
        usage_error(format!(
            "there is no disk {}; they are numbered 0 to {}",
            args.lost,
            code.n() - 1
        ))
    })?;
    let figures = code.figures().context("the code cannot rebuild a disk")?;
    let report = Report {
        figures,
        explanation,
    };
    args.format.print(&report, || text(&report))?;
    Ok(Exit::Fine)
}

fn text(
    Report {
        figures,
        explanation,
    }: &Report,
) -> String {
    let mut lines = vec![
        format!(
            "{} on {} disks: any {} hold everything.",
            figures.spec, figures.n, figures.k
        ),
        explanation.rule.clone(),
        format!(
            "Coefficients are elements of GF({}), written as numbers.\n",
            explanation.field
        ),
    ];
    for (disk, equations) in explanation.stores.iter().enumerate() {
        lines.extend(block(&format!("disk {disk} stores"), equations));
    }
    lines.push(format!("\nTo rebuild disk {}:", explanation.lost));
    for helper in &explanation.helpers {
        lines.extend(block(&format!("disk {} sends", helper.disk), &helper.sends));
    }
    let computed: Vec<Equation> = explanation
        .rebuilds
        .iter()
        .filter(|e| !e.is_plain())
        .cloned()
        .collect();
    match computed.is_empty() {
        true => lines.push("  These are its symbols; no arithmetic is needed.".into()),
        false => lines.extend(block("then", &computed)),
    }
    if explanation.then_stores != explanation.stores[explanation.lost] {
        lines.extend(block("it now stores", &explanation.then_stores));
    }
    let (local, remote) = (figures.least_read, figures.least_sent);
    lines.push(format!(
        "\nPer byte rebuilt, the helpers read {:.2} and send {:.2}.",
        remote.read_per_byte, remote.sent_per_byte
    ));
    if local != remote {
        lines.push(format!(
            "Local and S3 disks decode instead, and read {:.2}.",
            local.read_per_byte
        ));
    }
    lines.join("\n")
}

/// The equations one below the other, with `label` beside the first.
fn block(label: &str, equations: &[Equation]) -> Vec<String> {
    let labels = std::iter::once(label).chain(std::iter::repeat(""));
    labels
        .zip(equations)
        .map(|(label, equation)| format!("  {label:<16}{equation}"))
        .collect()
}
