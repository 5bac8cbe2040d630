//! A client's end of a connection, by either route.

use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::Pid;

use super::mounts::Mount;
use super::name::Name;
use super::tunnel::Tunnel;
use super::{Call, NOT_THE_OWNER, Response, process, wire};
use crate::clock::Moment;
use crate::pool::Refusal;

/// How long one read of a socket waits, between looks at the clock.
const READ_SLICE: Duration = Duration::from_secs(1);
const SILENT: &str = "does not answer; see whether it is stopped";

pub struct Channel {
    reader: BufReader<Source>,
    /// The daemon's, if the kernel has told it.
    pub pid: Option<Pid>,
}

struct Source {
    route: Route,
    deadline: Option<Moment>,
}

enum Route {
    Socket(UnixStream),
    /// With what has been received and not yet read.
    Mount(Tunnel, io::Cursor<Vec<u8>>),
}

impl Channel {
    /// `None` unless the socket belongs to root, to this user, or to one of the owners.
    pub fn to_socket(name: &Name, owners: &[u32]) -> Option<Self> {
        // Not blocking, as a stranger's socket might never accept.
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket =
            rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None).ok()?;
        let address = SocketAddrUnix::new_abstract_name(name.to_string().as_bytes()).ok()?;
        rustix::net::connect(&socket, &address).ok()?;
        let stream = UnixStream::from(socket);
        let (user, pid) = process::peer_of(&stream).ok()?;
        let trusted =
            user == 0 || user == rustix::process::geteuid().as_raw() || owners.contains(&user);
        stream.set_nonblocking(false).ok()?;
        stream.set_read_timeout(Some(READ_SLICE)).ok()?;
        trusted.then(|| Self::new(Route::Socket(stream), pid))
    }

    /// `None` if the daemon has died, or is of a release that does not listen there.
    pub fn through_mount(mount: &Mount, timeout: Duration) -> Result<Option<Self>, Refusal> {
        match Tunnel::open(mount, Moment::now() + timeout) {
            Ok(tunnel) => Ok(Some(Self::new(
                Route::Mount(tunnel, Default::default()),
                None,
            ))),
            Err(error) => match error.kind() {
                ErrorKind::TimedOut => Err(Refusal::Other(format!("the daemon {SILENT}"))),
                // Such a user cannot tell whether the daemon lives.
                ErrorKind::PermissionDenied => Err(Refusal::Other(NOT_THE_OWNER.into())),
                _ => Ok(None),
            },
        }
    }

    fn new(route: Route, pid: Option<Pid>) -> Self {
        let deadline = None;
        let reader = BufReader::new(Source { route, deadline });
        Self { reader, pid }
    }

    /// `None` if the connection is through the mount, and so ends with it.
    pub fn socket(&self) -> Option<&UnixStream> {
        match &self.reader.get_ref().route {
            Route::Socket(socket) => Some(socket),
            Route::Mount(..) => None,
        }
    }

    pub fn has_unread(&self) -> bool {
        !self.reader.buffer().is_empty()
    }

    /// `None` if the daemon has hung up.
    pub fn call(
        &mut self,
        call: &Call,
        timeout: Option<Duration>,
    ) -> Result<Option<Response>, Refusal> {
        let deadline = timeout.map(|timeout| Moment::now() + timeout);
        // A daemon that has hung up may have said why, so the read decides.
        let _ = match &mut self.reader.get_mut().route {
            Route::Socket(socket) => wire::write(socket, call),
            Route::Mount(tunnel, _) => {
                wire::encode(call).and_then(|line| tunnel.send(&line, deadline))
            }
        };
        self.receive(deadline)
    }

    pub fn receive(&mut self, deadline: Option<Moment>) -> Result<Option<Response>, Refusal> {
        self.reader.get_mut().deadline = deadline;
        let problem = match wire::read::<Response>(&mut self.reader, wire::MAX_RESPONSE_BYTES) {
            Ok(response) => return response.into_result().map(Some),
            Err(error) => match error.kind() {
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => return Ok(None),
                ErrorKind::TimedOut => SILENT.into(),
                _ => format!(
                    "cannot be understood ({error}); if qcfs was upgraded, mount the pool again"
                ),
            },
        };
        Err(Refusal::Other(match self.pid {
            Some(pid) => format!("the daemon, process {}, {problem}", pid.as_raw_nonzero()),
            None => format!("the daemon {problem}"),
        }))
    }
}

impl Read for Source {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match &mut self.route {
            Route::Socket(socket) => loop {
                match socket.read(out) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    result => return result,
                }
                if self
                    .deadline
                    .is_some_and(|deadline| Moment::now() >= deadline)
                {
                    return Err(ErrorKind::TimedOut.into());
                }
            },
            Route::Mount(tunnel, unread) => {
                if unread.position() == unread.get_ref().len() as u64 {
                    *unread = io::Cursor::new(tunnel.receive(self.deadline)?);
                }
                unread.read(out)
            }
        }
    }
}
