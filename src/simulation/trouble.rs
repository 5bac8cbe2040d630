//! Deals out faults, and knows from them alone what the pool must still be able to do.
//!
//! While no more than n−k disks have come to harm, everything must work. In a *storm* any number
//! have passing faults: calls may fail, but nothing may be lost.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use super::fault::{Fault, rot};
use crate::disk::Address;
use crate::disk::sim::{Contents, Damage, World};
use crate::pool::Error;

/// The pool tries a disk again at least this often.
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// No call of a run writes more.
pub const LONGEST_WRITE_BYTES: usize = 400_000;

pub struct Trouble {
    world: World,
    rng: Rng,
    /// Members, spares, and disks that may be joining or leaving.
    pub disks: Vec<Address>,
    /// n−k, and during a reshape the smaller one.
    pub tolerance: usize,
    /// How many members a stripe can go round.
    pub extra_disks: usize,
    /// A crash can leave new objects torn, so any harm may be silent.
    pub tears_objects: bool,
    /// Since each was last known to be whole.
    harmed: BTreeSet<Address>,
    needs_scrub: BTreeSet<Address>,
    lasting: BTreeMap<Address, Fault>,
    were_full: BTreeSet<Address>,
    /// Those of them that have since hung or gone, and so could not say that they have room again.
    left_full: BTreeSet<Address>,
    copies: BTreeMap<Address, Contents>,
    pub is_storm: bool,
    pub has_swapped: bool,
    pub is_encrypted: bool,
}

impl Trouble {
    pub fn new(world: &World, mut rng: Rng) -> Self {
        Self {
            world: world.clone(),
            tears_objects: rng.u8(..4) == 0,
            rng,
            disks: Vec::new(),
            tolerance: 0,
            extra_disks: 0,
            harmed: BTreeSet::new(),
            needs_scrub: BTreeSet::new(),
            lasting: BTreeMap::new(),
            were_full: BTreeSet::new(),
            left_full: BTreeSet::new(),
            copies: BTreeMap::new(),
            is_storm: false,
            has_swapped: false,
            is_encrypted: false,
        }
    }

    pub fn is_calm(&self) -> bool {
        self.harmed.is_empty() && !self.is_storm
    }

    pub fn harmed_count(&self) -> usize {
        self.harmed.len()
    }

    pub fn has_full_disk(&self) -> bool {
        self.lasting.values().any(|it| it.is_full()) || !self.left_full.is_empty()
    }

    /// Small disks have no room for a write beside their margin, and stripes may need them, since
    /// others are harmed or too few.
    fn is_cramped(&self) -> bool {
        let is_spent = |disk: &&Address| {
            self.world.at(disk, |it| {
                it.hardware
                    .size_bytes
                    .is_some_and(|size| it.free_bytes() <= size / 64 + LONGEST_WRITE_BYTES as u64)
            })
        };
        let bearable = self.extra_disks * usize::from(self.harmed.is_empty());
        self.disks.iter().filter(is_spent).count() > bearable
    }

    /// Enlarges the disks, if they would excuse a refusal.
    pub fn make_room(&self) {
        if !self.is_cramped() {
            return;
        }
        for disk in &self.disks {
            self.world.at(disk, |it| {
                it.hardware.size_bytes = it.hardware.size_bytes.map(|size| size + (64 << 20));
                it.hardware.capacity_bytes = it.hardware.size_bytes;
            });
        }
    }

    pub fn excuses(&self, error: &Error) -> bool {
        self.world.has_ended()
            || self.is_storm
            || (*error == Error::Full && (self.has_full_disk() || self.is_cramped()))
    }

    pub fn any_disk(&mut self) -> Address {
        self.rng.choice(&self.disks).unwrap().clone()
    }

    /// Does one thing to one disk, if the pool has to bear it.
    pub fn strike(&mut self) -> Option<(Address, Fault)> {
        let (disk, kinds) = (self.any_disk(), self.rng.u8(..4));
        let faults = match kinds {
            0 if !self.is_storm => &Fault::FATAL[..],
            1 if !self.is_storm => &Fault::SILENT,
            _ => &Fault::PASSING,
        };
        let fault = *self
            .rng
            .choice(faults)
            .filter(|&&it| it != Fault::WrongBytes || self.is_encrypted)?;
        self.inflict(&disk, fault).then_some((disk, fault))
    }

    /// Takes away all but k of the disks that are whole.
    pub fn decimate(&mut self) -> Vec<(Address, Fault)> {
        let mut disks = self.disks.clone();
        self.rng.shuffle(&mut disks);
        let mut struck = Vec::new();
        for disk in disks {
            let fault = match self.rng.choice(Fault::FATAL) {
                Some(fault) if self.rng.u8(..4) > 0 => fault,
                _ => Fault::Unplugged,
            };
            if !self.is_storm && self.inflict(&disk, fault) {
                struck.push((disk, fault));
            }
        }
        struck
    }

