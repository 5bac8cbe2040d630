//! The kernel for 64-bit ARM. The products of each byte's two nibbles are looked up in a register.
#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::simd::{NIBBLES, Unaligned, kernel};
use super::{Sum, common_len};

/// This CPU was seen to have NEON.
#[derive(Clone, Copy, Debug)]
pub struct Kernel(());

impl Kernel {
    pub fn available() -> Option<Kernel> {
        is_aarch64_feature_detected!("neon").then_some(Kernel(()))
    }

    /// Computes as many whole vectors as the runs hold, and returns that length in bytes.
    pub fn run(self, sums: &[Sum], sources: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
        // SAFETY: a `Kernel` comes only from `available`, which found its instructions.
        unsafe { neon(sums, sources, outputs) }
    }
}

kernel! { neon, "neon", [uint8x16_t; 16], zero, veorq_u8, look_up }

#[inline]
#[target_feature(enable = "neon")]
fn zero() -> uint8x16_t {
    vdupq_n_u8(0)
}

#[inline]
#[target_feature(enable = "neon")]
fn look_up(coefficient: u8) -> impl Fn(uint8x16_t) -> uint8x16_t {
    let [low, high] = &NIBBLES[coefficient as usize];
    // SAFETY: each table is as long as a vector.
    let (low, high) = unsafe { (vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr())) };
    move |bytes| {
        veorq_u8(
            vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(0x0f))),
            vqtbl1q_u8(high, vshrq_n_u8::<4>(bytes)),
        )
    }
}
