use super::*;

fn shard(number: u64) -> ShardName {
    ShardName {
        number: SegmentId(number),
        nonce: 1,
        slot: 0,
    }
}

/// Of a disk that has been listed, and has a root.
fn backlog() -> Backlog {
    let (backlog, root) = (Backlog::default(), RootName::default());
    backlog.note_groups(0, backlog.mark(), &BTreeSet::new());
    let proof = Proof {
        root,
        outside_changes: 0,
    };
    backlog.note_root(0, proof, backlog.mark());
    backlog
}

#[test]
fn what_there_is_no_room_for_is_listed_and_nothing_else() {
    let backlog = backlog();
    for number in 0..=MOST_NAMES as u64 {
        backlog.note_missed(0, SegmentId(number), 1);
        backlog.note_undeleted(0, shard(number));
    }
    let last = SegmentId(MOST_NAMES as u64).group();
    assert_eq!(backlog.groups(0), Some((0..=last).collect()));
    for group in 0..=last {
        let arrears = backlog.arrears(0, backlog.mark(), group);
        assert_eq!(
            [arrears.is_unlisted, arrears.is_unswept],
            [group == last; 2]
        );
    }
}

#[test]
fn a_disk_that_took_more_since_its_root_than_is_remembered_is_listed() {
    for (count, is_known) in [(MOST_RECENT, true), (MOST_RECENT + 1, false)] {
        let backlog = backlog();
        (0..count as u64).for_each(|number| backlog.note_written(0, shard(number)));
        backlog.note_return(0, |_| true);
        assert_eq!(backlog.groups(0).is_some(), is_known);
    }
}

#[test]
fn a_scan_settles_nothing_that_came_after_it_began() {
    let backlog = backlog();
    let listed = Arrears::of_listing(std::iter::empty());
    let scan = backlog.mark();
    backlog.note_missed(0, SegmentId(1), 1);
    backlog.doubt_group(0, 1);
    (0..2).for_each(|group| backlog.note_arrears(0, scan, group, &listed));
    assert_eq!(backlog.groups(0), Some([0, 1].into()));
    let scan = backlog.mark();
    (0..2).for_each(|group| backlog.note_arrears(0, scan, group, &listed));
    assert_eq!(backlog.groups(0), Some([].into()));
    backlog.doubt(0);
    backlog.note_groups(0, scan, &BTreeSet::new());
    assert_eq!(backlog.groups(0), None);
}
