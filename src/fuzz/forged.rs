//! Mounts and uses a small pool in which a root, a journal record or a shard has been replaced by
//! the input, under valid checksums.

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use crate::disk::blocks::{self, BLOCK, STRIDE};
use crate::disk::sim::{Contents, End, World};
use crate::disk::{Address, Buffer};
use crate::fs::{self, Caller, Fs, New, ROOT};
use crate::pool::format::Format;
use crate::pool::format::history::Stamp;
use crate::pool::format::record::Record;
use crate::pool::format::root::{Root, RootName};
use crate::pool::format::sectors::{Purpose, SectorCodec};
use crate::pool::format::segment::ShardName;
use crate::pool::{self, Pool};

const CALLER: Caller<'static> = Caller {
    uid: 0,
    gid: 0,
    acts_for_group: &|_| true,
};
const FILES: [&str; 3] = ["committed", "journaled", "new"];
const FILE_BYTES: usize = 700;
/// The pool is `any-msr:k=2` on four disks, whose shards have headers.
const ALPHA: usize = 2;
const B: usize = 4;

pub struct Fixture {
    pub pool: u128,
    disks: Vec<(Address, Contents)>,
    pub root: (RootName, Vec<u8>),
    pub record: (Stamp, Vec<u8>),
    /// The first disk's shard of the segment of file data.
    shard: (ShardName, Vec<u8>),
}

pub static FIXTURE: LazyLock<Fixture> = LazyLock::new(Fixture::new);

fn options(world: &World, seed: u64) -> pool::Options {
    pool::Options {
        chunk_bytes: BLOCK,
        repair_delay: Duration::ZERO,
        ..pool::Options::simulated(world, seed)
    }
}

fn add_file(fs: &Fs, name: &str) -> fs::Result<usize> {
    let new = New {
        mode: libc::S_IFREG,
        ..New::default()
    };
    let node = fs.create(&CALLER, ROOT, name.as_bytes(), &new)?;
    fs.write(node.ino, 0, &[7; FILE_BYTES], None)
}

impl Fixture {
    fn new() -> Self {
        let world = World::new(0);
        let disks = ["/a", "/b", "/c", "/d"].map(|path| Address::of_path(path.into()));
        Pool::format(
            &disks,
            &pool::Blueprint {
                compression: Some(pool::Compression::Off),
                ..pool::Blueprint::of("any-msr:k=2")
            },
            &options(&world, 1),
        )
        .unwrap();
        let fs = Fs::open(&disks, options(&world, 2), fs::Options::default()).unwrap();
        let pool = u128::from_str_radix(&fs.pool().id(), 16).unwrap();
        add_file(&fs, FILES[0]).unwrap();
        fs.commit().unwrap();
        add_file(&fs, FILES[1]).unwrap();
        fs.sync().unwrap();
        world.end(End::Kill);

        let message = |purpose, bytes: &[u8]| {
            let mut messages = SectorCodec { pool, purpose }.unwrap_all([bytes]);
            let (stamp, message) = messages.pop_last().unwrap();
            (stamp, message.unwrap())
        };
        let mut journal = Vec::new();
        world.at(&disks[0], |it| {
            it.edit("journal", |bytes| journal.clone_from(bytes))
        });
        let objects = world.at(&disks[0], |place| place.objects());
        let root = objects.iter().find_map(|(name, bytes)| {
            Some((RootName::of_file(name)?, message(Purpose::Root, bytes).1))
        });
        let shard = objects.iter().find_map(|(name, bytes)| {
            let name = ShardName::of_file(name.split_once('/')?.1)?;
            let holds_file = bytes.len() < BLOCK && bytes.windows(64).any(|it| it == [7; 64]);
            holds_file.then(|| (name, bytes.to_vec()))
        });
        Self {
            pool,
            disks: Vec::from(disks.map(|disk| (disk.clone(), world.at(&disk, |it| it.snapshot())))),
            root: root.unwrap(),
            record: message(Purpose::Journal, &journal),
            shard: shard.unwrap(),
        }
    }

    pub fn wrap(&self, purpose: Purpose, stamp: Stamp, message: &[u8]) -> Buffer {
        let pool = self.pool;
        SectorCodec { pool, purpose }.wrap(stamp, message, 1)
    }

