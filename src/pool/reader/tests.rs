use super::*;
use crate::pool::testing::{Rig, TAG, bytes};

/// Checks the bytes, and returns how many calls the first disk got.
fn calls_to_read(rig: &Rig, place: Place, data: &[u8]) -> usize {
    let mut out = vec![0; place.len as usize];
    let calls = rig.operations(0, || rig.reader().read(&[place], &mut out).unwrap());
    assert!(out == data[place.offset as usize..][..out.len()]);
    calls.len()
}

#[test]
fn what_was_fetched_ahead_serves_one_read_and_only_for_a_while() {
    let (rig, data) = (Rig::new(), bytes(0, 300_000));
    let (_, place) = rig.keep(&data);
    rig.reader().prefetch(&[place]);
    assert_eq!(calls_to_read(&rig, place, &data), 0);
    assert!(calls_to_read(&rig, place, &data) > 0);
    rig.reader().prefetch(&[place]);
    rig.wait(4);
    rig.reader().expire();
    assert!(calls_to_read(&rig, place, &data) > 0);
}

#[test]
fn small_reads_that_follow_each_other_are_fetched_ahead() {
    let (rig, data) = (Rig::new(), bytes(0, 300_000));
    let (_, whole) = rig.keep(&data);
    let read = |step: u32| {
        calls_to_read(
            &rig,
            Place {
                offset: step * 1000,
                len: 1000,
                ..whole
            },
            &data,
        )
    };
    assert!((0..300).map(read).sum::<usize>() < 30);
}

#[test]
fn one_read_joins_stored_and_unwritten_places_and_an_unknown_one_has_moved() {
    let rig = Rig::new();
    let (stored, unwritten) = (
        rig.keep(b"old ").1,
        rig.appender().append(&[(TAG, b"new")]).unwrap(),
    );
    let mut out = [0; 7];
    rig.reader()
        .read(&[stored, unwritten.places[0]], &mut out)
        .unwrap();
    assert_eq!(&out, b"old new");
    let unknown = Place {
        segment: crate::pool::SegmentId(9),
        ..stored
    };
    assert_eq!(rig.reader().read(&[unknown], &mut out), Err(Error::Moved));
}
