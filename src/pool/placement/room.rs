//! The room on each disk, and how much data it is good for.

use super::Rule;
use crate::code::capacity::Capacity;
use crate::disk::blocks::{BLOCK, STRIDE};
use crate::disk::{Address, Survey};
use crate::disk::{JOURNAL_BYTES, RESERVE_BYTES, Space};
use crate::pool::format::label::Seat;

/// The room of a disk that has no size, and of a pool of such disks.
pub const UNLIMITED_BYTES: u64 = 1 << 50;
/// What a disk takes beside its shards.
pub const OVERHEAD_BYTES: u64 = RESERVE_BYTES + JOURNAL_BYTES;
const MOST_MARGIN_BYTES: u64 = 256 << 20;
/// Under a limit, for the label, the roots and the directories.
const RECORDS_BYTES: u64 = 1 << 20;
/// The last shards are written whole. The reserve gives way only on a full filesystem, so under a limit
/// the margin alone must take them.
const LEAST_MARGIN_OF_LIMIT_BYTES: u64 = 7 << 20;

/// What is kept from data on a disk of this size, for the metadata of a pool that is full and for recoding.
fn margin_bytes(size_bytes: u64) -> u64 {
    (size_bytes / 64).min(MOST_MARGIN_BYTES)
}

/// How many more bytes of shards a limit allows, short of its margin.
pub fn allowed_bytes(limit_bytes: u64, used_bytes: u64) -> u64 {
    Budget::of_limit(limit_bytes, used_bytes).left(false)
}

/// What is known of a disk.
#[derive(Clone, Debug, Default)]
pub struct Disk {
    pub seat: Seat,
    /// By its shards, also those that it has yet to be given.
    pub used_bytes: u64,
    /// `None` if it has no size.
    pub space: Option<Space>,
    pub limit_bytes: Option<u64>,
    /// `None` for this machine.
    pub host: Option<String>,
}

#[derive(Clone, Copy)]
struct Budget {
    /// Negative once the margin is drawn on.
    free_bytes: i64,
    margin_bytes: i64,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub seat: Seat,
    pub used_bytes: u64,
    /// Disks on one filesystem have the same number, and so do those on one host.
    pub volume: usize,
    pub host: usize,
    limit: Option<Budget>,
}

#[derive(Clone)]
pub struct Room {
    pub(super) rule: Rule,
    pub(super) disks: Vec<Entry>,
    volumes: Vec<Budget>,
    is_unlimited: bool,
}

fn signed(bytes: u64) -> i64 {
    bytes.min(1 << 60) as i64
}

/// The position of a key in a list, to which it is added if it is new.
fn number_of<T: PartialEq>(known: &mut Vec<T>, key: T) -> usize {
    known.iter().position(|it| *it == key).unwrap_or_else(|| {
        known.push(key);
        known.len() - 1
    })
}

impl Disk {
    /// A place that has no home yet.
    pub fn empty(seat: Seat, address: &Address, survey: &Survey, limit_bytes: Option<u64>) -> Self {
        Self {
            seat,
            used_bytes: 0,
            space: survey.space.clone(),
            limit_bytes,
            host: address.host(),
        }
    }
}

/// Refuses a disk that has no size beside others that have one, as it would always have the most room.
pub fn check_sizes<'a>(disks: impl Iterator<Item = (&'a Address, &'a Disk)>) -> Result<(), String> {
    let (sized, endless): (Vec<_>, Vec<_>) =
        disks.partition(|(_, it)| it.space.is_some() || it.limit_bytes.is_some());
    match endless.first().filter(|_| !sized.is_empty()) {
        Some((address, _)) => Err(format!(
            "{address} has no size, and other disks have one; say how much it may take with --limit {address}=SIZE"
        )),
        None => Ok(()),
    }
}

impl Budget {
    fn new(margin_bytes: u64, free_bytes: i64) -> Self {
        Self {
            free_bytes: free_bytes - signed(margin_bytes),
            margin_bytes: signed(margin_bytes),
        }
    }

    fn of_limit(limit_bytes: u64, used_bytes: u64) -> Self {
        Self::new(
            margin_bytes(limit_bytes).max(LEAST_MARGIN_OF_LIMIT_BYTES),
            signed(limit_bytes) - signed(OVERHEAD_BYTES + RECORDS_BYTES) - signed(used_bytes),
        )
    }

    fn left(self, with_margin: bool) -> u64 {
        let margin = self.margin_bytes * i64::from(with_margin);
        self.free_bytes.saturating_add(margin).max(0) as u64
    }
}

