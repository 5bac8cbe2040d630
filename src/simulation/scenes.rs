//! Faults that are too particular for a seed to draw.

use std::sync::Arc;

use crate::disk::sim::{End, World};
use crate::disk::{Access, Address, Buffer};
use crate::fs::testing::{SUPERUSER, contents};
use crate::fs::{self, Fs, New, ROOT};
use crate::pool::format::root::RootName;
use crate::pool::status::State;
use crate::pool::{self, Pool, Refusal};

const MIB: usize = 1 << 20;

struct Mirror {
    world: World,
    disks: [Address; 2],
}

impl Mirror {
    fn new() -> Self {
        let mirror = Self {
            world: World::new(0),
            disks: ["/d0", "/d1"].map(|path| Address::of_path(path.into())),
        };
        Pool::format(&mirror.disks, Some("rs:k=1"), &mirror.options(0)).unwrap();
        mirror
    }

    fn options(&self, seed: u64) -> pool::Options {
        let world = self.world.clone();
        pool::Options {
            sites: Arc::new(move |address| world.site(address)),
            seed: Some(seed),
            ..pool::Options::default()
        }
    }

    fn mount(&self, seed: u64) -> Result<Arc<Fs>, Refusal> {
        Fs::open(&self.disks, self.options(seed), fs::Options::default())
    }

    /// The newest root on one disk that the other lacks.
    fn take_unfinished_root(&self) -> Option<(String, Arc<Buffer>)> {
        let [first, second] =
            (self.disks.each_ref()).map(|it| self.world.at(it, |it| it.objects()));
        let roots = first.keys().filter_map(|name| RootName::of_file(name));
        let name = Some(roots.max()?.file()).filter(|name| !second.contains_key(name))?;
        self.world.at(&self.disks[0], |place| place.remove(&name));
        let bytes = Arc::new(Buffer::copy_of(&first[&name]));
        Some((name, bytes))
    }

    fn put_on_both(&self, name: &str, bytes: &Arc<Buffer>) {
        let access = Access::Write {
            session: 0,
            takeover: false,
        };
        for site in self.disks.iter().map(|disk| self.world.site(disk)) {
            let home = site.survey().unwrap().entries.unwrap().remove(0);
            let disk = site.open(&home, &access).unwrap();
            disk.put(name, bytes).and_then(|()| disk.flush()).unwrap();
            disk.release();
        }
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

fn write(fs: &Fs, bytes: &[u8]) -> u64 {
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
fn assert_holds(fs: &Fs, ino: u64, bytes: &[u8]) {
    let mut found = vec![0; bytes.len()];
    assert_eq!(fs.read(ino, 0, &mut found), Ok(bytes.len()));
    assert!(found == bytes);
}

#[test]
fn a_root_that_lands_after_its_writer_was_succeeded_changes_nothing() {
    let mut late_roots = 0;
    for (calls, seed) in (0..120).flat_map(|calls| (1..5).map(move |seed| (calls, seed))) {
        let mirror = Mirror::new();
        mirror.mount(100).unwrap().close().unwrap();
        mirror.world.end_after(calls, End::Kill);
        let _ = mirror.mount(seed).map(|fs| fs.close());
        mirror.world.restart();
        let Some((name, root)) = mirror.take_unfinished_root() else {
            continue;
        };
        late_roots += 1;
        let ino = write(&mirror.mount(seed + 10).unwrap(), b"acknowledged");
        mirror.world.restart();
        mirror.put_on_both(&name, &root);
        assert_holds(&mirror.mount(200).unwrap(), ino, b"acknowledged");
    }
    assert!(late_roots > 0);
}

#[test]
fn nothing_is_acknowledged_on_a_replaced_disk_alone() {
    let mirror = Mirror::new();
    let (fs, new) = (mirror.mount(1).unwrap(), Address::of_path("/d2".into()));
    let old = mirror.world.at(&mirror.disks[0], |place| place.snapshot());
    fs.pool().replace(&mirror.disks[0], &new).unwrap();
    settle(&fs);
    fs.close().unwrap();
    mirror
        .world
        .at(&mirror.disks[0], |place| place.restore(&old));

    let given = [&mirror.disks[..], std::slice::from_ref(&new)].concat();
    let fs = Fs::open(&given, mirror.options(2), fs::Options::default()).unwrap();
    for disk in &given[1..] {
        mirror.world.at(disk, |place| place.faults.error = 1.0);
    }
    for _ in 0..3 {
        fs.pool().tend();
        let made = fs.create(&SUPERUSER, ROOT, b"file", &regular());
        assert!(made.and_then(|_| fs.sync()).is_err());
    }
    assert_eq!(fs.pool().status().state, State::Unavailable);
}

#[test]
fn a_reshape_reads_round_unreadable_sectors_on_every_disk() {
    let mirror = Mirror::new();
    let (fs, bytes) = (mirror.mount(1).unwrap(), contents(0, 3 * MIB));
    let ino = write(&fs, &bytes);
    fs.commit().unwrap();
    for (disk, offset) in mirror.disks.iter().zip([0, MIB as u64]) {
        mirror.world.at(disk, |place| {
            let large = place
                .objects()
                .into_iter()
                .filter(|it| it.1.len() > 2 * MIB);
            place.bad_sectors = large
                .map(|it| (it.0, offset..offset + (128 << 10)))
                .collect();
            assert!(!place.bad_sectors.is_empty());
        });
    }
    fs.pool().reshape(Some("qc-msr"), &[], &[], false).unwrap();
    settle(&fs);
    assert!(fs.pool().status().reshape.is_none());
    fs.close().unwrap();
    assert_holds(&mirror.mount(2).unwrap(), ino, &bytes);
}
