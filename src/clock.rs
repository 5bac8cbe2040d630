//! Time in which this process has run.
//!
//! A process that was stopped, frozen, or paused with its machine could not have heard any answer,
//! so that time must not count against whoever it was waiting for. Deadlines and delays use this
//! clock. Leases, which other machines judge, and dates do not.

use std::io;
use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, RecvTimeoutError};

/// How often a thread notes that the process runs.
const TICK: Duration = Duration::from_millis(250);
/// Of a longer gap between two ticks, only this much counts.
const LONGEST_GAP: Duration = Duration::from_millis(500);

static STARTED: LazyLock<Instant> = LazyLock::new(|| {
    let ticker = std::thread::Builder::new().name("qcfs-clock".into());
    let ticking = ticker.spawn(|| {
        loop {
            std::thread::sleep(TICK);
            RUNNING.tick(STARTED.elapsed());
        }
    });
    if ticking.is_err() {
        // A clock that stood still would let a hung disk stall everything.
        RUNNING.ceiling_ns.store(u64::MAX, Ordering::Release);
    }
    Instant::now()
});
static RUNNING: RunningTime = RunningTime::new();

/// A reading of the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(Duration);

impl Moment {
    pub fn now() -> Self {
        let started = *STARTED;
        Self(RUNNING.read(|| started.elapsed()))
    }

    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, later: Duration) -> Self {
        Self(self.0.saturating_add(later))
    }
}

impl Sub for Moment {
    type Output = Duration;

    /// Zero if `earlier` is later.
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// The time that a pool goes by: that of this process, or in a test a simulated one.
#[derive(Clone, Default)]
pub enum Clock {
    #[default]
    Real,
    #[cfg(any(test, fuzzing))]
    Simulated(std::sync::Arc<simulated::Time>),
}

impl Clock {
    pub fn now(&self) -> Moment {
        match self {
            Self::Real => Moment::now(),
            #[cfg(any(test, fuzzing))]
            Self::Simulated(time) => time.now(),
        }
    }

    pub fn since(&self, earlier: Moment) -> Duration {
        self.now() - earlier
    }

    /// The time that other threads have made pass so far. In a simulation, their slow calls do that.
    pub fn passed_by_others(&self) -> Duration {
        match self {
            Self::Real => Duration::ZERO,
            #[cfg(any(test, fuzzing))]
            Self::Simulated(time) => time.run_by_others(),
        }
    }

    /// Seconds since 1970. This can jump, also backwards.
    pub fn date(&self) -> u64 {
        match self {
            Self::Real => SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0, |it| it.as_secs()),
            #[cfg(any(test, fuzzing))]
            Self::Simulated(time) => time.date(),
        }
    }

    /// The date in full.
    pub fn wall(&self) -> SystemTime {
        match self {
            Self::Real => SystemTime::now(),
            #[cfg(any(test, fuzzing))]
            Self::Simulated(time) => time.wall(),
        }
    }

    /// In a simulation this is what makes time pass.
    pub fn sleep(&self, duration: Duration) {
        match self {
            Self::Real => std::thread::sleep(duration),
            #[cfg(any(test, fuzzing))]
            Self::Simulated(time) => time.run(duration),
        }
    }
}

#[cfg(any(test, fuzzing))]
pub mod simulated {
    use std::collections::HashMap;
    use std::thread::{self, ThreadId};

    use parking_lot::Mutex;

    use super::*;

    const FIRST_DATE: u64 = 1_800_000_000;

    /// It stands still until it is told otherwise.
    pub struct Time {
        /// Real time since the start, and the date at the start.
        real: Mutex<(Duration, u64)>,
        running: RunningTime,
        readings: AtomicU64,
        run_by: Mutex<HashMap<ThreadId, Duration>>,
    }

    impl Default for Time {
        fn default() -> Self {
            Self {
                real: Mutex::new((Duration::ZERO, FIRST_DATE)),
                running: RunningTime::new(),
                readings: AtomicU64::default(),
                run_by: Mutex::default(),
            }
        }
    }