impl Room {
    pub fn new(rule: Rule, disks: &[Disk]) -> Self {
        let (mut names, mut hosts, mut volumes) = (Vec::new(), Vec::new(), Vec::<Budget>::new());
        let entry = |disk: &Disk, volume, host| Entry {
            seat: disk.seat,
            used_bytes: disk.used_bytes,
            volume,
            host,
            limit: (disk.limit_bytes).map(|it| Budget::of_limit(it, disk.used_bytes)),
        };
        let mut entries = Vec::new();
        for disk in disks {
            let (name, budget) = match &disk.space {
                Some(it) => (
                    Ok(&it.volume),
                    Budget::new(margin_bytes(it.total_bytes), signed(it.free_bytes)),
                ),
                None => (
                    Err(disk.seat),
                    Budget::new(0, signed(UNLIMITED_BYTES) - signed(disk.used_bytes)),
                ),
            };
            let volume = number_of(&mut names, name);
            match volumes.get_mut(volume) {
                Some(known) => known.free_bytes = known.free_bytes.min(budget.free_bytes),
                None => volumes.push(budget),
            }
            entries.push(entry(disk, volume, number_of(&mut hosts, &disk.host)));
        }
        Self {
            is_unlimited: disks
                .iter()
                .all(|it| it.space.is_none() && it.limit_bytes.is_none()),
            rule,
            disks: entries,
            volumes,
        }
    }

    pub(super) fn index_of(&self, seat: Seat) -> Option<usize> {
        self.disks.iter().position(|it| it.seat == seat)
    }

    /// Counts shards that are to be written. Seats that are not here are ignored, in all of these.
    pub fn take(&mut self, seat: Seat, bytes: u64) {
        self.charge(seat, signed(bytes));
    }

    /// Counts shards that are to be deleted.
    pub fn give(&mut self, seat: Seat, bytes: u64) {
        self.charge(seat, -signed(bytes));
    }

    /// Counts shards that are among a disk's used bytes, and that its filesystem does not show yet.
    pub fn expect(&mut self, seat: Seat, bytes: u64) {
        if let Some(index) = self.index_of(seat) {
            let volume = &mut self.volumes[self.disks[index].volume];
            volume.free_bytes = volume.free_bytes.saturating_sub(signed(bytes));
        }
    }

    /// Counts the journal and the reserve of a disk that has no home yet.
    pub fn furnish(&mut self, seat: Seat) {
        self.expect(seat, OVERHEAD_BYTES);
    }

    fn charge(&mut self, seat: Seat, bytes: i64) {
        let Some(index) = self.index_of(seat) else {
            return;
        };
        let disk = &mut self.disks[index];
        disk.used_bytes = disk.used_bytes.saturating_add_signed(bytes);
        for budget in disk
            .limit
            .iter_mut()
            .chain([&mut self.volumes[disk.volume]])
        {
            budget.free_bytes = budget.free_bytes.saturating_sub(bytes);
        }
    }

    /// As it would be with no shards.
    pub fn emptied(&self) -> Self {
        let mut room = self.clone();
        (self.disks.iter()).for_each(|it| room.give(it.seat, it.used_bytes));
        room
    }

    /// The room of each disk. Those on one filesystem share its room evenly, as far as their limits let them.
    pub(super) fn shares(&self, with_margin: bool) -> Vec<u64> {
        let cap = |disk: &Entry| disk.limit.map_or(u64::MAX, |it| it.left(with_margin));
        let mut left: Vec<(u64, u64)> = self
            .volumes
            .iter()
            .map(|it| (it.left(with_margin), 0))
            .collect();
        self.disks.iter().for_each(|it| left[it.volume].1 += 1);
        let mut order = Vec::from_iter(0..self.disks.len());
        order.sort_by_key(|&index| cap(&self.disks[index]));
        let mut shares = vec![0; order.len()];
        for index in order {
            let disk = &self.disks[index];
            let (bytes, takers) = &mut left[disk.volume];
            shares[index] = cap(disk).min(*bytes / *takers);
            (*bytes, *takers) = (*bytes - shares[index], *takers - 1);
        }
        shares
    }

    pub(super) fn capacity(&self) -> Capacity {
        self.rule.capacity(&self.shares(false))
    }

    /// The height of all the stripes that fit in these shares. A disk with that much room is critical.
    pub(super) fn critical_bytes(&self, shares: &[u64]) -> u64 {
        let tiers = self.rule.capacity(shares).tiers;
        tiers
            .iter()
            .map(|it| it.stored_bytes / it.width as u64)
            .sum()
    }

    /// The bytes of segments that fit.
    pub fn data_bytes(&self) -> u64 {
        match self.is_unlimited {
            true => UNLIMITED_BYTES,
            false => {
                (self.capacity().data_bytes / STRIDE as u64 * BLOCK as u64).min(UNLIMITED_BYTES)
            }
        }
    }

    /// How many disks the next stripe can take, if it is this high.
    pub fn width(&self, height: u64) -> usize {
        let widths = self.rule.widths();
        let roomy = self.shares(false).into_iter().filter(|&it| it >= height);
        roomy.count().clamp(*widths.start(), *widths.end())
    }

    /// How often the host and the filesystem of a disk occur among others.
    pub(super) fn clashes(&self, index: usize, others: &[usize]) -> (usize, usize) {
        let (disk, others) = (&self.disks[index], || {
            others.iter().map(|&it| &self.disks[it])
        });
        (
            others().filter(|it| it.host == disk.host).count(),
            others().filter(|it| it.volume == disk.volume).count(),
        )
    }
}