    /// Loses the last disk, so that repair runs too. Tells whether the older file reads as it was written.
    fn mount_with(&self, name: &str, bytes: &[u8]) -> bool {
        let world = World::new(0);
        for (disk, contents) in &self.disks[..3] {
            world.at(disk, |place| {
                place.restore(contents);
                place.edit(name, |stored| *stored = bytes.to_vec());
            });
        }
        let disks: Vec<Address> = self.disks.iter().map(|(disk, _)| disk.clone()).collect();
        let _ = Pool::inspect(&disks, options(&world, 3));
        let Ok(fs) = Fs::open(&disks, options(&world, 4), fs::Options::default()) else {
            return false;
        };
        let read = |name| {
            let (_, node) = fs.resolve(Path::new(name))?;
            let mut bytes = [0; FILE_BYTES];
            fs.read(node.ino, 0, &mut bytes).map(|_| bytes)
        };
        let read = ["/committed", "/journaled"].map(read);
        let _ = (add_file(&fs, FILES[2]), fs.sync());
        let _ = (fs.pool().request_repair(&[]), fs.pool().request_scrub());
        for _ in 0..16 {
            let _ = (fs.pool().work(), fs.reclaim_step());
        }
        let _ = (fs.pool().status(), fs.damaged_files());
        let _ = (fs.pool().worth_compacting(true), fs.close());
        read[0] == Ok([7; FILE_BYTES])
    }
}

/// The root as it is, and with a code of each family.
pub fn root_samples() -> Vec<Vec<u8>> {
    let (name, message) = &FIXTURE.root;
    let with_code = |(spec, n, version): (&str, usize, u32)| {
        let mut root = Root::from_message(message).unwrap();
        root.format = Format::plain(version);
        root.layouts[0].code = crate::code::Code::build(&spec.parse().unwrap(), n).unwrap();
        let codec = SectorCodec {
            pool: FIXTURE.pool,
            purpose: Purpose::Root,
        };
        let wrapped = root.to_bytes(FIXTURE.pool).0;
        codec
            .unwrap_all([&wrapped[..]])
            .remove(&name.stamp)
            .flatten()
    };
    let codes = [
        ("qc-msr", 4, 1),
        ("qc-msr", 4, 2),
        ("rs:k=2", 4, 2),
        ("rbt-mbr:k=2", 4, 2),
        ("qc-mbr:k=2,d=2", 6, 2),
        ("near-msr:k=3", 5, 2),
    ];
    let others = codes.into_iter().filter_map(with_code);
    std::iter::once(message.clone()).chain(others).collect()
}

pub fn mount_root(input: &[u8]) -> bool {
    let name = FIXTURE.root.0;
    FIXTURE.mount_with(
        &name.file(),
        &FIXTURE.wrap(Purpose::Root, name.stamp, input),
    )
}

pub fn record_samples() -> Vec<Vec<u8>> {
    let message = &FIXTURE.record.1;
    let record = Record::from_message(message, &Format::default()).unwrap();
    vec![message.clone(), record.to_message(&Format::plain(1))]
}

pub fn mount_record(input: &[u8]) -> bool {
    FIXTURE.mount_with(
        "journal",
        &FIXTURE.wrap(Purpose::Journal, FIXTURE.record.0, input),
    )
}

pub fn shard_samples() -> Vec<Vec<u8>> {
    vec![FIXTURE.shard.1.clone()]
}

/// Each symbol is checksummed as the coefficients in the forged header have it.
pub fn mount_shard(input: &[u8]) -> bool {
    let (pool, (name, good)) = (FIXTURE.pool, &FIXTURE.shard);
    let mut shard = input.to_vec();
    shard.resize(good.len(), 0);
    let (header, symbols) = shard.split_at_mut(ALPHA * B + STRIDE - BLOCK);
    blocks::seal(header, name.header_seed(pool), 0);
    let runs = symbols.chunks_mut(symbols.len() / ALPHA);
    for (symbol, (run, row)) in runs.zip(header.chunks(B)).enumerate() {
        blocks::seal(run, name.seed(pool, symbol, row), 0);
    }
    shard.truncate(input.len());
    FIXTURE.mount_with(&name.path(), &shard)
}
