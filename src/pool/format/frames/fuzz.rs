//! A segment's stored bytes as a target for fuzzing, with the hash of the table made right.

#![allow(clippy::unwrap_used)]

use super::{Compression, FRAME_BYTES, Guard, Scheme, table};
use crate::pool::SegmentId;
use crate::pool::crypto::Entropy;

const SCHEME: Scheme = Scheme {
    pool: 1,
    number: SegmentId(2),
    len: 2 * FRAME_BYTES + 40,
    guard: Guard::None,
};

pub fn samples() -> Vec<Vec<u8>> {
    let mut payload = b"much the same, ".repeat(SCHEME.len / 15 + 1);
    payload.truncate(SCHEME.len);
    fastrand::Rng::with_seed(0).fill(&mut payload[2 * FRAME_BYTES..]);
    let pack = |it| {
        SCHEME
            .pack(&payload, it, &Entropy::default())
            .unwrap()
            .unwrap()
            .bytes
            .to_vec()
    };
    [Compression::Zstd, Compression::Lz4].map(pack).into()
}

pub fn parse(input: &[u8]) -> bool {
    let mut stored = input.to_vec();
    if let Some((plain, hash)) = stored
        .get_mut(..SCHEME.table_bytes())
        .and_then(|it| it.split_last_chunk_mut())
    {
        *hash = table::hash(plain);
    }
    let Ok(framing) = SCHEME.framing_of(&stored, true) else {
        return false;
    };
    let mut out = vec![0; SCHEME.len];
    assert!(
        framing
            .stored_ranges(0..out.len())
            .iter()
            .all(|it| it.end <= stored.len())
    );
    assert!(
        framing
            .lost_with(&[3..40, 90..u32::MAX])
            .iter()
            .all(|it| it.end as usize <= out.len())
    );
    if let Some(thin) = SCHEME.thinned(&framing, &[0..1, 5..9]).unwrap() {
        SCHEME
            .repack((&framing, &stored), &thin, &Entropy::default())
            .unwrap();
    }
    framing.unpack_from(&stored, 5, &mut out[..FRAME_BYTES]);
    framing.unpack_from(&stored, 0, &mut out).is_empty()
}
