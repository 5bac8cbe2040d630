//! Benchmarks on simulated disks that seek for 8 ms before every I/O and move 150 MB/s,
//! with the pool's threads running.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::Address;
use crate::disk::sim::{Io, Operation, World};
use crate::fs::testing::{SUPERUSER, contents};
use crate::fs::{self, Fs, InodeNumber, New, ROOT};
use crate::pool::format::segment::ShardName;
use crate::pool::status::State;
use crate::pool::{self, Blueprint, Pool};

const LATENCY: Duration = Duration::from_millis(8);
const BYTES_PER_SECOND: u64 = 150_000_000;
const MIB: usize = 1 << 20;
/// The file takes this much of each disk.
const DISK_MIB: usize = 160;
/// Smaller I/Os are counted, but left out of the sizes and the order.
const LARGE_BYTES: usize = 64 << 10;

/// A pool with one large file.
struct Bench {
    world: World,
    disks: Vec<Address>,
    fs: Arc<Fs>,
    ino: InodeNumber,
    file_mib: usize,
}

struct Measured {
    seconds: f64,
    /// The seconds in which the busiest disk was at work, which do not depend on the machine.
    busy_seconds: f64,
    logs: Vec<Vec<Io>>,
}

impl Bench {
    fn new(spec: &str, n: usize, disk_mib: usize) -> Self {
        Self::of(Blueprint::of(spec).wish, n, disk_mib)
    }

    fn of(wish: pool::Wish, n: usize, disk_mib: usize) -> Self {
        let disk = |index| Address::of_path(format!("/d{index}").into());
        let (world, disks) = (World::new(0), Vec::from_iter((0..n).map(disk)));
        let sites = world.clone();
        let options = pool::Options {
            sites: Arc::new(move |address| sites.site(address)),
            ..pool::Options::default()
        };
        let blueprint = Blueprint {
            wish,
            compression: Some(pool::Compression::Off),
            ..Blueprint::default()
        };
        Pool::format(&disks, &blueprint, &options).unwrap();
        let fs = Fs::open(&disks, options, fs::Options::default()).unwrap();
        let new = New {
            mode: libc::S_IFREG,
            ..New::default()
        };
        let ino = fs.create(&SUPERUSER, ROOT, b"file", &new).unwrap().ino;
        let (bytes, file_mib) = (
            contents(0, MIB),
            disk_mib * fs.pool().status().code.k * n / fs.pool().status().code.n,
        );
        for at in 0..file_mib {
            fs.write(ino, (at * MIB) as u64, &bytes, None).unwrap();
        }
        fs.commit().unwrap();
        Self {
            world,
            disks,
            fs,
            ino,
            file_mib,
        }
    }

    fn measure(&self, act: impl FnOnce(&Fs)) -> Measured {
        for disk in &self.disks {
            self.world.at(disk, |place| {
                (place.hardware.latency, place.log) = (LATENCY, Some(Vec::new()));
                place.hardware.bytes_per_second = Some(BYTES_PER_SECOND);
            });
        }
        let began = Instant::now();
        act(&self.fs);
        let seconds = began.elapsed().as_secs_f64();
        let (mut busiest, mut logs) = (Duration::ZERO, Vec::new());
        for disk in &self.disks {
            let (hardware, log) = self
                .world
                .at(disk, |it| (it.hardware, it.log.take().unwrap()));
            busiest = busiest.max(log.iter().map(|io| hardware.time_of(io.len)).sum());
            logs.push(log);
        }
        Measured {
            seconds,
            busy_seconds: busiest.as_secs_f64(),
            logs,
        }
    }

    fn read(&self) -> Measured {
        let (bytes, mut out) = (contents(0, MIB), vec![0; MIB]);
        self.measure(|fs| {
            for at in 0..self.file_mib {
                assert!(fs.read(self.ino, (at * MIB) as u64, &mut out) == Ok(MIB) && out == bytes);
            }
        })
    }

