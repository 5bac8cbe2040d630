//! The SPEC that a user types to name a code.

use std::fmt;
use std::str::FromStr;

use super::family::{qc_msr, wise};
use crate::text::printable;

/// Why a SPEC cannot be used, and the nearest that can.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {advice}")]
pub struct CodeError {
    cause: String,
    advice: String,
}

impl CodeError {
    pub(super) fn new(cause: impl Into<String>, advice: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            advice: advice.into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    QcMsr,
    QcMbr,
    RbtMbr,
    AnyMsr,
    NearMsr,
    Rs,
    Wise,
}

impl Family {
    pub const ALL: [Family; 7] = [
        Self::QcMsr,
        Self::Wise,
        Self::Rs,
        Self::AnyMsr,
        Self::NearMsr,
        Self::QcMbr,
        Self::RbtMbr,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::QcMsr => "qc-msr",
            Self::QcMbr => "qc-mbr",
            Self::RbtMbr => "rbt-mbr",
            Self::AnyMsr => "any-msr",
            Self::NearMsr => "near-msr",
            Self::Rs => "rs",
            Self::Wise => "wise",
        }
    }

    fn usage(self) -> String {
        let parameters = match self {
            Self::QcMsr => return "write it as qc-msr".into(),
            Self::QcMbr => "k=K,d=D, where any K disks hold everything and D rebuild one",
            _ => "k=K, where any K disks hold everything",
        };
        format!("write it as {self}:{parameters}")
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A family and its parameters. Whether they fit is known only with the number of disks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    family: Family,
    /// Optional for `qc-msr`, where the number of disks fixes it.
    k: Option<usize>,
    /// For `qc-mbr` only.
    pub(super) d: Option<usize>,
}

impl Spec {
    /// The code of a pool of `n` disks whose owner names none.
    pub fn default_for(n: usize) -> Result<Spec, CodeError> {
        super::build::check_disks(n)?;
        Ok(match qc_msr::fits(n) {
            true => Spec::new(Family::QcMsr, n / 2, 0),
            false => Spec::new(Family::Rs, n.div_ceil(2), 0),
        })
    }

    /// The code with the cheapest repair among those that survive the loss of `parity` of `n` disks
    /// in the least space, and save on every kind of disk.
    pub fn cheapest_repair(n: usize, parity: usize) -> Result<Spec, CodeError> {
        super::build::check_disks(n)?;
        if !(1..n).contains(&parity) {
            return Err(CodeError::new(
                format!(
                    "stripes of {n} disks take a parity from 1 to {}, not {parity}",
                    n - 1
                ),
                format!(
                    "the nearest that fits is --parity {}",
                    parity.clamp(1, n - 1)
                ),
            ));
        }
        let family = match n - parity {
            1 => Family::Rs,
            k if wise::define(n, k).is_ok() => Family::Wise,
            k if k == parity && qc_msr::fits(n) => Family::QcMsr,
            _ => Family::Rs,
        };
        Ok(Spec::new(family, n - parity, 0))
    }

    pub fn family(&self) -> Family {
        self.family
    }

    pub fn reed_solomon(k: usize) -> Spec {
        Spec::new(Family::Rs, k, 0)
    }

    pub fn k(&self) -> Option<usize> {
        self.k
    }

    /// Keeps only the parameters that `family` takes.
    pub(super) fn new(family: Family, k: usize, d: usize) -> Spec {
        Spec {
            family,
            k: (family != Family::QcMsr).then_some(k),
            d: (family == Family::QcMbr).then_some(d),
        }
    }

    fn set(&mut self, parameter: &str) -> Result<(), String> {
        let (key, digits) = parameter.split_once('=').unwrap_or((parameter, ""));
        let value = match key {
            "k" => &mut self.k,
            "d" if self.family == Family::QcMbr => &mut self.d,
            _ => return Err(format!("{} has no parameter {}", self.family, quoted(key))),
        };
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(format!(
                "{key} must be a whole number, not {}",
                quoted(digits)
            ));
        }
        // A number too large to hold is as impossible as the largest that can be held.
        match value.replace(digits.parse().unwrap_or(usize::MAX)) {
            Some(_) => Err(format!("{key} is given twice")),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.family)?;
        self.k.map_or(Ok(()), |k| write!(f, ":k={k}"))?;
        self.d.map_or(Ok(()), |d| write!(f, ",d={d}"))
    }
}

impl FromStr for Spec {
    type Err = CodeError;

    /// Letter case, spaces and the kind of dash do not matter.
    fn from_str(text: &str) -> Result<Spec, CodeError> {
        let text: String = text.chars().filter_map(plain_char).collect();
        let text = text.split('=').map(str::trim).collect::<Vec<_>>().join("=");
        let text = text.trim().trim_matches(['"', '\'']);
        let (name, parameters) = split_name(text);
        let family = family_named(name)?;
        let refuse = |cause| CodeError::new(cause, family.usage());

        let mut spec = Spec {
            family,
            k: None,
            d: None,
        };
        for parameter in parameters
            .split(is_separator)
            .filter(|part| !part.is_empty())
        {
            spec.set(parameter).map_err(refuse)?;
        }
        match family {
            Family::QcMsr => Ok(spec),
            _ if spec.k.is_none() => Err(refuse(format!("{family} needs k"))),
            Family::QcMbr if spec.d.is_none() => Err(refuse(format!("{family} needs d"))),
            _ => Ok(spec),
        }
    }
}

/// Undoes what editors and input methods do to ASCII.
fn plain_char(c: char) -> Option<char> {
    let plain = match c {
        '\u{feff}' | '\u{200b}'..='\u{200f}' => return None,
        '\u{2010}'..='\u{2015}' | '\u{2212}' => '-',
        '\u{2018}'..='\u{201f}' => '"',
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(c as u32 - 0xfee0)?,
        _ => c,
    };
    Some(plain.to_ascii_lowercase())
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ':' | ',' | ';')
}

/// Splits at the colon, or without one before the first `key=`.
fn split_name(text: &str) -> (&str, &str) {
    let head = text.split('=').next().unwrap_or(text);
    let before_key = || head.rfind(is_separator).filter(|_| head.len() < text.len());
    text.split_at(head.find(':').or_else(before_key).unwrap_or(text.len()))
}

fn family_named(name: &str) -> Result<Family, CodeError> {
    let squeeze = |name: &str| -> String {
        let letters = name
            .chars()
            .filter(|&c| !is_separator(c) && !matches!(c, '-' | '_'));
        letters.take(32).collect()
    };
    let typed = squeeze(name);
    let nearest = match typed.as_str() {
        "reedsolomon" | "mirror" | "raid1" | "raid5" | "raid6" => Family::Rs,
        "wisecode" => Family::Wise,
        _ => Family::ALL
            .into_iter()
            .min_by_key(|family| strsim::damerau_levenshtein(&typed, &squeeze(family.name())))
            .unwrap_or(Family::QcMsr),
    };
    if typed == squeeze(nearest.name()) {
        return Ok(nearest);
    }
    let families = Family::ALL.map(Family::name).join(", ");
    Err(CodeError::new(
        format!(
            "no code is called {} (there are {families})",
            quoted(name.trim())
        ),
        format!("the nearest is {nearest}: {}", nearest.usage()),
    ))
}

/// The start of what the user typed, safe to print.
fn quoted(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("\"{}{more}\"", printable(start.as_bytes()))
}
