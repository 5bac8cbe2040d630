//! `wise` against its table and test vectors, and the codes that a pool picks for itself.

use super::*;

fn wise(n: usize, k: usize) -> Code {
    code(&format!("wise:k={k}"), n)
}

fn every_size() -> impl Iterator<Item = (usize, usize)> {
    (2..=4).flat_map(|r| (r + 1..=24).map(move |n| (n, n - r)))
}

#[test]
fn parity_matches_the_test_vectors() {
    for (n, k, expected) in [
        (4, 2, "ebe39f2908ec22bf"),
        (6, 4, "1b5d82d70dc558e55a13d749e435c581"),
        (
            9,
            6,
            "9ea38fed858585682d9f1074a6b6c2f393900db8df16644a486bc2",
        ),
        (14, 10, "775b8a6e606fcaa7525f3f47673ff673"),
    ] {
        let code = wise(n, k);
        let byte = |(slot, position): (usize, usize)| [(code.alpha() * slot + position + 1) as u8];
        let data: Vec<[u8; 1]> = (0..code.b()).map(|at| byte(code.copies(at)[0])).collect();
        let hex = |row: &Vec<u8>| format!("{:02x}", Field::gf256().combine(row, &data)[0]);
        let parity: String = code.shards()[k..].iter().flatten().map(hex).collect();
        assert_eq!(parity[..expected.len()], *expected, "({n},{k})");
    }
}

#[test]
fn every_size_is_proved_on_every_subset() {
    for (n, k) in every_size() {
        let proof = wise(n, k).prove().unwrap();
        assert_eq!(Some(proof.subsets), proof::subset_count(n, k));
        assert!(proof.exhaustive);
    }
}

#[test]
fn the_encoder_gives_what_the_generator_says() {
    let sizes = every_size().map(|(n, k)| wise(n, k));
    for code in sizes.chain(SAMPLES.iter().map(|&(spec, n)| code(spec, n))) {
        // More than two tiles, and no whole number of vectors.
        let mut bytes = vec![0; code.b() * 4099];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let data: Vec<&[u8]> = bytes.chunks(4099).collect();
        let mut rows = code.shards().concat();
        rows.retain(|row| crate::gf::unit_position(row).is_none());
        let mut runs = [(); 2].map(|()| vec![0xa5; rows.len() * 4099]);
        let [mut actual, mut expected] = runs
            .each_mut()
            .map(|it| Vec::from_iter(it.chunks_mut(4099)));
        code.encoder().apply(&data, &mut actual);
        Transform::new(&rows).apply(&data, &mut expected);
        assert!(actual == expected, "{code:?}");
    }
}

#[test]
fn repair_reads_what_the_table_says() {
    for (n, k, alpha, mean, worst) in [
        (4, 2, 4, 1.5, 1.5),
        (5, 3, 8, 2.0, 2.0),
        (6, 4, 8, 2.5, 2.5),
        (8, 6, 8, 3.75, 4.0),
        (10, 8, 8, 4.9, 5.0),
        (12, 10, 8, 6.0, 6.0),
        (6, 3, 9, 1.67, 1.67),
        (9, 6, 9, 3.11, 3.33),
        (12, 9, 9, 4.33, 4.33),
        (8, 4, 16, 1.75, 1.75),
        (12, 8, 16, 3.25, 3.5),
        (14, 10, 16, 3.89, 4.0),
        (16, 12, 16, 4.5, 4.5),
    ] {
        let stripe = Stripe::new(wise(n, k));
        assert_eq!(stripe.code.alpha(), alpha);
        for costs in [LOCAL, SSH, S3] {
            let read = |lost| traffic(&stripe.repair(&[lost], costs)).0 as f64 / alpha as f64;
            let reads: Vec<f64> = (0..n).map(read).collect();
            let most = reads.iter().copied().fold(0.0, f64::max);
            let is_near = |a: f64, b: f64| (a - b).abs() < 0.005;
            assert!(
                is_near(reads.iter().sum::<f64>() / n as f64, mean) && is_near(most, worst),
                "({n},{k}): {reads:?}"
            );
            assert!(is_near(
                stripe.code.figures().unwrap().least_read.read_per_byte,
                mean
            ));
        }
    }
}