    fn inflict(&mut self, disk: &Address, fault: Fault) -> bool {
        let others = self.harmed.iter().filter(|&other| other != disk).count();
        if others >= self.tolerance && !self.is_storm {
            return false;
        }
        self.lift(disk);
        self.harmed.insert(disk.clone());
        if self.tears_objects || Fault::SILENT.contains(&fault) {
            self.needs_scrub.insert(disk.clone());
        }
        self.were_full.extend(fault.is_full().then(|| disk.clone()));
        if self.were_full.contains(disk) && fault.silences() {
            self.left_full.insert(disk.clone());
        }
        if fault.lasts() {
            self.lasting.insert(disk.clone(), fault);
        }
        let copy = self.copies.entry(disk.clone()).or_default();
        self.world
            .at(disk, |place| fault.inflict(place, copy, &mut self.rng));
        true
    }

    /// Damages every disk, but no segment, root or journal on more than n−k of them.
    pub fn scatter_rot(&mut self) {
        let mut holders: BTreeMap<String, Vec<(Address, String)>> = BTreeMap::new();
        for disk in &self.disks {
            let objects = self.world.at(disk, |place| place.objects());
            for name in objects.into_keys().chain(["journal".into()]) {
                let without_slot = name.split('.').next().unwrap().into();
                let copies = holders.entry(without_slot).or_default();
                copies.push((disk.clone(), name));
            }
        }
        for (name, copies) in holders {
            for (disk, object) in self.rng.choose_multiple(&copies, self.tolerance) {
                self.world
                    .at(disk, |place| rot(place, object, &mut self.rng));
            }
            for (disk, label) in copies.iter().filter(|_| name == "label") {
                self.world
                    .at(disk, |place| place.damage(label, Damage::FlippedBit));
            }
        }
        self.harmed.extend(self.disks.clone());
        self.needs_scrub.extend(self.disks.clone());
    }

    pub fn begin_storm(&mut self) -> Vec<(Address, Fault)> {
        // A disk that is moved back destroys what was written in its place meanwhile.
        self.lift_all();
        self.is_storm = true;
        (0..self.disks.len())
            .filter_map(|_| self.strike())
            .collect()
    }

    /// A storm in which the disks that were away return, and some that were whole go.
    pub fn change_shifts(&mut self, count: usize) -> Vec<(Address, Fault)> {
        self.lift_all();
        self.is_storm = true;
        let whole = self
            .disks
            .iter()
            .filter(|&disk| !self.harmed.contains(disk));
        let gone = self.rng.choose_multiple(whole.cloned(), count).into_iter();
        gone.filter(|disk| self.inflict(disk, Fault::Unplugged))
            .map(|disk| (disk, Fault::Unplugged))
            .collect()
    }

    /// Keeps a copy of a disk that is whole, to put in its place later.
    pub fn copy_a_disk(&mut self) {
        let disk = self.any_disk();
        if !self.harmed.contains(&disk) && !self.is_storm {
            let copy = self.world.at(&disk, |place| place.snapshot());
            self.copies.insert(disk, copy);
        }
    }

    /// As when two disks are plugged in the other way round.
    pub fn swap(&mut self, one: &Address, other: &Address) {
        let copies = [one, other].map(|disk| self.world.at(disk, |place| place.snapshot()));
        for (disk, copy) in [other, one].into_iter().zip(&copies) {
            self.world.at(disk, |place| place.restore(copy));
        }
        self.copies.clear();
        self.has_swapped = true;
    }

    pub fn lift(&mut self, disk: &Address) {
        if let Some(fault) = self.lasting.remove(disk) {
            self.world.at(disk, |place| fault.lift(place));
            // Until the pool has tried it again, it may still take the disk for full.
            if self.were_full.contains(disk) {
                self.world.time().run(LONGEST_BACKOFF);
            }
        }
    }

    /// Leaves no more than this many disks with a fault that lasts.
    pub fn lift_all_but(&mut self, count: usize) {
        while self.lasting.len() > count {
            let disk = self.any_disk();
            self.lift(&disk);
        }
    }

    pub fn lift_all(&mut self) {
        self.lift_all_but(0);
        self.world.time().run(LONGEST_BACKOFF);
    }

    /// Takes the pool's word that a disk holds all of its shards. If that is false, data will be lost.
    pub fn believe_online(&mut self, disk: &Address) {
        if !(self.is_storm || self.needs_scrub.contains(disk) || self.lasting.contains_key(disk)) {
            self.harmed.remove(disk);
            self.left_full.remove(disk);
        }
    }

    /// Comes after a whole scrub of a healthy pool.
    pub fn forget_harm(&mut self) {
        self.harmed.clear();
        self.needs_scrub.clear();
        self.were_full.clear();
        self.left_full.clear();
        (self.is_storm, self.has_swapped) = (false, false);
    }
}
