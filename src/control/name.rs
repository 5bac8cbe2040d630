//! The name of a daemon's socket: `qcfs/POOL/DEVICE/RANDOM/SOURCE`.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::{fmt, fs, io};

use super::mounts::Mount;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub pool: String,
    /// The mount's `major:minor`.
    device: String,
    /// Keeps anyone from taking the name first.
    random: String,
    /// A checksum of the mount's source. Daemons of the first release leave it out.
    source: Option<String>,
}

impl Name {
    pub fn new(pool: String, mount: &Mount) -> Self {
        let random = format!("{:016x}", RandomState::new().hash_one(()));
        Self {
            pool,
            device: mount.device.clone(),
            random,
            source: Some(checksum_of_source(mount)),
        }
    }

    /// The device alone would not tell. A daemon keeps its name through its last commit, when the kernel
    /// may have given the number to another mount.
    pub fn is_of(&self, mount: &Mount) -> bool {
        self.device == mount.device
            && (self.source.as_ref()).is_none_or(|it| *it == checksum_of_source(mount))
    }

    /// The names that are bound, by anyone at all.
    pub fn bound() -> io::Result<BTreeSet<Self>> {
        let table = fs::read("/proc/net/unix")?;
        let table = String::from_utf8_lossy(&table);
        Ok(table.lines().filter_map(Self::in_line).collect())
    }

    fn in_line(line: &str) -> Option<Self> {
        let name = line
            .split_ascii_whitespace()
            .nth(7)?
            .strip_prefix("@qcfs/")?;
        let mut parts = name.splitn(4, '/').map(str::to_owned);
        Some(Self {
            pool: parts.next()?,
            device: parts.next()?,
            random: parts.next()?,
            source: parts.next(),
        })
    }
}

fn checksum_of_source(mount: &Mount) -> String {
    format!("{:08x}", crc32fast::hash(mount.source()))
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "qcfs/{}/{}/{}", self.pool, self.device, self.random)?;
        self.source.iter().try_for_each(|it| write!(f, "/{it}"))
    }
}
