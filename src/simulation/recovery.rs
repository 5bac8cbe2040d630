//! What must hold after the process has died, after the faults have passed, and at the end.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::fault::{list, rot};
use super::run::{Activity, Outcome, Run};
use crate::disk::Address;
use crate::disk::sim::{End, Place};
use crate::fs::testing::{audit, snapshot};
use crate::fs::{self, Atime, Fs};
use crate::pool::format::sectors::SECTOR;
use crate::pool::status::{DiskState, State};
use crate::pool::{self, Pool};
use crate::pool::{Refusal, Urgency};

const MOST_STEPS: usize = 2000;

impl Run {
    fn open(&mut self) -> Result<Arc<Fs>, Refusal> {
        self.activity = Activity::Recovery;
        self.tell("mount".into());
        let (pool, mut disks) = (self.options(), self.trouble.disks.clone());
        self.rng.shuffle(&mut disks);
        // Access times would depend on the clock.
        let atime = Atime::Never;
        Fs::open(&disks, pool, fs::Options { atime })
    }

    /// Mounts, however often the power fails meanwhile, and checks the state that it finds.
    pub fn mount(&mut self) -> Arc<Fs> {
        if self.trouble.is_storm {
            // Without any of the k disks that were written last, no mount can know that it is behind.
            self.trouble.lift_all_but(self.k - 1);
        }
        if self.rng.u8(..4) == 0 {
            self.doom();
        }
        let opened = self.open();
        if self.world.has_ended() {
            drop(opened);
            return self.mount_again();
        }
        self.world.reprieve();
        let fs = opened.unwrap_or_else(|refusal| {
            assert!(self.trouble.is_storm, "the mount refused: {refusal}");
            self.tell(format!("refused: {refusal}"));
            self.trouble.lift_all();
            let opened = self.open();
            opened.unwrap_or_else(|refusal| panic!("the mount refused after a storm: {refusal}"))
        });
        // A mount with no room for a root serves reads all the same, and acknowledges nothing.
        if self.trouble.has_full_disk() && fs.pool().urgency() == Urgency::Now {
            let readable = snapshot(&fs).map(drop);
            let _ = self.judge(readable);
            self.trouble.lift_all();
            fs.pool().tick();
            fs.commit().expect("a commit failed though there is room");
        }
        let found = self.judge(snapshot(&fs)).unwrap_or_else(|_| {
            self.trouble.lift_all();
            fs.pool().tick();
            snapshot(&fs).expect("a read failed after a storm")
        });
        self.oracle.recover(&found);
        if self.read_snapshots(&fs, true).is_err() {
            self.trouble.lift_all();
            fs.pool().tick();
            assert!(self.read_snapshots(&fs, true).is_ok());
        }
        if !self.trouble.is_storm {
            audit(&fs);
        }
        fs
    }

    /// The process has died, and disks may die with it.
    pub fn mount_again(&mut self) -> Arc<Fs> {
        *self.cuts.entry(self.activity).or_default() += 1;
        self.tell(format!("dead in {:?}", self.activity));
        self.world.restart();
        let event = match self.rng.u8(..10) {
            8 | 9 if !self.trouble.is_calm() && !self.trouble.is_storm && !self.has_spare => {
                format!("storm: {}", list(self.trouble.change_shifts(self.k - 1)))
            }
            0..3 => list(self.trouble.decimate()),
            3 | 4 => list(self.trouble.strike()),
            5 if self.trouble.is_calm() && !self.is_changing => {
                let (one, other) = (self.trouble.any_disk(), self.trouble.any_disk());
                self.trouble.swap(&one, &other);
                format!("{one} and {other} are swapped")
            }
            6 => {
                self.trouble.lift_all();
                "all disks work".into()
            }
            _ => "the disks stay as they are".into(),
        };
        self.tell(event);
        if self.trouble.is_encrypted
            && self.trouble.is_calm()
            && self.k > 1
            && !self.is_changing
            && self.rng.bool()
        {
            self.keep_up_without_key();
        }
        self.mount()
    }

    /// Repairs a disk and scrubs while the journal cannot be read, and may die in that too.
    fn keep_up_without_key(&mut self) {
        let struck = self.trouble.strike();
        self.tell(format!("upkeep without the key; {}", list(struck)));
        if self.rng.bool() {
            self.doom();
        }
        let options = pool::Options {
            key: pool::Key::Unneeded,
            ..self.options()
        };
        if let Ok(pool) = Pool::open(&self.trouble.disks, options) {
            let _ = (
                pool.commit_locked(false),
                pool.request_repair(&[]),
                pool.request_scrub(),
            );
            for _ in 0..self.rng.usize(..60) {
                if !pool.work() || pool.urgency() == Urgency::Now {
                    let _ = pool.commit_locked(false);
                }
            }
            let _ = pool.close_locked();
        }
        self.world.restart();
    }

