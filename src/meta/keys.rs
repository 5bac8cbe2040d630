//! The keys of the index: an owner of eight bytes, a kind byte, and what that kind adds.
//!
//! The owner is an inode number, or 0 for the filesystem's own keys. Numbers are big-endian, so all
//! that belongs to an inode lies together, and in order.

use super::records::{InodeNumber, is_name};
use crate::pool::{Error, Result};

const INODE: u8 = 1;
const TARGET: u8 = 2;
const XATTR: u8 = 3;
const EXTENT: u8 = 4;
const NAME: u8 = 5;
const COOKIE: u8 = 6;
const CLAIM: u8 = 7;
const COUNTER: u8 = 16;
const ORPHAN: u8 = 17;
const TRIMMED: u8 = 18;
const CLAIMANT: u8 = 19;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key<'a> {
    /// Holds an `Inode`.
    Inode(InodeNumber),
    /// Holds the bytes that a symlink points to.
    Target(InodeNumber),
    /// Holds the bytes of the extended attribute of this name.
    Xattr(InodeNumber, &'a [u8]),
    /// Holds the `Place` of the file bytes that *end* at this offset, so that a forward scan from
    /// any offset meets the extent around it first.
    Extent(InodeNumber, u64),
    /// Holds the `Link` of this name in a directory.
    Name(InodeNumber, &'a [u8]),
    /// Holds the `Entry` at this position in a directory's listing.
    Cookie(InodeNumber, u64),
    /// Holds the `Claim` of a hole that *ends* at this offset.
    Claim(InodeNumber, u64),
    /// Holds a `Counter`.
    Counter,
    /// Empty. The inode has no name left, and goes once nothing has it open.
    Orphan(InodeNumber),
    /// Empty. The inode has a `Trim` to finish.
    Trimmed(InodeNumber),
    /// Empty. The inode has claims.
    Claimant(InodeNumber),
}

impl<'a> Key<'a> {
    pub fn encode(self) -> Vec<u8> {
        let (owner, kind) = self.prefix();
        let join = |rest: &[u8]| [&owner.to_be_bytes()[..], &[kind], rest].concat();
        match self {
            Self::Inode(_) | Self::Target(_) | Self::Counter => join(&[]),
            Self::Xattr(_, name) | Self::Name(_, name) => join(name),
            Self::Extent(_, number) | Self::Cookie(_, number) | Self::Claim(_, number) => {
                join(&number.to_be_bytes())
            }
            Self::Orphan(ino) | Self::Trimmed(ino) | Self::Claimant(ino) => {
                join(&ino.0.to_be_bytes())
            }
        }
    }

    /// A bound just past every key of the same owner and kind.
    pub fn end_of_kind(self) -> Vec<u8> {
        let (owner, kind) = self.prefix();
        bound(owner, kind + 1)
    }

    /// A bound just past every key of the same owner.
    pub fn end_of_owner(self) -> Vec<u8> {
        bound(self.prefix().0, u8::MAX)
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let (owner, rest) = bytes.split_first_chunk().ok_or(Error::BAD_RECORD)?;
        let (&kind, rest) = rest.split_first().ok_or(Error::BAD_RECORD)?;
        let number = || {
            rest.try_into()
                .map(u64::from_be_bytes)
                .or(Err(Error::BAD_RECORD))
        };
        let ino = InodeNumber(u64::from_be_bytes(*owner));
        Ok(match (ino.0, kind) {
            (0, COUNTER) if rest.is_empty() => Self::Counter,
            (0, ORPHAN) => Self::Orphan(InodeNumber(number()?)),
            (0, TRIMMED) => Self::Trimmed(InodeNumber(number()?)),
            (0, CLAIMANT) => Self::Claimant(InodeNumber(number()?)),
            (1.., CLAIM) => Self::Claim(ino, number()?),
            (1.., INODE) if rest.is_empty() => Self::Inode(ino),
            (1.., TARGET) if rest.is_empty() => Self::Target(ino),
            (1.., XATTR) if !rest.is_empty() && !rest.contains(&0) => Self::Xattr(ino, rest),
            (1.., EXTENT) => Self::Extent(ino, number()?),
            (1.., NAME) if is_name(rest) => Self::Name(ino, rest),
            (1.., COOKIE) => Self::Cookie(ino, number()?),
            _ => return Err(Error::BAD_RECORD),
        })
    }

    fn prefix(self) -> (u64, u8) {
        match self {
            Self::Inode(ino) => (ino.0, INODE),
            Self::Target(ino) => (ino.0, TARGET),
            Self::Xattr(ino, _) => (ino.0, XATTR),
            Self::Extent(ino, _) => (ino.0, EXTENT),
            Self::Name(ino, _) => (ino.0, NAME),
            Self::Cookie(ino, _) => (ino.0, COOKIE),
            Self::Claim(ino, _) => (ino.0, CLAIM),
            Self::Claimant(_) => (0, CLAIMANT),
            Self::Counter => (0, COUNTER),
            Self::Orphan(_) => (0, ORPHAN),
            Self::Trimmed(_) => (0, TRIMMED),
        }
    }
}

fn bound(owner: u64, kind: u8) -> Vec<u8> {
    [&owner.to_be_bytes()[..], &[kind]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const IN_ORDER: [Key<'static>; 11] = [
        Key::Counter,
        Key::Orphan(InodeNumber(7)),
        Key::Trimmed(InodeNumber(2)),
        Key::Inode(InodeNumber(1)),
        Key::Target(InodeNumber(1)),
        Key::Xattr(InodeNumber(1), b"user.a"),
        Key::Extent(InodeNumber(1), 255),
        Key::Extent(InodeNumber(1), 256),
        Key::Name(InodeNumber(1), b"\xff"),
        Key::Cookie(InodeNumber(1), 3),
        Key::Inode(InodeNumber(256)),
    ];

    #[test]
    fn keys_sort_by_owner_then_kind_and_decode_to_themselves() {
        assert!(IN_ORDER.map(Key::encode).is_sorted());
        for key in IN_ORDER {
            assert_eq!(Key::decode(&key.encode()), Ok(key));
            assert!(key.encode() < key.end_of_kind() && key.end_of_kind() < key.end_of_owner());
        }
    }

    #[test]
    fn the_bytes_are_those_of_the_format() {
        let bytes = Key::Extent(InodeNumber(2), 0x1000).encode();
        assert_eq!(bytes, b"\0\0\0\0\0\0\0\x02\x04\0\0\0\0\0\0\x10\0");
    }

    #[test]
    fn a_damaged_key_is_refused_or_means_just_its_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for key in IN_ORDER.iter().cycle().take(20_000) {
            let mut bytes = key.encode();
            bytes.resize(rng.usize(1..20), 0);
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.u8(..50);
            assert!(Key::decode(&bytes).map_or(true, |key| key.encode() == bytes));
        }
        assert_eq!(
            Key::decode(&Key::Name(InodeNumber(1), b"a/b").encode()),
            Err(Error::BAD_RECORD)
        );
    }
}