    fn repair(&self, slot: usize) -> Measured {
        self.world.at(&self.disks[slot], |place| place.destroy());
        let measured = self.measure(|fs| {
            fs.pool().request_repair(&[]).unwrap();
            while fs.pool().work() {}
            assert_eq!(fs.pool().status().state, State::Healthy);
        });
        self.fs.commit().unwrap();
        measured
    }
}

impl Bench {
    /// The milliseconds of the slowest of a hundred random reads of 4 KiB.
    fn slowest_read(&self, seed: u64) -> f64 {
        let (mut rng, bytes, mut out) =
            (fastrand::Rng::with_seed(seed), contents(0, MIB), [0; 4096]);
        let time = |_| {
            let (offset, began) = (rng.usize(..self.file_mib * 256) * 4096, Instant::now());
            assert!(
                self.fs.read(self.ino, offset as u64, &mut out).is_ok()
                    && out == bytes[offset % MIB..][..4096]
            );
            began.elapsed().as_secs_f64() * 1000.0
        };
        (0..100).map(time).fold(0.0, f64::max)
    }
}

impl Measured {
    /// Prints what each disk was asked to do.
    fn print(&self, title: &str) {
        println!("\n{title}: {:.2} s", self.seconds);
        println!("disk  I/Os  large  least KiB  median KiB  MiB  backward");
        for (disk, log) in self.logs.iter().enumerate() {
            println!("{disk:<4}  {}", summary(log));
        }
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
    let bench = Bench::new("qc-msr", 6, DISK_MIB);
    let read = bench.read();
    read.print("Sequential read");
    let reads = read
        .logs
        .iter()
        .flatten()
        .filter(|io| io.operation == Operation::Get);
    let len = reads.map(|io| io.len).max().unwrap();
    let each = bench
        .world
        .at(&bench.disks[0], |it| it.hardware.time_of(len));
    let one = len as f64 / MIB as f64 / each.as_secs_f64();
    let six = bench.file_mib as f64 / read.seconds;
    println!(
        "{six:.0} MiB/s, against {one:.0} MiB/s at best from one disk in reads of {} KiB: {:.1} times",
        len >> 10,
        six / one
    );
    bench.repair(1).print("Repair of disk 1");
    let scrub = bench.measure(|fs| {
        fs.pool().request_scrub().unwrap();
        while fs.pool().work() {}
    });
    scrub.print("Scrub");
    assert!(bench.fs.pool().status().scrub.finished_at.is_some());
    bench.fs.close().unwrap();
}

/// `QCFS_DISK_MIB` sets how much each disk holds.
#[cfg_attr(feature = "benchmarks", test)]
#[cfg_attr(not(feature = "benchmarks"), allow(dead_code))]
fn wise_beside_reed_solomon() {
    let disk_mib = std::env::var("QCFS_DISK_MIB").map_or(DISK_MIB, |it| it.parse().unwrap());
    println!("Seconds for {disk_mib} MiB a disk, and in brackets those of the busiest disk");
    println!(
        "| Disks | Code | Repair, mean | Repair, worst slot | Sequential read |\n|---|---|---|---|---|"
    );
    for (n, k) in [(6, 4), (8, 6), (9, 6), (14, 10)] {
        // Every slot of Reed-Solomon costs the same.
        for (family, slots) in [("rs", 1), ("wise", n)] {
            let bench = Bench::new(&format!("{family}:k={k}"), n, disk_mib);
            let read = bench.read();
            let repairs: Vec<Measured> = (0..slots).map(|slot| bench.repair(slot)).collect();
            let [(mean, worst), (busy_mean, busy_worst)] =
                [|it: &Measured| it.seconds, |it: &Measured| it.busy_seconds].map(|of| {
                    let times = repairs.iter().map(of);
                    (
                        times.clone().sum::<f64>() / slots as f64,
                        times.fold(0.0, f64::max),
                    )
                });
            println!(
                "| {n} | `{family}:k={k}` | {mean:.2} ({busy_mean:.2}) | {worst:.2} ({busy_worst:.2}) | {:.2} ({:.2}) |",
                read.seconds, read.busy_seconds
            );
            bench.fs.close().unwrap();
        }
    }
}

#[cfg_attr(feature = "benchmarks", test)]
#[cfg_attr(not(feature = "benchmarks"), allow(dead_code))]
fn reads_during_a_repair() {
    for spec in ["qc-msr", "wise:k=4"] {
        let bench = Bench::new(spec, 6, 6 * DISK_MIB);
        let median = || {
            let mut times = [1, 2, 3].map(|seed| bench.slowest_read(seed));
            times.sort_by(f64::total_cmp);
            times[1]
        };
        let (mut at_rest, mut degraded, mut during) = (0.0, 0.0, 0.0);
        bench.measure(|_| at_rest = median());
        bench.world.at(&bench.disks[1], |place| place.destroy());
        bench.measure(|fs| {
            fs.pool().refresh();
            degraded = median();
            fs.pool().request_repair(&[]).unwrap();
            std::thread::scope(|scope| {
                let repair = scope.spawn(|| while fs.pool().work() {});
                while fs.pool().status().repair.last.rebuilt_bytes == 0 {
                    std::thread::sleep(LATENCY);
                }
                during = median();
                assert!(!repair.is_finished());
            });
        });
        println!(
            "{spec}: the slowest of 100 takes {at_rest:.1} ms at rest, {degraded:.1} with a disk lost, and {during:.1} during its repair"
        );
        bench.fs.close().unwrap();
    }
}

#[cfg_attr(feature = "benchmarks", test)]
#[cfg_attr(not(feature = "benchmarks"), allow(dead_code))]
fn twenty_four_disks_beside_six() {
    let wish = pool::Wish {
        parity: Some(2),
        width: Some(6),
        spec: None,
    };
    let [six, many] = [6, 24].map(|n| {
        let bench = Bench::of(wish.clone(), n, 3 * DISK_MIB);
        let rates = [0, 3].map(|lost| {
            match n {
                6 => bench.world.at(&bench.disks[lost], |place| place.destroy()),
                _ => bench
                    .world
                    .at(&bench.disks[lost], |place| place.faults.error = 1.0),
            }
            let before = bench.fs.pool().status().repair.total.rebuilt_bytes;
            let measured = bench.measure(|fs| {
                fs.pool().request_repair(&[]).unwrap();
                while fs.pool().status().can_lose < 2 {
                    if !fs.pool().work() {
                        fs.commit().unwrap();
                        fs.pool().request_repair(&[]).unwrap();
                    }
                }
            });
            bench.fs.commit().unwrap();
            let mib =
                (bench.fs.pool().status().repair.total.rebuilt_bytes - before) as f64 / MIB as f64;
            println!(
                "{n} disks: {mib:.0} MiB in {:.2} s, {:.2} s on the busiest disk",
                measured.seconds, measured.busy_seconds
            );
            mib / measured.seconds
        });
        bench.fs.close().unwrap();
        rates[0] + rates[1]
    });
    println!(
        "24 disks regain their redundancy {:.2} times as fast",
        many / six
    );
}

#[test]
fn wise_reads_a_shard_in_a_few_runs() {
    let bench = Bench::new("wise:k=3", 6, 1);
    let most_runs = |measured: Measured| {
        let runs = |log: &Vec<Io>| {
            log.iter()
                .filter(|io| io.operation == Operation::Get && io.len >= LARGE_BYTES)
                .count()
        };
        measured.logs.iter().map(runs).max()
    };
    // A helper gives three of its nine symbols, which lie together for the first three slots.
    assert_eq!(
        [0, 3, 4].map(|slot| most_runs(bench.repair(slot))),
        [1, 2, 3].map(Some)
    );
    bench.fs.close().unwrap();
}
