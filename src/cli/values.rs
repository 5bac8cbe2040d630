//! Parses places, rates and times as people type them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::{PathBufValueParser, TypedValueParser};

use super::output::shown;
use crate::disk::Address;
use crate::pool::Compression;
use crate::pool::Keep;
use crate::pool::Limit;
use crate::text::printable;

const UNITS: [(&[&str], u64); 5] = [
    (&["", "s", "sec", "second", "seconds"], 1),
    (&["m", "min", "minute", "minutes"], 60),
    (&["h", "hour", "hours"], 3600),
    (&["d", "day", "days"], 86_400),
    (&["w", "week", "weeks"], 604_800),
];
/// Far from where adding it to a clock could overflow.
const LONGEST: Duration = Duration::from_secs(10 * 366 * 86_400);
const LARGEST_BYTES: u64 = 1 << 60;
/// Five of these stay below the most snapshots that a pool may have.
const MOST_KEPT: u32 = 1500;
const SLOWEST_BYTES_PER_SECOND: u64 = 1000;

/// A setting that can be turned off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OrOff<T>(pub Option<T>);

/// The parser of a disk or a mount point. Its error leaves out what was typed, as a URL may hold a
/// password.
pub fn address() -> impl TypedValueParser<Value = Address> {
    AddressParser { is_local: false }
}

/// Like [`address`], for a place that can only be local, so that `a:b` is no other tool's address.
pub fn directory() -> impl TypedValueParser<Value = Address> {
    AddressParser { is_local: true }
}

#[derive(Clone)]
struct AddressParser {
    is_local: bool,
}

impl TypedValueParser for AddressParser {
    type Value = Address;

    fn parse_ref(
        &self,
        command: &clap::Command,
        argument: Option<&clap::Arg>,
        typed: &std::ffi::OsStr,
    ) -> Result<Address, clap::Error> {
        let mut typed = PathBufValueParser::new().parse_ref(command, argument, typed)?;
        if self.is_local && !typed.to_string_lossy().contains("://") {
            typed = std::path::absolute(&typed)
                .unwrap_or(typed)
                .components()
                .collect();
        }
        let typed = OsString::from(typed);
        Address::parse_in_time(&typed).map_err(|error| {
            let text = match error.kind() == std::io::ErrorKind::InvalidInput {
                true => format!("{error}\n"),
                false => format!("cannot resolve {}: {error}\n", shown(typed.as_ref())),
            };
            clap::Error::raw(clap::error::ErrorKind::InvalidValue, text)
        })
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = UNITS.iter().find(|(names, _)| names.contains(&unit));
    let seconds = (number.trim().parse::<f64>().ok())
        .zip(unit)
        .map(|(number, (_, seconds))| number * *seconds as f64);
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|duration| *duration <= LONGEST)
        .ok_or("give a time of up to ten years, such as 30, 0.5, 10m, 12h or 30d".into())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    let duration = Some(duration(text)?).filter(|duration| !duration.is_zero());
    duration.ok_or("give a time above zero".into())
}

pub fn interval(text: &str) -> Result<OrOff<Duration>, String> {
    let interval = (!is_off(text)).then(|| duration(text)).transpose()?;
    Ok(OrOff(interval.filter(|interval| !interval.is_zero())))
}

/// In bytes per second.
pub fn rate(text: &str) -> Result<OrOff<u64>, String> {
    if is_off(text) {
        return Ok(OrOff(None));
    }
    let text = text.trim().to_ascii_lowercase();
    match text.trim_end_matches("/s").trim().parse() {
        Ok(ByteSize(bytes)) if bytes >= SLOWEST_BYTES_PER_SECOND => Ok(OrOff(Some(bytes))),
        _ => Err(
            "give bytes per second, at least 1K, such as 50M, 50MiB or \"50 mb\"; or off".into(),
        ),
    }
}

/// In bytes. `4T` is 4·10¹², as on a disk's label, and `4TiB` is 4·2⁴⁰.
pub fn size(text: &str) -> Result<u64, String> {
    match text.trim().to_ascii_lowercase().parse() {
        Ok(ByteSize(bytes)) if (1..=LARGEST_BYTES).contains(&bytes) => Ok(bytes),
        _ => Err(format!(
            "\"{}\" is no size; write one as 4T, 4TB, 3.5TiB or 500G",
            printable(text.trim().as_bytes())
        )),
    }
}

