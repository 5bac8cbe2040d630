//! The built-in `near-msr` codes against their paper, and the search that finds them.

use super::*;
use crate::code::family::near_msr::frozen;
use crate::gf::Matrix;

/// (n, k), then α and Σβ here, then α and Σβ in the paper.
type Row = ((usize, usize), [usize; 2], [usize; 2]);

const TABLE: [Row; 6] = [
    ((5, 3), [2, 4], [2, 4]),
    ((7, 2), [5, 6], [5, 7]),
    ((7, 3), [4, 6], [4, 8]),
    ((7, 4), [3, 6], [3, 9]),
    ((7, 5), [2, 8], [2, 8]),
    ((9, 5), [4, 8], [4, 16]),
];

#[test]
fn every_disk_is_rebuilt_for_no_more_than_table_one() {
    for ((n, k), [alpha, sum_beta], [paper_alpha, paper_sum_beta]) in TABLE {
        let near = frozen(n, k).unwrap();
        assert!(near.check().unwrap().exhaustive);
        assert_eq!([near.alpha(), near.sum_beta()], [alpha, sum_beta]);

        let stripe = Stripe::new(code(&format!("near-msr:k={k}"), n));
        let (sub_symbols, b) = (stripe.code.alpha(), stripe.code.b());
        assert!(stripe.code.prove().unwrap().exhaustive);
        for lost in 0..n {
            let (_, sent) = traffic(&stripe.repair(&[lost], SSH));
            assert_eq!(sent * alpha, sum_beta * sub_symbols);
            assert!(sent * paper_alpha <= paper_sum_beta * sub_symbols);
            for costs in [LOCAL, S3] {
                let plan = stripe.repair(&[lost], costs);
                assert_eq!(
                    (plan.fetches.len(), traffic(&plan)),
                    (k, (b, b)),
                    "a plain decode"
                );
            }
        }
        let one_helper_short = all_but(&stripe.code, &[0, 1], SSH);
        assert_eq!(
            traffic(&stripe.plan(&Want::Shards(vec![0]), &one_helper_short)),
            (b, b)
        );
    }
}

#[test]
fn shifting_the_disks_of_a_codeword_gives_a_codeword() {
    for ((n, k), ..) in TABLE {
        let mut stripe = Stripe::new(code(&format!("near-msr:k={k}"), n));
        stripe.shards.rotate_left(1);
        let copies = (0..stripe.code.b()).map(|i| stripe.code.copies(i)[0]);
        let data: Rows = copies
            .map(|(slot, symbol)| stripe.shards[slot][symbol].clone())
            .collect();
        for (rows, shard) in stripe.code.shards().iter().zip(&stripe.shards) {
            assert!(apply(&Transform::new(rows), &data, rows.len()) == *shard);
        }
    }
}

/// The paper's theorem takes the first symbols of the n disks to form a code of dimension k.
#[test]
fn the_msr_codes_with_k_of_four_or_more_are_outside_the_theorem() {
    for (n, k) in [(7, 4), (9, 5)] {
        let near = frozen(n, k).unwrap();
        assert_eq!(
            (near.alpha(), near.sum_beta()),
            (n - k, near.least_sum_beta())
        );
        let shards = near.systematic_shards().unwrap();
        for symbol in 0..near.alpha() {
            let rows: Vec<_> = shards.iter().map(|rows| &rows[symbol]).collect();
            assert!(Matrix::from_rows(near.field().unwrap(), &rows).rank() > k);
        }
    }
}

fn search(n: usize, k: usize, alpha: usize, sum_beta: usize) -> NearMsr {
    let mut search = Search::new(n, k, alpha, 0).unwrap();
    for _ in 0..50_000 {
        search.step();
        if let Some(code) = search.best().filter(|code| code.sum_beta() <= sum_beta) {
            return code.clone();
        }
    }
    panic!("({n},{k}) with α = {alpha} did not reach Σβ = {sum_beta}");
}

#[test]
fn the_search_finds_the_frozen_codes_again() {
    for ((n, k), [alpha, sum_beta], _) in TABLE {
        assert_eq!(search(n, k, alpha, sum_beta), frozen(n, k).unwrap());
    }
}

#[test]
fn the_search_beats_the_extended_rows_of_table_one() {
    for (k, alpha, in_paper, reached) in [
        (4, 9, 24, 18),
        (4, 12, 30, 24),
        (3, 8, 18, 12),
        (2, 10, 18, 12),
    ] {
        let code = search(7, k, alpha, in_paper);
        assert_eq!(
            (code.check().map(|proof| proof.exhaustive), code.sum_beta()),
            (Ok(true), reached)
        );
    }
}

#[test]
fn the_check_finds_each_kind_of_flaw() {
    let flawed = |change: fn(&mut NearMsr)| {
        let mut code = frozen(7, 4).unwrap();
        change(&mut code);
        code.check().unwrap_err()
    };
    assert_eq!(flawed(|code| code.sends[2][0][1] ^= 1), Flaw::Repair);
    assert!(matches!(
        flawed(|code| code.waves[1] = code.waves[0].clone()),
        Flaw::Subset(_)
    ));
    assert!(matches!(flawed(|code| code.omega = 1), Flaw::Subset(_)));
    assert_eq!(flawed(|code| code.waves[0].1[0] = 8), Flaw::Malformed);
    assert_eq!(flawed(|code| code.n = 0), Flaw::Malformed);
}
