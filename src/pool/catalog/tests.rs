use super::*;
use crate::pool::testing::{Rig, bytes};

fn commit(rig: &Rig, pages: &Pages) -> Vec<Segment> {
    let mut edited = rig.edit_map(pages).unwrap();
    let dead = std::mem::take(&mut edited.dead);
    rig.catalog().settle(edited);
    dead
}

#[test]
fn a_segment_is_listed_with_its_live_bytes_until_the_last_of_them_dies() {
    let rig = Rig::new();
    let (catalog, (segment, place)) = (rig.catalog(), rig.keep(&bytes(0, 1000)));
    let live_bytes = || {
        catalog
            .account_of(segment.number)
            .unwrap()
            .map(|it| it.live_bytes)
    };
    commit(&rig, &Pages::new());
    catalog.account(&[], &[Place { len: 400, ..place }], true);
    assert_eq!((live_bytes(), catalog.used_bytes()), (Some(1000), 600));
    commit(&rig, &Pages::new());
    assert_eq!((live_bytes(), catalog.has_pending()), (Some(600), false));
    catalog.account(&[], &[Place { len: 600, ..place }], true);
    assert!(
        commit(&rig, &Pages::new())
            .iter()
            .any(|it| it.number == segment.number)
    );
    assert_eq!((live_bytes(), catalog.is_live(&segment)), (None, false));
}

#[test]
fn another_catalog_finds_the_same_pages_from_the_root_alone() {
    let rig = Rig::new();
    let page = |number| Page { space: 1, number };
    let numbers = [0, 127, 128, 1 << 20];
    commit(
        &rig,
        &numbers
            .map(|it| (page(it), Some(Arc::new([it as u8 + 1; PAGE_BYTES]))))
            .into(),
    );
    commit(&rig, &[(page(127), None)].into());
    let (store, contents) = (rig.store(), rig.catalog().contents());
    let cold = Catalog::new(
        &rig.context,
        &rig.membership,
        rig.damage(),
        store,
        &contents,
    );
    assert_eq!(
        cold.stored_pages(page(0), 9),
        Ok([0, 128, 1 << 20].map(page).into())
    );
    for (number, byte) in [(0, 1), (127, 0), (128, 129)] {
        let mut out = [9; PAGE_BYTES];
        let read = |place: Place, out: &mut [u8]| {
            store.read(&cold.existing(place.segment)?, place, out, &*cold)
        };
        cold.read_page(page(number), &mut out, read).unwrap();
        assert!(out == [byte; PAGE_BYTES]);
    }
}

#[test]
fn counts_that_cannot_be_right_stop_all_writes() {
    /// What is retained, and what is freed.
    type Change = fn(Place) -> [Vec<Place>; 2];
    let wrongs: [(Change, &str); 3] = [
        (|it| [vec![], vec![it, it]], "-4 live bytes"),
        (|it| [vec![it], vec![]], "8 live bytes"),
        (
            |it| {
                [
                    vec![Place {
                        segment: SegmentId(9),
                        ..it
                    }],
                    vec![],
                ]
            },
            "segment 9, which was never written",
        ),
    ];
    for (wrong, finding) in wrongs {
        let rig = Rig::new();
        let [retained, freed] = wrong(rig.keep(b"data").1);
        rig.catalog().account(&retained, &freed, true);
        assert_eq!(rig.edit_map(&Pages::new()).err(), Some(Error::ReadOnly));
        let reason = rig.damage().read_only_reason().unwrap();
        assert!(reason.contains(finding), "{reason}");
    }
}
