//! A benchmark on simulated disks that take 8 ms over every I/O, with the pool's threads running.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::Address;
use crate::disk::sim::{Io, Operation, World};
use crate::fs::testing::{SUPERUSER, contents};
use crate::fs::{self, Fs, New, ROOT};
use crate::pool::format::segment::ShardName;
use crate::pool::status::State;
use crate::pool::{self, Pool};

const LATENCY: Duration = Duration::from_millis(8);
const MIB: usize = 1 << 20;
const FILE_MIB: usize = 480;
/// Smaller I/Os are counted, but left out of the sizes and the order.
const LARGE_BYTES: usize = 64 << 10;

struct Bench {
    world: World,
    disks: Vec<Address>,
}

impl Bench {
    /// Prints what each disk was asked to do, and returns the seconds that it took and the reads.
    fn measure(&self, title: &str, act: impl FnOnce()) -> (f64, Vec<Io>) {
        for disk in &self.disks {
            self.world.at(disk, |place| {
                (place.hardware.latency, place.log) = (LATENCY, Some(Vec::new()));
            });
        }
        let began = Instant::now();
        act();
        let seconds = began.elapsed().as_secs_f64();
        println!("\n{title}: {seconds:.2} s");
        println!("disk  I/Os  large  least KiB  median KiB  MiB  backward");
        let mut reads = Vec::new();
        for disk in &self.disks {
            let log = self.world.at(disk, |place| place.log.take()).unwrap();
            println!("{disk:<4}  {}", summary(&log));
            reads.extend(log.into_iter().filter(|io| io.operation == Operation::Get));
        }
        (seconds, reads)
    }
}

fn summary(log: &[Io]) -> String {
    let position = |io: &Io| {
        Some((
            ShardName::of_file(io.name.split_once('/')?.1)?.number,
            io.offset,
        ))
    };
    let large: Vec<&Io> = log.iter().filter(|io| io.len >= LARGE_BYTES).collect();
    let is_backward = |pair: &&[&Io]| position(pair[1]) < position(pair[0]);
    let backward = large.windows(2).filter(is_backward).count();
    let mut sizes: Vec<usize> = large.iter().map(|io| io.len).collect();
    sizes.sort();
    let kib = |at: usize| sizes.get(at).map_or(0, |bytes| bytes >> 10);
    format!(
        "{:>4}  {:>5}  {:>9}  {:>10}  {:>3}  {backward:>8}",
        log.len(),
        sizes.len(),
        kib(0),
        kib(sizes.len() / 2),
        sizes.iter().sum::<usize>() / MIB
    )
}

#[cfg_attr(feature = "benchmarks", test)]
#[cfg_attr(not(feature = "benchmarks"), allow(dead_code))]
fn six_disks_that_seek() {
    let disk = |index| Address::of_path(format!("/d{index}").into());
    let bench = Bench {
        world: World::new(0),
        disks: (0..6).map(disk).collect(),
    };
    let world = bench.world.clone();
    let options = pool::Options {
        sites: Arc::new(move |address| world.site(address)),
        ..pool::Options::default()
    };
    Pool::format(&bench.disks, &crate::pool::Blueprint::default(), &options).unwrap();
    let fs = Fs::open(&bench.disks, options, fs::Options::default()).unwrap();
    let new = New {
        mode: libc::S_IFREG,
        ..New::default()
    };
    let ino = fs.create(&SUPERUSER, ROOT, b"file", &new).unwrap().ino;
    let (bytes, offsets) = (contents(0, MIB), (0..FILE_MIB).map(|at| (at * MIB) as u64));
    for offset in offsets.clone() {
        fs.write(ino, offset, &bytes, None).unwrap();
    }
    fs.commit().unwrap();

    let (seconds, reads) = bench.measure("Sequential read", || {
        let mut out = vec![0; MIB];
        for offset in offsets {
            assert!(fs.read(ino, offset, &mut out) == Ok(MIB) && out == bytes);
        }
    });
    let (six, len) = (
        FILE_MIB as f64 / seconds,
        reads.iter().map(|io| io.len).max().unwrap(),
    );
    let one = len as f64 / MIB as f64 / LATENCY.as_secs_f64();
    println!(
        "{six:.0} MiB/s, against {one:.0} MiB/s at best from one disk in reads of {} KiB: {:.1} times",
        len >> 10,
        six / one
    );

    bench.world.at(&bench.disks[1], |place| place.destroy());
    bench.measure("Repair of /d1", || {
        fs.pool().request_repair(&[]).unwrap();
        while fs.pool().work() {}
    });
    assert_eq!(fs.pool().status().state, State::Healthy);
    bench.measure("Scrub", || {
        fs.pool().request_scrub().unwrap();
        while fs.pool().work() {}
    });
    assert!(fs.pool().status().scrub.finished_at.is_some());
    fs.close().unwrap();
}