    impl Time {
        pub fn now(&self) -> Moment {
            let real = self.real.lock();
            Moment(self.running.read(|| real.0))
        }

        pub fn date(&self) -> u64 {
            let (elapsed, first) = *self.real.lock();
            first + elapsed.as_secs()
        }

        /// Each reading is later than the last.
        pub fn wall(&self) -> SystemTime {
            let since = Duration::from_secs(self.date())
                + Duration::from_nanos(self.readings.fetch_add(1, Ordering::Relaxed));
            SystemTime::UNIX_EPOCH + since
        }

        /// Lets time pass in which the process runs, and so ticks.
        pub fn run(&self, duration: Duration) {
            let mut real = self.real.lock();
            real.0 += duration;
            (self.running.ceiling_ns).fetch_add(duration.as_nanos() as u64, Ordering::Release);
            let own = thread::current().id();
            *self.run_by.lock().entry(own).or_default() += duration;
        }

        pub fn run_by_others(&self) -> Duration {
            let (run_by, own) = (self.run_by.lock(), thread::current().id());
            let others = run_by.iter().filter(|(id, _)| **id != own);
            others.map(|(_, duration)| duration).sum()
        }

        /// Lets time pass in which the process is stopped.
        pub fn pause(&self, duration: Duration) {
            let mut real = self.real.lock();
            real.0 += duration;
            self.running.tick(real.0);
        }

        /// As when someone sets the date.
        pub fn shift_date(&self, seconds: i64) {
            let mut real = self.real.lock();
            real.1 = real.1.saturating_add_signed(seconds);
        }
    }
}

/// Like `recv_timeout`, by this clock.
pub fn receive_within<T>(receiver: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    let deadline = Moment::now() + timeout;
    loop {
        match receiver.recv_timeout(deadline - Moment::now()) {
            Err(RecvTimeoutError::Timeout) if Moment::now() < deadline => {}
            result => return result,
        }
    }
}

/// Runs work that may hang in a thread of its own, and leaves it there with `TimedOut` if it does.
pub fn run_within<T: Send + 'static>(
    timeout: Option<Duration>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let (sender, done) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().spawn(move || sender.send(work()).is_ok())?;
    receive_within(&done, timeout.unwrap_or(Duration::MAX)).or(Err(io::ErrorKind::TimedOut.into()))
}

/// Real time, less the gaps between ticks.
struct RunningTime {
    paused_ns: AtomicU64,
    /// The clock goes no further until the next tick.
    ceiling_ns: AtomicU64,
}

impl RunningTime {
    const fn new() -> Self {
        Self {
            paused_ns: AtomicU64::new(0),
            ceiling_ns: AtomicU64::new(LONGEST_GAP.as_nanos() as u64),
        }
    }

    /// Loads in the reverse of the order in which `tick` stores, so a raised ceiling never
    /// comes without the pause that preceded it.
    fn read(&self, real: impl FnOnce() -> Duration) -> Duration {
        let ceiling = Duration::from_nanos(self.ceiling_ns.load(Ordering::Acquire));
        let paused = Duration::from_nanos(self.paused_ns.load(Ordering::Acquire));
        real().saturating_sub(paused).min(ceiling)
    }

    fn tick(&self, real: Duration) {
        let running = self.read(|| real);
        let (paused, ceiling) = (real - running, running + LONGEST_GAP);
        (self.paused_ns).store(paused.as_nanos() as u64, Ordering::Release);
        (self.ceiling_ns).store(ceiling.as_nanos() as u64, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_counts_as_one_gap_also_for_a_thread_that_wakes_before_the_ticker() {
        let (clock, ms) = (RunningTime::new(), Duration::from_millis);
        clock.tick(ms(250));
        assert_eq!(clock.read(|| ms(400)), ms(400));
        assert_eq!(clock.read(|| ms(60_000)), ms(750));
        clock.tick(ms(60_000));
        assert_eq!(clock.read(|| ms(60_000)), ms(750));
        assert_eq!(clock.read(|| ms(60_100)), ms(850));
    }
}
