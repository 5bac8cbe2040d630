//! Kernels for x86-64: one loop, compiled for four instruction sets.
//!
//! GFNI multiplies by a constant with one affine transformation. Without it, the products of each
//! byte's two nibbles are looked up with a byte shuffle.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::simd::{NIBBLES, Unaligned, kernel};
use super::{Sum, common_len};
use crate::gf::field::binary_product;

#[derive(Clone, Copy, Debug)]
enum Instructions {
    Gfni512,
    Gfni256,
    Avx2,
    Ssse3,
}

/// An instruction set that this CPU was seen to have.
#[derive(Clone, Copy, Debug)]
pub struct Kernel(Instructions);

impl Kernel {
    /// Fastest first.
    pub fn available() -> impl Iterator<Item = Kernel> {
        let gfni = is_x86_feature_detected!("gfni");
        let avx2 = is_x86_feature_detected!("avx2");
        let avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
        [
            (Instructions::Gfni512, gfni && avx512),
            (Instructions::Gfni256, gfni && avx2),
            (Instructions::Avx2, avx2),
            (Instructions::Ssse3, is_x86_feature_detected!("ssse3")),
        ]
        .into_iter()
        .filter_map(|(instructions, present)| present.then_some(Kernel(instructions)))
    }

    /// Computes as many whole vectors as the runs hold, and returns that length in bytes.
    pub fn run(self, sums: &[Sum], sources: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
        // SAFETY: a `Kernel` comes only from `available`, which found its instructions.
        unsafe {
            match self.0 {
                Instructions::Gfni512 => gfni512(sums, sources, outputs),
                Instructions::Gfni256 => gfni256(sums, sources, outputs),
                Instructions::Avx2 => avx2(sums, sources, outputs),
                Instructions::Ssse3 => ssse3(sums, sources, outputs),
            }
        }
    }
}

/// For each coefficient, multiplication as the 8×8 bit matrix that `gf2p8affineqb` takes.
static AFFINE: [i64; 256] = {
    let mut table = [0; 256];
    let mut at = 0;
    while at < 256 * 64 {
        let (coefficient, to, from) = (at / 64, at / 8 % 8, at % 8);
        let bit = binary_product(coefficient as u8, 1 << from, 8) >> to & 1;
        table[coefficient] |= (bit as i64) << ((7 - to) * 8 + from);
        at += 1;
    }
    table
};

kernel! {
    gfni512, "gfni,avx512f,avx512bw", [__m512i; 16],
    _mm512_setzero_si512, _mm512_xor_si512, affine512
}
kernel! { gfni256, "gfni,avx2", [__m256i; 8], _mm256_setzero_si256, _mm256_xor_si256, affine256 }
kernel! { avx2, "avx2", [__m256i; 8], _mm256_setzero_si256, _mm256_xor_si256, shuffle256 }
kernel! { ssse3, "ssse3", [__m128i; 8], _mm_setzero_si128, _mm_xor_si128, shuffle128 }

#[inline]
#[target_feature(enable = "gfni,avx512f,avx512bw")]
fn affine512(coefficient: u8) -> impl Fn(__m512i) -> __m512i {
    let matrix = _mm512_set1_epi64(AFFINE[coefficient as usize]);
    move |bytes| _mm512_gf2p8affine_epi64_epi8::<0>(bytes, matrix)
}

#[inline]
#[target_feature(enable = "gfni,avx2")]
fn affine256(coefficient: u8) -> impl Fn(__m256i) -> __m256i {
    let matrix = _mm256_set1_epi64x(AFFINE[coefficient as usize]);
    move |bytes| _mm256_gf2p8affine_epi64_epi8::<0>(bytes, matrix)
}

#[inline]
#[target_feature(enable = "avx2")]
fn shuffle256(coefficient: u8) -> impl Fn(__m256i) -> __m256i {
    let [low, high] = nibble_products(coefficient);
    let (low, high) = (
        _mm256_broadcastsi128_si256(low),
        _mm256_broadcastsi128_si256(high),
    );
    move |bytes| {
        let nibble = |bytes| _mm256_and_si256(bytes, _mm256_set1_epi8(0x0f));
        _mm256_xor_si256(
            _mm256_shuffle_epi8(low, nibble(bytes)),
            _mm256_shuffle_epi8(high, nibble(_mm256_srli_epi64::<4>(bytes))),
        )
    }
}

#[inline]
#[target_feature(enable = "ssse3")]
fn shuffle128(coefficient: u8) -> impl Fn(__m128i) -> __m128i {
    let [low, high] = nibble_products(coefficient);
    move |bytes| {
        let nibble = |bytes| _mm_and_si128(bytes, _mm_set1_epi8(0x0f));
        _mm_xor_si128(
            _mm_shuffle_epi8(low, nibble(bytes)),
            _mm_shuffle_epi8(high, nibble(_mm_srli_epi64::<4>(bytes))),
        )
    }
}

#[inline(always)]
fn nibble_products(coefficient: u8) -> [__m128i; 2] {
    // SAFETY: both types are 32 bytes long, and any bytes are a vector.
    unsafe { std::mem::transmute(NIBBLES[coefficient as usize]) }
}

#[cfg(test)]
mod tests {
    use super::AFFINE;
    use crate::gf::Field;

    /// Checks the GFNI table on any CPU: bit i of the result is the parity of the operand masked
    /// by byte 7 − i of the matrix.
    #[test]
    fn the_affine_matrices_multiply() {
        assert_eq!(AFFINE[1], 0x0102_0408_1020_4080);
        for (coefficient, byte) in (0..=255).flat_map(|c| (0..=255).map(move |b| (c, b))) {
            let masks = AFFINE[coefficient as usize].to_le_bytes();
            let bit = |i: usize| ((masks[7 - i] & byte).count_ones() as u8 & 1) << i;
            assert_eq!(
                (0..8).map(bit).sum::<u8>(),
                Field::gf256().mul(coefficient, byte)
            );
        }
    }
}
