//! Faults that are too particular for a seed to draw.

mod donors;
mod forgery;
mod histories;
mod moves;
mod repairs;
mod stores;
mod time;

use std::sync::Arc;
use std::time::Duration;

use crate::disk::Address;
use crate::disk::sim::{Faults, World};
use crate::fs::testing::SUPERUSER;
use crate::fs::{self, Fs, InodeNumber, New, ROOT};
use crate::pool::{self, Blueprint, Pool, Refusal};

const MIB: usize = 1 << 20;
const WORKING: Faults = Faults {
    error: 0.0,
    stall: 0.0,
    failed_flush: 0.0,
    misread: 0.0,
    read_only: false,
    starved: 0.0,
    quota_bytes: None,
    hangs_on_shards: false,
    delay: Duration::ZERO,
};
const UNPLUGGED: Faults = Faults {
    error: 1.0,
    ..WORKING
};

struct Scene {
    world: World,
    disks: Vec<Address>,
}

impl Scene {
    fn new(spec: &str, n: usize, seed: u64) -> Self {
        Self::of(&Blueprint::of(spec), n, seed)
    }

    fn of(blueprint: &Blueprint, n: usize, seed: u64) -> Self {
        let disk = |index| Address::of_path(format!("/d{index}").into());
        let scene = Self {
            world: World::new(seed),
            disks: (0..n).map(disk).collect(),
        };
        Pool::format(&scene.disks, blueprint, &scene.options(u64::MAX)).unwrap();
        scene
    }

    fn options(&self, seed: u64) -> pool::Options {
        pool::Options {
            save_traffic: true,
            ..pool::Options::simulated(&self.world, seed)
        }
    }

    fn mount(&self, seed: u64) -> Result<Arc<Fs>, Refusal> {
        Fs::open(&self.disks, self.options(seed), fs::Options::default())
    }

    fn wait(&self, seconds: u64) {
        self.world.time().run(Duration::from_secs(seconds));
    }

    /// Comes long after whatever went before, so that no disk is still being left alone.
    fn set_faults(&self, indices: &[usize], faults: Faults) {
        self.wait(300);
        for &index in indices {
            self.world
                .at(&self.disks[index], |place| place.faults = faults);
        }
    }

    fn plug_in_only(&self, indices: &[usize]) {
        self.set_faults(&Vec::from_iter(0..self.disks.len()), UNPLUGGED);
        self.set_faults(indices, WORKING);
    }
}

fn regular() -> New<'static> {
    New {
        mode: libc::S_IFREG,
        ..New::default()
    }
}

fn settle(fs: &Fs) {
    for _ in 0..100 {
        while fs.pool().work() {}
        fs.commit().unwrap();
    }
}

fn write(fs: &Fs, bytes: &[u8]) -> InodeNumber {
    let ino = fs
        .create(&SUPERUSER, ROOT, b"file", &regular())
        .unwrap()
        .ino;
    for (index, part) in bytes.chunks(MIB).enumerate() {
        fs.write(ino, (index * MIB) as u64, part, None).unwrap();
    }
    fs.sync().unwrap();
    ino
}

#[track_caller]
fn assert_holds(fs: &Fs, ino: InodeNumber, bytes: &[u8]) {
    let mut found = vec![0; bytes.len()];
    assert_eq!(fs.read(ino, 0, &mut found), Ok(bytes.len()));
    assert!(found == bytes);
}

fn is_readable(fs: &Fs, ino: InodeNumber, len: usize) -> bool {
    fs.read(ino, 0, &mut vec![0; len]).is_ok()
}
