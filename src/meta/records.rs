//! The values of the index: a version byte, then the fields in order, as `postcard` writes them.
//!
//! A record that gains a field takes a new version byte. One that is unknown, cut short, too long or
//! impossible does not decode.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::FileType;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::pool::{Error, Place, Result};

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_FILE_BYTES: u64 = 1 << 60;
/// Inode numbers and cookies stay below this, so that adding to one cannot overflow.
const MAX_NUMBER: u64 = 1 << 62;
const VERSION: u8 = 1;
const WITH_CLAIMS: u8 = 2;

/// Stored as the bare number. No inode has the number zero.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct InodeNumber(pub u64);

pub trait Record: Serialize + DeserializeOwned {
    /// Whether this could have been written.
    fn is_valid(&self) -> bool;

    fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(80);
        bytes.push(VERSION);
        postcard::to_extend(self, bytes).or(Err(Error::BAD_RECORD))
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let fields = bytes.strip_prefix(&[VERSION]).ok_or(Error::BAD_RECORD)?;
        match postcard::take_from_bytes::<Self>(fields) {
            Ok((record, [])) if record.is_valid() => Ok(record),
            _ => Err(Error::BAD_RECORD),
        }
    }
}

/// Whether a directory can have an entry of this name.
pub fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= MAX_NAME_BYTES
        && !name.iter().any(|byte| matches!(byte, 0 | b'/'))
}

fn is_number(number: u64) -> bool {
    (1..MAX_NUMBER).contains(&number)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// Type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// Of a directory, the number of its entries.
    pub size: u64,
    /// The sum of the extents.
    pub data_bytes: u64,
    /// A device number, as FUSE passes it.
    pub rdev: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// The directory and position of the name that was given last. Exact for a directory. For
    /// anything else a hint, as that name may have gone while others stay.
    pub parent: InodeNumber,
    pub cookie: u64,
    /// Of a directory, the last position that it gave to an entry.
    pub last_cookie: u64,
    /// The length of the list of extended attributes, and the sum of their values.
    pub xattr_name_bytes: u32,
    pub xattr_value_bytes: u32,
    pub trim: Option<Trim>,
    /// The sum of the claims. Version 2 of the record has it first, and is used only if there are any.
    #[serde(skip)]
    pub claimed_bytes: u64,
}

impl Inode {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn mark_modified(&mut self, now: Time) {
        self.modified = now;
        self.changed = now;
    }
}

impl Record for Inode {
    fn encode(&self) -> Result<Vec<u8>> {
        let encoded = match self.claimed_bytes {
            0 => postcard::to_stdvec(&(VERSION, self)),
            bytes => postcard::to_stdvec(&(WITH_CLAIMS, bytes, self)),
        };
        encoded.or(Err(Error::BAD_RECORD))
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let decoded = match bytes.split_first() {
            Some((&VERSION, fields)) => postcard::take_from_bytes(fields),
            Some((&WITH_CLAIMS, fields)) => {
                postcard::take_from_bytes(fields).map(|((claimed_bytes, inode), rest)| {
                    (
                        Self {
                            claimed_bytes,
                            ..inode
                        },
                        rest,
                    )
                })
            }
            _ => return Err(Error::BAD_RECORD),
        };
        match decoded {
            Ok((inode, [])) if Self::is_valid(&inode) => Ok(inode),
            _ => Err(Error::BAD_RECORD),
        }
    }

    fn is_valid(&self) -> bool {
        let times = [self.accessed, self.modified, self.changed, self.born];
        self.mode <= 0xffff
            && self.kind() != FileType::Unknown
            && self.size.max(self.data_bytes).max(self.claimed_bytes) <= MAX_FILE_BYTES
            && self.last_cookie < MAX_NUMBER
            && times.iter().all(|time| time.nanos < 1_000_000_000)
            && self
                .trim
                .is_none_or(|trim| trim.start < trim.end && trim.end <= MAX_FILE_BYTES)
    }
}

/// A range of a file that is a hole already, though its extents have yet to be removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trim {
    pub start: u64,
    pub end: u64,
    /// Whether `Inode::data_bytes` still includes those extents.
    pub counted: bool,
}

impl Trim {
    pub fn range(&self) -> Range<u64> {
        self.start..self.end
    }
}

/// As in a `timespec`: the nanoseconds count forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    /// Of fixed width, so that the size of a record does not depend on the clock.
    #[serde(with = "postcard::fixint::le")]
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = match time.seconds {
            0.. => UNIX_EPOCH.checked_add(seconds),
            _ => UNIX_EPOCH.checked_sub(seconds),
        };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

