//! The daemon's end of the channel.

use std::io::{self, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::mounts::Mount;
use super::name::Name;
use super::process::{self, Process};
use super::rate::{Override, RateLimit};
use super::remount::{MountRequest, RemountWatcher};
use super::{Call, Handler, Identity, NOT_THE_OWNER, Phase, Request, Response, tunnel, wire};
use crate::disk::Address;
use crate::fs::Fs;
use crate::fuse::{MountState, Sender};
use crate::pool::Refusal;
use crate::text::printable;

const MAX_CONNECTIONS: usize = 64;
/// For a client to take its answer.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub struct Server {
    listener: UnixListener,
    handler: Handler,
    mount: Mount,
    remounts: Arc<RemountWatcher>,
    rate: RateLimit,
    tunnels: tunnel::Endpoints,
    connections: AtomicUsize,
    closing: AtomicBool,
    shutdown: Mutex<ShutdownWaiters>,
}

/// What a client may ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rights {
    All,
    /// Nothing that makes the daemon read more or write elsewhere.
    StatusAndCommit,
}

#[derive(Default)]
struct ShutdownWaiters {
    outcome: Option<Result<(), Refusal>>,
    waiters: Vec<Weak<UnixStream>>,
}

impl Server {
    /// Serves until the process ends.
    pub fn start(
        fs: Arc<Fs>,
        state: Arc<MountState>,
        mount: Mount,
        request: MountRequest,
    ) -> io::Result<Arc<Self>> {
        let name = Name::new(fs.pool().id(), &mount);
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name.to_string())?)?;
        let server = Arc::new(Self {
            listener,
            rate: RateLimit::new(fs.clone(), request.pool.background_rate),
            remounts: RemountWatcher::start(fs.clone(), state.clone(), mount.clone(), request)?,
            handler: Handler::new(fs, Some(mount.clone())),
            mount,
            tunnels: tunnel::Endpoints::default(),
            connections: AtomicUsize::new(0),
            closing: AtomicBool::new(false),
            shutdown: Mutex::default(),
        });
        let own = server.clone();
        state.serve_ioctl(Box::new(move |sender, number, input| {
            own.ioctl(sender, number, input)
        }));
        let accepting = server.clone();
        thread::Builder::new()
            .name("control".into())
            .spawn(move || {
                for stream in accepting.listener.incoming() {
                    match stream {
                        Ok(stream) => drop(accepting.accept(stream)),
                        // Out of descriptors, most likely, which may pass.
                        Err(_) => thread::sleep(ACCEPT_RETRY),
                    }
                }
            })?;
        Ok(server)
    }

    /// From here on the pool takes no more work.
    pub fn begin_closing(&self) {
        self.closing.store(true, SeqCst);
    }

    /// Tells those who wait how the last commit went.
    pub fn announce_shutdown(&self, outcome: Result<(), Refusal>) {
        // A call to a disk that hangs can keep the process, and so its socket, long after this.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        let mut shutdown = self.shutdown.lock();
        shutdown.outcome = Some(outcome);
        shutdown.notify();
    }

    fn accept(self: &Arc<Self>, stream: UnixStream) -> io::Result<()> {
        match may_control(process::peer_of(&stream)?.0) {
            true => self.serve(stream, Rights::All),
            false => refuse(&stream, NOT_THE_OWNER),
        }
    }

    fn ioctl(
        self: &Arc<Self>,
        sender: &Sender,
        number: u32,
        packet: &[u8],
    ) -> Result<Vec<u8>, Errno> {
        if number != tunnel::IOCTL {
            return Err(Errno::NOSYS);
        } else if !may_control(sender.uid) {
            return Err(Errno::ACCESS);
        }
        self.tunnels.handle(packet, |stream| {
            // Root in a container that was given the files was not given the machine's disks.
            match sender.uid != 0 || sender.is_administrator() {
                true => self.serve(stream, Rights::All),
                false => self.serve(stream, Rights::StatusAndCommit),
            }
        })
    }

    fn serve(self: &Arc<Self>, stream: UnixStream, rights: Rights) -> io::Result<()> {
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        if self.connections.load(SeqCst) >= MAX_CONNECTIONS {
            return refuse(
                &stream,
                "too many qcfs commands are running on this mount; end some of them",
            );
        }
        let server = self.clone();
        self.connections.fetch_add(1, SeqCst);
        let thread = thread::Builder::new()
            .name("control".into())
            .spawn(move || {
                server.answer_calls(&Arc::new(stream), rights);
                server.connections.fetch_sub(1, SeqCst);
            });
        if thread.is_err() {
            self.connections.fetch_sub(1, SeqCst);
        }
        thread.map(drop)
    }

    fn answer_calls(&self, stream: &Arc<UnixStream>, rights: Rights) {
        let mut reader = BufReader::new(&**stream);
        let mut rate = None;
        let error = loop {
            let answered = wire::read(&mut reader, wire::MAX_CALL_BYTES)
                .and_then(|call| self.answer(call, stream, rights, &mut rate));
            if let Err(error) = answered {
                break error;
            }
        };
        if error.kind() == io::ErrorKind::InvalidData {
            let cause = printable(error.to_string().as_bytes());
            let text = format!(
                "the daemon does not understand the request ({cause}); if qcfs was upgraded, mount the pool again"
            );
            let _ = refuse(stream, &text);
        }
    }

    fn answer<'a>(
        &'a self,
        call: Call,
        stream: &Arc<UnixStream>,
        rights: Rights,
        rate: &mut Option<Override<'a>>,
    ) -> io::Result<()> {
        let response = match call {
            Call::Identify => Response::Identity(self.identity()?),
            Call::AwaitEnd => return self.shutdown.lock().add(stream),
            // The client takes a closed connection for an unmount.
            _ if self.closing.load(SeqCst) => return Err(io::ErrorKind::NotConnected.into()),
            Call::Pool(request @ Request::Status { .. }) => self.handler.handle(request).into(),
            Call::Pool(Request::Commit) => {
                self.remounts.refresh();
                self.handler.handle(Request::Commit).into()
            }
            _ if rights != Rights::All => Response::Refused(
                "from another network namespace, root needs CAP_SYS_ADMIN for this; run the command beside the daemon".into(),
            ),
            Call::MakeWritable => self.remounts.make_writable().map(|()| Response::Done).into(),
            Call::Pool(Request::Limit { bytes_per_second }) => {
                *rate = Some(self.rate.set(bytes_per_second));
                Response::Done
            }
            Call::Pool(request) => self.handle_new_disks(request).into(),
        };
        wire::write(stream, &response)
    }

    /// For a request that may give the pool another disk.
    fn handle_new_disks(&self, request: Request) -> Result<Response, Refusal> {
        let addresses = || self.handler.fs.pool().addresses();
        let before = addresses();
        let response = self.handler.handle(request);
        if addresses() != before {
            self.remounts.recheck_disks();
        }
        response
    }

    fn identity(&self) -> io::Result<Identity> {
        let phase = if self.closing.load(SeqCst) {
            Phase::Closing
        } else if self.mount.points()?.is_empty() {
            Phase::Detached
        } else {
            Phase::Mounted
        };
        let pool = self.handler.fs.pool();
        Ok(Identity {
            mount_point: Address::of_path(self.mount.point.clone()),
            disks: pool.addresses(),
            read_only: pool.is_read_only(),
            phase,
            pool: Some(pool.id()),
            process: Process::current(),
        })
    }
}

fn may_control(user: u32) -> bool {
    user == 0 || user == rustix::process::geteuid().as_raw()
}

fn refuse(stream: &UnixStream, reason: &str) -> io::Result<()> {
    wire::write(stream, &Response::Refused(reason.into()))
}

impl ShutdownWaiters {
    fn add(&mut self, stream: &Arc<UnixStream>) -> io::Result<()> {
        wire::write(stream, &Response::Done)?;
        self.waiters.retain(|waiter| waiter.strong_count() > 0);
        self.waiters.push(Arc::downgrade(stream));
        self.notify();
        Ok(())
    }

    fn notify(&mut self) {
        let Some(outcome) = &self.outcome else { return };
        let response = Response::from(outcome.clone().map(|()| Response::Done));
        for waiter in self.waiters.drain(..).filter_map(|waiter| waiter.upgrade()) {
            let _ = wire::write(&waiter, &response);
        }
    }
}
