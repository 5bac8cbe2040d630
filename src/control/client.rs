//! Finding a daemon and talking to it.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::channel::Channel;
use super::mounts::{self, Mount};
use super::name::Name;
use super::{Call, Identity, Phase, Request, Response, process};
use crate::disk::Address;
use crate::pool::Refusal;

/// For answers that involve no disk.
const QUICK_TIMEOUT: Duration = Duration::from_secs(10);
/// A status waits for disks too, though never for long.
const STATUS_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Connection {
    /// As it was when the connection was made.
    pub identity: Identity,
    channel: Channel,
}

/// A daemon that will report its last commit.
pub struct Shutdown {
    channel: Channel,
    process: Option<ExitWatch>,
}

/// A daemon's process.
pub struct ExitWatch(OwnedFd);

impl Connection {
    /// The daemon that serves a mount, if it is alive.
    pub fn to_mount(mount: &Mount) -> Result<Option<Self>, Refusal> {
        let names = bound_names()?;
        let names = names.iter().filter(|name| name.is_of(mount));
        // A daemon that has lost its mount may share the number with a new one.
        let is_mounted = |identity: &Identity| (identity.phase == Phase::Mounted).then_some(0);
        match Self::best_of(names, &Vec::from_iter(mount.owner()), is_mounted)? {
            None => Self::through(mount),
            found => Ok(found),
        }
    }

    /// A daemon that has one of these disks, preferring the one that writes.
    pub fn to_disks(pool: &str, disks: &[Address]) -> Result<Option<Self>, Refusal> {
        let stats = disks.iter().filter_map(|disk| disk.path()?.metadata().ok());
        let owners: Vec<u32> = stats.map(|stat| stat.uid()).collect();
        let rank = |identity: &Identity| {
            let shares_a_disk = disks.iter().any(|disk| identity.disks.contains(disk));
            shares_a_disk.then_some(u8::from(!identity.read_only))
        };
        let names = bound_names()?;
        let found = Self::best_of(names.iter().filter(|name| name.pool == pool), &owners, rank)?;
        Ok(found.or_else(|| {
            // The daemons of these are in other network namespaces, or dead.
            let mut elsewhere = mounts::filesystems().ok()?;
            elsewhere.retain(|mount| !names.iter().any(|name| name.is_of(mount)));
            // Anyone can mount something that answers as a daemon would.
            let me = rustix::process::geteuid().as_raw();
            elsewhere.retain(|it| {
                it.owner()
                    .is_some_and(|user| user == 0 || user == me || owners.contains(&user))
            });
            let daemons = elsewhere
                .iter()
                .filter_map(|mount| Self::through(mount).ok()?);
            daemons
                .filter(|it| {
                    it.identity.pool.as_deref() == Some(pool) && rank(&it.identity).is_some()
                })
                .max_by_key(|it| rank(&it.identity))
        }))
    }

    fn best_of<'a>(
        names: impl Iterator<Item = &'a Name>,
        owners: &[u32],
        rank: impl Fn(&Identity) -> Option<u8>,
    ) -> Result<Option<Self>, Refusal> {
        let (mut found, mut failure) = (Vec::new(), None);
        for name in names {
            match Channel::to_socket(name, owners).map(Self::identify) {
                Some(Ok(connection)) => found.extend(connection),
                Some(Err(refusal)) => failure = Some(refusal),
                None => {}
            }
        }
        found.retain(|connection| rank(&connection.identity).is_some());
        match found.into_iter().max_by_key(|found| rank(&found.identity)) {
            None => failure.map_or(Ok(None), Err),
            best => Ok(best),
        }
    }

    fn through(mount: &Mount) -> Result<Option<Self>, Refusal> {
        let channel = Channel::through_mount(mount, QUICK_TIMEOUT)?;
        let mut found = channel.map(Self::identify).transpose()?.flatten();
        // It answers, so it is mounted, though perhaps not where the daemon itself can see.
        if let Some(found) = found
            .as_mut()
            .filter(|it| it.identity.phase == Phase::Detached)
        {
            found.identity.phase = Phase::Mounted;
        }
        Ok(found)
    }

    fn identify(mut channel: Channel) -> Result<Option<Self>, Refusal> {
        Ok(match channel.call(&Call::Identify, Some(QUICK_TIMEOUT))? {
            Some(Response::Identity(identity)) => Some(Self { identity, channel }),
            _ => None,
        })
    }

    /// `None` if the daemon has stopped serving.
    pub fn ask(&mut self, request: Request) -> Result<Option<Response>, Refusal> {
        let timeout = matches!(request, Request::Status { .. }).then_some(STATUS_TIMEOUT);
        self.channel.call(&Call::Pool(request), timeout)
    }

    /// Has the daemon of a mount that began read-only open its pool for writing.
    pub fn make_writable(&mut self) -> Result<Option<Response>, Refusal> {
        self.channel.call(&Call::MakeWritable, None)
    }

    /// `None` if the daemon has gone.
    pub fn phase(&mut self) -> Result<Option<Phase>, Refusal> {
        Ok(
            match self.channel.call(&Call::Identify, Some(QUICK_TIMEOUT))? {
                Some(Response::Identity(identity)) => Some(identity.phase),
                _ => None,
            },
        )
    }

    /// Whether the connection goes through the mount, and so ends with it.
    pub fn needs_mount(&self) -> bool {
        self.channel.socket().is_none()
    }

    /// `None` if the daemon's process cannot be seen from here.
    pub fn watch_exit(&self) -> Option<ExitWatch> {
        let pid = (self.channel.pid).or_else(|| self.identity.process?.local_pid())?;
        process::watch(pid).map(ExitWatch)
    }

    /// Asks to be told how the daemon ends. Call it before unmounting, so as not to miss that.
    pub fn watch_shutdown(mut self) -> Result<Shutdown, Refusal> {
        let process = self.watch_exit();
        self.channel.call(&Call::AwaitEnd, Some(QUICK_TIMEOUT))?;
        let channel = self.channel;
        Ok(Shutdown { channel, process })
    }
}

fn bound_names() -> Result<BTreeSet<Name>, Refusal> {
    Name::bound()
        .map_err(|error| Refusal::Other(format!("cannot list sockets: {error}; mount /proc")))
}

impl ExitWatch {
    pub fn exits_within(&self, timeout: Duration) -> bool {
        is_readable(&self.0, timeout)
    }
}

impl Shutdown {
    /// Whether the outcome has come, or comes within the timeout.
    pub fn has_outcome(&self, timeout: Duration) -> bool {
        self.channel.has_unread()
            || self
                .channel
                .socket()
                .is_none_or(|it| is_readable(it, timeout))
    }

    /// Waits for the last commit, and then until the daemon holds nothing open on its disks.
    pub fn outcome(mut self) -> Result<(), Refusal> {
        let response = self.channel.receive(None);
        match &self.process {
            Some(process) => process.exits_within(QUICK_TIMEOUT),
            None => self.has_outcome(QUICK_TIMEOUT),
        };
        response?.map(drop).ok_or_else(|| {
            let text = "the daemon died before its last commit, so changes since the last fsync may be lost; see its log";
            Refusal::Other(text.into())
        })
    }
}

fn is_readable(descriptor: impl AsFd, timeout: Duration) -> bool {
    let timeout = Timespec::try_from(timeout).ok();
    let mut watched = [PollFd::new(&descriptor, PollFlags::IN)];
    poll(&mut watched, timeout.as_ref()).is_ok_and(|ready| ready > 0)
}
