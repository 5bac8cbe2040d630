//! What one distant SSH disk among five local ones adds to an `fsync`.

use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use crate::servers::{Disks, Kind};
use crate::speed::median;

const ROUND_TRIP_MS: u64 = 20;
const CALLS: usize = 100;

pub fn print() {
    let mut kinds = [Kind::Local; 6];
    kinds[0] = Kind::Ssh;
    let disks = Disks::new(&kinds).unwrap();
    let pool = disks.pool().mounted();
    let mut file = File::create(pool.path("log")).unwrap();
    let [near, far] = [0, ROUND_TRIP_MS].map(|ms| {
        disks.proxy(0).delay(Duration::from_millis(ms));
        median((0..CALLS).map(|_| {
            file.write_all(&[1; 4096]).unwrap();
            let started = Instant::now();
            file.sync_all().unwrap();
            started.elapsed().as_secs_f64() * 1000.0
        }))
    });
    let round_trips = far / ROUND_TRIP_MS as f64;
    println!(
        "\n| `fsync` of 4 KiB | No delay | {ROUND_TRIP_MS} ms | Round trips |\n|---|---|---|---|"
    );
    println!("| Five local disks and one SSH | {near:.1} ms | {far:.1} ms | {round_trips:.2} |");
}
