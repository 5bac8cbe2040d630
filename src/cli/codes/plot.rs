//! The curve of storage against repair traffic, with the codes marked on it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Context;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use serde::Serialize;

use super::Format;
use crate::cli::exit::{Exit, usage_error};
use crate::cli::output::shown;
use crate::code::{Code, Family, Point, Spec, tradeoff_curve};

const SIZE_PIXELS: (u32, u32) = (1040, 460);
const CURVE_COLOUR: RGBColor = RGBColor(0, 90, 170);
const MARK_COLOUR: RGBColor = RGBColor(200, 70, 0);
const FONT: &str = "sans-serif";
/// The mean width of a letter in a label, rounded up.
const LETTER_PIXELS: i32 = 7;

type Plane<'a> = DrawingArea<SVGBackend<'a>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  qcfs codes plot --disks 10 -k 5 -d 9 --output curve.svg")]
pub struct Args {
    /// The number of disks
    #[arg(long, value_name = "N", default_value_t = 10)]
    disks: usize,
    /// Any K disks hold everything [default: half of them]
    #[arg(short, long)]
    k: Option<usize>,
    /// The helpers in a repair [default: all the other disks]
    #[arg(short, long)]
    d: Option<usize>,
    /// The file to write, or - for standard output [default: tradeoff-N-K-D.svg]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    n: usize,
    k: usize,
    d: usize,
    /// The corners, from the MSR point to the MBR point.
    curve: Vec<Point>,
    codes: Vec<Mark>,
}

#[derive(Serialize)]
struct Mark {
    spec: String,
    helpers: usize,
    #[serde(flatten)]
    point: Point,
}

pub fn run(args: &Args) -> anyhow::Result<Exit> {
    let report = measure(args)?;
    let svg = draw(&report)?;
    let Report { n, k, d, .. } = report;
    let path = args
        .output
        .clone()
        .unwrap_or_else(|| format!("tradeoff-{n}-{k}-{d}.svg").into());
    if path == Path::new("-") {
        args.format.print(&report, || svg)?;
    } else {
        let name = shown(&path);
        std::fs::write(&path, svg)
            .with_context(|| format!("cannot write {name}; choose another --output"))?;
        args.format.print(&report, || format!("Wrote {name}"))?;
    }
    Ok(Exit::Fine)
}

fn measure(args: &Args) -> anyhow::Result<Report> {
    let n = args.disks;
    Spec::default_for(n)?;
    let (k, d) = (args.k.unwrap_or(n.div_ceil(2)), args.d.unwrap_or(n - 1));
    if !(1..=d).contains(&k) || d >= n {
        let rule = format!("a curve needs 1 ≤ k ≤ d < {n}, not k={k} and d={d}");
        return Err(usage_error(format!(
            "{rule}; leave out -k and -d for the usual ones"
        )));
    }
    let mut codes = Code::fitting(n, |other| other == k)?;
    codes.retain(|code| code.k() == k || (code.k() < k && code.family() == Family::QcMbr));
    // Every qc-mbr graph has the same storage and traffic, so one stands for all.
    codes.dedup_by_key(|code| code.family());
    let codes = codes
        .iter()
        .filter_map(Code::figures)
        .map(|code| Mark {
            point: code.point(),
            helpers: code.least_sent.helpers,
            spec: code.spec,
        })
        .collect();
    Ok(Report {
        n,
        k,
        d,
        curve: tradeoff_curve(k, d),
        codes,
    })
}

fn draw(report: &Report) -> anyhow::Result<String> {
    let mut svg = String::new();
    let root = SVGBackend::with_string(&mut svg, SIZE_PIXELS).into_drawing_area();
    root.fill(&WHITE)?;
    let (left, right) = root.split_horizontally(SIZE_PIXELS.0 / 2);
    let Report {
        n,
        k,
        d,
        curve,
        codes,
    } = report;
    panel(
        &left,
        &format!("The cut-set bound for [{n}, {k}, {d}]"),
        report,
        curve,
    )?;
    let everything: Vec<Point> = codes
        .iter()
        .map(|mark| mark.point)
        .chain(curve.iter().copied())
        .collect();
    panel(
        &right,
        &format!("Codes on {n} disks that can lose {} or more", n - k),
        report,
        &everything,
    )?;
    root.present()?;
    drop((left, right, root));
    Ok(svg)
}

