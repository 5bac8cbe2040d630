//! The things that go wrong with one disk.

use std::time::Duration;

use fastrand::Rng;

use crate::disk::Address;
use crate::disk::sim::{Contents, Damage, Faults, Place};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Errors,
    Stalls,
    /// Each call takes a while, or longer than the deadline.
    Slow,
    FailedFlushes,
    Misreads,
    ReadOnly,
    Unplugged,
    Unmounted,
    Full,
    /// Full, as a store that has no size and no reserve.
    OverQuota,
    HangsOnShards,
    /// The daemon runs short of descriptors.
    Starved,
    /// It may be rebuilt in place meanwhile, and then comes back over the rebuilt one.
    MovedAway,
    Destroyed,
    Emptied,
    NewFilesystem,
    OldCopy,
    Rot,
    LostObject,
    CutShort,
    /// Under right checksums. Only the key lets a read see through them.
    WrongBytes,
}

impl Fault {
    /// These destroy nothing.
    pub const PASSING: [Self; 12] = [
        Self::Errors,
        Self::Slow,
        Self::Stalls,
        Self::FailedFlushes,
        Self::Misreads,
        Self::ReadOnly,
        Self::Unplugged,
        Self::Unmounted,
        Self::Full,
        Self::OverQuota,
        Self::HangsOnShards,
        Self::Starved,
    ];
    /// After these, nothing recent can be had from the disk.
    pub const FATAL: [Self; 5] = [
        Self::MovedAway,
        Self::Destroyed,
        Self::Emptied,
        Self::NewFilesystem,
        Self::OldCopy,
    ];
    /// Only a scrub is sure to find these.
    pub const SILENT: [Self; 4] = [
        Self::Rot,
        Self::LostObject,
        Self::CutShort,
        Self::WrongBytes,
    ];

    pub fn is_full(self) -> bool {
        matches!(self, Self::Full | Self::OverQuota)
    }

    /// Whether the disk may hang or be gone.
    pub fn silences(self) -> bool {
        let hangs = matches!(self, Self::Stalls | Self::Slow | Self::HangsOnShards);
        hangs || matches!(self, Self::Unplugged | Self::Unmounted) || Self::FATAL.contains(&self)
    }

    pub fn lasts(self) -> bool {
        Self::PASSING.contains(&self) || self == Self::MovedAway
    }

    pub fn inflict(self, place: &mut Place, old_copy: &Contents, rng: &mut Rng) {
        let odds = [0.02, 0.1, 0.5][rng.usize(..3)];
        match self {
            Self::Errors => place.faults.error = odds,
            Self::Stalls => place.faults.stall = odds,
            Self::Slow => {
                place.faults.delay = Duration::from_millis([300, 3000, 40_000][rng.usize(..3)])
            }
            Self::FailedFlushes => place.faults.failed_flush = odds,
            Self::Misreads => place.faults.misread = odds,
            Self::ReadOnly => place.faults.read_only = true,
            Self::Unplugged => place.faults.error = 1.0,
            Self::Unmounted => place.unmount(),
            Self::Full => place.fill([0, 20_000, 300_000, u64::MAX][rng.usize(..4)]),
            Self::OverQuota => place.faults.quota_bytes = Some([0, 20_000][rng.usize(..2)]),
            Self::HangsOnShards => place.faults.hangs_on_shards = true,
            Self::Starved => place.faults.starved = 0.1,
            Self::MovedAway => place.move_away(),
            Self::Destroyed => place.destroy(),
            Self::Emptied => place.empty(),
            Self::NewFilesystem => place.mount_new(),
            Self::OldCopy => place.restore(old_copy),
            Self::Rot => {
                for name in place.objects().into_keys().chain(["journal".into()]) {
                    if rng.f64() < 2.0 * odds {
                        rot(place, &name, rng);
                    }
                }
            }
            Self::WrongBytes => {
                for name in place.objects().into_keys().filter(|it| it.contains('/')) {
                    if rng.f64() < 2.0 * odds {
                        place.falsify(&name);
                    }
                }
            }
            Self::LostObject | Self::CutShort => match rng.choice(place.objects().into_keys()) {
                Some(name) if self == Self::LostObject => place.remove(&name),
                Some(name) => place.edit(&name, |bytes| bytes.truncate(rng.usize(..=bytes.len()))),
                None => {}
            },
        }
    }

    pub fn lift(self, place: &mut Place) {
        place.faults = Faults::default();
        place.hardware.capacity_bytes = place.hardware.size_bytes;
        if self == Self::Unmounted {
            assert_eq!(place.used_bytes(), 0, "a bare mount point was written to");
        }
        if matches!(self, Self::Unmounted | Self::MovedAway) {
            place.bring_back();
        }
    }
}

pub fn list(faults: impl IntoIterator<Item = (Address, Fault)>) -> String {
    let each = faults
        .into_iter()
        .map(|(disk, fault)| format!(" {disk} {fault:?}"));
    format!("faults:{}", each.collect::<String>())
}

pub fn rot(place: &mut Place, name: &str, rng: &mut Rng) {
    place.damage(name, Damage::ALL[rng.usize(..Damage::ALL.len())]);
}
