//! A healthy read decodes nothing, and reads little more than was asked for.

use crate::common::{MIB, Pool, assert_seeded, number, require, write_seeded};

#[test]
fn a_cold_read_fetches_at_most_a_tenth_more_than_the_file() {
    require!(Fuse);
    check("qc-msr");
    check("wise:k=4");
}

fn check(spec: &str) {
    const LEN: usize = 128 * MIB;
    let mut pool = Pool::new(6).code(spec).mounted();
    write_seeded(&pool.path("file"), 1, LEN);
    pool.remount();
    let before = pool.io();
    assert_seeded(&pool.path("file"), 1, LEN);
    let io = pool.io() - before;

    let status = pool.status();
    assert_eq!(number(&status, "/reads/decoded_bytes"), 0);
    let systematic_bytes = number(&status, "/reads/systematic_bytes");
    for (name, bytes) in [
        ("rchar", io.rchar),
        ("read_bytes", io.read_bytes),
        ("status", systematic_bytes),
    ] {
        let ratio = bytes as f64 / LEN as f64;
        println!("{spec}, {name}: {ratio:.3} bytes per byte read");
        assert!((1.0..=1.1).contains(&ratio), "{spec}, {name}: {ratio}");
    }
}
