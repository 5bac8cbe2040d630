//! What the kernel is asked to cache and to leave out. Each request saved is a round trip saved.

use std::time::Duration;

use fuser::{InitFlags, KernelConfig};

/// More than there are cores, as most of them wait for disks.
pub const THREADS: usize = 16;
/// Every change passes through the kernel, so what it has cached stays true.
pub const LIFETIME: Duration = Duration::from_secs(365 * 24 * 3600);
pub const MAX_WRITE_BYTES: u32 = 1 << 20;
const MAX_BACKGROUND_REQUESTS: u16 = 64;
const READAHEAD_KIB: u32 = 1024;
/// From `linux/fuse.h`, protocol 7.47. The kernel offers it only to a daemon with `CAP_SYS_ADMIN`.
const FUSE_HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);

/// There is no writeback cache: with it, a rename could overtake the data written before it.
/// There are no lock flags either, which leaves `flock` and `fcntl` locks to the kernel.
const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(FUSE_HAS_SYNCFS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_EXPLICIT_INVAL_DATA)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK);

/// Returns what the kernel offers and can be trusted with.
pub fn negotiate(config: &mut KernelConfig) -> InitFlags {
    let system = rustix::system::uname();
    let offered = config.capabilities() - distrusted(&system.release().to_string_lossy());
    // These refuse only what is not offered, zero, or a write larger than 16 MiB.
    let _ = config.add_capabilities(WANTED & offered);
    let _ = config.set_max_write(MAX_WRITE_BYTES);
    let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
    offered
}

/// What a kernel of this release may offer, and get wrong.
fn distrusted(release: &str) -> InitFlags {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let version: [u32; 3] =
        std::array::from_fn(|_| numbers.next().and_then(|n| n.parse().ok()).unwrap_or(0));
    let mut flags = InitFlags::empty();
    // Without `open`, a kernel that lacks commit bd5603eaae0a holds no reference to an inode during its
    // readahead. If the daemon then reclaims memory, it may wait for the pages that it is to fill.
    let holds_inodes = version >= [6, 18, 3] || ([6, 12, 122]..[6, 13, 0]).contains(&version);
    flags.set(InitFlags::FUSE_NO_OPEN_SUPPORT, !holds_inodes);
    // A kernel that lacks "fuse: invalidate page cache after DIO and async DIO writes" keeps what
    // others read into its cache during such a write.
    flags.set(InitFlags::FUSE_ASYNC_DIO, version < [7, 3, 0]);
    flags
}

/// Makes a sequential reader's requests larger. Only root may, and it lasts as long as the mount.
pub fn raise_readahead((major, minor): (u32, u32)) {
    let setting = format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb");
    if let Err(error) = std::fs::write(setting, READAHEAD_KIB.to_string()) {
        tracing::debug!("the kernel's readahead stays as it is: {error}");
    }
}

#[cfg(test)]
mod tests {
    use super::{InitFlags, distrusted};

    fn may_skip_open(release: &str) -> bool {
        !distrusted(release).contains(InitFlags::FUSE_NO_OPEN_SUPPORT)
    }

    #[test]
    fn direct_io_is_asynchronous_only_on_kernels_that_have_the_fix() {
        let is_synchronous = |release| distrusted(release).contains(InitFlags::FUSE_ASYNC_DIO);
        assert!(["6.18.44", "7.0.0", ""].into_iter().all(is_synchronous));
        assert!(!["7.3.0-fc", "7.10", "8.0"].into_iter().any(is_synchronous));
    }

    #[test]
    fn open_is_skipped_only_on_kernels_that_have_the_fix() {
        for release in [
            "6.18.3",
            "6.18.44-fc",
            "6.12.122+deb13-amd64",
            "6.19-rc1",
            "7.0.0",
        ] {
            assert!(may_skip_open(release), "{release}");
        }
        for release in [
            "6.18.2",
            "6.18-rc7",
            "6.17.13",
            "6.12.0-124.el10",
            "6.8.0-200",
            "",
        ] {
            assert!(!may_skip_open(release), "{release}");
        }
    }
}
