//! From a SPEC and a number of disks to a checked code, or to the nearest SPEC that would do.

use super::definition::Definition;
use super::family::{mbr, near_msr, qc_msr, rs, wise};

use super::{Code, CodeError, Family, MAX_DISKS, Spec};

impl Code {
    /// The code that `spec` names on `n` disks, checked for recovery from any k of them.
    pub fn build(spec: &Spec, n: usize) -> Result<Code, CodeError> {
        check_disks(n)?;
        let code = construct(spec, n).map_err(|cause| CodeError::new(cause, nearest(spec, n)))?;
        match code.prove() {
            Ok(_) => Ok(code),
            Err(flaw) => Err(CodeError::new(
                format!("{spec} failed its check: {flaw}"),
                "choose another from `qcfs codes`, and report this as a bug",
            )),
        }
    }

    /// The code of [`Spec::cheapest_repair`]: `wise` for a parity from 2 to 4, `qc-msr` where
    /// n = 2·parity above that, and otherwise `rs`, which is a mirror where one disk must do.
    pub fn cheapest_repair(n: usize, parity: usize) -> Result<Code, CodeError> {
        Code::build(&Spec::cheapest_repair(n, parity)?, n)
    }

    /// The code for the metadata of data that takes `k_of_data` of `n` disks to read. With that many
    /// shards, it survives a bad block in one of them.
    pub fn for_metadata(n: usize, k_of_data: usize) -> Result<Code, CodeError> {
        check_disks(n)?;
        let code = match k_of_data {
            1 => Code::new(Definition::DoubleMirror { n: n as u8 }),
            k if (2..n).contains(&k) => return Code::build(&Spec::new(Family::Rs, k - 1, 0), n),
            _ => None,
        };
        code.ok_or_else(|| {
            CodeError::new(
                format!("no code on {n} disks has k={k_of_data}"),
                "choose one from `qcfs codes`",
            )
        })
    }

    /// The codes that fit `n` disks and whose k is `wanted`, not yet proved. A `qc-mbr` graph
    /// appears once, with its smallest k, wanted or not.
    pub fn fitting(n: usize, wanted: impl Fn(usize) -> bool) -> Result<Vec<Code>, CodeError> {
        check_disks(n)?;
        let mut codes = Vec::new();
        for family in Family::ALL {
            let at = |k, d| construct(&Spec::new(family, k, d), n).ok();
            match family {
                Family::QcMsr => codes.extend(at(n / 2, 0)),
                Family::QcMbr => codes.extend((2..n).filter_map(|d| (1..n).find_map(|k| at(k, d)))),
                _ => codes.extend((1..n).filter(|&k| wanted(k)).filter_map(|k| at(k, 0))),
            }
        }
        Ok(codes)
    }
}

pub(super) fn check_disks(n: usize) -> Result<(), CodeError> {
    match n {
        0 | 1 => Err(CodeError::new(
            format!("a pool needs at least 2 disks, not {n}"),
            "two make a mirror, and six can lose any three",
        )),
        2..=MAX_DISKS => Ok(()),
        _ => Err(CodeError::new(
            format!("a pool has at most {MAX_DISKS} disks, not {n}"),
            "divide them among several pools",
        )),
    }
}

/// The error is the cause alone.
fn construct(spec: &Spec, n: usize) -> Result<Code, String> {
    let family = spec.family();
    let k = spec.k().unwrap_or(n / 2);
    if !(1..n).contains(&k) {
        return Err(format!(
            "on {n} disks, k must be at least 1 and at most {}",
            n - 1
        ));
    }
    let definition = match family {
        Family::QcMsr => qc_msr::define(n, k)?,
        Family::Rs => Definition::Rs {
            k: k as u8,
            points: rs::points(n),
        },
        Family::AnyMsr => Definition::AnyMsr {
            k: k as u8,
            points: rs::points(n),
        },
        Family::Wise => wise::define(n, k)?,
        Family::QcMbr => mbr::define_qc(n, k, spec.d.unwrap_or(0))?,
        Family::RbtMbr => mbr::define_rbt(n, k)?,
        Family::NearMsr => Definition::NearMsr(near_msr::frozen(n, k)?),
    };
    Code::new(definition).ok_or_else(|| format!("{spec} has no generator on {n} disks"))
}

/// Advice naming the closest SPEC of the same family that fits, or else one of another family.
fn nearest(spec: &Spec, n: usize) -> String {
    let k = spec.k().unwrap_or(n.div_ceil(2)).clamp(1, n - 1);
    let d = spec.d.map(|d| d.min(n));
    let degrees = if d.is_some() { 2..n } else { 0..1 };
    let mut choices: Vec<_> = degrees.flat_map(|d| (1..n).map(move |k| (k, d))).collect();
    choices.sort_by_key(|choice| choice.0.abs_diff(k) + choice.1.abs_diff(d.unwrap_or(0)));
    let mut specs = choices
        .into_iter()
        .map(|(k, d)| Spec::new(spec.family(), k, d));
    let other = match spec.family() {
        Family::NearMsr => Family::AnyMsr,
        _ => Family::Rs,
    };
    let nearest = specs
        .find(|spec| construct(spec, n).is_ok())
        .unwrap_or(Spec::new(other, k, 0));
    format!("the nearest that fits is {nearest} (`qcfs codes --disks {n}` lists the others)")
}
