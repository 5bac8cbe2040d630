//! Background work: which part takes the next step, and the threads that ask.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use super::io::in_background;
use super::{Pool, Refusal};
use crate::disk::Address;

pub(super) const TICK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Threads(Mutex<Vec<JoinHandle<()>>>);

impl Threads {
    /// Repeats a step until the pool stops.
    fn spawn(&self, pool: &Arc<Pool>, name: &str, step: fn(&Pool)) -> io::Result<()> {
        let pool = Arc::downgrade(pool);
        let repeat = move || {
            while let Some(pool) = pool
                .upgrade()
                .filter(|it| !it.context.signals.is_stopping())
            {
                step(&pool);
            }
        };
        let thread = std::thread::Builder::new()
            .name(name.into())
            .spawn(repeat)?;
        self.0.lock().push(thread);
        Ok(())
    }

    fn join(&self) {
        for thread in std::mem::take(&mut *self.0.lock()) {
            if thread.join().is_err() {
                tracing::error!("background work ended early; the next mount takes it up again");
            }
        }
    }
}

impl Pool {
    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        if self.is_locked() {
            self.threads
                .spawn(self, "qcfs-commit", Self::commit_locked_if_due)?;
        }
        self.threads.spawn(self, "qcfs-probe", |pool| {
            pool.tick();
            pool.context.signals.stop.wait(TICK);
        })?;
        self.threads.spawn(self, "qcfs-repair", |pool| {
            if !pool.work() {
                pool.context.signals.work.wait(TICK);
            }
        })
    }

    pub fn stop(&self) {
        self.context.signals.begin_stopping();
        self.threads.join();
    }

    /// Finishes deleting, and gives up the disks' locks.
    pub fn release(&self) {
        self.reshaper.release_departed();
        self.store.finish_deleting();
        self.membership.release_all();
    }

    /// What a mount does every second: checks the disks, and starts what is due.
    pub fn tick(&self) {
        self.monitor.tick();
        self.reader.expire();
        self.scrubber.start_if_due();
    }

    /// One bounded step of background work. True if there may be more.
    pub fn work(&self) -> bool {
        in_background(|| self.take_step())
    }

    fn take_step(&self) -> bool {
        let _one_at_a_time = self.working.lock();
        let is_writable = || self.membership.check_writable().is_ok();
        self.reshaper.release_departed();
        let mut worked = self.repairer.scan_if_wanted();
        worked |= is_writable() && self.reshaper.drop_unneeded_disks();
        worked |= is_writable() && self.reshaper.move_slots();
        worked = worked || (is_writable() && self.repairer.step());
        if !worked {
            self.repairer.rest();
            worked = is_writable() && (self.reshaper.step() || self.scrubber.step());
        }
        self.monitor.report();
        worked
    }

    /// Deletes the shards that no root needs now, and not at the next step.
    pub fn sweep(&self) {
        if let Some(end) = self.repairer.sweep_deadline()
            && let Some(_one_at_a_time) = self.working.try_lock_for(end - self.context.now())
        {
            self.repairer.scan_until(Some(end));
        }
    }

    pub fn refresh(&self) {
        self.monitor.refresh();
    }

    pub fn request_repair(&self, disks: &[Address]) -> Result<(), Refusal> {
        self.repairer.request(disks)
    }

    pub fn request_scrub(&self) -> Result<(), Refusal> {
        self.scrubber.request()
    }

    pub fn set_background_rate(&self, bytes_per_second: Option<u64>) {
        self.context.set_background_rate(bytes_per_second);
    }
}
