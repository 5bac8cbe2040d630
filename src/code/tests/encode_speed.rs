//! The qcfs side of `scripts/bench-encode`.

use std::time::{Duration, Instant};

use super::*;

const PAGE_BYTES: usize = 4096;

/// Takes "SPEC N SYMBOL_BYTES MILLISECONDS" from `QCFS_ENCODE`, and prints GB/s of data.
#[cfg_attr(feature = "benchmarks", test)]
#[cfg_attr(not(feature = "benchmarks"), allow(dead_code))]
fn measure() {
    let request = std::env::var("QCFS_ENCODE").unwrap_or("qc-msr 6 65536 20".into());
    let (spec, numbers) = request.split_once(' ').unwrap();
    let numbers: Vec<usize> = numbers
        .split(' ')
        .map(|word| word.parse().unwrap())
        .collect();
    let [n, symbol_bytes, milliseconds] = numbers[..] else {
        panic!("bad request: {request}")
    };

    let code = code(spec, n);
    let mut rows = code.shards().concat();
    rows.retain(|row| crate::gf::unit_position(row).is_none());
    let transform = code.encoder();

    let mut memory = vec![0; (code.b() + rows.len()) * symbol_bytes + PAGE_BYTES];
    fastrand::Rng::with_seed(6).fill(&mut memory);
    let start = memory.as_ptr().align_offset(PAGE_BYTES);
    let (data, parity) = memory[start..].split_at_mut(code.b() * symbol_bytes);
    let sources: Vec<&[u8]> = data.chunks(symbol_bytes).collect();
    let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(symbol_bytes).take(rows.len()).collect();

    // The first call chooses the kernel.
    transform.apply(&sources, &mut outputs);
    outputs.iter_mut().for_each(|output| output.fill(0));
    let (began, mut bytes) = (Instant::now(), 0);
    while began.elapsed() < Duration::from_millis(milliseconds as u64) {
        transform.apply(&sources, &mut outputs);
        bytes += data.len();
    }
    println!(
        "GB/s {}",
        bytes as f64 / began.elapsed().as_secs_f64() / 1e9
    );
    for (row, output) in rows.iter().zip(outputs) {
        assert!(*output == Field::gf256().combine(row, &sources));
    }
}
