//! Every kernel that this CPU can run, against schoolbook arithmetic.

use super::Kernel;
use crate::gf::Transform;

/// Schoolbook multiplication, sharing no table or code with the kernels.
fn product(a: u8, b: u8) -> u8 {
    let wide = (0..8).fold(0u16, |sum, bit| {
        sum ^ (u16::from(a >> bit & 1) * (u16::from(b) << bit))
    });
    (8..15).rev().fold(wide, |rest, bit| {
        rest ^ ((rest >> bit & 1) * (0x11d << (bit - 8)))
    }) as u8
}

fn reference(row: &[u8], sources: &[&[u8]], len: usize) -> Vec<u8> {
    let byte = |at: usize| {
        row.iter()
            .zip(sources)
            .fold(0, |sum, (&c, run)| sum ^ product(c, run[at]))
    };
    (0..len).map(byte).collect()
}

#[test]
fn every_kernel_knows_every_product() {
    let bytes: Vec<u8> = (0..=255).collect();
    for kernel in Kernel::available() {
        for coefficient in 0..=255 {
            let mut output = [0xa5; 256];
            Transform::new(&[vec![coefficient]]).apply_with(kernel, &[&bytes], &mut [&mut output]);
            assert_eq!(
                output[..],
                reference(&[coefficient], &[&bytes], 256),
                "{kernel:?}"
            );
        }
    }
}

#[test]
fn every_kernel_matches_the_reference_at_any_length_and_alignment() {
    const MARGIN: usize = 64;
    let mut rng = fastrand::Rng::with_seed(3);
    for round in 0..700 {
        let len = if round < 600 {
            round
        } else {
            rng.usize(..5000)
        };
        let most_sources = if round % 10 == 0 { 100 } else { 10 };
        let (height, width) = (rng.usize(1..14), rng.usize(..most_sources));
        let mut coefficient = || [0, 0, 1, rng.u8(..), rng.u8(..)][rng.usize(..5)];
        let rows: Vec<Vec<u8>> = (0..height)
            .map(|_| (0..width).map(|_| coefficient()).collect())
            .collect();
        let buffers: Vec<Vec<u8>> = (0..width)
            .map(|_| (0..len + rng.usize(..MARGIN)).map(|_| rng.u8(..)).collect())
            .collect();
        let sources: Vec<&[u8]> = buffers.iter().map(|run| &run[run.len() - len..]).collect();

        let starts: Vec<usize> = (0..height).map(|_| rng.usize(..MARGIN)).collect();
        let untouched = vec![vec![0xa5; len + 2 * MARGIN]; height];
        let mut expected = untouched.clone();
        for ((buffer, row), &start) in expected.iter_mut().zip(&rows).zip(&starts) {
            buffer[start..][..len].copy_from_slice(&reference(row, &sources, len));
        }
        for kernel in Kernel::available() {
            let mut actual = untouched.clone();
            let mut outputs: Vec<&mut [u8]> = actual
                .iter_mut()
                .zip(&starts)
                .map(|(run, &start)| &mut run[start..][..len])
                .collect();
            Transform::new(&rows).apply_with(kernel, &sources, &mut outputs);
            assert!(actual == expected, "{kernel:?}, round {round}");
        }
    }
}

#[test]
#[should_panic(expected = "one length")]
fn a_short_source_is_caught_before_it_is_read() {
    Transform::new(&[vec![2, 3]]).apply(&[&[0; 512], &[0; 511]], &mut [&mut [0; 512]]);
}

#[test]
fn the_fastest_kernel_is_the_one_in_use() {
    assert_eq!(
        format!("{:?}", Kernel::best()),
        format!("{:?}", Kernel::available()[0])
    );
}

#[test]
#[cfg(target_arch = "aarch64")]
fn arm_computes_with_neon() {
    assert!(matches!(Kernel::best(), Kernel::Neon(_)));
}
