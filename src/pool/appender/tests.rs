use super::*;
use crate::pool::testing::{Rig, TAG, bytes};

fn in_memory(rig: &Rig, place: Place) -> Option<Vec<u8>> {
    let mut out = vec![0; place.len as usize];
    rig.appender().read(place, &mut out)?.unwrap();
    Some(out)
}

#[test]
fn bytes_stay_readable_in_memory_until_the_catalog_lists_their_segment() {
    let (rig, data) = (Rig::new(), bytes(0, 700_000));
    let appender = rig.appender();
    (0..2).for_each(|disk| rig.at(disk, |it| it.faults.error = 1.0));
    let places = appender.append(&[(TAG, &data)]).unwrap().places.clone();
    let horizon = appender.cut(false).horizon;
    assert_eq!(appender.drain(horizon), Err(Error::Unavailable));
    let parts: Option<Vec<_>> = places.iter().map(|&it| in_memory(&rig, it)).collect();
    assert!(places.len() == 2 && parts.unwrap().concat() == data);
    (0..2).for_each(|disk| rig.at(disk, |it| it.faults.error = 0.0));
    appender.admit(Some(1)).unwrap();
    assert_eq!(rig.catalog().fresh(horizon).len(), 2);
    assert!(appender.is_empty() && in_memory(&rig, places[0]).is_none());
}

#[test]
fn a_read_does_not_wait_for_the_lock_that_a_write_copies_under() {
    let rig = Rig::new();
    let place = rig.appender().append(&[(TAG, b"data")]).unwrap().places[0];
    let _writing = rig.appender().state.lock();
    assert_eq!(in_memory(&rig, place).unwrap(), b"data");
}

#[test]
fn a_cut_takes_small_appends_inline_once_and_names_the_pinned_segments() {
    let rig = Rig::new();
    let appended = rig.appender().append(&[(TAG, b"data")]).unwrap();
    let cut = rig.appender().cut(true);
    assert_eq!(
        (cut.inline.unwrap().bytes, cut.pinned.len()),
        (b"data".into(), 1)
    );
    drop(appended);
    let cut = rig.appender().cut(true);
    assert!(cut.inline.is_none() && cut.pinned.is_empty());
}

#[test]
fn unwritten_bytes_count_against_the_room() {
    let rig = Rig::new();
    rig.at(0, |it| {
        it.hardware.capacity_bytes = Some(it.used_bytes() + (1 << 20))
    });
    rig.monitor().measure_space();
    let free = rig.appender().free_bytes();
    rig.appender().append(&[(TAG, &bytes(0, 100_000))]).unwrap();
    assert_eq!(rig.appender().admit(Some(free - 100_001)), Ok(()));
    assert_eq!(rig.appender().admit(Some(free - 100_000)), Err(Error::Full));
}
