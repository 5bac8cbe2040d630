//! Calls and a power cut while commits, compaction, repair and reads run on threads of their own.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use super::fault::list;
use super::run::{Outcome, Run};
use crate::fs::Fs;

/// Lets the other threads in, however few cores there are.
const PAUSE: Duration = Duration::from_micros(100);

/// Stops the threads also when a check has failed.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Run {
    pub fn race(&mut self, fs: &Fs) -> Outcome {
        self.tell("other threads start".into());
        let (done, durable) = (&AtomicUsize::new(self.oracle.done), &AtomicUsize::new(0));
        let acknowledging = |make_durable: fn(&Fs) -> bool| {
            let before = done.load(Ordering::SeqCst);
            if make_durable(fs) {
                durable.fetch_max(before, Ordering::SeqCst);
            }
        };
        let jobs: [&(dyn Fn() + Sync); 5] = [
            &|| fs.pool().tick(),
            &|| _ = fs.pool().work(),
            &|| _ = fs.reclaim_step(),
            &|| acknowledging(|fs| fs.commit().is_ok()),
            &|| acknowledging(|fs| fs.sync().is_ok()),
        ];
        let is_over = &AtomicBool::new(false);
        let outcome = std::thread::scope(|scope| {
            let _stop = Stop(is_over);
            for job in jobs {
                scope.spawn(move || {
                    while !is_over.load(Ordering::Relaxed) {
                        job();
                        std::thread::sleep(PAUSE);
                    }
                });
            }
            (0..20).try_for_each(|_| {
                done.store(self.oracle.done, Ordering::SeqCst);
                std::thread::sleep(PAUSE);
                self.step_in_race(fs)
            })
        });
        self.oracle
            .acknowledge_first(durable.load(Ordering::SeqCst));
        outcome
    }

    fn step_in_race(&mut self, fs: &Fs) -> Outcome {
        match self.rng.u8(..40) {
            0 => self.make_garbage(fs),
            1..4 => self.read_all(fs),
            4..10 => self.fsync(fs),
            // A write that met a full disk might be judged after that disk has gone.
            10 if !self.trouble.has_full_disk() => {
                let faults = self.trouble.decimate();
                self.tell(list(faults));
                Ok(())
            }
            _ => self.call(fs),
        }
    }
}
