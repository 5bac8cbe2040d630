//! What a pool records of its code must mean the same to every release.

use super::*;

/// A SPEC, its record, and the CRC32 of all its rows. These never change.
#[rustfmt::skip]
const RECORDS: &[(&str, &[u8], u32)] = &[
    ("qc-msr", &[0, 3, 1, 1, 2], 0x5fca5d3),
    ("rs:k=3", &[1, 3, 6, 0, 1, 2, 3, 4, 5], 0x2b50bca2),
    ("any-msr:k=3", &[2, 3, 6, 0, 1, 2, 3, 4, 5], 0xdbea45f9),
    ("qc-mbr:k=3,d=3", &[3, 8, 3, 2, 1, 4, 6, 1, 74, 1, 1, 8, 1], 0xb8b3ffcd),
    ("rbt-mbr:k=3", &[4, 6, 3, 15, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14], 0x43ebd468),
    ("near-msr:k=3", &[5, 5, 3, 8, 10, 6, 0, 2, 1, 0, 1, 2, 1, 1, 2, 2, 0, 1, 2, 2, 1, 0, 3, 2, 1, 1, 4, 2, 0, 1, 4, 1, 2, 1, 221, 1, 2, 1, 146, 1, 2, 1, 68, 1, 2, 1, 10], 0xeceba08e),
    ("near-msr:k=5", &[5, 7, 5, 3, 2, 10, 6, 2, 3, 6, 6, 2, 7, 0, 5, 2, 1, 7, 3, 2, 1, 3, 2, 2, 6, 1, 1, 2, 1, 1, 0, 2, 7, 2, 4, 2, 3, 6, 0, 2, 3, 1, 4, 2, 1, 5, 6, 1, 2, 1, 5, 1, 2, 1, 3, 1, 2, 1, 1, 2, 2, 1, 0, 2, 0, 1, 2, 2, 1, 0, 2, 0, 1, 1, 2, 0, 1], 0x15aabfd9),
    ("wise:k=4", &[6, 6, 4], 0x1177e860),
    ("wise:k=5", &[6, 9, 5], 0xed76ce6f),
    ("rs:k=1", &[7, 3], 0x909c5733),
];

#[test]
fn old_records_give_the_same_rows() {
    for &(spec, record, checksum) in RECORDS {
        let code: Code = postcard::from_bytes(record).unwrap();
        assert_eq!(code.spec(), spec);
        assert_eq!(
            crc32fast::hash(&code.shards().concat().concat()),
            checksum,
            "{spec}"
        );
        assert_eq!(postcard::to_stdvec(&code).unwrap(), record);
    }
}

#[test]
fn the_largest_records_are_small_and_load_again() {
    for (spec, n) in [
        ("rs:k=250", 255),
        ("any-msr:k=254", 255),
        ("rbt-mbr:k=22", 23),
        ("near-msr:k=5", 9),
        ("qc-mbr:k=7,d=3", 16),
    ] {
        let code = code(spec, n);
        let record = postcard::to_stdvec(&code).unwrap();
        assert!(record.len() <= 260, "{spec}: {} bytes", record.len());
        assert_eq!(postcard::from_bytes::<Code>(&record).unwrap(), code);
    }
}

#[test]
fn a_damaged_record_is_refused_or_is_a_code_that_can_be_used() {
    let mut rng = fastrand::Rng::with_seed(8);
    let (mut loaded, mut refused) = (0, 0);
    for _ in 0..if soak() { 1_000_000 } else { 10_000 } {
        let mut record = rng.choice(RECORDS).unwrap().1.to_vec();
        for _ in 0..rng.usize(1..4) {
            // The sizes come first.
            let reach = if rng.bool() { 6 } else { usize::MAX };
            let at = rng.usize(..record.len().min(reach));
            let byte = [0, 1, 255, rng.u8(..10), rng.u8(..)][rng.usize(..5)];
            match rng.u8(..8) {
                0 => record.truncate(at + 1),
                1 => drop(record.splice(at..at, vec![byte; rng.usize(1..300)])),
                _ => record[at] = byte,
            }
        }
        let Ok(code) = postcard::from_bytes::<Code>(&record) else {
            refused += 1;
            continue;
        };
        loaded += 1;
        assert!(code.k() < code.n() && code.n() <= MAX_DISKS && code.alpha() <= MAX_ALPHA);
        code.explain(0);
        code.grown(code.n() + 1);
        // It may have lost its redundancy, but whatever is planned gives the right bytes.
        let stripe = Stripe::new(code);
        stripe.plan(&stripe.everything(), &all_but(&stripe.code, &[], LOCAL));
        stripe.run(&Want::Shards(vec![0]), &all_but(&stripe.code, &[0], SSH));
    }
    assert!(
        loaded > 100 && refused > 100,
        "{loaded} loaded, {refused} refused"
    );
}
