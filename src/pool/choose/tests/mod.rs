//! Roots and journals as crashes, damage and other writers leave them.

mod fixture;

use super::*;
use crate::disk::Buffer;
use crate::pool::format::sectors::SECTOR;
use fixture::*;

/// The newest state, and whether something after it may have been acknowledged.
fn newest(disks: &[DiskLog]) -> (Stamp, bool) {
    let merged = merge(disks);
    let state = nth(&merged, 0);
    (state.stamp(), merged.has_gap_after(&state))
}

/// The disks that object when the pool goes on from the oldest state that those from `first` on show.
fn conflicts_after_going_back(disks: &[DiskLog], first: usize) -> Vec<usize> {
    let merged = merge(&disks[first..]);
    let history = merged.history_after(&merged.states().last().unwrap());
    merge(disks)
        .conflicts(&history)
        .iter()
        .map(|it| it.0)
        .collect()
}

/// For each state, newest first, the disks that object to going on from it.
fn objections(disks: &[DiskLog]) -> Vec<(Stamp, Vec<usize>)> {
    let merged = merge(disks);
    let objection = |state: State| {
        let conflicts = merged.conflicts(&merged.history_after(&state));
        (state.stamp(), conflicts.iter().map(|it| it.0).collect())
    };
    merged.states().map(objection).collect()
}

#[test]
fn the_newest_state_comes_first_whoever_lacks_it() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks[1..]);
    writer.record(&mut disks[2..]);
    assert_eq!(newest(&disks), (stamp(9, 3), false));
    let merged = merge(&disks);
    let has = |disk| merged.is_up_to_date(disk, &nth(&merged, 0));
    assert_eq!([0, 1, 2].map(has), [false, false, true]);
}

#[test]
fn a_later_mount_comes_first_though_its_numbers_are_lower() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks);
    Writer::mount(&disks, 1, ALL).root(&mut disks[..1]);
    assert_eq!(newest(&disks), (stamp(1, 1), false));
}

#[test]
fn a_record_counts_only_if_it_follows_from_the_one_before() {
    let (mut disks, writer) = begin();
    Writer {
        parent: !writer.parent,
        ..writer.clone()
    }
    .record(&mut disks);
    Writer {
        stamp: stamp(8, 1),
        ..writer
    }
    .record(&mut disks);
    assert_eq!(newest(&disks).0, stamp(9, 1));
}

#[test]
fn records_from_before_a_root_are_not_replayed_after_it() {
    let (mut disks, mut writer) = begin();
    writer.record(&mut disks);
    writer.root(&mut disks);
    assert!(nth(&merge(&disks), 0).records.is_empty());
    assert_eq!(newest(&disks), (stamp(9, 3), false));
}

#[test]
fn a_record_that_is_damaged_on_every_disk_is_pieced_together() {
    let (mut disks, mut writer) = begin();
    writer.record(&mut disks);
    for (index, disk) in disks.iter_mut().enumerate() {
        sector(disk, index)[99] ^= 1;
    }
    assert_eq!(newest(&disks), (stamp(9, 2), false));
}

#[test]
fn a_last_record_may_be_dropped_if_it_is_torn_but_not_if_it_has_rotted() {
    let (mut disks, mut writer) = begin();
    writer.record(&mut disks);
    disks.iter_mut().for_each(|disk| sector(disk, 3)[99] ^= 1);
    assert_eq!(newest(&disks), (stamp(9, 1), true));
    sector(&mut disks[1], 3).fill(0);
    assert_eq!(newest(&disks), (stamp(9, 1), false));
}

#[test]
fn a_record_that_has_a_successor_was_acknowledged() {
    let (mut disks, mut writer) = begin();
    writer.record(&mut []);
    writer.record(&mut disks[..1]);
    assert_eq!(newest(&disks), (stamp(9, 1), true));
}

#[test]
fn a_torn_root_may_be_dropped_unless_the_one_before_has_been_deleted() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks[..1]);
    disks[0].roots[1].1.fill(0);
    assert_eq!(newest(&disks), (stamp(9, 1), false));
    disks[0].roots.remove(0);
    assert_eq!(newest(&disks), (stamp(9, 1), true));
}

