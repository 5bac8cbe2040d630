//! How much data disks of given sizes can hold. A stripe takes the same bytes on each of its disks.

use serde::Serialize;

use super::Code;

/// All the stripes of one width.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Tier {
    /// The disks in each stripe.
    pub width: usize,
    pub data_bytes: u64,
    /// The data with its redundancy.
    pub stored_bytes: u64,
}

/// Full disks. Sums that exceed a `u64` stop at its largest value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Capacity {
    pub data_bytes: u64,
    /// What no stripe can use, as too few other disks have room.
    pub unused_bytes: u64,
    /// Widest first, which is the order in which they fill. None is empty.
    pub tiers: Vec<Tier>,
}

/// Stripes with `parity` redundant shards, on the `width` disks with the most room, and narrower as
/// disks fill, down to a mirror. Nothing that survives the loss of any `parity` disks holds more in
/// stripes of that width. With no more disks than `width`, it is the sum less the `parity` largest.
pub fn with_parity(sizes: &[u64], parity: usize, width: usize) -> Capacity {
    let widths = (parity.saturating_add(1)..=width.min(sizes.len())).rev();
    fill(sizes, widths, |width, height| {
        height * (width - parity) as u128
    })
}

/// Stripes of one code, on the disks with the most room.
pub fn with_code(sizes: &[u64], code: &Code) -> Capacity {
    fill(sizes, std::iter::once(code.n()), |_, height| {
        height * code.b() as u128 / code.alpha() as u128
    })
}

/// `data` gives the data in stripes of a width whose shards add up to a height.
fn fill(
    sizes: &[u64],
    widths: impl Iterator<Item = usize>,
    data: impl Fn(usize, u128) -> u128,
) -> Capacity {
    let mut room: Vec<u128> = sizes.iter().map(|&size| size.into()).collect();
    room.sort_unstable_by(|a, b| b.cmp(a));
    let (mut unused, mut capacity) = (room.iter().sum::<u128>(), Capacity::default());
    let bytes = |wide: u128| u64::try_from(wide).unwrap_or(u64::MAX);
    for width in widths {
        let height = height(&room, width);
        if height == 0 {
            continue;
        }
        // A disk is in every stripe, or ends up full.
        room.iter_mut().for_each(|it| *it -= height.min(*it));
        unused -= height * width as u128;
        let data_bytes = bytes(data(width, height));
        capacity.data_bytes = capacity.data_bytes.saturating_add(data_bytes);
        capacity.tiers.push(Tier {
            width,
            data_bytes,
            stored_bytes: bytes(height * width as u128),
        });
    }
    capacity.unused_bytes = bytes(unused);
    capacity
}

/// The most that one shard of each stripe can add up to, given the room on each disk, largest first.
/// Any `large` disks take at most that many shards of a stripe, so the rest must hold the others.
fn height(room: &[u128], width: usize) -> u128 {
    let mut rest: u128 = room.iter().sum();
    let limit = |large: usize| {
        let limit = rest / (width - large) as u128;
        rest -= room.get(large).unwrap_or(&0);
        limit
    };
    (0..width).map(limit).min().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unequal_disks_hold_their_sum_less_the_largest() {
        let sizes = [200, 400, 600, 800, 1000, 1200];
        let capacity = with_parity(&sizes, 2, 16);
        assert_eq!((capacity.data_bytes, capacity.unused_bytes), (2000, 600));
        let tiers = capacity.tiers.iter().map(|it| (it.width, it.data_bytes));
        assert!(tiers.eq([(6, 800), (5, 600), (4, 400), (3, 200)]));

        let code = Code::build(&"rs:k=4".parse().unwrap(), 6).unwrap();
        let fixed = with_code(&sizes, &code);
        assert_eq!((fixed.data_bytes, fixed.unused_bytes), (800, 3000));
        assert_eq!(with_code(&sizes[..5], &code).data_bytes, 0);
        assert_eq!(with_code(&[600; 11], &code).data_bytes, 4400);
    }

    #[test]
    fn placing_stripe_by_stripe_gives_the_same() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let (parity, width) = (rng.usize(1..4), rng.usize(1..8));
            // Every width up to 7 divides these, so nothing is rounded.
            let sizes: Vec<u64> = (0..rng.usize(..10)).map(|_| 420 * rng.u64(..4)).collect();
            let (mut room, mut placed) = (sizes.clone(), 0);
            loop {
                room.retain(|&it| it > 0);
                room.sort_unstable_by(|a, b| b.cmp(a));
                let n = room.len().min(width);
                if n <= parity {
                    break;
                }
                room[..n].iter_mut().for_each(|it| *it -= 1);
                placed += (n - parity) as u64;
            }
            let capacity = with_parity(&sizes, parity, width);
            assert_eq!(
                (capacity.data_bytes, capacity.unused_bytes),
                (placed, room.iter().sum()),
                "{sizes:?}, parity {parity}, width {width}"
            );
        }
    }

    #[test]
    fn sizes_that_no_disk_has_do_not_overflow() {
        assert_eq!(with_parity(&[u64::MAX; 6], 2, 16).data_bytes, u64::MAX);
        assert_eq!(with_parity(&[1; 6], usize::MAX, usize::MAX).data_bytes, 0);
    }
}
