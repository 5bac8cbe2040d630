//! Each family is proved, and repairs as it should, at every size.

use super::*;

#[test]
fn every_qc_msr_code_is_proved_on_every_subset() {
    let subsets = [2, 6, 20, 70, 252, 924, 3432, 12_870, 48_620];
    for (k, subsets) in (1..).zip(subsets) {
        let code = Code::build(&Spec::default_for(2 * k).unwrap(), 2 * k).unwrap();
        assert_eq!(
            (code.spec().as_str(), code.k(), code.alpha(), code.b()),
            ("qc-msr", k, 2, 2 * k)
        );
        assert_eq!(
            code.prove(),
            Ok(proof::Proof {
                subsets,
                exhaustive: true
            })
        );
    }
}

#[test]
fn the_proof_finds_the_disks_that_do_not_suffice() {
    let shards = family::qc_msr::shards(&[1, 1, 1]).unwrap();
    let Err(Flaw::Subset(slots)) = proof::prove(Field::gf256(), &shards, 3) else {
        panic!("ζ = (1, 1, 1) is not MDS")
    };
    let rows: Rows = slots
        .iter()
        .flat_map(|&slot| shards[slot].clone())
        .collect();
    assert!(crate::gf::Matrix::from_rows(Field::gf256(), &rows).rank() < 6);

    let mut sampled = code("rs:k=20", 40).shards().to_vec();
    assert!(
        !proof::prove(Field::gf256(), &sampled, 20)
            .unwrap()
            .exhaustive
    );
    sampled[39] = sampled[38].clone();
    assert!(proof::prove(Field::gf256(), &sampled, 20).is_err());
}

#[test]
fn rs_and_any_msr_are_proved_and_rebuild_at_every_size() {
    let small = (2..=if soak() { 24 } else { 14 }).flat_map(|n| (1..n).map(move |k| (n, k)));
    for (n, k) in small.chain([
        (19, 9),
        (60, 30),
        (255, 1),
        (255, 2),
        (255, 240),
        (255, 254),
    ]) {
        let rs = Stripe::new(code(&format!("rs:k={k}"), n));
        assert_eq!(traffic(&rs.repair(&[0], SSH)), (k, k));
        let any = Stripe::new(code(&format!("any-msr:k={k}"), n));
        assert_eq!(
            traffic(&any.repair(&[0], SSH)).1,
            if n > k + 1 { k + 1 } else { 2 * k }
        );
    }
}

#[test]
fn growing_keeps_the_old_rows() {
    for spec in ["rs:k=1", "rs:k=3", "any-msr:k=3"] {
        let small = code(spec, 4);
        assert_eq!(small.grown(9), Some(code(spec, 9)));
        assert_eq!(small.grown(255).unwrap().shards()[..4], *small.shards());
        assert_eq!((small.grown(3), small.grown(256)), (None, None));
    }
    assert_eq!(code("qc-msr", 6).grown(8), None);
}

fn assert_repaired_by_copying(code: Code, neighbours: usize) {
    let stripe = Stripe::new(code);
    let alpha = stripe.code.alpha();
    for (lost, costs) in (0..stripe.code.n()).flat_map(|lost| [(lost, LOCAL), (lost, SSH)]) {
        let plan = stripe.repair(&[lost], costs);
        assert!(plan.transform.is_copy(), "{:?}", stripe.code);
        assert_eq!(
            (plan.fetches.len(), traffic(&plan)),
            (neighbours, (alpha, alpha))
        );
    }
}

#[test]
fn every_row_of_figure_7_is_proved_and_repaired_by_copying() {
    // [n, k, d], and the share of the data on one disk.
    for (n, k, d, (numerator, denominator)) in [
        (6, 2, 2, (2, 3)),
        (8, 3, 3, (1, 2)),
        (7, 2, 4, (4, 7)),
        (10, 4, 4, (2, 5)),
        (10, 4, 2, (2, 5)),
        (12, 5, 2, (1, 3)),
        (12, 5, 3, (1, 3)),
        (16, 7, 3, (1, 4)),
    ] {
        let code = code(&format!("qc-mbr:k={k},d={d}"), n);
        assert!(code.prove().unwrap().exhaustive);
        assert_eq!(code.alpha() * denominator, code.b() * numerator);
        assert_repaired_by_copying(code, d);
    }
}

#[test]
fn rbt_mbr_is_proved_and_repaired_by_copying_at_every_size() {
    for n in 3..=23 {
        let few = [1, 2, 3, n - 2, n - 1];
        let wanted = |&k: &usize| soak() || n <= 13 || few.contains(&k) || (n, k) == (23, 11);
        for k in (1..n).filter(wanted) {
            let code = code(&format!("rbt-mbr:k={k}"), n);
            assert_eq!(
                (code.alpha(), code.b()),
                (n - 1, k * (n - 1) - k * (k - 1) / 2)
            );
            assert_repaired_by_copying(code, n - 1);
        }
    }
}

#[test]
fn consecutive_data_symbols_lie_on_different_disks() {
    for &(spec, n) in SAMPLES {
        let code = code(spec, n);
        for data_index in 0..code.b() {
            for &(slot, symbol) in code.copies(data_index) {
                assert_eq!(code.row(slot, symbol), unit_row(code.b(), data_index));
            }
        }
        let slots: Vec<usize> = (0..code.b()).map(|i| code.copies(i)[0].0).collect();
        assert!(
            slots.windows(2).all(|pair| pair[0] != pair[1]),
            "{spec}: {slots:?}"
        );
    }
}
