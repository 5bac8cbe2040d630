//! Waiting for a store, and asking it again. All time here is time in which this process has run.

use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::error::{Failure, Retry};
use crate::clock::Moment;
use crate::disk::{DiskError, Result};

/// How long a request outlives the caller's deadline. A disk is not tried again while one hangs.
const GRACE: Duration = Duration::from_secs(2);
const BRIEF_RETRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Runs requests from one of the pool's threads.
pub fn wait<T>(requests: impl Future<Output = Result<T>>) -> Result<T> {
    static RUNTIME: Mutex<Option<&Runtime>> = Mutex::new(None);
    let mut slot = RUNTIME.lock();
    let runtime = match *slot {
        Some(runtime) => runtime,
        // A failure is not kept, since a shortage of descriptors passes.
        None => {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            builder.worker_threads(cores.min(4)).thread_name("s3");
            *slot.insert(Box::leak(Box::new(builder.enable_all().build()?)))
        }
    };
    drop(slot);
    runtime.block_on(requests)
}

/// `None` if the work takes longer.
pub async fn within<T>(patience: Duration, work: impl Future<Output = T>) -> Option<T> {
    let (until, mut work) = (Moment::now() + patience, pin!(work));
    loop {
        match tokio::time::timeout(until - Moment::now(), &mut work).await {
            Ok(outcome) => return Some(outcome),
            Err(_) if Moment::now() >= until => return None,
            Err(_) => {}
        }
    }
}

/// Makes a request until it succeeds or there is no more hope. The last try comes a little before
/// the caller's deadline, so that the caller learns the store's reason.
pub async fn persist<T>(
    deadline: Duration,
    request: impl AsyncFn() -> std::result::Result<T, Failure>,
) -> std::result::Result<T, Failure> {
    let until = Moment::now() + deadline.mul_f64(0.9);
    let (mut pause, mut brief_retries) = (FIRST_PAUSE, 0);
    loop {
        let failure = match within(deadline + GRACE, request()).await {
            Some(Ok(reply)) => return Ok(reply),
            Some(Err(failure)) => failure,
            None => Failure::new(DiskError::TimedOut, Retry::Never),
        };
        brief_retries += u32::from(failure.retry == Retry::Briefly);
        if failure.retry == Retry::Never || brief_retries > BRIEF_RETRIES || Moment::now() >= until
        {
            return Err(failure);
        }
        tracing::debug!("trying a request again: {}", failure.error);
        // Requests that were refused together must not come back together.
        let jittered = pause.mul_f64(0.5 + fastrand::f64());
        tokio::time::sleep(jittered.min(until - Moment::now())).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
