//! The papers' own examples, in their own fields.

use super::*;
use crate::code::family::mbr;
use crate::gf::{Matrix, unit_position};

fn field(order: usize) -> &'static Field {
    Field::of_order(order).unwrap()
}

#[test]
fn the_6_3_4_code_over_gf5_is_mds_and_repairs_as_printed() {
    assert_eq!(qc_msr::check(field(5), &[1, 1, 2]).unwrap().subsets, 20);
    let shards = qc_msr::shards(&[1, 1, 2]).unwrap();
    let sent = [&shards[1][0], &shards[2][0], &shards[3][0], &shards[5][1]];
    // v₀ = ρ₅ − v₁ − 2v₂, and ρ₀ = v₁ + v₂ + 2v₃.
    let factors = Matrix::solve(field(5), &sent, &shards[0]).unwrap();
    assert_eq!(factors, [[4, 3, 0, 1], [1, 1, 2, 0]]);
    assert!(
        qc_msr::check(field(8), &[1, 1, 2]).is_ok(),
        "(1, 1, z) over GF(8)"
    );
}

#[test]
fn the_count_of_mds_coefficients_in_each_small_field() {
    // The paper says that GF(7) has none.
    for (order, count) in [(2, 0), (3, 0), (4, 0), (5, 40), (7, 72), (8, 252)] {
        let zetas = (0..order * order * order)
            .map(|i| [i, i / order, i / order / order].map(|c| (c % order) as u8));
        let found = zetas
            .filter(|zeta| qc_msr::check(field(order), zeta).is_ok())
            .count();
        assert_eq!(found, count, "GF({order})");
    }
}

#[test]
fn figure_5_is_a_6_2_2_code_over_gf5() {
    let shards = mbr::qc_shards(6, &[1], &[1, 1, 2]).unwrap();
    assert_eq!(proof::prove(field(5), &shards, 2).unwrap().subsets, 15);
    assert!(proof::prove(field(5), &shards, 1).is_err());
    for disk in 0..6 {
        for neighbour in [(disk + 1) % 6, (disk + 5) % 6] {
            assert_eq!(
                shards[disk]
                    .iter()
                    .filter(|row| shards[neighbour].contains(row))
                    .count(),
                2
            );
        }
    }
}

#[test]
fn figure_6_needs_the_right_graph() {
    let cycle =
        |first: usize, len: usize| (0..len).map(move |i| [first + i, first + (i + 1) % len]);
    assert!(mbr::check_graph(10, &cycle(0, 10).collect::<Vec<_>>(), 4, 5).is_ok());
    let two_cycles: Vec<_> = cycle(0, 4).chain(cycle(4, 6)).collect();
    let error = mbr::check_graph(10, &two_cycles, 4, 5).unwrap_err();
    assert!(error.contains("[0, 1, 2, 3] would hold 4"), "{error}");
}

#[test]
fn the_5_3_mbr_code_is_a_single_parity_check_over_gf2() {
    let code = code("rbt-mbr:k=3", 5);
    assert_eq!((code.alpha(), code.b()), (4, 9));
    let mut coded = code.shards().concat();
    coded.retain(|row| unit_position(row).is_none());
    assert_eq!(coded, [[1; 9]; 2]);
    assert_eq!(
        proof::prove(field(2), code.shards(), 3).unwrap().subsets,
        10
    );
    for pair in subsets(5, 2) {
        let (a, b) = (&code.shards()[pair[0]], &code.shards()[pair[1]]);
        assert_eq!(a.iter().filter(|row| b.contains(row)).count(), 1);
    }
}

/// Equation 1 of Gastón et al., which their Figure 2 draws for [10, 5, 9].
#[test]
fn the_curve_is_the_papers_threshold_function() {
    for (k, r) in [(5, 9), (5, 6), (3, 3), (1, 4), (9, 17)] {
        let curve = tradeoff_curve(k, r);
        assert_eq!(curve.len(), k);
        let (k, r) = (k as f64, r as f64);
        for (i, point) in (0..).map(f64::from).zip(curve) {
            let f = 2.0 * r / ((2.0 * k - i - 1.0) * i + 2.0 * k * (r - k + 1.0));
            let g = (2.0 * r - 2.0 * k + i + 1.0) * i / (2.0 * r);
            assert!((point.gamma - f).abs() < 1e-12);
            assert!((point.alpha - (1.0 - g * f) / (k - i)).abs() < 1e-12);
        }
    }
}

#[test]
fn no_code_beats_the_cut_set_bound_and_the_optimal_ones_meet_it() {
    for code in (2..=10).flat_map(|n| Code::fitting(n, |_| true).unwrap()) {
        let figures = code.figures().unwrap();
        let Some(bound) = figures.cut_set_bound else {
            assert!(figures.least_sent.helpers < code.k());
            continue;
        };
        let excess = figures.least_sent.sent_per_byte - bound;
        let near = (figures.spec.as_str(), code.n()) == ("near-msr:k=5", 7);
        // `wise` gives up some traffic for shards of few symbols.
        match code.family() {
            Family::Wise => assert!(excess > -1e-9, "{figures:?}"),
            _ => assert!((excess - f64::from(near)).abs() < 1e-9, "{figures:?}"),
        }
    }
}