#[test]
fn an_old_root_does_not_pass_under_a_new_name() {
    let (mut disks, _) = begin();
    disks[0].roots[0].0.epoch += 1;
    assert!(merge(&disks[..1]).states().next().is_none());
}

#[test]
fn going_back_is_allowed_only_past_what_a_member_of_the_write_set_never_got() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks[..1]);
    assert_eq!(objections(&disks)[1], (stamp(9, 1), vec![]));

    let (mut disks, mut writer) = begin();
    writer.write_set = &[0];
    writer.root(&mut disks[..1]);
    assert_eq!(objections(&disks)[1], (stamp(9, 1), vec![0]));
}

/// After a record, a root reaches this many disks. The last disk is then mounted alone.
fn with_one_disk_written_since(reached: usize) -> Vec<DiskLog> {
    let (mut disks, mut writer) = begin();
    writer.record(&mut disks);
    writer.root(&mut disks[..reached]);
    let mut later = Writer::mount(&disks[2..], 4, &[2]);
    later.inherited = last_change(&disks[2..]);
    later.root(&mut disks[2..]);
    disks
}

#[test]
fn a_disk_that_has_lost_a_root_to_a_later_mount_does_not_disprove_it() {
    for deleted in [1..2, 0..2] {
        let mut disks = with_one_disk_written_since(3);
        disks[2].roots.drain(deleted);
        assert!(objections(&disks).contains(&(stamp(9, 2), vec![0, 1, 2])));
    }
}

#[test]
fn a_later_mount_vouches_for_what_its_disk_never_got() {
    let mut disks = with_one_disk_written_since(2);
    disks[2].roots.remove(0);
    disks[2].journal = Buffer::default();
    let merged = merge(&disks);
    let oldest = merged.states().last().unwrap();
    let history = merged.history_after(&oldest);
    assert_eq!(
        history.past_mount(MountId(9)).unwrap().witnesses,
        [(0, 3), (1, 3), (2, 2)]
    );
}

#[test]
fn a_disk_with_no_root_left_disproves_nothing() {
    let (mut disks, mut writer) = begin();
    writer.record(&mut disks);
    writer.root(&mut disks);
    disks[2].roots.clear();
    assert!(objections(&disks).contains(&(stamp(9, 2), vec![0, 1])));
}

#[test]
fn a_disk_does_not_disprove_a_root_that_it_has_and_cannot_read() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks);
    disks[2].roots[1].1.fill(0);
    assert!(objections(&disks).contains(&(stamp(9, 1), vec![0, 1, 2])));

    // Seen alone, a root that is torn was never acknowledged, and one that is damaged may have been.
    for (byte, conflicts) in [(0, 0), (u8::MAX, 3)] {
        disks[2].roots[1].1.fill(byte);
        let history = Writer::mount(&disks[2..], 4, &[2]).history;
        let merged = merge(&disks);
        assert_eq!(merged.conflicts(&history).len(), conflicts);
    }
}

#[test]
fn an_old_copy_of_a_disk_does_not_disprove_what_the_disk_has() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks);
    disks.push(begin().0.remove(0));
    assert!(objections(&disks).contains(&(stamp(9, 1), vec![0, 1, 2])));
}

#[test]
fn a_disk_that_was_read_only_before_the_lock_disproves_nothing() {
    let (mut disks, mut writer) = begin();
    writer.record(&mut disks[..2]);
    assert_eq!(objections(&disks)[1], (stamp(9, 1), vec![]));
    disks[2].may_be_behind = true;
    assert_eq!(objections(&disks)[1], (stamp(9, 1), vec![0, 1, 2]));

    for disk in &mut disks[..2] {
        sector(disk, 3)[99] ^= 1;
    }
    assert_eq!(newest(&disks), (stamp(9, 1), true));
    disks[2].may_be_behind = false;
    assert_eq!(newest(&disks), (stamp(9, 1), false));
}

#[test]
fn a_root_that_reached_one_absent_disk_is_no_conflict() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks[..1]);
    Writer::mount(&disks[1..], 4, &[1, 2]).root(&mut disks[1..]);
    assert_eq!(objections(&disks)[0], (stamp(4, 1), vec![]));
}

