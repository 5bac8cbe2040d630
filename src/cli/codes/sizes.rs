//! What disks of given sizes hold with each parity, beside a RAID of them.

use serde::Serialize;

use super::Format;
use crate::cli::exit::{Exit, usage_error};
use crate::cli::values;
use crate::code::{Code, MAX_DISKS, capacity};
use crate::pool::{USUAL_WIDTH, Wish};

/// Higher ones are shown on request.
const MOST_PARITY_SHOWN: usize = 4;
/// A bare number below this has lost its unit.
const SMALLEST_BYTES: u64 = 1 << 20;

const HEADER: &str = "                              qcfs --parity             equal-size RAID
parity     usable     unused  widest      read         usable     unused   read";

const LEGEND: &str = "\
parity  how many disks may be lost
unused  what no stripe can use, as too few other disks have room
widest  the code of the widest stripe; stripes narrow as small disks fill
read    bytes read per byte rebuilt, over all the stripes of a full pool
Each disk also gives up 30 MiB, and 1/64 of its size up to 256 MiB.";

#[derive(Serialize)]
struct Report {
    sizes: Vec<u64>,
    parities: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    parity: usize,
    spec: String,
    #[serde(flatten)]
    figures: Figures,
    raid: Figures,
}

#[derive(Serialize)]
struct Figures {
    usable_bytes: u64,
    unused_bytes: u64,
    read_per_byte: f64,
}

/// Reads `4T,4T`, `4 TB; 8 TB`, `4T 8T` and `2x4T`.
fn parse(text: &str) -> Result<Vec<u64>, String> {
    let mut items: Vec<String> = Vec::new();
    for part in text
        .to_lowercase()
        .replace(['×', '*'], "x")
        .split([',', ';', '+'])
    {
        let first = items.len();
        for word in part.split_whitespace() {
            match items[first..]
                .last_mut()
                .filter(|last| last.ends_with('x') || word.starts_with(char::is_alphabetic))
            {
                Some(last) => last.push_str(word),
                None => items.push(word.into()),
            }
        }
    }
    let mut sizes = Vec::new();
    for item in &items {
        let counted = item
            .split_once('x')
            .and_then(|(count, size)| Some((count.parse().ok()?, size)));
        let (count, size): (usize, &str) = counted.unwrap_or((1, item));
        let bytes = values::size(size)?;
        if bytes < SMALLEST_BYTES {
            return Err(format!(
                "{size} is too small for a disk; give each size a unit, and write a fraction as 1.5T"
            ));
        }
        sizes.extend(std::iter::repeat_n(bytes, count.min(MAX_DISKS + 1)));
    }
    Ok(sizes)
}

fn row(sizes: &[u64], parity: usize, width: Option<usize>) -> anyhow::Result<Row> {
    let wish = Wish {
        spec: None,
        parity: Some(parity),
        width,
    };
    let widest = wish
        .spread(sizes.len(), None, None, 0)
        .map_err(usage_error)?
        .code;
    let capacity = capacity::with_parity(sizes, parity, widest.n());
    let (mut read, mut stored) = (0.0, 0.0);
    for tier in &capacity.tiers {
        let figures = Code::cheapest_repair(tier.width, parity)?.figures();
        read += figures.map_or(0.0, |it| it.least_read.read_per_byte) * tier.stored_bytes as f64;
        stored += tier.stored_bytes as f64;
    }
    let (least, data_disks) = (
        sizes.iter().copied().min().unwrap_or(0),
        sizes.len() - parity,
    );
    Ok(Row {
        parity,
        spec: widest.spec(),
        figures: Figures {
            usable_bytes: capacity.data_bytes,
            unused_bytes: capacity.unused_bytes,
            read_per_byte: read / stored,
        },
        raid: Figures {
            usable_bytes: least.saturating_mul(data_disks as u64),
            unused_bytes: sizes
                .iter()
                .fold(0, |sum: u64, it| sum.saturating_add(it - least)),
            read_per_byte: data_disks as f64,
        },
    })
}

pub fn run(
    typed: &str,
    parity: Option<usize>,
    width: Option<usize>,
    format: &Format,
) -> anyhow::Result<Exit> {
    let sizes = parse(typed).map_err(usage_error)?;
    let most = width
        .unwrap_or(USUAL_WIDTH)
        .min(sizes.len())
        .saturating_sub(1)
        .clamp(1, MOST_PARITY_SHOWN);
    let rows = parity
        .map_or(1..=most, |it| it..=it)
        .map(|parity| row(&sizes, parity, width));
    let report = Report {
        parities: rows.collect::<anyhow::Result<_>>()?,
        sizes,
    };
    // Sizes come back in the kind of unit that they were given in.
    let is_binary = typed.to_lowercase().contains('i');
    format.print(&report, || text(&report, is_binary))?;
    Ok(Exit::Fine)
}

fn text(report: &Report, is_binary: bool) -> String {
    let size = |bytes: u64| {
        let shown = bytesize::ByteSize(bytes).display();
        if is_binary { shown.iec() } else { shown.si() }.to_string()
    };
    let total = report
        .sizes
        .iter()
        .fold(0, |sum: u64, &it| sum.saturating_add(it));
    let mut lines = vec![
        format!("{} disks, {} in all\n", report.sizes.len(), size(total)),
        HEADER.into(),
    ];
    for Row {
        parity,
        spec,
        figures,
        raid,
    } in &report.parities
    {
        lines.push(format!(
            "{parity:6} {:>10} {:>10}  {spec:10} {:5.2}     {:>10} {:>10} {:6.2}",
            size(figures.usable_bytes),
            size(figures.unused_bytes),
            figures.read_per_byte,
            size(raid.usable_bytes),
            size(raid.unused_bytes),
            raid.read_per_byte
        ));
    }
    lines.push(format!("\n{LEGEND}"));
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for typed in [
            "4T,4T,8T",
            "4 TB, 4tb; 8000 GB,",
            "4t 4t 8t",
            "2x4T+8T",
            "2 × 4 TB, 8.0TB",
        ] {
            assert_eq!(
                parse(typed),
                Ok([4, 4, 8].map(|it| it * 1_000_000_000_000).into()),
                "{typed}"
            );
        }
        assert_eq!(parse("1TiB"), Ok(vec![1 << 40]));
        for typed in ["4,4,8", "1,5T", "4Q", "-4T", "0T"] {
            assert!(parse(typed).is_err(), "{typed}");
        }
    }
}