    /// Does what the threads of a mount do, until there is nothing left.
    fn settle(&mut self, fs: &Fs) -> Outcome {
        for _ in 0..MOST_STEPS {
            let worked = self.work(fs);
            self.judge(Ok::<_, fs::Error>(()))?;
            if !worked || fs.pool().urgency() == Urgency::Now {
                let is_idle = !worked && fs.pool().urgency() != Urgency::Now;
                self.commit(fs)?;
                if is_idle {
                    return Ok(());
                }
            }
        }
        panic!("background work never ends: {:?}", fs.pool().status());
    }

    /// Two kinds of disk are left alone and reported. One has moved to another's place, and its own seat has
    /// been rebuilt meanwhile. The other has torn its first root, so nothing says what that held.
    /// This empties them, as `status` tells the user to. True if there was one.
    fn empty_superseded(&mut self, fs: &Fs) -> bool {
        fs.pool().refresh();
        let mut has_emptied = false;
        for disk in fs.pool().status().disks {
            let address = Address::of_path(disk.path.into());
            let reason = disk.reason.unwrap_or_default();
            let is_old_copy = reason.contains("an old copy") && self.trouble.has_swapped;
            let has_one_root = |place: &mut Place| {
                let names = place.objects().into_keys();
                names.filter(|name| name.starts_with("root")).count() == 1
            };
            let is_torn = reason.contains("its root cannot be read")
                && self.trouble.tears_objects
                && self.world.at(&address, has_one_root);
            if disk.state == DiskState::Foreign && (is_old_copy || is_torn) {
                self.tell(format!("{address} is emptied, as advised"));
                self.world.at(&address, |place| place.empty());
                has_emptied = true;
            }
        }
        has_emptied
    }

    /// With every fault lifted, a repair and a scrub must make the pool whole, with nothing lost.
    pub fn convalesce(&mut self, fs: &Fs) -> Outcome {
        self.convalesce_watched(fs, || {})
    }

    /// The same, with a look at what the repair has left before the scrub can mend it.
    pub fn convalesce_watched(&mut self, fs: &Fs, before_scrub: impl Fn()) -> Outcome {
        self.tell("all disks work; repair and scrub".into());
        self.trouble.lift_all();
        let pool = fs.pool();
        let mut outcome = Ok(());
        for scrubs in [false, true] {
            outcome = outcome.and_then(|()| {
                if scrubs {
                    before_scrub();
                }
                if scrubs && self.empty_superseded(fs) {
                    let asked = pool.request_repair(&[]);
                    assert!(asked.is_ok() || self.world.has_ended(), "{asked:?}");
                    self.settle(fs)?;
                }
                let asked = pool.request_repair(&[]).and_then(|()| match scrubs {
                    true => pool.request_scrub(),
                    false => Ok(()),
                });
                assert!(asked.is_ok() || self.world.has_ended(), "{asked:?}");
                self.settle(fs)
            });
        }
        outcome = outcome.and_then(|()| self.read_all(fs));
        if outcome.is_err() {
            assert!(self.world.has_ended(), "a call failed on working disks");
            return outcome;
        }
        let status = pool.status();
        let (n, k) = (status.code.n, status.code.k);
        let online = status
            .disks
            .iter()
            .filter(|it| it.state == DiskState::Online);
        self.is_spread = status.settings.width.is_some();
        let members = if self.is_spread {
            pool.addresses().len() - status.spares.len()
        } else {
            n
        };
        assert!(
            status.state == State::Healthy
                && (online.count(), status.can_lose) == (members, n - k)
                && status.reshape.is_none()
                && status.read_only.is_none()
                && pool.damaged().is_empty(),
            "the pool is not whole: {status:?}"
        );
        let checked = fs.check(false);
        self.judge(Ok::<_, fs::Error>(()))?;
        assert_eq!(checked.unwrap().findings, []);
        for spare in status.spares {
            pool.remove_spare(&Address::of_path(spare.into())).unwrap();
            self.commit(fs)?;
        }
        self.trouble.disks = pool.addresses();
        self.trouble.forget_harm();
        (self.k, self.trouble.tolerance) = (k, n - k);
        (self.is_changing, self.has_spare) = (false, false);
        Ok(())
    }

