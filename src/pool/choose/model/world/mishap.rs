//! Rot and old copies.

use super::{Disk, Event, World, each, only};

/// Of an old copy of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// It has taken the disk's place.
    Restored,
    /// It is given to the next mount as well as the disk.
    Beside,
    /// The next mount read this much while the disk was being written to, and then failed to lock it.
    ReadEarly,
}

impl World {
    /// What can befall one disk between two mounts, given the worlds that led to this one.
    pub fn mishaps(&self, past: &[World]) -> Vec<Self> {
        let mut all = Vec::new();
        if self.bound.faults == 0 || self.extra.is_some() {
            return all;
        }
        for disk in self.one_of(self.all()) {
            let now = self.disks[disk];
            let harm = |event| Self {
                harmed: self.harmed | only(disk),
                is_damaged: true,
                ..self.after_fault(event, only(disk))
            };
            for entry in each((now.roots | now.records()) & !now.rotten) {
                let mut next = harm(Event::Rotted { disk, entry });
                next.disks[disk].rotten |= only(entry);
                all.push(next);
            }
            let versions = Vec::from_iter(past.iter().map(|it| it.disks[disk]));
            for (of_moment, &old) in versions.iter().enumerate() {
                if old == now || versions[..of_moment].contains(&old) {
                    continue;
                }
                for usage in [Usage::Restored, Usage::Beside, Usage::ReadEarly] {
                    if usage == Usage::Beside && self.has_restored {
                        continue;
                    }
                    let event = Event::OldCopy {
                        disk,
                        of_moment,
                        usage,
                    };
                    let mut next = match usage {
                        Usage::Beside => self.after_fault(event, only(disk)),
                        _ => harm(event),
                    };
                    if usage == Usage::Restored {
                        let mut since = versions[of_moment..]
                            .iter()
                            .map(|it| it.acknowledged & !old.acknowledged);
                        next.forgotten |= since.find(|&it| it != 0).unwrap_or(0);
                        (next.disks[disk], next.has_restored) = (old, true);
                    } else {
                        let may_be_behind = usage == Usage::ReadEarly;
                        next.extra = Some(Disk {
                            may_be_behind,
                            ..old
                        });
                    }
                    all.push(next);
                }
            }
        }
        all
    }
}
