use std::collections::BTreeMap;

use crate::disk::sim::Operation;
use crate::pool::SegmentId;
use crate::pool::testing::{Rig, bytes};

fn settle(rig: &Rig) {
    while rig.repairer().scan_if_wanted() || rig.repairer().step() {}
    rig.repairer().rest();
}

#[test]
fn an_emptied_disk_is_complete_only_once_it_has_every_shard() {
    let rig = Rig::new();
    (0..5).for_each(|seed| _ = rig.keep(&bytes(seed, 50_000)));
    rig.commit().unwrap();
    let had = rig.shards(1);
    rig.at(1, |place| place.empty());
    rig.repairer().request(&[]).unwrap();
    while rig.shards(1) != had {
        assert!(!rig.membership.view().is_whole() && rig.repairer().status().pending);
        assert!(rig.repairer().scan_if_wanted() || rig.repairer().step());
    }
    settle(&rig);
    assert!(rig.membership.view().is_whole() && !rig.repairer().status().pending);
}

#[test]
fn a_shard_that_nothing_names_is_swept_only_after_a_root() {
    let rig = Rig::new();
    let (stray, kept) = (rig.put(b"stray").0, rig.keep(b"kept").0);
    let exists = || [&stray, &kept].map(|it| rig.shards(0).contains(&it.shard(0).path()));
    rig.context.signals.want_scan();
    settle(&rig);
    assert_eq!(exists(), [true, true]);
    rig.commit().unwrap();
    settle(&rig);
    assert_eq!(exists(), [false, true]);
}

#[test]
fn a_scan_that_runs_out_of_time_leaves_the_rest_to_the_next() {
    let rig = Rig::new();
    let (stray, kept) = (rig.put(b"stray").0, rig.keep(b"kept").0);
    rig.commit().unwrap();
    rig.at(1, |place| place.remove(&kept.shard(1).path()));
    let exist =
        || [(0, &stray), (1, &kept)].map(|(at, it)| rig.shards(at).contains(&it.shard(at).path()));
    rig.repairer().request(&[]).unwrap();
    assert!(rig.repairer().scan_until(Some(rig.context.now())));
    assert_eq!(exist(), [true, false]);
    settle(&rig);
    assert_eq!(exist(), [true, true]);
    rig.commit().unwrap();
    settle(&rig);
    assert_eq!(exist(), [false, true]);
}

#[test]
fn those_who_wait_for_a_scan_share_one_deadline() {
    let rig = Rig::new();
    rig.commit().unwrap();
    settle(&rig);
    assert_eq!(rig.repairer().sweep_deadline(), None);
    rig.context.signals.want_scan();
    let end = rig.repairer().sweep_deadline().unwrap();
    let sleep = |time| rig.context.options.clock.sleep(time);
    sleep((end - rig.context.now()) / 2);
    assert_eq!(rig.repairer().sweep_deadline(), Some(end));
    sleep(end - rig.context.now());
    assert_eq!(rig.repairer().sweep_deadline(), None);
    settle(&rig);
    rig.context.signals.want_scan();
    assert!(rig.repairer().sweep_deadline() > Some(end));
}

#[test]
fn a_scan_that_ends_late_leaves_no_deadline_to_the_next() {
    let rig = Rig::new();
    rig.commit().unwrap();
    settle(&rig);
    rig.context.signals.want_recount();
    let end = rig.repairer().sweep_deadline().unwrap();
    rig.context.options.clock.sleep(end - rig.context.now());
    assert!(rig.repairer().scan_until(Some(end)));
    assert!(!rig.context.signals.is_scan_wanted());
    rig.context.signals.want_recount();
    assert!(rig.repairer().sweep_deadline() > Some(end));
}

#[test]
fn the_rate_limit_sets_how_long_a_repair_takes() {
    let rig = Rig::new();
    (0..5).for_each(|seed| _ = rig.keep(&bytes(seed, 400_000)));
    rig.commit().unwrap();
    rig.at(1, |place| place.empty());
    rig.context.set_background_rate(Some(100_000));
    let began = rig.context.now();
    rig.repairer().request(&[]).unwrap();
    settle(&rig);
    let due = rig.repairer().status().total.read_bytes as f64 / 100_000.0;
    assert!(due > 20.0 && (due - rig.context.since(began).as_secs_f64()).abs() < 0.5);
}

/// Gives the pool this many small segments, in at least ten groups.
fn fill(rig: &Rig, count: u64) {
    for index in 1..=count {
        rig.keep(&index.to_le_bytes());
        if index % (count / 10).min(20_000) == 0 {
            rig.commit().unwrap();
            let next = rig.store().next_segment().group() + 1;
            rig.store().skip_to(SegmentId::of_group(next).start);
        }
    }
    rig.context.signals.want_scan();
    settle(rig);
    rig.commit().unwrap();
}