#[test]
fn at_every_size_a_helper_reads_four_runs_at_most_and_all_read_less_than_rs() {
    for (n, k) in every_size().filter(|&(_, k)| k > 1) {
        let stripe = Stripe::new(wise(n, k));
        for lost in 0..n {
            let plan = stripe.repair(&[lost], LOCAL);
            assert!(traffic(&plan).0 < stripe.code.b(), "({n},{k}), slot {lost}");
            let runs = |fetch: &Fetch| fetch.symbols.chunk_by(|a, b| a + 1 == *b).count();
            assert!(plan.fetches.iter().all(|fetch| runs(fetch) <= 4));
        }
    }
}

#[test]
fn the_widest_code_decodes_and_rebuilds_whatever_is_lost() {
    let (stripe, mut rng) = (Stripe::new(wise(24, 20)), fastrand::Rng::with_seed(9));
    for round in 0..40 {
        let lost = rng.choose_multiple(0..24, 1 + round % 4);
        let sources = all_but(&stripe.code, &lost, LOCAL);
        assert_eq!(traffic(&stripe.plan(&stripe.everything(), &sources)).0, 320);
        assert!(traffic(&stripe.repair(&lost, LOCAL)).0 <= 320);
        stripe.plan(&Want::Data(vec![rng.usize(..320)]), &sources);
    }
    let sources = all_but(&stripe.code, &[0, 5, 10, 15, 20], LOCAL);
    assert!(stripe.run(&stripe.everything(), &sources).is_none());
}

#[test]
fn one_symbol_of_a_lost_or_slow_disk_takes_one_check() {
    for (n, k, most) in [(6, 4, 7), (14, 10, 22), (24, 20, 38)] {
        let stripe = Stripe::new(wise(n, k));
        for data in 0..stripe.code.b() {
            let mut sources = all_but(&stripe.code, &[data % k], LOCAL);
            for _ in ["lost", "slow"] {
                let plan = stripe.plan(&Want::Data(vec![data]), &sources);
                assert!(plan.fetches.iter().all(|fetch| fetch.slot != data % k));
                assert!(traffic(&plan).0 <= most, "({n},{k}): {plan:?}");
                sources.push(source(data % k, SLOW));
            }
        }
    }
}

#[test]
fn a_parity_takes_the_cheapest_repair_that_exists() {
    for (n, parity, spec) in [
        (2, 1, "rs:k=1"),
        (6, 1, "rs:k=5"),
        (3, 2, "rs:k=1"),
        (5, 4, "rs:k=1"),
        (4, 2, "wise:k=2"),
        (14, 4, "wise:k=10"),
        (25, 2, "rs:k=23"),
        (10, 5, "qc-msr"),
        (11, 5, "rs:k=6"),
        (20, 10, "rs:k=10"),
    ] {
        let code = Code::cheapest_repair(n, parity).unwrap();
        assert_eq!((code.spec().as_str(), code.n() - code.k()), (spec, parity));
    }
    for (n, parity) in [(6, 0), (6, 6), (6, usize::MAX), (1, 1), (256, 2)] {
        assert!(Code::cheapest_repair(n, parity).is_err());
    }
}

#[test]
fn metadata_survives_a_bad_symbol_more_than_data() {
    assert_eq!(Code::for_metadata(6, 4), Ok(code("rs:k=3", 6)));
    assert!(Code::for_metadata(6, 0).is_err() && Code::for_metadata(6, 6).is_err());
    let stripe = Stripe::new(Code::for_metadata(3, 1).unwrap());
    for usable in [0b01, 0b10] {
        let last = [Source {
            usable,
            ..source(2, LOCAL)
        }];
        stripe.plan(&stripe.everything(), &last);
        assert_eq!(traffic(&stripe.plan(&Want::Shards(vec![0]), &last)), (1, 1));
    }
}
