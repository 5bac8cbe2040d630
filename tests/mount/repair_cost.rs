//! What rebuilding one disk reads, as the kernel counts it.

use crate::common::{MIB, Pool, evict, number, object_bytes, require, write_seeded};

/// In bytes per byte that arrived on the rebuilt disk.
#[derive(Debug)]
pub struct Cost {
    /// The larger of the kernel's two counts.
    pub read: f64,
    pub sent: f64,
}

/// Removes disks, has them rebuilt, and checks that `status` agrees with the kernel.
pub fn of_rebuilding(pool: &Pool, lost: &[usize]) -> Cost {
    lost.iter().for_each(|&disk| pool.remove_disk(disk));
    pool.disks.iter().for_each(|disk| evict(disk));
    let (earlier, before) = (pool.status(), pool.io());
    pool.on_target(&["repair"]).succeeds();
    let (io, status) = (pool.io() - before, pool.status());

    let counted = |name| number(&status, name) - number(&earlier, name);
    let assert_close = |name, measured: u64| {
        let ratio = counted(name) as f64 / measured as f64;
        assert!(
            (0.96..=1.04).contains(&ratio),
            "{name} is {ratio} of {measured}; {io:?}"
        );
    };
    let rebuilt_bytes = lost
        .iter()
        .map(|&disk| object_bytes(&pool.disks[disk]))
        .sum();
    assert_close("/repair/rebuilt_bytes", rebuilt_bytes);
    assert_close("/repair/read_bytes", io.rchar);
    assert_close("/repair/read_bytes", io.read_bytes);
    Cost {
        read: io.rchar.max(io.read_bytes) as f64 / rebuilt_bytes as f64,
        sent: counted("/repair/sent_bytes") as f64 / rebuilt_bytes as f64,
    }
}

pub fn filled(n: usize, spec: &str, len: usize) -> Pool {
    let mut pool = Pool::new(n).code(spec).options(&["--no-repair"]).mounted();
    write_seeded(&pool.path("file"), 1, len);
    pool.remount();
    pool
}

#[test]
fn qc_msr_reads_half_of_k_plus_one_at_every_size() {
    require!(Fuse);
    for k in 1..=9 {
        let pool = filled(2 * k, "qc-msr", k * 8 * MIB);
        let cost = of_rebuilding(&pool, &[k]);
        println!("qc-msr on {} disks: {cost:.3?}", 2 * k);
        assert!(
            cost.read <= (k + 1) as f64 / 2.0 * 1.05,
            "k = {k}: {cost:?}"
        );
    }
}

#[test]
fn any_one_disk_of_six_costs_two_where_reed_solomon_needs_three() {
    require!(Fuse);
    let pool = filled(6, "qc-msr", 48 * MIB);
    for disk in 0..6 {
        let cost = of_rebuilding(&pool, &[disk]);
        assert!(cost.read <= 2.1, "disk {disk}: {cost:?}");
    }
    let cost = of_rebuilding(&filled(6, "rs:k=3", 48 * MIB), &[0]);
    println!("rs:k=3 on 6 disks: {cost:.3?}");
    assert!((2.95..=3.15).contains(&cost.read), "{cost:?}");
}
