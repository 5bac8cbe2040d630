use crate::disk::{self, DiskError};
use crate::pool::Error;
use crate::pool::status::{DiskState, State};
use crate::pool::testing::Rig;

fn saved() -> Rig {
    let rig = Rig::new();
    (rig.membership).note_saved(rig.membership.view().version(), vec![0, 1, 2], false);
    rig
}

#[test]
fn a_failure_is_in_the_next_view_and_needs_a_root_but_changes_no_earlier_view() {
    let rig = saved();
    let (before, link) = (rig.membership.view(), rig.link(1));
    for _ in 0..2 {
        (rig.membership).fail_write(&link, &DiskError::TimedOut, "writing");
    }
    let after = rig.membership.view();
    assert!(before.is_whole() && before.is_saved() && !after.is_saved());
    assert_eq!((before.can_lose(), after.can_lose()), (1, 0));
    let health = after.health(&rig.context.options, false);
    assert_eq!(
        (health.state, health.disks[1].state),
        (State::Degraded, DiskState::Failed)
    );
    assert_eq!(health.disks[1].errors.write, 1);
    rig.membership
        .fail(&rig.link(0), &DiskError::Gone, "writing");
    assert_eq!(rig.membership.check_writable(), Err(Error::Unavailable));
}

#[test]
fn a_shortage_of_the_daemons_own_changes_nothing_but_the_warnings() {
    let rig = saved();
    (rig.membership).fail_read(
        &rig.link(0),
        &DiskError::Exhausted("no memory".into()),
        "reading",
    );
    let warnings = || rig.membership.view().warnings(&rig.context.options);
    assert!(rig.membership.view().is_whole() && rig.membership.view().is_saved());
    assert!(warnings()[0].contains("no memory"));
    rig.wait(60);
    assert!(warnings().is_empty());
}

#[test]
fn disks_on_one_volume_share_its_room_and_a_refusal_leaves_none() {
    let rig = saved();
    let room_with = |volumes: [&str; 2]| {
        for (disk, volume) in volumes.into_iter().enumerate() {
            let space = disk::Space {
                volume: volume.into(),
                total_bytes: 0,
                free_bytes: 4100 * 100,
            };
            let link = rig.link(disk);
            rig.membership
                .update(|roster| roster.user_of(&link).unwrap().space = Some(space));
        }
        rig.membership.room_bytes()
    };
    assert_eq!(
        [room_with(["a", "b"]), room_with(["a", "a"])],
        [2 * 4096 * 100, 4096 * 100]
    );
    assert!(
        !rig.membership.note_refusal(&rig.link(0)) && rig.membership.note_refusal(&rig.link(2))
    );
    assert_eq!(rig.membership.room_bytes(), 0);
}

/// A mount judges by its first scan, which may also end a move.
#[test]
fn a_move_that_arrives_keeps_what_a_scan_has_found() {
    let rig = saved();
    rig.membership.update(|roster| {
        let mut layout = roster.current.layout.clone();
        layout.moves.push(crate::pool::format::layout::Move {
            slot: 0,
            from: 9,
            is_rescue: true,
        });
        roster.change_layouts([layout], &[]);
        roster
            .members
            .iter_mut()
            .for_each(|it| it.record.complete = false);
        roster.surplus_shards = Some(0);
    });
    assert!(rig.membership.end_moves(|_, _, _| Some(true)));
    assert_eq!(rig.membership.view().can_lose(), 0);
}