/// For each disk, how often its most listed group of shards is listed meanwhile.
fn listings(rig: &Rig, act: impl FnOnce()) -> [usize; 3] {
    (0..3).for_each(|disk| rig.at(disk, |place| place.log = Some(Vec::new())));
    act();
    [0, 1, 2].map(|disk| {
        let mut counts = BTreeMap::new();
        for io in rig.at(disk, |place| place.log.take()).unwrap() {
            if io.operation == Operation::List && !io.name.is_empty() {
                *counts.entry(io.name).or_default() += 1;
            }
        }
        counts.into_values().max().unwrap_or(0)
    })
}

/// Does what a mount does in some seconds.
fn run(rig: &Rig, seconds: u64) {
    rig.wait(seconds);
    rig.monitor().tick();
    for _ in 0..2 {
        settle(rig);
        rig.commit().unwrap();
    }
}

#[track_caller]
fn assert_whole(rig: &Rig) {
    let segments = |disk| {
        let shards = rig.shards(disk).into_iter();
        Vec::from_iter(shards.map(|it| it.split('.').next().unwrap().to_owned()))
    };
    assert!(rig.membership.view().is_whole());
    let [first, second] = [0, 1].map(|it| std::collections::BTreeSet::from_iter(segments(it)));
    assert_eq!(&first ^ &second, [].into());
}

fn unplug(rig: &Rig, is_out: bool) {
    rig.at(1, |place| place.faults.error = f64::from(u8::from(is_out)));
}

#[test]
fn a_rebuild_lists_each_disk_at_most_twice_and_a_minutes_absence_lists_none() {
    let is_soak = std::env::var_os("QCFS_SOAK").is_some_and(|value| value == "1");
    let (rig, count) = (Rig::new(), if is_soak { 1_000_000 } else { 1000 });
    let (_, doomed) = rig.keep(b"doomed");
    fill(&rig, count);

    let rebuild = listings(&rig, || {
        rig.at(1, |place| place.empty());
        (0..3).for_each(|_| run(&rig, 5));
    });
    assert_whole(&rig);
    assert!(rig.shards(1).len() as u64 > count);
    assert_eq!(rebuild, [0, 2, 0]);

    let before = rig.repairer().status().total.rebuilt_bytes;
    let absence = listings(&rig, || {
        unplug(&rig, true);
        rig.catalog().account(&[], &[doomed], true);
        for second in 0..60 {
            rig.keep(&bytes(second, 100));
            run(&rig, 1);
        }
        assert!(!rig.membership.view().is_whole());
        unplug(&rig, false);
        run(&rig, 20);
    });
    assert_whole(&rig);
    assert!(rig.repairer().status().total.rebuilt_bytes > before);
    assert_eq!(absence, [0; 3]);
}

#[test]
fn a_disk_that_returns_is_listed_unless_it_is_known_to_be_as_it_left() {
    let cases = [
        "as it left",
        "copied since its root",
        "copied before",
        "robbed",
        "late",
    ];
    for (case, is_listed) in cases.into_iter().zip([false, false, true, true, true]) {
        let rig = Rig::new();
        fill(&rig, 10);
        let before_root = rig.at(1, |place| place.snapshot());
        let (old, _) = rig.keep(b"old");
        rig.commit().unwrap();
        let since_root = rig.at(1, |place| place.snapshot());
        rig.keep(b"recent");
        unplug(&rig, true);
        run(&rig, 1);
        rig.keep(b"missed");
        match case {
            "copied since its root" => rig.at(1, |place| place.restore(&since_root)),
            "copied before" => rig.at(1, |place| place.restore(&before_root)),
            "robbed" => rig.at(1, |place| place.remove(&old.shard(1).path())),
            "late" => rig.wait(3600),
            _ => {}
        }
        unplug(&rig, false);
        let listed = listings(&rig, || run(&rig, 20));
        assert_eq!(listed.map(|it| it > 0), [false, is_listed, false], "{case}");
        assert_whole(&rig);
    }
}

#[test]
fn a_read_does_not_look_for_its_shard_on_a_disk_that_is_being_filled() {
    let (rig, data) = (Rig::new(), bytes(0, 4096));
    let (segment, place) = rig.keep(&data);
    rig.commit().unwrap();
    rig.at(0, |place| place.destroy());
    rig.repairer().request(&[]).unwrap();
    assert!(rig.membership.view().members[0].is_behind());
    let mut out = vec![0; data.len()];
    let read = || {
        (rig.store()
            .read(&segment, place, &mut out, &**rig.catalog()))
        .unwrap()
    };
    assert!(rig.operations(0, read).is_empty() && out == data);
}