#[test]
fn halves_that_were_written_apart_agree_on_no_state() {
    let (mut disks, _) = begin();
    Writer::mount(&disks[..1], 4, &[0]).root(&mut disks[..1]);
    Writer::mount(&disks[1..], 5, &[1, 2]).root(&mut disks[1..]);
    assert_eq!(
        objections(&disks),
        [
            (stamp(5, 1), vec![0]),
            (stamp(4, 1), vec![1, 2]),
            (stamp(9, 1), vec![0, 1, 2])
        ]
    );
}

#[test]
fn going_back_past_upkeep_still_disproves_what_came_after_it() {
    let (mut disks, mut writer) = begin();
    writer.inherited = last_change(&disks);
    writer.root(&mut disks);
    writer.inherited = None;
    writer.record(&mut disks[..1]);
    let merged = merge(&disks[1..]);
    let older = nth(&merged, 1);
    assert_eq!(older.stamp(), stamp(9, 1));
    let history = merged.history_after(&older);
    assert!(merge(&disks).conflicts(&history).is_empty());
}

#[test]
fn a_second_attempt_shows_that_the_first_was_never_acknowledged() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks[..2]);
    writer.inherited = Some(Change {
        stamp: stamp(9, 3),
        after: 1,
        write_set: Vec::new(),
        confirmed: false,
    });
    writer.root(&mut disks[1..]);
    let merged = merge(&disks[1..]);
    let oldest = merged.states().last().unwrap();
    assert_eq!(oldest.stamp(), stamp(9, 1));
    let history = merged.history_after(&oldest);
    assert!(merge(&disks).conflicts(&history).is_empty());
    drop(merged);

    // But a mount that saw only the first attempt has shown it to its users.
    let first = last_change(&disks[..1]);
    let mut other = Writer::mount(&disks[..1], 4, &[0]);
    other.inherited = first.as_ref().map(Change::as_confirmed);
    other.root(&mut disks[..1]);
    assert_eq!(merge(&disks).conflicts(&history).len(), 1);
}

#[test]
fn a_record_of_which_no_sector_is_left_may_have_been_acknowledged() {
    for earlier in 0..2 {
        let (mut disks, mut writer) = begin();
        (0..=earlier).for_each(|_| writer.record(&mut disks));
        disks[0].journal[earlier * 8 * SECTOR..].fill(u8::MAX);
        assert_eq!(newest(&disks[..1]).0, stamp(9, 1 + earlier as u64));
        let alone = Writer::mount(&disks[..1], 1, &[0]);
        assert_eq!(merge(&disks).conflicts(&alone.history).len(), 3);
    }
}

#[test]
fn only_a_user_goes_back_past_a_change_that_was_inherited() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks[..1]);
    let mut later = Writer::mount(&disks[..1], 4, &[0]);
    later.inherited = last_change(&disks);
    later.root(&mut disks[..1]);
    let (merged, change) = (merge(&disks), stamp(9, 2));
    let oldest_kept = |earlier: Option<Verdict>, accept_loss| {
        let candidate = |state| Candidate {
            history: merged.history_after(&state),
            state,
        };
        let mut candidates: Vec<_> = merged.states().map(candidate).collect();
        if let Some(verdict) = earlier {
            candidates[2].history.set_verdict(change, verdict);
        }
        let policy = Policy {
            accept_loss,
            ..Policy::default()
        };
        let oldest = keep_inherited_changes(candidates.into_iter(), policy)
            .last()
            .unwrap();
        (oldest.state.stamp(), oldest.history.verdict(change))
    };
    let gone_back = |verdict| (stamp(9, 1), Some(verdict));
    assert_eq!(oldest_kept(None, false), (change, None));
    assert_eq!(oldest_kept(None, true), gone_back(Verdict::Abandoned));
    for verdict in [Verdict::Abandoned, Verdict::SetAside] {
        assert_eq!(oldest_kept(Some(verdict), false), gone_back(verdict));
        assert_eq!(oldest_kept(Some(verdict), true), gone_back(verdict));
    }
}

/// A mount on the first two disks, which has written a root and no change.
fn with_a_quiet_mount_on_two() -> (Vec<DiskLog>, Writer) {
    let (mut disks, _) = begin();
    let mut quiet = Writer::mount(&disks[..2], 4, &[0, 1]);
    quiet.inherited = last_change(&disks);
    quiet.root(&mut disks[..2]);
    quiet.inherited = None;
    (disks, quiet)
}

