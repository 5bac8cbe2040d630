use crate::disk::DiskError;
use crate::pool::testing::Rig;

fn is_linked(rig: &Rig, disk: usize) -> bool {
    rig.monitor().tick();
    rig.membership.view().members[disk].link.is_some()
}

#[test]
fn a_disk_that_comes_back_within_the_repair_delay_is_not_rebuilt() {
    let rig = Rig::new();
    for (seconds, is_rebuilt) in [(4, false), (5, true)] {
        rig.at(1, |place| place.move_away());
        assert!(!is_linked(&rig, 1));
        rig.wait(seconds);
        assert_eq!(is_linked(&rig, 1), is_rebuilt);
        if !is_rebuilt {
            rig.at(1, |place| place.bring_back());
        }
        assert!(is_linked(&rig, 1));
        let member = rig.membership.view().members[1].clone();
        assert!(member.is_behind());
        assert_eq!(
            (member.record.id != 1, member.rebuilding),
            (is_rebuilt, is_rebuilt)
        );
    }
}

#[test]
fn a_disk_that_stalls_again_and_again_is_left_out_for_longer_each_time() {
    let rig = Rig::new();
    let stall = || {
        rig.membership
            .fail(&rig.link(1), &DiskError::TimedOut, "writing");
        (0..)
            .take_while(|_| !is_linked(&rig, 1))
            .inspect(|_| rig.wait(1))
            .count()
    };
    assert_eq!([(); 7].map(|()| stall()), [1, 30, 60, 120, 240, 300, 300]);
    rig.wait(61);
    assert_eq!(stall(), 1);
}
