use super::*;
use crate::pool::testing::{Rig, bytes};

const DAY: u64 = 24 * 3600;

/// Returns whether a scrub was due.
fn run_if_due(rig: &Rig, scrubber: &Scrubber) -> bool {
    scrubber.start_if_due();
    let was_due = scrubber.status().progress.is_some();
    while rig.repairer().scan_if_wanted() || rig.repairer().step() || scrubber.step() {}
    was_due
}

#[test]
fn a_scrub_comes_every_thirty_days_and_mends_parity() {
    let rig = Rig::new();
    let scrubber = Scrubber::new(&rig.base(), rig.log(), rig.repairer());
    let (segment, _) = rig.keep(&bytes(0, 100_000));
    rig.commit().unwrap();
    for _ in 0..2 {
        rig.rot(&segment, 2);
        rig.wait(30 * DAY - 1);
        assert!(!run_if_due(&rig, &scrubber));
        rig.wait(1);
        assert!(run_if_due(&rig, &scrubber));
        let status = scrubber.status();
        assert_eq!((status.mended_bytes, status.lost_bytes), (4096, 0));
        assert_eq!(status.finished_at, Some(rig.log().scrub().rested_at));
    }
}

#[test]
fn time_asleep_counts_toward_a_scrub_and_a_wrong_date_does_not_put_it_off() {
    let rig = Rig::new();
    let scrubber = Scrubber::new(&rig.base(), rig.log(), rig.repairer());
    rig.world
        .time()
        .pause(std::time::Duration::from_secs(30 * DAY));
    assert!(run_if_due(&rig, &scrubber));
    for years in [10, -10] {
        rig.world.time().shift_date(years * 365 * DAY as i64);
        assert!(run_if_due(&rig, &scrubber) && !run_if_due(&rig, &scrubber));
    }
}
