//! The calls on a simulated site and disk, with their faults.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::World;
use super::home::{Change, Home};
use super::place::{Io, Operation, Place};
use crate::disk::{
    Access, Address, Buffer, Condition, Disk, DiskError, Entry, RESERVE_BYTES, Reach, Result,
    Reuse, Site, Space, Started, Survey, rules,
};

const HOLDER: &str = "another simulated process";

/// How long a call hangs, which is the usual deadline.
const HANG: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct SimSite {
    pub world: World,
    pub address: Address,
    pub life: u64,
}

struct SimDisk {
    site: SimSite,
    home: String,
    home_id: u64,
    /// Its number among the handles of the lock, if it writes.
    handle: Option<u64>,
    old_disturbances: u64,
    /// Why it writes no more.
    stopped: Mutex<Option<DiskError>>,
}

fn failed(reason: &str) -> DiskError {
    DiskError::Failed(reason.into())
}

impl SimSite {
    /// Runs one call. `act` is told whether it stalls.
    fn call<T>(&self, act: impl FnOnce(&mut Place, bool) -> Result<T>) -> Result<T> {
        let mut state = self.world.0.lock();
        if !state.running || state.life != self.life {
            return Err(failed("the simulated process is dead"));
        }
        state.operations += 1;
        state.trace(self.address.to_string());
        let end = state.end.filter(|&(at, _)| at <= state.operations);
        let (time, pause_odds) = (state.time.clone(), state.pause_odds);
        let place = state.place(&self.address);
        let stalls = place.chance(place.faults.stall);
        time.run(if stalls { HANG } else { place.faults.delay });
        if place.chance(pause_odds) {
            time.pause(PAUSE);
        }
        if !stalls && end.is_none() && !place.chance(place.faults.error) {
            return act(place, false);
        }
        if place.rng.bool() {
            let _ = act(place, stalls);
        }
        if let Some((_, end)) = end {
            state.stop(end);
        }
        Err(match stalls {
            true => DiskError::TimedOut,
            false => failed("a simulated I/O error"),
        })
    }
}

fn require_writable(place: &Place) -> Result<()> {
    match place.faults.read_only {
        true => Err(failed("its filesystem is read-only")),
        false => Ok(()),
    }
}

impl Site for SimSite {
    fn survey(&self) -> Result<Survey> {
        self.call(|place, _| Ok(place.survey()))
    }

    fn create(&self, home: &str) -> Result<()> {
        self.call(|place, _| {
            require_writable(place)?;
            let name = rules::part(home)?.into();
            let homes = &mut place.contents.get_or_insert_default().homes;
            homes.entry(name).or_insert(Home::new(place.rng.u64(..)));
            Ok(())
        })
    }

    fn open(&self, name: &str, access: &Access) -> Result<Arc<dyn Disk>> {
        rules::part(name)?;
        let (home_id, old_disturbances) = self.call(|place, _| {
            let home = find(place, name)?;
            Ok((home.id, home.disturbances))
        })?;
        let mut disk = SimDisk {
            site: self.clone(),
            home: name.into(),
            home_id,
            handle: None,
            old_disturbances,
            stopped: Mutex::default(),
        };
        if let Access::Write { session, takeover } = *access {
            let lock = |place: &mut Place| disk.lock(place, session, takeover);
            disk.handle = Some(self.world.at(&self.address, lock)?);
        }
        Ok(Arc::new(disk))
    }

    fn erase(&self, home: &str) -> Result<()> {
        self.call(|place, _| {
            require_writable(place)?;
            rules::part(home)?;
            let _ = place.contents.as_mut().map(|c| c.homes.remove(home));
            Ok(())
        })
    }
}

fn find<'a>(place: &'a mut Place, name: &str) -> Result<&'a mut Home> {
    let contents = place.contents.as_mut();
    (contents.and_then(|contents| contents.homes.get_mut(name))).ok_or(DiskError::Gone)
}