    /// Proves that the repaired pool has its redundancy, and then damages it beyond repair.
    pub fn finish(&mut self, fs: Arc<Fs>) {
        self.world.reprieve();
        assert!(self.convalesce(&fs).is_ok());
        assert!(self.unmount(&fs).is_ok());
        drop(fs);
        self.world.restart();
        let struck = self.trouble.decimate();
        self.tell(list(struck));
        let fs = self.mount();
        assert!(self.convalesce(&fs).is_ok());
        self.check_no_leftovers(&fs);
        for _ in 0..12 {
            self.trouble.make_room();
            assert!(self.call(&fs).is_ok());
        }
        assert!(self.fsync(&fs).is_ok());
        self.world.end(End::Kill);
        drop(fs);
        self.world.restart();
        self.ruin();
    }

    fn check_no_leftovers(&mut self, fs: &Fs) {
        if self.is_spread {
            for disk in fs.pool().status().disks {
                let objects = self
                    .world
                    .at(&Address::of_path(disk.path.clone().into()), |place| {
                        place.objects()
                    });
                let shards = objects.iter().filter(|it| it.0.contains('/'));
                let bytes: u64 = shards
                    .map(|it| it.1.len().next_multiple_of(4096) as u64)
                    .sum();
                // Each segment of a layout may round its share down.
                assert!(
                    bytes.abs_diff(disk.used_bytes) <= objects.len() as u64 || self.was_v1,
                    "{bytes} bytes are on {disk:?}"
                );
            }
            return;
        }
        let names = |disk| -> BTreeSet<String> {
            let objects = self.world.at(disk, |place| place.objects()).into_keys();
            let without_slot = |name: String| name.split('.').next().unwrap().into();
            objects.map(without_slot).collect()
        };
        for disk in &self.trouble.disks {
            assert_eq!(names(disk), names(&self.trouble.disks[0]), "on {disk}");
        }
    }

    /// Whatever has become of the disks, and whatever repair makes of them: right bytes or `EIO`.
    fn ruin(&mut self) {
        let odds = self.rng.f64();
        self.tell(format!("shards rot with odds of {odds:.2}"));
        for disk in &self.trouble.disks {
            self.world.at(disk, |place| {
                for name in place.objects().keys().filter(|name| name.contains('/')) {
                    (0..2).for_each(|_| {
                        if self.rng.f64() < odds {
                            rot(place, name, &mut self.rng);
                        }
                    });
                }
            });
        }
        if self.rng.u8(..4) == 0 {
            self.rot_mirrors();
        } else if self.rng.bool() {
            self.world.at(&self.trouble.any_disk(), |it| it.empty());
        }
        let Ok(fs) = self.open() else { return };
        self.read_what_is_left(&fs);
        let _ = (fs.pool().request_repair(&[]), fs.pool().request_scrub());
        assert!(
            (0..MOST_STEPS).any(|_| !self.work(&fs)),
            "repair never ends"
        );
        let _ = (fs.reclaim_step(), fs.commit());
        self.read_what_is_left(&fs);
    }

    /// Damages the same sectors of the journal or the root on every disk, and spares one in eight.
    fn rot_mirrors(&mut self) {
        let (sectors, hits_root) = (self.rng.u8(..) & !(1 << self.rng.u8(..8)), self.rng.bool());
        self.tell(format!(
            "sectors {sectors:08b} rot; of the root: {hits_root}"
        ));
        let flip = |bytes: &mut Vec<u8>| {
            for (index, sector) in bytes.chunks_mut(SECTOR).enumerate() {
                sector[SECTOR / 8] ^= sectors >> (index % 8) & 1;
            }
        };
        for disk in &self.trouble.disks {
            self.world.at(disk, |place| {
                let root = place
                    .objects()
                    .into_keys()
                    .find(|name| name.starts_with("root"));
                place.edit(
                    root.as_deref().filter(|_| hits_root).unwrap_or("journal"),
                    flip,
                );
            });
        }
    }

    fn read_what_is_left(&mut self, fs: &Fs) {
        for (path, (_, state)) in self.oracle.current.snapshot() {
            let pieces = state.contents.chunks(10_000).filter(|_| state.is_file());
            for (index, right) in pieces.enumerate() {
                let mut bytes = vec![0xee; right.len()];
                let read = fs
                    .resolve(&path)
                    .and_then(|(_, node)| fs.read(node.ino, index as u64 * 10_000, &mut bytes));
                match read {
                    Ok(len) => assert!(bytes[..len] == *right, "wrong bytes in {path:?}"),
                    Err(error) => assert_eq!(error.errno(), rustix::io::Errno::IO, "{path:?}"),
                }
            }
        }
    }
}
