//! The inner loops of a transform, chosen by what the CPU offers.

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
mod sum;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

pub use sum::Sum;

/// One implementation. Holding a value proves that this CPU can run it.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    X86(x86::Kernel),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Kernel),
    Portable,
}

impl Kernel {
    /// Every kernel that this CPU can run, fastest first.
    pub fn available() -> Vec<Kernel> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::Kernel::available().map(Kernel::X86));
        #[cfg(target_arch = "aarch64")]
        kernels.extend(neon::Kernel::available().map(Kernel::Neon));
        kernels.push(Kernel::Portable);
        kernels
    }

    /// The fastest kernel that gives right answers on this machine.
    pub fn best() -> Kernel {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| {
            let mut kernels = Kernel::available().into_iter();
            kernels
                .find(|kernel| kernel.agrees_with_portable())
                .unwrap_or(Kernel::Portable)
        });
        *BEST
    }

    /// Tries every product. Wrong parity would pass its checksum and be noticed only once the
    /// data is gone, so a CPU or emulator is not taken at its word.
    fn agrees_with_portable(self) -> bool {
        // A tile of the widest kernel, and then single vectors.
        const BYTES: usize = 1152;
        let source: Vec<u8> = (0..BYTES).map(|at| (at + at / 256) as u8).collect();
        let sums: Vec<Sum> = (0..=u8::MAX).map(|c| Sum::new(c.into(), &[c])).collect();
        let products = |kernel: Kernel| {
            let mut bytes = vec![0; sums.len() * BYTES];
            kernel.run(
                &sums,
                &[&source],
                &mut bytes.chunks_mut(BYTES).collect::<Vec<_>>(),
            );
            bytes
        };
        products(self) == products(Kernel::Portable)
    }

    /// Overwrites the outputs that `sums` name.
    pub fn run(self, sums: &[Sum], sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let done = match self {
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(kernel) => kernel.run(sums, sources, outputs),
            #[cfg(target_arch = "aarch64")]
            Kernel::Neon(kernel) => kernel.run(sums, sources, outputs),
            Kernel::Portable => 0,
        };
        if done < common_len(sources, outputs) {
            portable::run(sums, sources, outputs, done);
        }
    }
}

/// The length of the runs, which must all agree.
fn common_len(sources: &[&[u8]], outputs: &[&mut [u8]]) -> usize {
    let len = outputs.first().map_or(0, |output| output.len());
    let agree =
        sources.iter().all(|run| run.len() == len) && outputs.iter().all(|run| run.len() == len);
    assert!(agree, "sources and outputs have one length");
    len
}
