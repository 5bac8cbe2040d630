//! Who sent a request, and what it was doing.

use std::collections::VecDeque;

use fuser::Request;
use parking_lot::Mutex;

use crate::fs::{Caller, InodeNumber};

const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;
/// More than can be between two requests of one call at once.
const MAX_REMOVALS: usize = 256;

/// A request carries neither supplementary groups nor capabilities, so those come from `/proc`.
pub struct Sender {
    pub uid: u32,
    /// Zero for a thread outside the daemon's namespace of processes.
    thread: u32,
}

impl Sender {
    pub(super) fn of(request: &Request) -> Self {
        Self {
            uid: request.uid().unwrap_or(u32::MAX),
            thread: request.pid(),
        }
    }

    /// Whether it is root with the right to mount, which root in a container usually lacks.
    pub fn is_administrator(&self) -> bool {
        let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/user")).ok();
        // In a user namespace that it has made, root has every capability and none of them counts.
        let is_nested =
            namespace(&self.thread.to_string()).is_some_and(|it| Some(it) != namespace("self"));
        self.has_capability(CAP_SYS_ADMIN) && !is_nested
    }

    /// Whether a file keeps its setuid and setgid bits when this sender writes to it.
    pub(super) fn keeps_setid(&self) -> bool {
        self.has_capability(CAP_FSETID)
    }

    /// Anyone can have capabilities in a user namespace of their own, so only root's count.
    fn has_capability(&self, capability: u32) -> bool {
        let has_it = |set: String| {
            u64::from_str_radix(set.trim(), 16).is_ok_and(|set| set >> capability & 1 == 1)
        };
        self.uid == 0 && self.status("CapEff:").is_none_or(has_it)
    }

    fn is_in_group(&self, gid: u32) -> bool {
        let groups = self.status("Groups:").unwrap_or_default();
        groups
            .split_whitespace()
            .any(|group| group.parse() == Ok(gid))
    }

    fn status(&self, field: &str) -> Option<String> {
        let status = std::fs::read(format!("/proc/{}/status", self.thread)).ok()?;
        let status = String::from_utf8_lossy(&status);
        Some(
            status
                .lines()
                .find_map(|line| line.strip_prefix(field))?
                .to_owned(),
        )
    }
}

pub fn with_caller<T>(request: &Request, call: impl FnOnce(&Caller<'_>) -> T) -> T {
    let sender = Sender::of(request);
    call(&Caller {
        uid: sender.uid,
        gid: request.gid().unwrap_or(u32::MAX),
        acts_for_group: &|gid| sender.keeps_setid() || sender.is_in_group(gid),
    })
}

/// The threads that have just removed a file's capabilities, each with that file.
///
/// Before a write the kernel removes them, and then sends a `setattr` that sets nothing. Only the
/// removal tells that request from the one for `chown(-1, -1)`.
#[derive(Default)]
pub struct CapabilityRemovals(Mutex<VecDeque<(u32, InodeNumber)>>);

impl CapabilityRemovals {
    pub fn record(&self, request: &Request, ino: InodeNumber) {
        let mut removals = self.0.lock();
        removals.truncate(MAX_REMOVALS);
        removals.push_front((request.pid(), ino));
    }

    /// Whether the sender has made one on this file since the last call.
    pub fn take(&self, request: &Request, ino: InodeNumber) -> bool {
        let mut removals = self.0.lock();
        let before = removals.len();
        removals.retain(|&removal| removal != (request.pid(), ino));
        removals.len() < before
    }
}