impl SimDisk {
    fn home<'a>(&self, place: &'a mut Place) -> Result<&'a mut Home> {
        let home = find(place, &self.home)?;
        (home.id == self.home_id)
            .then_some(home)
            .ok_or(DiskError::Gone)
    }

    fn lock(&self, place: &mut Place, session: u64, takeover: bool) -> Result<u64> {
        require_writable(place)?;
        let (free_bytes, mut rng) = (place.free_bytes(), place.rng.fork());
        let home = self.home(place)?;
        let holder = home
            .lock
            .as_ref()
            .filter(|(_, handles)| !handles.is_empty());
        if holder.is_some_and(|lock| lock.0 != session) && !takeover {
            return Err(DiskError::Busy(HOLDER.into()));
        }
        home.provide(free_bytes)?;
        if home.lock.take_if(|lock| lock.0 != session).is_some() {
            home.settle_late(&mut rng);
        }
        let handle = rng.u64(..);
        let (_, handles) = home.lock.get_or_insert((session, BTreeSet::new()));
        handles.insert(handle);
        Ok(handle)
    }

    fn writable<'a>(&self, place: &'a mut Place) -> Result<&'a mut Home> {
        let handle = self.handle.ok_or_else(rules::not_writable)?;
        self.stopped.lock().clone().map_or(Ok(()), Err)?;
        require_writable(place)?;
        let home = self.home(place)?;
        match &home.lock {
            Some((_, handles)) if handles.contains(&handle) => Ok(home),
            _ => Err(DiskError::Fenced(HOLDER.into())),
        }
    }

    /// Runs a call that takes the disk's time.
    fn io<T>(
        &self,
        (operation, name, offset, len): (Operation, &str, u64, usize),
        act: impl FnOnce(&mut Place, bool) -> Result<T>,
    ) -> Result<T> {
        let timing = |place: &mut Place| (place.hardware.time_of(len), place.arm.clone());
        let (latency, arm) = self.site.world.at(&self.site.address, timing);
        let _arm = arm.lock();
        if !latency.is_zero() {
            std::thread::sleep(latency);
        }
        self.site
            .world
            .0
            .lock()
            .trace((operation, name, offset, len));
        let time = self.site.world.time();
        self.site.call(|place, stalls| {
            let is_of_shard = name.contains('/');
            let needs_descriptor = match operation {
                Operation::Get => is_of_shard,
                Operation::List | Operation::ReadJournal => false,
                _ => true,
            };
            if needs_descriptor && place.chance(place.faults.starved) {
                return Err(DiskError::Exhausted("too many open files".into()));
            }
            let mut rng = place.rng.fork();
            if !stalls && rng.u8(..4) == 0 {
                self.home(place)?.settle_late(&mut rng);
            }
            if let Some(log) = &mut place.log {
                let name = name.into();
                log.push(Io {
                    operation,
                    name,
                    offset,
                    len,
                });
            }
            if operation != Operation::Delete && is_of_shard && place.faults.hangs_on_shards {
                time.run(HANG);
                return Err(DiskError::TimedOut);
            }
            act(place, stalls)
        })
    }

    fn change(&self, place: &mut Place, change: Change, stalls: bool) -> Result<()> {
        let home = self.writable(place)?;
        if stalls {
            home.late.push(change);
            return Ok(());
        }
        let old = match &change {
            Change::Put(name, _) | Change::Delete(name) => home.visible.objects.get(name).cloned(),
            _ => None,
        };
        home.change(change);
        old.into_iter().for_each(|old| place.bury(old));
        Ok(())
    }
}

impl Disk for SimDisk {
    fn put(&self, name: &str, bytes: &Arc<Buffer>) -> Result<()> {
        rules::split(name)?;
        rules::object_len(bytes.len())?;
        // Copied under the world's lock, it would hold up every other disk.
        let object = bytes[..].into();
        self.io((Operation::Put, name, 0, bytes.len()), |place, stalls| {
            if place
                .faults
                .quota_bytes
                .is_some_and(|most| bytes.len() > most)
            {
                return Err(DiskError::Full);
            }
            let lacking = (bytes.len() as u64).saturating_sub(place.free_bytes());
            let reserve = &mut self.writable(place)?.reserve_bytes;
            *reserve = reserve.checked_sub(lacking).ok_or(DiskError::Full)?;
            self.change(place, Change::Put(name.into(), object), stalls)
        })
    }

    fn get(&self, name: &str, offset: u64, len: usize) -> Result<Buffer> {
        rules::split(name)?;
        self.io((Operation::Get, name, offset, len), |place, _| {
            let mut bad = place
                .bad_sectors
                .iter()
                .filter(|(object, _)| object == name);
            if bad.any(|(_, bad)| offset < bad.end && bad.start < offset.saturating_add(len as u64))
            {
                return Err(DiskError::Failed("a sector is unreadable".into()));
            }
            let object = self.home(place)?.visible.objects.get(name);
            let object = object.ok_or(DiskError::NotFound)?;
            let start = offset.min(object.len() as u64) as usize;
            let mut bytes = Buffer::copy_of(&object[start..][..len.min(object.len() - start)]);
            place.misread(&mut bytes, start);
            Ok(bytes)
        })
    }

