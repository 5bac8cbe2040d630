use super::*;
use crate::disk::sim::Operation;
use crate::pool::format::segment::Kind;
use crate::pool::testing::{Rig, TAG, bytes};

struct Fixed(bool);

impl Liveness for Fixed {
    fn account_for(
        &self,
        _: crate::pool::SegmentId,
    ) -> crate::pool::Result<Option<crate::pool::format::segment::Account>> {
        Ok(None)
    }

    fn is_live(&self, _: &Segment) -> bool {
        self.0
    }
}

fn read(rig: &Rig, segment: &Segment, place: Place) -> Result<Vec<u8>> {
    let mut out = vec![0; place.len as usize];
    (rig.store().read(segment, place, &mut out, &Fixed(true))).map(|()| out)
}

#[test]
fn a_read_decodes_only_to_go_round_a_fault_and_a_loss_names_slots_and_disks() {
    let (rig, data) = (Rig::new(), bytes(0, 100_000));
    let (segment, account, place) = rig.put_with_account(&data);
    assert_eq!(
        rig.store().tags(&segment, &account, &Fixed(true)),
        Ok(vec![(TAG, place)])
    );
    for is_rotten in [false, true] {
        assert!(read(&rig, &segment, place) == Ok(data.clone()));
        assert_eq!(rig.store().reads().decoded_bytes > 0, is_rotten);
        assert_eq!(rig.damage().next_to_mend().is_some(), is_rotten);
        rig.rot(&segment, 2 * usize::from(is_rotten));
    }
    let error = read(&rig, &segment, place).unwrap_err().to_string();
    let cause =
        "bytes 0..100000 of segment 0: slot 0 on /d0 has bad blocks, slot 2 on /d2 has bad blocks";
    assert!(error.ends_with(cause), "{error}");
    assert!(rig.damage().is_lost(segment.number));
}

#[test]
fn a_segment_that_was_deleted_has_moved_and_harms_no_disk() {
    let rig = Rig::new();
    let (segment, place) = rig.put(b"data");
    rig.store().discard(std::slice::from_ref(&segment));
    rig.store().finish_deleting();
    assert_eq!(
        rig.store()
            .read(&segment, place, &mut [0; 4], &Fixed(false)),
        Err(Error::Moved)
    );
    assert!(rig.shards(0).is_empty() && rig.membership.view().is_whole());
}

#[test]
fn a_shard_is_rebuilt_as_it_was_and_a_check_finds_bad_parity() {
    let rig = Rig::new();
    let (segment, _) = rig.put(&bytes(0, 100_000));
    let (sound, name) = (rig.at(2, |it| it.objects()), segment.shard(2).path());
    let is_bad = || {
        rig.store()
            .check(&segment, |_| true, &Fixed(true))
            .unwrap()
            .needs_mending
    };
    assert!(!is_bad());
    rig.rot(&segment, 2);
    assert!(is_bad());
    let mut rebuild = rig.store().begin_rebuild(&segment, &Fixed(true)).unwrap();
    let asked = rig.operations(2, || {
        let cost = rebuild
            .regenerate(&[rig.link(2)], &[rig.link(2)])
            .unwrap()
            .cost;
        assert_eq!(cost.read_bytes, 2 * cost.rebuilt_bytes);
    });
    assert_eq!(asked, [Operation::Put, Operation::Flush]);
    assert!(rig.at(2, |it| it.objects())[&name] == sound[&name]);
}

#[test]
fn a_payload_shows_only_whole_appends_to_a_reader_on_another_thread() {
    let rig = Rig::new();
    let mut open = rig.store().begin_segment(Kind::Data);
    let (payload, data) = (open.payload().clone(), bytes(0, 400_000));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while payload.len() < data.len() {
                let seen = &payload[..];
                assert!(seen.len() % 100 == 0 && data.starts_with(seen));
            }
        });
        for (offset, part) in (0..).step_by(100).zip(data.chunks(100)) {
            open.add(Tag { offset, ..TAG }, part).unwrap();
        }
    });
}

#[test]
fn the_room_that_an_earlier_put_saw_does_not_replace_that_of_a_later_one() {
    let (rig, data) = (Rig::new(), bytes(0, 100_000));
    rig.at(0, |it| {
        it.hardware.capacity_bytes = Some(it.used_bytes() + (1 << 20))
    });
    let [earlier, later] = [0, 1].map(|number| {
        let stored = put::Stored {
            number: crate::pool::SegmentId(number),
            kind: Kind::Data,
            bytes: &data,
            has_table: false,
        };
        rig.store().start_put(stored, None, &[]).unwrap()
    });
    for put in [later, earlier] {
        rig.store().finish_put(put).unwrap();
    }
    let noted = rig.membership.room_bytes();
    rig.monitor().measure_space();
    assert!(noted == rig.membership.room_bytes() && noted < 2 << 20);
}

#[test]
fn nothing_is_copied_from_a_segment_while_any_of_its_shards_is_wrong() {
    for (slot, is_degraded) in (0..Rig::new().membership.view().members.len())
        .flat_map(|slot| [(slot, false), (slot, true)])
    {
        let rig = Rig::new();
        let (segment, _) = rig.keep(&bytes(0, 100_000));
        if is_degraded {
            rig.rot(&segment, usize::from(slot == 0));
        }
        let may_copy = || rig.catalog().may_copy_from(segment.number).unwrap();
        assert!(may_copy());
        rig.at(slot, |place| {
            let mut names = place.objects().into_keys();
            let name = names.find(|it| it.ends_with(&segment.shard(slot).path()));
            place.falsify(&name.unwrap());
        });
        assert!(!may_copy(), "slot {slot}");
        assert!(rig.damage().next_to_mend().is_some());
    }
}
