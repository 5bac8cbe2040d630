//! What commands print, and how they word sizes, counts and paths.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use bytesize::ByteSize;

use crate::text::printable;

/// Prints a result. Unlike `println!`, it does not panic when nobody reads.
pub fn say(text: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

/// Prints a remark on standard error.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "qcfs: {text}");
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// `1 disk`, `2 disks`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A path as text that is safe to print.
pub fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

/// From seconds since 1970.
pub fn date(seconds: u64) -> String {
    let date = i64::try_from(seconds)
        .ok()
        .and_then(|it| chrono::DateTime::from_timestamp(it, 0));
    date.map_or("?".into(), |it| {
        it.format("%Y-%m-%d %H:%M:%S UTC").to_string()
    })
}
