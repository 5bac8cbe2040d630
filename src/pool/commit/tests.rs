use super::*;
use crate::disk::sim::Operation::{Delete, Flush, Put, WriteJournal};
use crate::pool::testing::{Rig, TAG};

fn committed() -> Rig {
    let rig = Rig::new();
    rig.commit().unwrap();
    assert_eq!(rig.log().urgency(), Urgency::Never);
    rig
}

fn journal(rig: &Rig) -> Result<bool> {
    let mut committer = rig.log().committer();
    committer.cut(true);
    committer.journal(Vec::new())
}

fn append(rig: &Rig) -> crate::pool::Place {
    let appended = rig.appender().append(&[(TAG, b"data")]).unwrap();
    rig.catalog().account(&appended.places, &[], true);
    appended.places[0]
}

#[test]
fn a_commit_writes_data_then_the_maps_then_the_root_and_deletes_last() {
    let rig = committed();
    append(&rig);
    assert_eq!(rig.log().urgency(), Urgency::Soon);
    let calls = rig.operations(0, || rig.commit().unwrap());
    assert_eq!(
        calls,
        [Put, Flush, Put, Flush, Put, Flush, Put, Flush, Delete]
    );
}

#[test]
fn a_record_takes_one_write_and_after_a_failure_only_a_root_will_do() {
    let rig = committed();
    append(&rig);
    assert_eq!(
        rig.operations(0, || assert_eq!(journal(&rig), Ok(true))),
        [WriteJournal, Flush]
    );
    append(&rig);
    rig.at(2, |place| place.faults.error = 1.0);
    assert_eq!(
        (journal(&rig), rig.log().urgency()),
        (Ok(false), Urgency::Now)
    );
    assert!(!rig.log().committer().may_journal());
    rig.commit().unwrap();
    assert!(rig.log().committer().may_journal());
}

#[test]
fn a_count_that_is_wrong_reaches_neither_the_journal_nor_a_root() {
    for is_written in [false, true] {
        let rig = committed();
        let place = append(&rig);
        if is_written {
            rig.commit().unwrap();
        }
        rig.catalog().account(&[], &[place, place], true);
        let calls = rig.operations(0, || {
            assert_eq!(journal(&rig), Err(Error::ReadOnly));
            assert_eq!(rig.commit(), Err(Error::ReadOnly));
        });
        assert_eq!(
            (calls, rig.appender().admit(None)),
            (vec![], Err(Error::ReadOnly))
        );
    }
}
