//! The parsers of what is on a disk, and of a SPEC. Each tells whether it accepted its input.

use super::forged::FIXTURE;
use crate::code::{Code, Spec};
use crate::disk::blocks::{self, BLOCK};
use crate::meta::keys::Key;
use crate::meta::records::Claim;
use crate::meta::records::{Counter, Entry, Inode, InodeNumber, Link, Record as _};
use crate::pool::crypto::{self, Entropy};
use crate::pool::format::Feature;
use crate::pool::format::geometry::Geometry;
use crate::pool::format::hashes::Hashes;
use crate::pool::format::history::Stamp;
use crate::pool::format::label::Label;
use crate::pool::format::record::Record;
use crate::pool::format::root::{Root, RootName};
use crate::pool::format::sectors::{Purpose, SECTOR, SectorCodec};
use crate::pool::format::segment::{self, Account, Kind, Segment, ShardName, TAG_BYTES};
use crate::pool::format::{Format, FormatError, encode, v1};
use crate::pool::{self, Place, Tag};

const LABEL: Label = Label {
    pool: 1 << 100,
    seat: 2,
    member: 3,
};
const ACCOUNT: Account = Account::new(pool::SegmentId(5), Kind::Data, 30_024, 30_000);

fn segment() -> Segment {
    let hashes = Hashes {
        data: 1 << 100,
        shards: vec![[1; 8]; 3],
        sums: vec![[2; 8]; 4],
    };
    Segment {
        hashes: Some(hashes.into()),
        ..Segment::new(ACCOUNT.number, 6, 0, Kind::Data, ACCOUNT.len)
    }
}

fn formats() -> [Format; 2] {
    [Format::plain(1), Format::default()]
}

pub fn sector_samples() -> Vec<Vec<u8>> {
    let (stamp, message) = &FIXTURE.record;
    vec![FIXTURE.wrap(Purpose::Journal, *stamp, message)[..3 * SECTOR].to_vec()]
}

/// As they are, and with the checksum of every sector made right.
pub fn sectors(input: &[u8]) -> bool {
    let codec = SectorCodec {
        pool: FIXTURE.pool,
        purpose: Purpose::Journal,
    };
    let mut forged = input.to_vec();
    for sector in forged.chunks_exact_mut(SECTOR) {
        let checksum = codec.checksum(sector);
        sector[..4].copy_from_slice(&checksum);
    }
    let messages = codec.unwrap_all([input, &forged]);
    for &stamp in messages.keys() {
        codec.is_rotten(&forged, stamp);
    }
    messages.values().any(Option::is_some)
}

fn label_framing() -> SectorCodec {
    SectorCodec {
        pool: LABEL.pool,
        purpose: Purpose::Label,
    }
}

/// The message in a label, and the names of a home, a root and a shard.
pub fn label_samples() -> Vec<Vec<u8>> {
    let messages = label_framing().unwrap_all([&LABEL.to_bytes(&Format::default())[..]]);
    let names = [
        LABEL.home(),
        FIXTURE.root.0.file(),
        "5-0000000000000006.1".into(),
    ];
    let names = names.map(String::into_bytes);
    messages.into_values().flatten().chain(names).collect()
}

pub fn label(input: &[u8]) -> bool {
    let name = String::from_utf8_lossy(input);
    let wrapped = label_framing().wrap(Stamp::default(), input, 1);
    let verdict = LABEL.check(&wrapped);
    assert!(
        verdict
            .iter()
            .all(|format| *wrapped == *LABEL.to_bytes(format))
    );
    assert!(verdict.is_ok() || formats().iter().all(|it| *wrapped != *LABEL.to_bytes(it)));
    assert!(LABEL.check(input).is_err());
    verdict != Err(FormatError::Damaged)
        || Label::of_home(&name).is_some()
        || RootName::of_file(&name).is_some()
        || ShardName::of_file(&name).is_some()
        || segment::group_of_name(&name).is_some()
}

pub fn root(input: &[u8]) -> bool {
    let Ok(root) = Root::from_message(input) else {
        return false;
    };
    let (wrapped, _) = root.to_bytes(1);
    assert!(Root::from_copies(1, root.name, [&wrapped[..]]).is_ok());
    true
}

/// The root of an encrypted pool, as it is written without the key and with it.
pub fn vault_samples() -> Vec<Vec<u8>> {
    let ((key, keyring), mut root) = (
        crypto::fuzz::keys(),
        Root::from_message(&FIXTURE.root.1).unwrap(),
    );
    root.format.features.insert(Feature::Encryption);
    let codec = SectorCodec {
        pool: key.public().pool(),
        purpose: Purpose::Root,
    };
    let message = |wrapped: &[u8]| {
        codec
            .unwrap_all([wrapped])
            .into_values()
            .flatten()
            .next()
            .unwrap()
    };
    let signed = message(
        &root
            .to_sealed_bytes(&key, &keyring, 1, &Entropy::new(Some(0)))
            .unwrap()
            .0,
    );
    let vault = Root::from_message(&signed).unwrap().vault.unwrap();
    vec![
        message(&root.to_unsigned_bytes(codec.pool, &vault).0),
        signed,
    ]
}

