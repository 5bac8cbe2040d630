//! Every family mounts, reads without decoding, repairs at its paper's cost, and outlives n−k disks.
//!
//! `cargo test --test mount families -- --nocapture` prints the table of `docs/codes.md`.

use crate::common::{MIB, Pool, assert_seeded, is_soak, number, require, write_seeded};
use crate::repair_cost::of_rebuilding;

fn filled(spec: &str, n: usize, len: usize, cost: &str) -> Pool {
    let options = ["--no-repair", "--repair-cost", cost];
    let mut pool = Pool::new(n).code(spec).options(&options).mounted();
    write_seeded(&pool.path("file"), 1, len);
    pool.remount();
    pool
}

/// `sent` is the figure to meet, in bytes sent per byte rebuilt.
fn check(spec: &str, n: usize, k: usize, sent: f64) {
    let len = k * 6 * MIB;
    let mut pool = filled(spec, n, len, "traffic");
    assert_seeded(&pool.path("file"), 1, len);
    let status = pool.status();
    assert_eq!(
        status["code"],
        serde_json::json!({"spec": spec, "n": n, "k": k})
    );
    assert_eq!(number(&status, "/reads/decoded_bytes"), 0, "{spec}");

    let cost = of_rebuilding(&pool, &[1]);
    println!(
        "| `{spec}` | {n} | {sent:.2} | {:.2} | {:.2} |",
        cost.sent, cost.read
    );
    assert!(
        (sent * 0.95..=sent * 1.05).contains(&cost.sent),
        "{spec} on {n}: {cost:?}"
    );

    // The rebuilt disk is among the k that stay.
    let mut others: Vec<_> = (0..n).filter(|&disk| disk != 1).collect();
    fastrand::Rng::with_seed(n as u64).shuffle(&mut others);
    others[..n - k]
        .iter()
        .for_each(|&disk| pool.remove_disk(disk));
    write_seeded(&pool.path("later"), 2, MIB);
    pool.remount();
    assert_seeded(&pool.path("file"), 1, len);
    assert_seeded(&pool.path("later"), 2, MIB);

    let cost = of_rebuilding(&pool, &others[..n - k]);
    let one_decode = k as f64 / (n - k) as f64;
    assert!(
        cost.sent <= one_decode * 1.05,
        "{spec} on {n}, all at once: {cost:?}"
    );
}

#[test]
fn qc_msr_and_reed_solomon() {
    require!(Fuse);
    check("qc-msr", 6, 3, 2.0);
    check("qc-msr", 8, 4, 2.5);
    check("rs:k=1", 2, 1, 1.0);
    check("rs:k=3", 6, 3, 3.0);
    check("rs:k=4", 6, 4, 4.0);
}

#[test]
fn wise() {
    require!(Fuse);
    check("wise:k=4", 6, 4, 2.5);
    check("wise:k=3", 6, 3, 1.67);
}

#[test]
fn qc_mbr_in_every_shape_of_figure_7() {
    require!(Fuse);
    let shapes = [
        (6, 2, 2),
        (8, 3, 3),
        (7, 2, 4),
        (10, 4, 4),
        (10, 4, 2),
        (12, 5, 2),
        (12, 5, 3),
        (16, 7, 3),
    ];
    for (n, k, d) in shapes {
        check(&format!("qc-mbr:k={k},d={d}"), n, k, 1.0);
    }
}

#[test]
fn rbt_mbr_from_3_disks_to_23() {
    require!(Fuse);
    let mut shapes = vec![(3, 2), (5, 3), (8, 7), (23, 4)];
    shapes.extend((3..=23).map(|n| (n, n / 2)).filter(|_| is_soak()));
    for (n, k) in shapes {
        check(&format!("rbt-mbr:k={k}"), n, k, 1.0);
    }
}

#[test]
fn any_msr_with_k_plus_one_helpers_and_with_only_k() {
    require!(Fuse);
    check("any-msr:k=3", 6, 3, 2.0);
    check("any-msr:k=5", 9, 5, 3.0);
    check("any-msr:k=3", 4, 3, 3.0);
}

#[test]
fn near_msr_in_every_shape_of_table_1() {
    require!(Fuse);
    for (n, k, sent) in [
        (5, 3, 2.0),
        (7, 2, 1.2),
        (7, 3, 1.5),
        (7, 4, 2.0),
        (7, 5, 4.0),
        (9, 5, 2.0),
    ] {
        check(&format!("near-msr:k={k}"), n, k, sent);
    }
}

#[test]
fn local_disks_take_the_repair_that_reads_least_unless_told_otherwise() {
    require!(Fuse);
    for (spec, n) in [("any-msr:k=3", 6), ("near-msr:k=3", 5)] {
        let frugal = of_rebuilding(&filled(spec, n, 18 * MIB, "reads"), &[0]);
        assert!(frugal.read <= 3.0 * 1.05, "{spec}: {frugal:?}");
        let pool = filled(spec, n, 18 * MIB, "traffic");
        let quiet = of_rebuilding(&pool, &[0]);
        assert!(
            quiet.sent <= 2.0 * 1.05 && quiet.read > frugal.read,
            "{spec}: {quiet:?}"
        );
        pool.on_target(&["status"])
            .says("by reading")
            .says("and sending");
    }
}
