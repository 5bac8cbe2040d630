//! What `wise` reads and stores on a mounted pool, and the format that it needs.

use std::fs::{self, File};

use serde_json::json;

use crate::common::{MIB, Pool, assert_seeded, is_soak, require, seeded, write_seeded};
use crate::repair_cost::{filled, of_rebuilding};

#[test]
fn repair_reads_what_the_table_says() {
    require!(Fuse);
    let rows = [(6, 4, 2.5), (9, 6, 3.11), (8, 6, 3.75), (14, 10, 3.89)];
    for &(n, k, figure) in &rows[..if is_soak() { 4 } else { 2 }] {
        let (spec, len) = (format!("wise:k={k}"), k * 6 * MIB);
        let mut pool = filled(n, &spec, len);
        let reads = (0..n).map(|disk| of_rebuilding(&pool, &[disk]).read);
        let mean = reads.sum::<f64>() / n as f64;
        println!("{spec} on {n} disks reads {mean:.3}");
        assert!((0.95..=1.05).contains(&(mean / figure)), "{spec}: {mean}");
        pool.remount();
        assert_seeded(&pool.path("file"), 1, len);
    }
}

#[test]
fn small_files_take_no_more_than_with_reed_solomon() {
    require!(Fuse);
    let [wise, rs] = ["wise:k=10", "rs:k=10"].map(|spec| {
        let mut pool = Pool::new(14).code(spec).mounted();
        pool.remount();
        let empty_bytes = pool.stored_bytes();
        for index in 0..700 {
            fs::write(pool.path(index.to_string()), seeded(index, 1000)).unwrap();
        }
        File::open(&pool.mnt).unwrap().sync_all().unwrap();
        pool.unmount();
        pool.stored_bytes() - empty_bytes
    });
    println!("wise stores {wise} bytes, and rs {rs}");
    // A commit may fall between the files in one pool and not in the other.
    assert!(wise <= rs + rs / 8, "{wise} against {rs}");
}

#[test]
fn format_1_refuses_it_and_format_2_names_it() {
    require!(Fuse);
    let mut pool = Pool::new(6);
    let refused = pool.on_target(&["init", "--format", "1", "--code", "wise:k=4"]);
    assert!(
        refused.code != Some(0) && !pool.disks[0].exists(),
        "{refused}"
    );
    pool.on_target(&["init", "--format", "1"]).succeeds();
    pool.create = false;
    fs::create_dir(&pool.mnt).unwrap();
    pool.mount();
    write_seeded(&pool.path("file"), 1, 3 * MIB);
    let reshape = ["reshape", "--code", "wise:k=4"];
    let refused = pool.on_target(&reshape);
    assert!(refused.code != Some(0), "{refused}");
    refused.says("qcfs upgrade");
    assert_eq!(
        pool.status()["format"],
        json!({"version": 1, "features": []})
    );

    let is_named = |pool: &Pool| {
        let features = pool.status()["format"]["features"].clone();
        features.as_array().unwrap().contains(&json!("wise"))
    };
    pool.on_target(&["upgrade"]).succeeds();
    pool.on_target(&["reshape", "--dry-run", "--code", "wise:k=4"])
        .succeeds();
    assert!(!is_named(&pool));
    pool.on_target(&reshape).succeeds();
    pool.remount();
    assert!(is_named(&pool) && is_named(&Pool::new(6).code("wise:k=4").mounted()));
    assert_seeded(&pool.path("file"), 1, 3 * MIB);
}
