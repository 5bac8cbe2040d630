//! The codes and disks that a seed draws, at first and for each reshape.

use super::run::{Activity, Run};
use crate::code::Code;
use crate::disk::{Address, Reach};
use crate::fs::Fs;
use crate::pool::{self, Change, Wish};

const CODES: [(&str, usize); 14] = [
    ("qc-msr", 6),
    ("qc-msr", 6),
    ("qc-msr", 4),
    ("rs:k=1", 2),
    ("rs:k=2", 3),
    ("rs:k=2", 5),
    ("rs:k=4", 6),
    ("any-msr:k=2", 4),
    ("any-msr:k=3", 6),
    ("near-msr:k=3", 5),
    ("qc-mbr:k=2,d=2", 6),
    ("rbt-mbr:k=3", 5),
    ("wise:k=4", 6),
    ("wise:k=3", 6),
];

impl Run {
    pub fn any_code(&mut self) -> (&'static str, usize) {
        CODES[self.rng.usize(..CODES.len())]
    }

    /// Stripes as wide as this code's, with it or with its parity.
    pub fn any_spread(&mut self, spec: &str, n: usize) -> Wish {
        let parity = self.rng.bool().then(|| n - k_of(spec, n));
        Wish {
            spec: parity.is_none().then(|| spec.into()),
            parity,
            width: Some(n),
        }
    }

    pub fn new_disk(&mut self) -> Address {
        let disk = Address::of_path(format!("/d{}", self.disks_made).into());
        self.disks_made += 1;
        self.world.at(&disk, |place| {
            place.mount_new();
            place.hardware.tears_objects = self.trouble.tears_objects;
            // The smallest fill up, and stripes then go round them.
            let room_bytes = if self.disks_made > 6 && self.rng.bool() {
                self.rng.u64(1 << 20..3 << 20)
            } else {
                self.rng.u64(64 << 20..256 << 20)
            };
            place.hardware.size_bytes = self.has_sizes.then_some(pool::OVERHEAD_BYTES + room_bytes);
            place.hardware.capacity_bytes = place.hardware.size_bytes;
            place.hardware.reach = [Reach::Local, Reach::Local, Reach::Host][self.rng.usize(..3)];
        });
        self.trouble.disks.push(disk.clone());
        disk
    }

    /// Starts a reshape or a replacement, or adds a spare. The pool may refuse.
    pub fn change_disks(&mut self, fs: &Fs) {
        let (spec, n) = self.any_code();
        let (k, members) = (k_of(spec, n), self.trouble.disks.clone());
        let trouble = &self.trouble;
        if self.is_changing || trouble.tears_objects || trouble.is_storm {
            return;
        }
        (self.activity, self.is_changing) = (Activity::Reshape, true);
        let (event, outcome) = match self.rng.u8(..5) {
            0 => {
                let (old, new) = (self.trouble.any_disk(), self.new_disk());
                (format!("replace {old}"), fs.pool().replace(&old, &new))
            }
            1 => {
                self.has_spare = true;
                ("spare".into(), fs.pool().add_spare(&self.new_disk()))
            }
            2 => {
                let grown = fs
                    .pool()
                    .reshape(&Change::to(None, &[self.new_disk()], &[], false));
                ("grow".into(), grown.map(drop))
            }
            _ if trouble.harmed_count() <= n - k
                && (self.is_spread || (*self.versions.start() == 2 && self.rng.u8(..3) == 0)) =>
            {
                self.k = self.k.min(k);
                self.trouble.tolerance = self.trouble.tolerance.min(n - k);
                let (wish, count) = (self.any_spread(spec, n), n + self.rng.usize(..3));
                let add: Vec<Address> = (members.len()..count).map(|_| self.new_disk()).collect();
                let remove = self
                    .rng
                    .choose_multiple(members.clone(), members.len().saturating_sub(count));
                let event = format!("reshape to {wish:?} on {count}");
                (
                    event,
                    fs.pool()
                        .reshape(&Change {
                            wish,
                            add,
                            remove,
                            ..Change::default()
                        })
                        .map(drop),
                )
            }
            _ if trouble.harmed_count() <= n - k => {
                self.k = self.k.min(k);
                self.trouble.tolerance = self.trouble.tolerance.min(n - k);
                let add: Vec<Address> = (members.len()..n).map(|_| self.new_disk()).collect();
                let surplus = members.len().saturating_sub(n);
                let remove = self.rng.choose_multiple(members, surplus);
                let shape = fs
                    .pool()
                    .reshape(&Change::to(Some(spec), &add, &remove, false));
                (format!("reshape to {spec} on {n}"), shape.map(drop))
            }
            _ => return,
        };
        self.tell(format!("{event}: {outcome:?}"));
    }
}

pub fn k_of(spec: &str, n: usize) -> usize {
    Code::build(&spec.parse().unwrap(), n).unwrap().k()
}
