//! A code that `search` found or that `verify` is given, and its JSON file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

use crate::cli::output::shown;
use crate::code::{Flaw, NearMsr, Proof, qc_msr};
use crate::gf::Field;
use crate::text::printable;

const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Candidate {
    QcMsr { field: usize, zeta: Vec<u8> },
    NearMsr(NearMsr),
}

impl Candidate {
    pub fn check(&self) -> Result<Proof, Flaw> {
        match self {
            Self::QcMsr { field, zeta } => {
                qc_msr::check(Field::of_order(*field).ok_or(Flaw::Malformed)?, zeta)
            }
            Self::NearMsr(code) => code.check(),
        }
    }

    pub fn describe(&self) -> String {
        match self {
            Self::QcMsr { field, zeta } => {
                format!(
                    "qc-msr on {} disks over GF({field}) with ζ = {zeta:?}",
                    2 * zeta.len()
                )
            }
            Self::NearMsr(code) => format!(
                "near-msr:k={} on {} disks over GF(2^{}) with α = {}, β = {:?}, Σβ = {}",
                code.k,
                code.n,
                code.bits,
                code.alpha(),
                code.sends.iter().map(Vec::len).collect::<Vec<_>>(),
                code.sum_beta()
            ),
        }
    }

    /// Reads what `search --json` printed. The path `-` is standard input.
    pub fn read(path: &Path) -> anyhow::Result<Candidate> {
        #[derive(Deserialize)]
        struct Found {
            code: Option<Candidate>,
        }
        let parse = || {
            let found: Found = serde_json::from_str(&read_text(path)?)?;
            found.code.context("it holds no code")
        };
        let name = shown(path);
        parse().map_err(|error| {
            let cause = printable(error.to_string().as_bytes());
            anyhow::anyhow!(
                "cannot read {name}: {cause}; give it the output of `qcfs codes search --json`"
            )
        })
    }
}

/// Takes UTF-8, or UTF-16 with a byte-order mark, as some shells and editors save text.
fn read_text(path: &Path) -> anyhow::Result<String> {
    let input: Box<dyn Read> = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path)?),
    };
    let mut bytes = Vec::new();
    if input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        bail!("it is larger than {} MiB", MAX_FILE_BYTES >> 20);
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &bytes
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(unit)
                .collect::<Vec<_>>(),
        )
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(&bytes).into_owned(),
    };
    Ok(text.trim_start_matches('\u{feff}').into())
}

/// Parses `--field`.
pub fn field(text: &str) -> Result<&'static Field, String> {
    let order = text.trim().parse().ok();
    order
        .and_then(Field::of_order)
        .ok_or("give a prime or a power of two, up to 256".into())
}
