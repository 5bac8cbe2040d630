//! What the kernels of all processors share: the loop, and the table for a byte shuffle.

use crate::gf::field::binary_product;

/// For each coefficient, its products with the sixteen low nibbles and the sixteen high ones.
pub static NIBBLES: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut at = 0;
    while at < 256 * 32 {
        let (coefficient, half, nibble) = (at / 32, at / 16 % 2, at % 16);
        table[coefficient][half][nibble] =
            binary_product(coefficient as u8, (nibble << (4 * half)) as u8, 8);
        at += 1;
    }
    table
};

#[repr(C, packed)]
pub struct Unaligned<T>(pub T);

/// Defines a kernel from its vector operations.
///
/// The runs are cut into tiles, and each output's tile is summed in registers. A tile should
/// take half of them.
macro_rules! kernel {
    (
        $name:ident, $features:literal, [$vector:ty; $tile_vectors:literal],
        $zero:ident, $xor:ident, $multiplier:ident
    ) => {
        #[target_feature(enable = $features)]
        fn $name(sums: &[Sum], sources: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
            /// Computes whole tiles of `U` vectors from byte `at` on, and returns where it stopped.
            #[inline]
            #[target_feature(enable = $features)]
            fn tiles<const U: usize>(
                sums: &[Sum],
                sources: &[&[u8]],
                outputs: &mut [&mut [u8]],
                mut at: usize,
            ) -> usize {
                let len = common_len(sources, outputs);
                while at + size_of::<[$vector; U]>() <= len {
                    let tile = |source: u32| {
                        let tile = sources[source as usize].as_ptr().wrapping_add(at);
                        // SAFETY: the tile ends within the run, and any bytes are vectors.
                        unsafe { &*tile.cast::<[Unaligned<$vector>; U]>() }
                    };
                    for sum in sums {
                        let mut total = [$zero(); U];
                        for &source in &sum.added {
                            let tile = tile(source);
                            (0..U).for_each(|u| total[u] = $xor(total[u], tile[u].0));
                        }
                        for &(source, coefficient) in &sum.multiplied {
                            let (tile, times) = (tile(source), $multiplier(coefficient));
                            (0..U).for_each(|u| total[u] = $xor(total[u], times(tile[u].0)));
                        }
                        let output = outputs[sum.output].as_mut_ptr().wrapping_add(at);
                        // SAFETY: the tile ends within the run, which is borrowed exclusively.
                        unsafe { output.cast::<[$vector; U]>().write_unaligned(total) };
                    }
                    at += size_of::<[$vector; U]>();
                }
                at
            }

            let at = tiles::<$tile_vectors>(sums, sources, outputs, 0);
            tiles::<1>(sums, sources, outputs, at)
        }
    };
}

pub(super) use kernel;
