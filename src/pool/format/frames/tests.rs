use super::*;
use crate::pool::crypto::{Entropy, PoolKey};
use crate::pool::testing::{bytes, prose};

fn scheme(len: usize, guard: Guard<'_>) -> Scheme<'_> {
    Scheme {
        pool: 5,
        number: SegmentId(9),
        len,
        guard,
    }
}

fn pack(scheme: &Scheme, payload: &[u8], compression: Compression) -> (Vec<u8>, bool) {
    let packed = scheme
        .pack(payload, compression, &Entropy::default())
        .unwrap();
    packed.map_or((payload.to_vec(), false), |it| {
        (it.bytes.to_vec(), it.has_table)
    })
}

fn read(framing: &Framing, stored: &[u8], range: Range<usize>) -> Result<Vec<u8>, Fault> {
    let (mut out, allowed) = (vec![0; range.len()], framing.stored_ranges(range.clone()));
    let faults = framing.unpack(range.start, &mut out, |at, out| {
        assert!(
            allowed
                .iter()
                .any(|it| it.start <= at && at + out.len() <= it.end)
        );
        out.copy_from_slice(&stored[at..][..out.len()]);
        true
    });
    faults.first().map_or(Ok(out), |(_, fault)| Err(*fault))
}

/// Text, two random frames, text, and a random frame that is short.
fn mixed() -> Vec<u8> {
    [
        prose(1, FRAME_BYTES),
        bytes(2, 2 * FRAME_BYTES),
        prose(3, FRAME_BYTES),
        bytes(4, 5000),
    ]
    .concat()
}

#[test]
fn any_range_comes_back_under_every_compression_and_guard() {
    let (key, mut rng) = (
        PoolKey::generate(&Entropy::default()).unwrap(),
        fastrand::Rng::with_seed(1),
    );
    for payload in [
        mixed(),
        prose(0, 1),
        prose(0, 3000),
        bytes(0, FRAME_BYTES),
        vec![0; 2 * FRAME_BYTES + 1],
    ] {
        let guards = [
            Guard::None,
            Guard::Key(&key, [1; 16]),
            Guard::Fingerprint(Guard::fingerprint_of(&payload)),
        ];
        for (guard, compression) in guards
            .into_iter()
            .flat_map(|it| Compression::ALL.map(|c| (it, c)))
        {
            let scheme = scheme(payload.len(), guard);
            let (stored, has_table) = pack(&scheme, &payload, compression);
            assert!(
                stored.len()
                    <= payload.len() + 2 * payload.len().div_ceil(FRAME_BYTES) * AUTH_TAG_BYTES
            );
            let framing = scheme.framing_of(&stored, has_table).unwrap();
            assert!(read(&framing, &stored, 0..payload.len()).unwrap() == payload);
            for _ in 0..10 {
                let start = rng.usize(..payload.len());
                let range = start..rng.usize(start..=payload.len());
                assert!(read(&framing, &stored, range.clone()).unwrap() == payload[range]);
            }
        }
    }
}

#[test]
fn random_bytes_are_stored_as_they_are_and_beside_text_a_block_of_them_is_one_block() {
    let random = [bytes(0, 40 * FRAME_BYTES), vec![0; 9000]].concat();
    let entropy = Entropy::default();
    for compression in Compression::ALL {
        let packed = scheme(random.len(), Guard::None).pack(&random, compression, &entropy);
        assert!(packed.unwrap().is_none());
    }
    let scheme = scheme(mixed().len(), Guard::None);
    let (stored, has_table) = pack(&scheme, &mixed(), Compression::Lz4);
    assert!(has_table && stored.len() < mixed().len());
    let framing = scheme.framing_of(&stored, true).unwrap();
    for start in (FRAME_BYTES..3 * FRAME_BYTES).step_by(BLOCK) {
        let ranges = framing.stored_ranges(start..start + BLOCK);
        assert_eq!(
            (ranges.len(), ranges[0].start % BLOCK, ranges[0].len()),
            (1, 0, BLOCK)
        );
    }
}

#[test]
fn random_bytes_that_repeat_are_compressed() {
    let payload = [bytes(0, FRAME_BYTES), bytes(1, 4096).repeat(8 * 47)].concat();
    let (stored, _) = pack(
        &scheme(payload.len(), Guard::None),
        &payload,
        Compression::Lz4,
    );
    assert!(stored.len() < payload.len() / 2);
}

#[test]
fn a_changed_byte_anywhere_is_found_and_either_table_will_do() {
    let (key, payload) = (PoolKey::generate(&Entropy::default()).unwrap(), mixed());
    for guard in [
        Guard::Key(&key, [1; 16]),
        Guard::Fingerprint(Guard::fingerprint_of(&payload)),
    ] {
        let scheme = scheme(payload.len(), guard);
        let (good, _) = pack(&scheme, &payload, Compression::Zstd);
        let tables = scheme.table_ranges(good.len());
        for at in (0..good.len()).step_by(7001).chain([good.len() - 1]) {
            let mut stored = good.clone();
            stored[at] ^= 1;
            let framing = scheme.framing_of(&stored, true).unwrap();
            let wrong = Vec::from_iter(framing.wrong_frames(&stored, 0..payload.len()));
            match tables.iter().find(|it| it.contains(&at)) {
                Some(table) => assert!(
                    wrong.is_empty()
                        && scheme
                            .framing(Some(&stored[table.clone()]), good.len())
                            .is_err()
                ),
                None => assert!(wrong.len() == 1 && wrong[0].contains(&at)),
            }
        }
    }
}

#[test]
fn an_encrypted_frame_is_bound_to_its_pool_segment_salt_and_index() {
    let (key, payload) = (
        PoolKey::generate(&Entropy::default()).unwrap(),
        vec![7; 2 * FRAME_BYTES],
    );
    let own = scheme(payload.len(), Guard::Key(&key, [1; 16]));
    let (mut stored, _) = pack(&own, &payload, Compression::Off);
    assert!(!stored.windows(8).any(|it| it == [7; 8]));
    let first = |scheme: Scheme, stored: &[u8]| {
        read(&scheme.framing_of(stored, false).unwrap(), stored, 0..1)
    };
    assert_eq!(first(own, &stored), Ok(vec![7]));
    for other in [
        Scheme { pool: 6, ..own },
        Scheme {
            number: SegmentId(10),
            ..own
        },
        Scheme {
            guard: Guard::Key(&key, [2; 16]),
            ..own
        },
    ] {
        assert_eq!(first(other, &stored), Err(Fault::Wrong));
    }
    stored.rotate_left(FRAME_BYTES + AUTH_TAG_BYTES);
    assert_eq!(first(own, &stored), Err(Fault::Wrong));
}

#[test]
fn a_frame_that_would_expand_to_another_size_is_wrong() {
    let large = vec![0; 4 << 20];
    for len in [FRAME_BYTES - 1, FRAME_BYTES, FRAME_BYTES + 1, large.len()] {
        let lz4 = lz4_flex::block::compress(&large[..len]);
        let zstd = zstd::bulk::compress(&large[..len], 1).unwrap();
        for (compression, packed) in [(Compression::Lz4, lz4), (Compression::Zstd, zstd)] {
            assert_eq!(
                compression.expand(&packed, &mut [1; FRAME_BYTES]),
                len == FRAME_BYTES
            );
        }
    }
}

#[test]
fn a_loss_takes_whole_compressed_frames_and_only_its_own_raw_bytes() {
    let scheme = scheme(mixed().len(), Guard::None);
    let (stored, _) = pack(&scheme, &mixed(), Compression::Lz4);
    let framing = scheme.framing_of(&stored, true).unwrap();
    let (frame, last) = (FRAME_BYTES as u32, framing.stored(3).start as u32);
    assert_eq!(
        framing.lost_with(&[0..4096, 8192..8200, last..last + 1]),
        [frame + 4096..frame + 4104, 3 * frame..4 * frame]
    );
}

#[test]
fn a_repack_keeps_the_offsets_and_the_stored_bytes_of_live_frames() {
    let (entropy, payload) = (Entropy::default(), mixed());
    let key = PoolKey::generate(&entropy).unwrap();
    for guard in [Guard::None, Guard::Key(&key, [1; 16])] {
        for compression in [Compression::Off, Compression::Zstd] {
            let scheme = scheme(payload.len(), guard);
            let (stored, has_table) = pack(&scheme, &payload, compression);
            let old = scheme.framing_of(&stored, has_table).unwrap();
            assert!(
                scheme
                    .thinned(&old, &[0..9, 9..payload.len() as u32])
                    .unwrap()
                    .is_none()
            );
            let live = [10..20, 2 * FRAME_BYTES as u32..2 * FRAME_BYTES as u32 + 1];
            let thinned = scheme.thinned(&old, &live).unwrap().unwrap();
            let packed = scheme.repack((&old, &stored), &thinned, &entropy).unwrap();
            let new = scheme.framing_of(&packed.bytes, packed.has_table).unwrap();
            for frame in 0..5 {
                let found = read(&new, &packed.bytes, new.logical(frame));
                match frame {
                    0 | 2 => assert!(
                        found.unwrap() == payload[new.logical(frame)]
                            && packed.bytes[new.stored(frame)] == stored[old.stored(frame)]
                    ),
                    _ => assert_eq!(found, Err(Fault::Absent)),
                }
            }
        }
    }
}