pub fn vault(input: &[u8]) -> bool {
    static KEY: std::sync::LazyLock<crypto::PoolKey> =
        std::sync::LazyLock::new(|| crypto::fuzz::keys().0);
    let Ok(root) = Root::from_message(input) else {
        return false;
    };
    root.vault
        .as_ref()
        .is_some_and(|it| it.open(&KEY, &root, &[]).is_ok())
}

pub fn record(input: &[u8]) -> bool {
    let is_read = |format: Format| {
        let is_kept =
            |it: &Record| assert!(Record::from_message(&it.to_message(&format), &format).is_ok());
        Record::from_message(input, &format)
            .inspect(is_kept)
            .is_ok()
    };
    formats().map(is_read).contains(&true)
}

pub fn node_samples() -> Vec<Vec<u8>> {
    let entries = [
        pool::Entry::Both(v1::Segment::join(&segment(), &ACCOUNT)),
        pool::Entry::Segment(segment()),
        pool::Entry::Account(ACCOUNT),
    ];
    let node = |entry| {
        [
            (ACCOUNT.number.0, entry),
            (1 << 56, pool::Entry::Place(ACCOUNT.data())),
        ]
    };
    let mut frozen = pool::Frozen::default();
    frozen.snapshot.id.0 = 1;
    let snapshot = [(
        3 * pool::SegmentId::END.0 + 8,
        pool::Entry::Snapshot(frozen.into()),
    )];
    let nodes = entries.map(|it| std::collections::BTreeMap::from(node(it)));
    nodes
        .into_iter()
        .chain([snapshot.into()])
        .map(|it| encode(&it))
        .collect()
}

pub fn node(input: &[u8]) -> bool {
    pool::decode_node(input)
        .inspect(|node| assert_eq!(pool::decode_node(&encode(node)).as_ref(), Ok(node)))
        .is_ok()
}

/// A segment's entry, and then its tags.
pub fn shard_samples() -> Vec<Vec<u8>> {
    let (tag, mut tags) = (
        Tag {
            owner: 2,
            offset: 9,
        },
        [0; TAG_BYTES],
    );
    segment::encode_tag(tag, ACCOUNT.data(), &mut tags);
    vec![[&encode(&ACCOUNT)[..], &tags].concat()]
}

pub fn shard(input: &[u8]) -> bool {
    let entry = postcard::take_from_bytes::<Account>(input).ok();
    let Some((entry, rest)) = entry.filter(|(entry, _)| entry.is_sound()) else {
        return false;
    };
    let root = Root::from_message(&FIXTURE.root.1).unwrap();
    let geometry = Geometry::new(&root.layouts[0].code, BLOCK, entry.len as usize);
    for piece in geometry.pieces(entry.data_len as usize..entry.len as usize) {
        assert!(piece.in_symbol + piece.len <= geometry.symbol_bytes());
    }
    blocks::bad_blocks(rest, 0, geometry.symbol_bytes());
    let tags = segment::decode_tags(&entry, rest);
    let is_inside = |(_, place): &(Tag, Place)| place.end() <= entry.data_len.into();
    assert!(tags.iter().flatten().all(is_inside));
    tags.is_ok()
}

pub fn index_samples() -> Vec<Vec<u8>> {
    let inode = Inode {
        mode: libc::S_IFREG,
        ..Inode::default()
    };
    let entry = Entry::new(InodeNumber(2), inode.kind(), b"name");
    let link = Link {
        ino: InodeNumber(2),
        cookie: 3,
    };
    let values = [
        inode.encode(),
        Inode {
            claimed_bytes: 9,
            ..inode.clone()
        }
        .encode(),
        Claim(5).encode(),
        entry.encode(),
        link.encode(),
        ACCOUNT.data().encode(),
    ];
    let keys = [
        Key::Name(InodeNumber(1), b"name"),
        Key::Extent(InodeNumber(2), 4096),
        Key::Claim(InodeNumber(2), 8192),
        Key::Xattr(InodeNumber(2), b"user.a"),
    ];
    values
        .into_iter()
        .flatten()
        .chain(keys.map(Key::encode))
        .collect()
}

/// A key or a value.
pub fn index(input: &[u8]) -> bool {
    let key = Key::decode(input).inspect(|key| assert_eq!(key.encode(), input));
    key.is_ok()
        | Inode::decode(input).is_ok()
        | Entry::decode(input).is_ok()
        | Link::decode(input).is_ok()
        | Place::decode(input).is_ok()
        | Claim::decode(input).is_ok()
        | Counter::decode(input).is_ok()
}

/// A number of disks, and a SPEC.
pub fn spec_samples() -> Vec<Vec<u8>> {
    let specs = [
        "\x06qc-msr",
        "\x05rs:k=3",
        "\x06 QC-MBR: k=2, d=2",
        "\x05near\u{2013}msr k=3",
        "\x04any-msr:k=2",
        "\x05rbt-mbr:k=3",
    ];
    specs.map(Vec::from).into()
}

pub fn spec(input: &[u8]) -> bool {
    let Some((disks, text)) = input.split_first() else {
        return false;
    };
    let code = String::from_utf8_lossy(text)
        .parse()
        .and_then(|spec: Spec| {
            assert_eq!(spec.to_string().parse().as_ref(), Ok(&spec));
            // Proving a large code takes too long to try many.
            Code::build(&spec, usize::from(disks % 8))
        });
    code.inspect_err(|error| assert!(!error.to_string().contains(char::is_control)))
        .is_ok()
}