#[test]
fn a_mount_that_is_skipped_conflicts_only_by_what_it_may_have_acknowledged() {
    for (write_set, conflicts) in [(&[0, 1][..], 0), (&[0][..], 2)] {
        let (mut disks, mut writer) = with_a_quiet_mount_on_two();
        writer.write_set = write_set;
        writer.record(&mut disks[..1]);
        let merged = merge(&disks[1..]);
        let history = merged.history_after(&merged.states().last().unwrap());
        assert_eq!(
            (history.base(), history.descends_from(MountId(4))),
            (Some(stamp(9, 1)), false)
        );
        let merged = merge(&disks);
        assert_eq!(merged.conflicts(&history).len(), conflicts);
    }
}

#[test]
fn an_unfinished_change_does_not_hide_one_from_the_mount_before() {
    let (mut disks, mut earlier) = with_a_quiet_mount_on_two();
    earlier.record(&mut disks[..2]);
    let mut later = Writer::mount(&disks[..2], 5, &[0, 1]);
    later.inherited = last_change(&disks);
    later.root(&mut disks[..2]);
    later.inherited = None;
    later.record(&mut disks[..1]);
    assert!(objections(&disks).contains(&(stamp(9, 1), vec![0, 1])));
}

#[test]
fn a_first_trial_on_an_absent_disk_conflicts_only_if_the_state_before_it_does() {
    for (is_apart, conflicts) in [(false, 0), (true, 1)] {
        let (mut disks, mut writer) = begin();
        if is_apart {
            writer.write_set = &[0];
            writer.record(&mut disks[..1]);
        }
        Writer::mount(&disks, 4, &[]).root(&mut disks[..1]);
        disks[0].journal = Buffer::default();
        let history = Writer::mount(&disks[1..], 5, &[1, 2]).history;
        let merged = merge(&disks);
        assert_eq!(merged.conflicts(&history).len(), conflicts);
    }
}

#[test]
fn a_skipped_mount_passes_on_its_proof_about_the_mount_before() {
    for shows_the_one_before in [false, true] {
        let (mut disks, mut earlier) = with_a_quiet_mount_on_two();
        if shows_the_one_before {
            let (name, bytes) = &disks[1].roots[1];
            let root = (*name, Buffer::copy_of(bytes));
            disks[2].roots.push(root);
        }
        earlier.record(&mut disks[..1]);
        let mut later = Writer::mount(&disks[1..], 5, &[1, 2]);
        later.inherited = last_change(&disks[1..]);
        later.root(&mut disks[2..]);
        assert!(conflicts_after_going_back(&disks, 2).is_empty());
    }
}

#[test]
fn a_root_that_has_rotted_on_every_disk_is_missed_though_the_one_before_is_there() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks);
    disks.iter_mut().for_each(|it| it.roots[1].1.fill(u8::MAX));
    assert_eq!(newest(&disks), (stamp(9, 1), true));
    disks[1].roots[1].1.fill(0);
    assert_eq!(newest(&disks), (stamp(9, 1), false));
}

#[test]
fn a_mount_whose_first_root_had_a_change_can_be_skipped() {
    let (mut disks, _) = begin();
    let mut writer = Writer::mount(&disks[..2], 4, &[]);
    writer.root(&mut disks[..2]);
    writer.write_set = &[0, 1];
    writer.root(&mut disks[..1]);
    assert!(conflicts_after_going_back(&disks, 1).is_empty());
}

#[test]
fn an_old_copy_does_not_speak_for_a_disk_that_is_damaged() {
    let (mut disks, mut writer) = begin();
    writer.root(&mut disks);
    disks[2].roots[1].1.fill(u8::MAX);
    disks.push(begin().0.remove(2));
    assert_eq!(conflicts_after_going_back(&disks, 2), [0, 1, 2]);
}

#[test]
fn going_back_does_not_undo_a_confirmation() {
    let (mut disks, mut writer) = begin();
    writer.record(&mut disks[..1]);
    let mut later = Writer::mount(&disks[..1], 4, &[0]);
    later.inherited = last_change(&disks).as_ref().map(Change::as_confirmed);
    later.root(&mut disks[..1]);
    let merged = merge(&disks);
    let older = nth(&merged, 1);
    assert_eq!(older.stamp(), stamp(9, 2));
    assert_eq!(older.change(), later.inherited.as_ref());
}