    fn start_get(&self, name: &str, offset: u64, len: usize, _: Reuse) -> Option<Started> {
        let is_quick = |place: &mut Place| {
            place.hardware.reach == Reach::Local && place.hardware.latency.is_zero()
        };
        let is_quick = self.site.world.at(&self.site.address, is_quick);
        let read = is_quick.then(|| self.get(name, offset, len))?;
        Some(Box::new(move |_| read))
    }

    fn list(&self, directory: &str) -> Result<Vec<Entry>> {
        rules::directory(directory)?;
        self.io((Operation::List, directory, 0, 0), |place, _| {
            let mut entries = self.home(place)?.visible.list(directory);
            place.rng.shuffle(&mut entries);
            Ok(entries)
        })
    }

    fn delete(&self, name: &str) -> Result<()> {
        rules::split(name)?;
        self.io((Operation::Delete, name, 0, 0), |place, stalls| {
            self.change(place, Change::Delete(name.into()), stalls)
        })
    }

    fn write_journal(&self, offset: u64, bytes: &Arc<Buffer>) -> Result<()> {
        rules::journal_range(offset, bytes.len())?;
        let io = (Operation::WriteJournal, rules::JOURNAL, offset, bytes.len());
        self.io(io, |place, stalls| {
            if offset == 0 && !stalls && place.rng.bool() {
                self.change(place, Change::DropLap, false)?;
            }
            let write = Change::Journal(offset as usize, bytes[..].into());
            self.change(place, write, stalls)
        })
    }

    fn read_journal(&self) -> Result<Buffer> {
        self.io(
            (Operation::ReadJournal, rules::JOURNAL, 0, 0),
            |place, _| {
                let mut rng = place.rng.fork();
                let image = &self.home(place)?.visible;
                let mut journal = if rng.bool() {
                    image.flat_journal()
                } else {
                    let mut writes: Vec<&[u8]> = image.journal.values().map(|w| &w[..]).collect();
                    rng.shuffle(&mut writes);
                    writes.concat()
                };
                place.misread(&mut journal, 0);
                Ok(journal.into())
            },
        )
    }

    fn flush(&self) -> Result<()> {
        self.io((Operation::Flush, "", 0, 0), |place, _| {
            let (fails, mut rng) = (place.chance(place.faults.failed_flush), place.rng.fork());
            let tears_objects = place.hardware.tears_objects;
            let home = self.writable(place)?;
            if fails {
                home.crash(&mut rng, tears_objects);
                return Err(self.stopped.lock().insert(failed("a sync failed")).clone());
            }
            home.flush();
            Ok(())
        })
    }

    fn check(&self) -> Result<Condition> {
        self.site.call(|place, _| {
            let home = match self.handle {
                Some(_) => self.writable(place)?,
                None => self.home(place)?,
            };
            Ok(match home.disturbances == self.old_disturbances {
                true => Condition::Intact,
                false => Condition::Disturbed,
            })
        })
    }

    fn space(&self) -> Result<Option<Space>> {
        self.site.call(|place, _| {
            let free_bytes = place.free_bytes();
            if let Ok(home) = self.writable(place) {
                home.provide(free_bytes)?;
            }
            let whole = self.home(place)?.reserve_bytes == RESERVE_BYTES;
            Ok(place.hardware.capacity_bytes.map(|total_bytes| Space {
                volume: place.name.clone(),
                total_bytes,
                free_bytes: if whole { place.free_bytes() } else { 0 },
            }))
        })
    }

    fn outside_changes(&self) -> u64 {
        match self.reach() {
            Reach::Local => self.old_disturbances,
            _ => 0,
        }
    }

    fn reach(&self) -> Reach {
        let reach = |place: &mut Place| place.hardware.reach;
        self.site.world.at(&self.site.address, reach)
    }

    fn release(&self) {
        let Some(handle) = self.handle else { return };
        self.stopped.lock().get_or_insert_with(rules::not_writable);
        let release = |place: &mut Place| place.release(handle);
        self.site.world.at(&self.site.address, release);
    }
}

impl Drop for SimDisk {
    fn drop(&mut self) {
        self.release();
    }
}