/// What a name leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub ino: InodeNumber,
    /// Where its `Entry` is.
    pub cookie: u64,
}

impl Record for Link {
    fn is_valid(&self) -> bool {
        is_number(self.ino.0) && is_number(self.cookie)
    }
}

/// A line of a directory's listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub ino: InodeNumber,
    /// As in `d_type`: the top four bits of the mode.
    pub d_type: u8,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

impl Entry {
    pub fn new(ino: InodeNumber, kind: FileType, name: &[u8]) -> Self {
        Self {
            ino,
            d_type: (kind.as_raw_mode() >> 12) as u8,
            name: name.to_vec(),
        }
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(u32::from(self.d_type) << 12)
    }
}

impl Record for Entry {
    fn is_valid(&self) -> bool {
        is_number(self.ino.0)
            && self.d_type < 16
            && self.kind() != FileType::Unknown
            && is_name(&self.name)
    }
}

impl Record for Place {
    fn is_valid(&self) -> bool {
        self.len > 0 && self.offset.checked_add(self.len).is_some()
    }
}

/// Where a hole begins for which the pool keeps room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim(pub u64);

impl Record for Claim {
    fn is_valid(&self) -> bool {
        self.0 < MAX_FILE_BYTES
    }
}

/// No inode has ever had this number, or a higher one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counter(pub u64);

impl Record for Counter {
    fn is_valid(&self) -> bool {
        is_number(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inode() -> Inode {
        let modified = Time {
            seconds: -2,
            nanos: 5,
        };
        Inode {
            mode: 0o100644,
            links: 1,
            size: 300,
            modified,
            parent: InodeNumber(1),
            cookie: 3,
            ..Inode::default()
        }
    }

    #[test]
    fn the_bytes_are_those_of_the_format() {
        let times = b"\0\0\0\0\0\x03\x05\0\0\0\0\0\0\0\0\0\0\0\0\0";
        let bytes = [
            b"\x01\xa4\x83\x02\0\0\x01\xac\x02\0\0",
            &times[..],
            b"\x01\x03\0\0\0\0",
        ]
        .concat();
        assert_eq!(Inode::decode(&bytes), Ok(inode()));
        assert_eq!(inode().encode(), Ok(bytes));
        let place = Place {
            segment: crate::pool::SegmentId(9),
            offset: 128,
            len: 2,
        };
        assert_eq!(place.encode().unwrap(), b"\x01\x09\x80\x01\x02");
        assert_eq!(
            Entry::new(InodeNumber(7), FileType::Directory, b"a")
                .encode()
                .unwrap(),
            b"\x01\x07\x04\x01a"
        );
        assert_eq!(
            Link {
                ino: InodeNumber(7),
                cookie: 3
            }
            .encode()
            .unwrap(),
            b"\x01\x07\x03"
        );
    }

    #[test]
    fn what_could_not_have_been_written_is_refused() {
        let bytes = inode().encode().unwrap();
        for len in 0..bytes.len() {
            assert_eq!(Inode::decode(&bytes[..len]), Err(Error::BAD_RECORD));
        }
        assert_eq!(
            Inode::decode(&[&bytes[..], &[0]].concat()),
            Err(Error::BAD_RECORD)
        );
        assert_eq!(
            Inode::decode(&[&[2], &bytes[1..]].concat()),
            Err(Error::BAD_RECORD)
        );
        for name in [&b".."[..], b"", b"a/b", b"a\0", &[b'a'; 256]] {
            let bytes = Entry::new(InodeNumber(2), FileType::RegularFile, name)
                .encode()
                .unwrap();
            assert_eq!(Entry::decode(&bytes), Err(Error::BAD_RECORD));
        }
        assert_eq!(
            Entry::decode(b"\x01\x02\x08\xff\xff\xff\xff\xff\xff\x7f"),
            Err(Error::BAD_RECORD)
        );
        assert_eq!(
            Place::decode(b"\x01\x01\xff\xff\xff\xff\x0f\x01"),
            Err(Error::BAD_RECORD)
        );
    }

    #[test]
    fn every_time_converts_exactly() {
        for seconds in [i64::MIN, -1, 0, 1, i64::MAX] {
            for nanos in [0, 1, 999_999_999] {
                let time = Time { seconds, nanos };
                assert_eq!(Time::from(SystemTime::from(time)), time);
            }
        }
    }
}
