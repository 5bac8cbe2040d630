//! The process that holds a lock.

use std::sync::LazyLock;
use std::{fmt, fs};

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

use crate::text::printable;

/// Differs between machines, and between boots of one.
pub static BOOT_ID: LazyLock<String> = LazyLock::new(|| line("/proc/sys/kernel/random/boot_id"));

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    host: String,
    /// A checksum of the machine id, which itself is confidential.
    machine: Option<u32>,
    boot: String,
    pid_namespace: String,
    pid: u32,
    /// Clock ticks from boot to the start of the process, in case its id is used again.
    started: Option<u64>,
}

impl Holder {
    pub fn this_process() -> Self {
        static THIS: LazyLock<Holder> = LazyLock::new(|| Holder::of(std::process::id()));
        THIS.clone()
    }

    pub(super) fn of(pid: u32) -> Self {
        let machine = Some(line("/etc/machine-id")).filter(|id| !id.is_empty());
        let namespace = fs::read_link("/proc/self/ns/pid").unwrap_or_default();
        Self {
            host: printable(rustix::system::uname().nodename().to_bytes()),
            machine: machine.map(|id| crc32fast::hash(id.as_bytes())),
            boot: BOOT_ID.clone(),
            pid_namespace: namespace.to_string_lossy().into(),
            pid,
            started: status(pid).map(|(_, started)| started),
        }
    }

    /// Whether it ran on this machine and has certainly ended.
    pub fn is_dead(&self) -> bool {
        let here = Self::this_process();
        // What could not be read, for want of /proc or of a descriptor, proves nothing.
        if self.boot.is_empty() || here.boot.is_empty() {
            return false;
        }
        if self.boot != here.boot {
            return self.machine.is_some()
                && (self.machine, &self.host) == (here.machine, &here.host);
        }
        if self.pid_namespace != here.pid_namespace {
            return false;
        }
        match status(self.pid) {
            Some((zombie, started)) => zombie || self.started.is_some_and(|it| it != started),
            // Another user's process may be hidden in /proc.
            None => (i32::try_from(self.pid).ok().and_then(Pid::from_raw))
                .is_some_and(|pid| test_kill_process(pid) == Err(Errno::SRCH)),
        }
    }

    /// Whether it has ended but for threads that are still in the kernel, which keep its files open.
    pub fn is_lingering(&self) -> bool {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid));
        self.is_dead()
            && status(self.pid).is_some_and(|(_, started)| Some(started) == self.started)
            && threads.is_ok_and(|threads| threads.count() > 1)
    }
}

/// Whether a process is a zombie, and when it started.
fn status(pid: u32) -> Option<(bool, u64)> {
    let stat = line(&format!("/proc/{pid}/stat"));
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()? == "Z", fields.nth(18)?.parse().ok()?))
}

fn line(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = printable(self.host.as_bytes());
        write!(f, "process {} on {host}", self.pid)
    }
}

#[cfg(test)]
mod tests {
    use super::Holder;

    #[test]
    fn only_an_ended_process_of_this_machine_is_dead() {
        let mut child = std::process::Command::new("sleep")
            .arg("99")
            .spawn()
            .unwrap();
        let holder = Holder::of(child.id());
        let was_dead = holder.is_dead();
        child.kill().unwrap();
        child.wait().unwrap();
        assert!(!was_dead && holder.is_dead());
        let elsewhere = Holder {
            host: "elsewhere".into(),
            boot: "another".into(),
            ..holder.clone()
        };
        let contained = Holder {
            pid_namespace: "another".into(),
            ..holder
        };
        let namesake = Holder {
            started: Some(u64::MAX),
            ..Holder::this_process()
        };
        let (mut no_boot, mut no_start) = (Holder::this_process(), Holder::this_process());
        (no_boot.boot, no_start.started) = (String::new(), None);
        assert!(!no_boot.is_dead() && !no_start.is_dead());
        assert!(!elsewhere.is_dead() && !contained.is_dead() && namesake.is_dead());
    }
}
