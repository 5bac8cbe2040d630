//! What `status` and the log say of a disk.

use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use crate::common::{Pool, Tree, eventually};

/// Long enough for the daemon to look at its disks twice.
const TWO_PROBES: Duration = Duration::from_millis(2200);

/// A disk's entry in a status, or null.
pub fn disk(status: &Value, path: &Path) -> Value {
    let mut disks = status["disks"].as_array().unwrap().iter();
    disks
        .find(|disk| disk["path"] == path.to_str().unwrap())
        .cloned()
        .unwrap_or_default()
}

/// Waits until a disk is in a state, for a reason that has these words in it.
#[track_caller]
pub fn wait_for_disk(pool: &Pool, index: usize, state: &str, reason: &str) -> Value {
    pool.wait_for(&format!("disk {index} is {state} ({reason})"), |status| {
        let disk = disk(status, &pool.disks[index]);
        disk["state"] == state && disk["reason"].as_str().unwrap_or("").contains(reason)
    })
}

/// Asserts that a condition goes on holding while the daemon has the chance to break it.
#[track_caller]
pub fn stays(what: &str, mut condition: impl FnMut() -> bool) {
    assert!(
        !eventually(TWO_PROBES, || !condition()),
        "no longer true: {what}"
    );
}

/// Asserts that neither a write nor a repair that is asked for changes anything in a directory.
#[track_caller]
pub fn leaves_alone(pool: &Pool, directory: &Path, before: &Tree) {
    let scratch = pool.path("scratch");
    crate::common::write_seeded(&scratch, 9, 100_000);
    std::fs::remove_file(scratch).unwrap();
    let repair = pool.on_target(&["repair"]);
    assert!(matches!(repair.code, Some(0 | 3)), "{repair}");
    before.assert_at(directory);
}

/// The states that the log gives a disk, or the pool as a whole, in order and with their reasons.
pub fn changes(pool: &Pool, disk: Option<usize>) -> Vec<(String, String)> {
    let subject = match disk {
        Some(index) => format!("disk {} is ", pool.disks[index].display()),
        None => "the pool is ".into(),
    };
    let change = |line: &str| {
        let (state, reason) = line.split_once(&subject)?.1.split_once(": ")?;
        Some((state.to_owned(), reason.to_owned()))
    };
    pool.log().lines().filter_map(change).collect()
}

/// Asks for the status for as long as a call waits for too many disks. It must never be said that the
/// pool has lost disks and works.
pub fn without_seeming_to_work<T: Send>(pool: &Pool, call: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let caller = scope.spawn(call);
        while !caller.is_finished() {
            let status = pool.status();
            let state = status["state"].as_str();
            assert!(matches!(state, Some("healthy" | "unavailable")), "{status}");
        }
        caller.join().unwrap()
    })
}
