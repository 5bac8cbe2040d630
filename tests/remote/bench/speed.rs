//! Sequential speed beside `rclone mount`, as the disks get further away.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use crate::common::{MIB, Pool, Scratch, is_mounted, run, seeded, wait_until};
use crate::servers::store::{KEY_ID, SECRET};
use crate::servers::{Disks, HOSTS, Kind, STORES};

/// What is added to each request to the first disk, and to the others, in ms.
const DELAYS: [(u64, u64); 3] = [(0, 0), (20, 20), (500, 20)];
const NAMES: [&str; 3] = ["rclone, S3", "qcfs, S3", "qcfs, SSH"];

trait Subject {
    /// Mounts anew, so that nothing is cached, and gives the path of the file.
    fn fresh(&mut self) -> PathBuf;
}

impl Subject for Pool {
    fn fresh(&mut self) -> PathBuf {
        self.remount();
        self.path("file")
    }
}

struct Rclone {
    address: String,
    child: Option<Child>,
    mnt: Scratch,
}

impl Rclone {
    fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            run(Command::new("fusermount3").arg("-uz").arg(self.mnt.path()));
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Subject for Rclone {
    fn fresh(&mut self) -> PathBuf {
        self.stop();
        let (place, endpoint) = self.address.split_once("?endpoint=").unwrap();
        let mut command = Command::new("rclone");
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        command.args([
            "mount",
            "-q",
            "--config=/dev/null",
            "--s3-provider=SeaweedFS",
        ]);
        command.args([
            "--s3-access-key-id",
            KEY_ID,
            "--s3-secret-access-key",
            SECRET,
        ]);
        command.args(["--s3-endpoint", endpoint, &place.replace("s3://", ":s3:")]);
        self.child = Some(command.arg(self.mnt.path()).spawn().unwrap());
        wait_until("rclone has mounted", || is_mounted(self.mnt.path()));
        self.mnt.path().join("file")
    }
}

impl Drop for Rclone {
    fn drop(&mut self) {
        self.stop();
    }
}

/// MiB/s of the file, and on the wire.
fn timed(disks: &Disks, mib: usize, work: impl FnOnce()) -> [f64; 2] {
    disks.traffic();
    let started = Instant::now();
    work();
    let (seconds, traffic) = (started.elapsed().as_secs_f64(), disks.traffic());
    let moved_mib = (traffic.sent_bytes + traffic.received_bytes) as f64 / MIB as f64;
    [mib as f64 / seconds, moved_mib / seconds]
}

/// The speeds of writing, then of reading. `delay` is told when the timing starts and stops.
fn round(
    subject: &mut dyn Subject,
    disks: &Disks,
    bytes: &[u8],
    delay: impl Fn(bool),
) -> [[f64; 2]; 2] {
    let mut fresh = || {
        delay(false);
        let path = subject.fresh();
        delay(true);
        path
    };
    let path = fresh();
    let write = timed(disks, bytes.len() / MIB, || {
        let mut file = File::create(&path).unwrap();
        bytes
            .chunks(MIB)
            .for_each(|part| file.write_all(part).unwrap());
        file.sync_all().unwrap();
    });
    let (path, mut found) = (fresh(), vec![0; MIB]);
    let read = timed(disks, bytes.len() / MIB, || {
        let mut file = File::open(&path).unwrap();
        for part in bytes.chunks(MIB) {
            file.read_exact(&mut found).unwrap();
            assert!(found == part);
        }
    });
    // Deleting must be over before the next subject is timed.
    delay(false);
    fs::remove_file(path).unwrap();
    subject.fresh();
    [write, read]
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn print(mib: usize, rounds: usize) {
    let disks = [&[Kind::S3][..], &STORES, &HOSTS].map(|kinds| Disks::new(kinds).unwrap());
    let mut rclone = Rclone {
        address: disks[0].addresses[0].clone(),
        child: None,
        mnt: Scratch::new(),
    };
    let (mut stores, mut hosts) = (disks[1].pool().mounted(), disks[2].pool().mounted());
    let mut subjects: [&mut dyn Subject; 3] = [&mut rclone, &mut stores, &mut hosts];
    let bytes = seeded(1, mib * MIB);
    let mut results = NAMES.map(|_| DELAYS.map(|_| Vec::new()));
    for _ in 0..rounds {
        for ((subject, disks), results) in subjects.iter_mut().zip(&disks).zip(&mut results) {
            let count = disks.addresses.len();
            for ((first, others), results) in DELAYS.into_iter().zip(results) {
                if count == 1 && first != others {
                    continue;
                }
                let delay = |is_timed: bool| {
                    for index in 0..count {
                        let ms = if index == 0 && is_timed {
                            first
                        } else {
                            others
                        };
                        disks.proxy(index).delay(Duration::from_millis(ms));
                    }
                };
                results.push(round(*subject, disks, &bytes, delay));
            }
        }
    }
    println!(
        "| MiB/s | No delay | 20 ms | Ratio | Moved at 20 ms | Against rclone | One disk at 500 ms |"
    );
    println!("|---|---|---|---|---|---|---|");
    for (direction, verb) in ["write", "read"].into_iter().enumerate() {
        let speed = |subject: usize, delay: usize, measure: usize| {
            let rounds = results[subject][delay].iter();
            median(rounds.map(|round| round[direction][measure]))
        };
        for (subject, name) in NAMES.into_iter().enumerate() {
            let [near, far, moved] = [(0, 0), (1, 0), (1, 1)].map(|(d, m)| speed(subject, d, m));
            let (ratio, against) = (far / near, moved / speed(0, 1, 1));
            let slow = match subject {
                0 => String::new(),
                _ => format!("{:.0}", speed(subject, 2, 0)),
            };
            println!(
                "| {name}, {verb} | {near:.0} | {far:.0} | {ratio:.2} | {moved:.0} | {against:.2} | {slow} |"
            );
        }
    }
}
