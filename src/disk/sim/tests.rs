//! That the simulated disks keep the contract, and break all that it leaves open.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Damage, End, Faults, Operation, World};
use crate::disk::contract::{self, HOME, fresh, listing, noise, taking_over, writing};
use crate::disk::{Address, Condition, Disk, DiskError, JOURNAL_BYTES, RESERVE_BYTES};

fn address() -> Address {
    Address::of_path("/d0".into())
}

fn start(seed: u64) -> (World, Arc<dyn Disk>) {
    let world = World::new(seed);
    let disk = fresh(&*world.site(&address()));
    disk.put("kept", &noise(1, 9000)).unwrap();
    disk.put("replaced", &noise(2, 9000)).unwrap();
    disk.flush().unwrap();
    (world, disk)
}

fn restart(world: &World) -> Arc<dyn Disk> {
    world.restart();
    world.site(&address()).open(HOME, &writing(2)).unwrap()
}

fn fate(disk: &dyn Disk, name: &str, seed: u64) -> &'static str {
    match disk.get(name, 0, 9000) {
        Ok(bytes) if *bytes == **noise(seed, 9000) => "kept",
        Ok(_) => "torn",
        Err(_) => "lost",
    }
}

#[test]
fn keeps_the_contract() {
    (0..4).for_each(|seed| contract::holds_for(&*World::new(seed).site(&address())));
}

#[test]
fn a_power_cut_does_all_that_it_may_and_replays_from_its_seed() {
    let cut = |seed| {
        let (world, old) = start(seed);
        world.end_after(3, End::PowerCut);
        old.put("new", &noise(3, 9000)).unwrap();
        old.put("replaced", &noise(4, 9000)).unwrap();
        old.write_journal(4096, &noise(5, 4096)).unwrap();
        assert!(old.check().is_err() && world.has_ended());
        let disk = restart(&world);
        assert!(old.get("kept", 0, 1).is_err());
        assert_eq!(fate(&*disk, "kept", 1), "kept");
        assert!(
            [2, 4]
                .iter()
                .any(|&s| fate(&*disk, "replaced", s) == "kept")
        );
        let journal = disk.read_journal().unwrap();
        let whole = journal.ends_with(&noise(5, 4096));
        (fate(&*disk, "new", 3), journal.is_empty(), whole)
    };
    let outcomes: Vec<_> = (0..500).map(cut).collect();
    assert_eq!(outcomes, (0..500).map(cut).collect::<Vec<_>>());
    assert_eq!(BTreeSet::from_iter(outcomes).len(), 3 * 3);
}

#[test]
fn a_kill_leaves_changes_visible_and_unflushed() {
    let fates = (0..50).map(|seed| {
        let (world, disk) = start(seed);
        disk.put("new", &noise(3, 9000)).unwrap();
        world.end(End::Kill);
        assert_eq!(fate(&*restart(&world), "new", 3), "kept");
        world.end(End::PowerCut);
        fate(&*restart(&world), "new", 3)
    });
    assert_eq!(BTreeSet::from_iter(fates).len(), 3);
}

#[test]
fn a_stalled_write_may_land_and_a_failed_flush_may_drop_one() {
    let fates = (0..200).map(|seed| {
        let (world, disk) = start(seed);
        let set = |faults| world.at(&address(), |place| place.faults = faults);
        set(Faults {
            stall: 1.0,
            ..Faults::default()
        });
        assert_eq!(disk.put("late", &noise(3, 9000)), Err(DiskError::TimedOut));
        set(Faults {
            failed_flush: 1.0,
            ..Faults::default()
        });
        disk.put("new", &noise(4, 9000)).unwrap();
        assert!(disk.flush().is_err());
        set(Faults::default());
        assert!(disk.flush().is_err());
        let disk = restart(&world);
        [
            ("late", fate(&*disk, "late", 3)),
            ("new", fate(&*disk, "new", 4)),
        ]
    });
    let fates = BTreeSet::from_iter(fates.flatten());
    assert!(fates.contains(&("late", "kept")) && fates.contains(&("late", "lost")));
    assert!(fates.contains(&("new", "kept")) && fates.contains(&("new", "lost")));
}

#[test]
fn damage_lasts_and_a_misread_does_not() {
    for damage in Damage::ALL {
        let (world, disk) = start(0);
        while !world.at(&address(), |place| place.damage("kept", damage)) {}
        assert_eq!(disk.check(), Ok(Condition::Intact));
        assert_eq!(fate(&*restart(&world), "kept", 1), "torn");
    }
    let (world, disk) = start(0);
    world.at(&address(), |place| place.faults.misread = 1.0);
    assert!((0..9).any(|_| fate(&*disk, "kept", 1) == "torn"));
    world.at(&address(), |place| place.faults.misread = 0.0);
    assert_eq!(fate(&*disk, "kept", 1), "kept");
}

#[test]
fn a_full_disk_draws_on_its_reserve() {
    let (world, disk) = start(0);
    let capacity = Some(JOURNAL_BYTES + RESERVE_BYTES + (1 << 20));
    world.at(&address(), |place| place.hardware.capacity_bytes = capacity);
    disk.put("a", &noise(0, 26 << 20)).unwrap();
    assert_eq!(disk.put("b", &noise(0, 1 << 20)), Err(DiskError::Full));
    assert_eq!(disk.space().unwrap().unwrap().free_bytes, 0);
    disk.delete("a").unwrap();
    assert_eq!(
        disk.space().unwrap().unwrap().free_bytes,
        (1 << 20) - 18_000
    );
}

#[test]
fn places_go_and_return() {
    let (world, disk) = start(0);
    let site = world.site(&address());
    let copy = world.at(&address(), |place| place.snapshot());
    world.at(&address(), |place| place.move_away());
    assert_eq!(disk.check(), Err(DiskError::Gone));
    world.at(&address(), |place| place.bring_back());
    world.at(&address(), |place| place.remove("kept"));
    assert_eq!(disk.check(), Ok(Condition::Disturbed));
    let new = site.open(HOME, &taking_over(2)).unwrap();
    assert!(matches!(disk.flush(), Err(DiskError::Fenced(_))));
    world.at(&address(), |place| place.destroy());
    assert_eq!(site.survey().unwrap().entries, None);
    world.at(&address(), |place| place.mount_new());
    let mounted = site.survey().unwrap();
    assert!(mounted.volume_is_empty);
    world.at(&address(), |place| place.restore(&copy));
    assert_eq!(new.check(), Err(DiskError::Gone));
    assert_eq!(listing(&*restart(&world), "").len(), 2);
    world.at(&address(), |place| place.unmount());
    world.at(&address(), |place| place.add_other_file("theirs"));
    let bare = world.site(&address()).survey().unwrap();
    assert!(bare.volume != mounted.volume && bare.entries.unwrap() == ["theirs"]);
}

#[test]
fn each_io_is_logged() {
    let (world, disk) = start(0);
    world.at(&address(), |place| {
        place.log = Some(Vec::new());
        place.hardware.latency = Duration::from_millis(1);
    });
    disk.get("kept", 5, 7).unwrap();
    let log = world.at(&address(), |place| place.log.take().unwrap());
    let seen: Vec<_> = log
        .iter()
        .map(|io| (io.operation, &*io.name, io.offset, io.len))
        .collect();
    assert_eq!(seen, [(Operation::Get, "kept", 5, 7)]);
}
