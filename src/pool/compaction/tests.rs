use super::*;
use crate::pool::testing::{Rig, bytes};

fn commit(rig: &Rig) {
    let edited = rig.edit_map(&Pages::new()).unwrap();
    rig.compaction().note_commit(&rig.catalog().settle(edited));
}

#[test]
fn a_sparse_segment_is_chosen_once_it_is_quiet_or_space_has_run_out() {
    let rig = Rig::new();
    let places = [(); 4].map(|()| rig.keep(&bytes(0, 500_000)).1);
    rig.catalog().account(
        &[],
        &[Place {
            len: 400_000,
            ..places[1]
        }],
        true,
    );
    commit(&rig);
    let chosen = |urgent| rig.compaction().worth_compacting(urgent).unwrap();
    assert_eq!(
        (chosen(false), chosen(true)),
        (vec![], vec![places[1].segment])
    );
    rig.wait(QUIET.as_secs());
    assert_eq!(chosen(false), [places[1].segment]);
    rig.compaction().give_up(places[1].segment);
    assert_eq!(chosen(true), []);
}

#[test]
fn tiny_segments_are_merged_only_when_there_are_many() {
    let rig = Rig::new();
    for count in 1..=MOST_TINY {
        rig.keep(b"tiny");
        commit(&rig);
        rig.wait(QUIET.as_secs());
        let chosen = rig.compaction().worth_compacting(false).unwrap();
        assert_eq!(chosen.len(), if count < MOST_TINY { 0 } else { count });
    }
}