/// `DISK=SIZE`, or `DISK=off`.
pub fn limit() -> impl TypedValueParser<Value = Limit> {
    clap::builder::OsStringValueParser::new().try_map(|typed| {
        let at = typed
            .as_bytes()
            .iter()
            .rposition(|&byte| byte == b'=')
            .filter(|&at| at > 0);
        let (disk, bytes) = typed
            .as_bytes()
            .split_at(at.ok_or("write it as DISK=SIZE, such as /mnt/d0/pool=2T")?);
        let bytes = String::from_utf8_lossy(&bytes[1..]);
        let is_lifted = ["off", "none"].contains(&bytes.trim().to_ascii_lowercase().as_str());
        Ok::<_, String>(Limit {
            bytes: (!is_lifted).then(|| size(&bytes)).transpose()?,
            disk: Address::parse_in_time(std::ffi::OsStr::from_bytes(disk))
                .map_err(|error| error.to_string())?,
        })
    })
}

pub fn compression(text: &str) -> Result<Compression, String> {
    let text = text.trim().to_ascii_lowercase();
    let name = if ["none", "no"].contains(&text.as_str()) {
        "off"
    } else {
        &text
    };
    Compression::ALL
        .into_iter()
        .find(|it| it.name() == name)
        .ok_or("give off, lz4 or zstd".into())
}

/// `hourly=24,daily=30`, or `off`.
pub fn keep(text: &str) -> Result<Keep, String> {
    const USAGE: &str =
        "write it as hourly=24,daily=30,weekly=8,monthly=12,yearly=5, with any of those, or off";
    let (mut keep, text) = (Keep::default(), text.to_ascii_lowercase());
    if is_off(&text) || text.trim() == "none" {
        return Ok(keep);
    }
    let words = Vec::from_iter(
        text.split(|it: char| it.is_whitespace() || ",;=:".contains(it))
            .filter(|it| !it.is_empty()),
    );
    let (pairs @ [_, ..], []) = words.as_chunks() else {
        return Err(USAGE.into());
    };
    for (at, [period, count]) in pairs.iter().enumerate() {
        let field = match *period {
            "hourly" => &mut keep.hourly,
            "daily" => &mut keep.daily,
            "weekly" => &mut keep.weekly,
            "monthly" => &mut keep.monthly,
            "yearly" => &mut keep.yearly,
            _ => return Err(USAGE.into()),
        };
        if pairs[..at].iter().any(|it| it[0] == *period) {
            return Err(format!("{period} is given twice"));
        }
        *field = count
            .parse()
            .ok()
            .filter(|&it| it <= MOST_KEPT)
            .ok_or(format!("give {period} a whole number up to {MOST_KEPT}"))?;
    }
    Ok(keep)
}

fn is_off(text: &str) -> bool {
    ["off", "never", "0"].contains(&text.trim().to_ascii_lowercase().as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_taken_as_people_type_them() {
        for text in ["50M", "50 mb", " 50MB/s ", "50000000", "0.05g"] {
            assert_eq!(rate(text), Ok(OrOff(Some(50_000_000))), "{text}");
        }
        assert_eq!(rate("50MiB"), Ok(OrOff(Some(50 << 20))));
        assert_eq!(rate("Off"), Ok(OrOff(None)));
        for text in ["", "fast", "-5M", "50", "5 furlongs", "1,5M"] {
            assert!(rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_take_a_unit_and_have_a_limit() {
        for (text, seconds) in [
            ("5", 5.0),
            ("0.5", 0.5),
            ("2 Min", 120.0),
            ("30d", 2_592_000.0),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_secs_f64(seconds)));
        }
        for text in [
            "",
            "-1",
            "nan",
            "inf",
            "1e300",
            "99999999999999999999",
            "5x",
            "d",
        ] {
            assert!(duration(text).is_err(), "{text}");
        }
        assert!(positive_duration("0").is_err());
        assert_eq!(interval("0d"), Ok(OrOff(None)));
    }
}
