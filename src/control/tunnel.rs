//! A connection through the mount itself, for a client in another network namespace.
//!
//! Each `ioctl` carries one packet: the id of the connection, an operation, a length and that many
//! bytes. In the daemon a connection ends in a socket, which is served as any other. The client has
//! the mount open only during a packet, so it does not keep it busy.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};

use super::mounts::{self, Mount};
use crate::clock::{self, Moment};

const PACKET_BYTES: usize = 8192;
const HEADER_BYTES: usize = 8 + 1 + 2;
pub const IOCTL: u32 = libc::_IOWR::<[u8; PACKET_BYTES]>(b'Q' as u32, 0xc7) as u32;

const OPEN: u8 = 0;
/// Answered with one `1` if the bytes were taken, and with nothing if there is no room yet.
const SEND: u8 = 1;
/// Answered with the bytes that are waiting, if any.
const RECEIVE: u8 = 2;
const CLOSE: u8 = 3;

/// Nothing tells the daemon that a client has died, so one that is silent for this long counts as gone.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS: usize = 128;
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The daemon's ends, each with the time of its last packet.
#[derive(Default)]
pub struct Endpoints(Mutex<HashMap<u64, (UnixStream, Moment)>>);

impl Endpoints {
    /// Never waits. `accept` is given the socket of a new connection.
    pub fn handle(
        &self,
        packet: &[u8],
        accept: impl FnOnce(UnixStream) -> io::Result<()>,
    ) -> Result<Vec<u8>, Errno> {
        let (id, rest) = packet.split_first_chunk().ok_or(Errno::INVAL)?;
        let (&[operation, low, high], rest) = rest.split_first_chunk().ok_or(Errno::INVAL)?;
        let bytes = rest
            .get(..u16::from_le_bytes([low, high]).into())
            .ok_or(Errno::INVAL)?;
        let (id, mut ends) = (u64::from_le_bytes(*id), self.0.lock());
        if operation == OPEN {
            ends.retain(|_, (_, used)| used.elapsed() < IDLE_TIMEOUT);
            if ends.len() >= MAX_CONNECTIONS {
                return Err(Errno::MFILE);
            }
            let near = UnixStream::pair().and_then(|(near, far)| {
                far.set_read_timeout(Some(IDLE_TIMEOUT))?;
                accept(far).map(|()| near)
            });
            let near = near.map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
            ends.insert(id, (near, Moment::now()));
            return Ok(Vec::new());
        }
        let (socket, used) = ends.get_mut(&id).ok_or(Errno::PIPE)?;
        *used = Moment::now();
        let result = match operation {
            // The kernel takes a message this small whole or not at all.
            SEND => send(socket, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).map(|_| vec![1]),
            RECEIVE => {
                let mut waiting = [0; PACKET_BYTES];
                recv(socket, &mut waiting, RecvFlags::DONTWAIT).and_then(|(len, _)| match len {
                    0 => Err(Errno::PIPE),
                    len => Ok(waiting[..len].to_vec()),
                })
            }
            CLOSE => ends.remove(&id).map(|_| Vec::new()).ok_or(Errno::PIPE),
            _ => Err(Errno::INVAL),
        };
        match result {
            Err(Errno::AGAIN) => Ok(Vec::new()),
            result => result,
        }
    }
}

/// The client's end. Its calls fail with `TimedOut` at their deadline.
pub struct Tunnel {
    mount: Mount,
    id: u64,
    is_broken: bool,
}

impl Tunnel {
    pub fn open(mount: &Mount, deadline: Moment) -> io::Result<Self> {
        let mut tunnel = Self {
            mount: mount.clone(),
            id: RandomState::new().hash_one(()),
            is_broken: false,
        };
        tunnel.exchange(OPEN, &[], Some(deadline)).map(|_| tunnel)
    }

    pub fn send(&mut self, bytes: &[u8], deadline: Option<Moment>) -> io::Result<()> {
        // Less than a page, which the kernel never splits.
        (bytes.chunks(2048))
            .try_for_each(|chunk| self.until_answered(SEND, chunk, deadline).map(drop))
    }

    /// Empty once the daemon has hung up, or the mount is gone.
    pub fn receive(&mut self, deadline: Option<Moment>) -> io::Result<Vec<u8>> {
        match self.until_answered(RECEIVE, &[], deadline) {
            Err(error) if error.kind() != ErrorKind::TimedOut => Ok(Vec::new()),
            result => result,
        }
    }

    fn until_answered(
        &mut self,
        operation: u8,
        bytes: &[u8],
        deadline: Option<Moment>,
    ) -> io::Result<Vec<u8>> {
        let mut pause = Duration::from_millis(1);
        loop {
            let answer = self.exchange(operation, bytes, deadline)?;
            if !answer.is_empty() {
                return Ok(answer);
            } else if deadline.is_some_and(|deadline| Moment::now() >= deadline) {
                return Err(ErrorKind::TimedOut.into());
            }
            std::thread::sleep(pause);
            pause = MAX_POLL_INTERVAL.min(2 * pause);
        }
    }

    fn exchange(
        &mut self,
        operation: u8,
        bytes: &[u8],
        deadline: Option<Moment>,
    ) -> io::Result<Vec<u8>> {
        let mut packet = [0; PACKET_BYTES];
        packet[..8].copy_from_slice(&self.id.to_le_bytes());
        packet[8] = operation;
        packet[9..HEADER_BYTES].copy_from_slice(&(bytes.len() as u16).to_le_bytes());
        packet[HEADER_BYTES..][..bytes.len()].copy_from_slice(bytes);
        let mount = self.mount.clone();
        let timeout = deadline.map(|deadline| deadline - Moment::now());
        // In a thread, as the call hangs if the daemon is stopped, and root may have to become the owner.
        let answer = clock::run_within(timeout, move || match ioctl(&mount, packet) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied && mount.become_owner() => {
                ioctl(&mount, packet)
            }
            answer => answer,
        });
        answer
            .and_then(|answer| answer)
            .inspect_err(|_| self.is_broken = true)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        if !self.is_broken {
            let _ = self.exchange(CLOSE, &[], Some(Moment::now() + IDLE_TIMEOUT));
        }
    }
}

#[allow(unsafe_code)]
fn ioctl(mount: &Mount, mut packet: [u8; PACKET_BYTES]) -> io::Result<Vec<u8>> {
    // Opening the path after an unmount could set an automount off.
    if mounts::at(&mount.point)?.as_ref() != Some(mount) {
        return Err(ErrorKind::NotConnected.into());
    }
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let directory = rustix::fs::open(&mount.point, flags, Mode::empty())?;
    // SAFETY: the number says how many bytes are read and written, and `packet` has that many.
    let len = unsafe { libc::ioctl(directory.as_raw_fd(), IOCTL as _, packet.as_mut_ptr()) };
    let len = usize::try_from(len).map_err(|_| io::Error::last_os_error())?;
    Ok(packet.get(..len).ok_or(ErrorKind::InvalidData)?.to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_that_is_cut_short_or_has_no_connection_is_refused() {
        let handle = |packet: &[u8]| Endpoints::default().handle(packet, |_| Ok(()));
        assert_eq!(handle(&[0; HEADER_BYTES - 1]), Err(Errno::INVAL));
        assert_eq!(handle(b"12345678\x01\x02\0x"), Err(Errno::INVAL));
        assert_eq!(handle(b"12345678\x01\x01\0x"), Err(Errno::PIPE));
    }
}
