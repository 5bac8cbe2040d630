use super::*;
use crate::pool::Change;
use crate::pool::testing::{Rig, bytes};

#[test]
fn a_removed_disk_is_emptied_only_after_a_root_that_does_without_it() {
    let (rig, data) = (Rig::new(), bytes(0, 100_000));
    let reshaper = Reshaper::new(&rig.base(), rig.log());
    let (_, place) = rig.keep(&data);
    rig.commit().unwrap();
    reshaper
        .reshape(&Change::to(Some("rs:k=1"), &[], &rig.disks[2..], false))
        .unwrap();
    assert!(!reshaper.step(), "the root must have the new layout first");
    while rig.membership.view().layouts().any(|it| it.is_retired) {
        rig.commit().unwrap();
        assert!(reshaper.step());
    }
    for is_saved in [false, true] {
        reshaper.release_departed();
        assert_eq!(rig.at(2, |it| it.used_bytes()) == 0, is_saved);
        assert_eq!(rig.membership.view().has_departures, !is_saved);
        rig.commit().unwrap();
    }
    rig.at(0, |place| place.destroy());
    let mut out = vec![0; data.len()];
    rig.reader().read(&[place], &mut out).unwrap();
    assert!(out == data);
}

#[test]
fn a_dry_run_and_a_refusal_change_nothing() {
    let (rig, new) = (Rig::new(), [Address::of_path("/new".into())]);
    let reshaper = Reshaper::new(&rig.base(), rig.log());
    rig.commit().unwrap();
    let shape = reshaper
        .reshape(&Change::to(Some("rs:k=3"), &new, &[], true))
        .unwrap();
    assert_eq!((shape.code.n, shape.code.k, shape.in_place), (4, 3, false));
    let refusal = reshaper.replace(&rig.disks[0], &rig.disks[1]).unwrap_err();
    assert!(
        refusal
            .to_string()
            .contains("/d1 is a disk of this pool already")
    );
    assert!(rig.membership.view().is_saved() && rig.world.at(&new[0], |it| it.used_bytes()) == 0);
}