/// The range of `values`, with margins. The upper one leaves room for labels.
fn axis(values: impl Iterator<Item = f64> + Clone, upper_margin: f64) -> Range<f64> {
    let (low, high) = (
        values.clone().fold(f64::MAX, f64::min),
        values.fold(0.0, f64::max),
    );
    let span = (high - low).max(0.05 * high);
    low - 0.1 * span..high + upper_margin * span
}

/// Draws the curve and the codes, on axes that take in `shown`.
fn panel(
    area: &DrawingArea<SVGBackend, Shift>,
    title: &str,
    report: &Report,
    shown: &[Point],
) -> anyhow::Result<()> {
    let gammas = axis(shown.iter().map(|point| point.gamma), 0.45);
    let alphas = axis(shown.iter().map(|point| point.alpha), 0.2);
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 21))
        .margin(14)
        .x_label_area_size(46)
        .y_label_area_size(72)
        .build_cartesian_2d(gammas.clone(), alphas.clone())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style((FONT, 15))
        .x_desc("repair traffic γ, as a share of the data")
        .y_desc("storage per disk α, as a share of the data")
        .draw()?;

    let corners: Vec<(f64, f64)> = report
        .curve
        .iter()
        .map(|point| (point.gamma, point.alpha))
        .collect();
    // Beyond the MSR point more traffic saves no storage, and beyond the MBR point the reverse.
    let msr_tail = corners.first().map(|&(_, alpha)| (gammas.end, alpha));
    let mbr_tail = corners.last().map(|&(gamma, _)| (gamma, alphas.end));
    let line = msr_tail
        .into_iter()
        .chain(corners.iter().copied())
        .chain(mbr_tail);
    chart.draw_series(LineSeries::new(line, CURVE_COLOUR.stroke_width(2)))?;
    chart.draw_series(
        corners
            .iter()
            .map(|&at| Circle::new(at, 3, CURVE_COLOUR.filled())),
    )?;

    let plane = chart.plotting_area();
    let ends = [(corners.first(), "MSR", 8), (corners.last(), "MBR", 2)];
    for (corner, name, drop) in ends.into_iter().filter(|_| corners.len() > 1) {
        if let Some(&at) = corner {
            let style = (FONT, 13).into_font().color(&CURVE_COLOUR);
            plane.draw(&(EmptyElement::at(at) + Text::new(name, (8, drop), style)))?;
        }
    }
    let visible =
        |mark: &&Mark| gammas.contains(&mark.point.gamma) && alphas.contains(&mark.point.alpha);
    draw_marks(plane, report.codes.iter().filter(visible))
}

/// Draws each code with its label, which is lifted until it is clear of those before.
fn draw_marks<'a>(plane: &Plane, marks: impl Iterator<Item = &'a Mark>) -> anyhow::Result<()> {
    let mut taken: Vec<(Range<i32>, i32)> = Vec::new();
    for mark in marks {
        let label = match mark.spec.contains("d=") {
            true => mark.spec.clone(),
            false => format!("{} (d={})", mark.spec, mark.helpers),
        };
        let at = (mark.point.gamma, mark.point.alpha);
        let (x, y) = plane.map_coordinate(&at);
        let span = x..x + LETTER_PIXELS * label.len() as i32;
        let is_free = |&lift: &i32| {
            taken.iter().all(|(other, top)| {
                other.end < span.start || span.end < other.start || (top - (y - lift)).abs() >= 15
            })
        };
        let lift = (18..200).find(is_free).unwrap_or(18);
        taken.push((span, y - lift));
        let dot = Circle::new((0, 0), 5, MARK_COLOUR.filled());
        plane.draw(&(EmptyElement::at(at) + dot + Text::new(label, (6, -lift), (FONT, 14))))?;
    }
    Ok(())
}
