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
