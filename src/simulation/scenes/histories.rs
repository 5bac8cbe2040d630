//! Mounts that follow each other on different disks.

use super::*;
use crate::disk::sim::{End, Place};
use crate::disk::{Access, Buffer};
use crate::pool::format::root::RootName;
use crate::pool::status::State;

impl Scene {
    /// Gives these disks an epoch above that of one mount on the others, and changes no file.
    fn mount_thrice_on(&self, indices: &[usize]) {
        self.mount(8000).unwrap().close().unwrap();
        self.plug_in_only(indices);
        for seed in [5000, 6000, 7000] {
            self.mount(seed).unwrap().close().unwrap();
        }
    }

    /// The newest root on one disk that the other lacks.
    fn take_unfinished_root(&self) -> Option<(String, Arc<Buffer>)> {
        let [first, second] = [0, 1].map(|at| self.world.at(&self.disks[at], |it| it.objects()));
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

#[test]
fn a_root_that_lands_after_its_writer_was_succeeded_changes_nothing() {
    let mut late_roots = 0;
    for (calls, seed) in (0..120).flat_map(|calls| (1..5).map(move |seed| (calls, seed))) {
        let scene = Scene::new("rs:k=1", 2, 0);
        scene.mount(100).unwrap().close().unwrap();
        scene.world.end_after(calls, End::Kill);
        let _ = scene.mount(seed).map(|fs| fs.close());
        scene.world.restart();
        let Some((name, root)) = scene.take_unfinished_root() else {
            continue;
        };
        late_roots += 1;
        let ino = write(&scene.mount(seed + 10).unwrap(), b"acknowledged");
        scene.world.restart();
        scene.put_on_both(&name, &root);
        assert_holds(&scene.mount(200).unwrap(), ino, b"acknowledged");
    }
    assert!(late_roots > 0);
}

#[test]
fn nothing_is_acknowledged_on_a_replaced_disk_alone() {
    let scene = Scene::new("rs:k=1", 2, 0);
    let (fs, new) = (scene.mount(1).unwrap(), Address::of_path("/d2".into()));
    let old = scene.world.at(&scene.disks[0], |place| place.snapshot());
    fs.pool().replace(&scene.disks[0], &new).unwrap();
    settle(&fs);
    fs.close().unwrap();
    scene.world.at(&scene.disks[0], |place| place.restore(&old));

    let given = [&scene.disks[..], std::slice::from_ref(&new)].concat();
    let fs = Fs::open(&given, scene.options(2), fs::Options::default()).unwrap();
    for disk in &given[1..] {
        scene.world.at(disk, |place| place.faults.error = 1.0);
    }
    for _ in 0..3 {
        fs.pool().tick();
        let made = fs.create(&SUPERUSER, ROOT, b"file", &regular());
        assert!(made.and_then(|_| fs.sync()).is_err());
    }
    assert_eq!(fs.pool().status().state, State::Unavailable);
}

#[test]
fn a_disk_that_has_just_returned_can_disprove_a_change() {
    let mut mounts = 0;
    for (calls, closes) in (0..80).flat_map(|calls| [(calls, false), (calls, true)]) {
        let scene = Scene::new("rs:k=2", 3, 0);
        scene.mount(1).unwrap().close().unwrap();
        scene.set_faults(&[2], UNPLUGGED);
        let fs = scene.mount(2).unwrap();
        fs.create(&SUPERUSER, ROOT, b"new", &regular()).unwrap();
        scene.set_faults(&[1], UNPLUGGED);
        scene.set_faults(&[2], WORKING);
        fs.pool().refresh();
        while fs.pool().work() {}
        scene.world.end_after(calls, End::Kill);
        let _ = if closes { fs.close() } else { fs.commit() };
        scene.world.restart();

        scene.set_faults(&[0], UNPLUGGED);
        scene.set_faults(&[1], WORKING);
        let Ok(fs) = scene.mount(3) else { continue };
        mounts += 1;
        let ino = write(&fs, b"later");
        fs.close().unwrap();
        scene.set_faults(&[0], WORKING);
        assert_holds(&scene.mount(4).unwrap(), ino, b"later");
    }
    assert!(mounts > 0);
}

#[test]
fn a_disk_that_fails_while_the_pool_opens_is_done_without() {
    for seed in 0..1000 {
        let scene = Scene::new("rs:k=2", 3, seed);
        let ino = write(&scene.mount(1000).unwrap(), b"kept");
        scene.world.restart();
        // A disk may miss a root and no shard, which only a scan can tell.
        scene.world.end_after(seed % 100, End::Kill);
        let _ = scene.mount(1001);
        scene.world.restart();
        scene.set_faults(
            &[0],
            Faults {
                error: 0.05,
                ..WORKING
            },
        );
        assert_holds(&scene.mount(1002).unwrap(), ino, b"kept");
    }
}

/// Otherwise a later mount could go back past a change that was visible when `fsync` returned.
#[test]
fn a_mount_that_began_on_a_full_disk_confirms_what_it_shows_with_its_first_fsync() {
    let ways: [fn(&Fs) -> bool; 2] = [|fs| fs.sync().is_ok(), |fs| fs.commit().is_ok()];
    for acknowledges in ways {
        let scene = Scene::new("rs:k=1", 2, 1);
        let fs = scene.mount(1000).unwrap();
        write(&fs, b"contents");
        scene.world.end(End::Kill);
        drop(fs);
        scene.world.restart();
        scene.world.at(&scene.disks[1], |it| it.fill(0));
        let fs = scene.mount(2000).unwrap();
        assert!(!acknowledges(&fs));
        let make_room = |it: &mut Place| it.hardware.capacity_bytes = None;
        scene.world.at(&scene.disks[1], make_room);
        fs.pool().tick();
        assert!(acknowledges(&fs));
        assert!(fs.pool().urgency() != pool::Urgency::Now);
    }
}

/// A change reaches one disk. The next mount takes it over on two, and dies after some calls. Then one of
/// those is away, and the others are back.
fn after_a_mount_on_half_the_disks(calls: u64) -> (Scene, InodeNumber) {
    let scene = Scene::new("rs:k=2", 4, 0);
    let fs = scene.mount(1000).unwrap();
    let ino = write(&fs, b"kept");
    fs.create(&SUPERUSER, ROOT, b"cut", &regular()).unwrap();
    scene.world.end_after(1 + calls % 3, End::Kill);
    assert!(fs.sync().is_err());
    drop(fs);
    scene.world.restart();
    scene.plug_in_only(&[0, 1]);
    scene.world.end_after(calls / 3, End::Kill);
    drop(scene.mount(2000));
    scene.world.restart();
    scene.plug_in_only(&[1, 2, 3]);
    (scene, ino)
}

#[test]
fn a_confirmation_that_reached_one_absent_disk_is_no_conflict() {
    let mut refusals = 0;
    for (calls, accept_loss) in (0..360).flat_map(|it| [(it, false), (it, true)]) {
        let (scene, ino) = after_a_mount_on_half_the_disks(calls);
        let options = pool::Options {
            accept_loss,
            ..scene.options(3000)
        };
        match Fs::open(&scene.disks, options, fs::Options::default()) {
            Ok(fs) => {
                fs.create(&SUPERUSER, ROOT, b"later", &regular()).unwrap();
                fs.close().unwrap();
            }
            Err(Refusal::Unavailable(_)) if !accept_loss => refusals += 1,
            Err(refusal) => panic!("after {calls} calls: {refusal}"),
        }
        scene.set_faults(&[0], WORKING);
        assert_holds(&scene.mount(4000).unwrap(), ino, b"kept");
    }
    assert!(refusals > 0, "no mount got as far as a root");
}

/// Otherwise the disk would be a witness against what this mount goes on to acknowledge.
#[test]
fn a_mount_that_was_passed_over_does_not_take_its_disk_back() {
    let scene = Scene::new("rs:k=2", 4, 0);
    scene.mount_thrice_on(&[2, 3]);
    scene.plug_in_only(&[0, 1]);
    let fs = scene.mount(1000).unwrap();
    fs.create(&SUPERUSER, ROOT, b"late", &regular()).unwrap();
    scene.plug_in_only(&[]);
    fs.pool().refresh();
    assert!(fs.sync().is_err());
    scene.plug_in_only(&[1, 2, 3]);
    let options = pool::Options {
        takeover: true,
        ..scene.options(2000)
    };
    let other = Fs::open(&scene.disks, options, fs::Options::default());
    other.unwrap().close().unwrap();
    scene.plug_in_only(&[0, 1]);
    fs.pool().refresh();
    assert!(fs.sync().is_err());
}

#[test]
fn preferring_a_disk_with_an_unfinished_change_chooses_its_half() {
    let scene = Scene::new("rs:k=2", 5, 0);
    scene.mount_thrice_on(&[3, 4]);
    write(&scene.mount(1000).unwrap(), b"the other half");
    scene.world.restart();
    scene.plug_in_only(&[0, 1, 2]);
    let fs = scene.mount(2000).unwrap();
    fs.create(&SUPERUSER, ROOT, b"cut", &regular()).unwrap();
    scene.world.end_after(1, End::Kill);
    assert!(fs.sync().is_err());
    drop(fs);
    scene.world.restart();
    scene.plug_in_only(&[1, 2]);
    let ino = write(&scene.mount(3000).unwrap(), b"this half");
    scene.world.restart();
    scene.plug_in_only(&[0, 1, 2, 3, 4]);
    let refusal = scene.mount(4000).err().unwrap().to_string();
    let sides = "/d3, /d4 were written to without /d0, /d1, /d2,";
    assert!(refusal.contains(sides), "{refusal}");
    let options = pool::Options {
        prefer: Some(scene.disks[0].clone()),
        ..scene.options(4000)
    };
    let fs = Fs::open(&scene.disks, options, fs::Options::default());
    assert_holds(&fs.unwrap(), ino, b"this half");
}
