//! The process at the other end of a connection, which may be in other namespaces.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::{fs, io};

use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::{Deserialize, Serialize};

/// A process, by the number that it has in its own namespace.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Process {
    pid: u32,
    namespace: u64,
}

impl Process {
    pub fn current() -> Option<Self> {
        Some(Self {
            pid: std::process::id(),
            namespace: namespace_of("self")?,
        })
    }

    /// The number that it has here, if it can be seen from here.
    pub fn local_pid(self) -> Option<Pid> {
        if namespace_of("self")? == self.namespace {
            return Pid::from_raw(i32::try_from(self.pid).ok()?);
        }
        // With the `/proc` of an outer namespace, the numbers would not be ours.
        if pids_of("self")?.len() > 1 {
            return None;
        }
        let names = fs::read_dir("/proc").ok()?.flatten();
        let mut names = names.filter_map(|entry| entry.file_name().into_string().ok());
        let name = names.find(|name| {
            namespace_of(name) == Some(self.namespace)
                && pids_of(name).is_some_and(|pids| pids.last() == Some(&self.pid))
        })?;
        Pid::from_raw(name.parse().ok()?)
    }
}

fn namespace_of(process: &str) -> Option<u64> {
    Some(fs::metadata(format!("/proc/{process}/ns/pid")).ok()?.ino())
}

/// From the namespace of `/proc` inwards.
fn pids_of(process: &str) -> Option<Vec<u32>> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let pids = status
        .lines()
        .find_map(|line| line.strip_prefix("NSpid:"))?;
    pids.split_whitespace()
        .map(|pid| pid.parse().ok())
        .collect()
}

/// A descriptor that turns readable when the process has ended.
pub fn watch(pid: Pid) -> Option<OwnedFd> {
    pidfd_open(pid, PidfdFlags::empty()).ok()
}

/// The user at the other end, and the process unless it cannot be seen from here.
///
/// `rustix` has no way to return the zero that the kernel gives for such a process.
#[allow(unsafe_code)]
pub fn peer_of(socket: &UnixStream) -> io::Result<(u32, Option<Pid>)> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    let (level, name) = (libc::SOL_SOCKET, libc::SO_PEERCRED);
    // SAFETY: both pointers are to live values, and `len` is the size of `peer`.
    match unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw mut peer).cast(),
            &mut len,
        )
    } {
        0 => Ok((peer.uid, Pid::from_raw(peer.pid))),
        _ => Err(io::Error::last_os_error()),
    }
}
