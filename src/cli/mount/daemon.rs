//! The life of the process that serves a mount.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use crossbeam_channel::{Receiver, bounded, select};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::events::Hook;
use super::options::Options;
use super::{Args, prepare};
use crate::cli::exit::Exit;
use crate::cli::output::shown;
use crate::cli::{kernel, status};
use crate::clock;
use crate::control::{MountRequest, Server, mounts, trust};
use crate::fs::{self, Fs};
use crate::fuse;
use crate::pool::status::State;
use crate::pool::{self, Refusal};

/// How long programs that still have files open are served after a signal.
const GRACE: Duration = Duration::from_secs(1);

pub struct Daemon {
    fs: Arc<Fs>,
    mount: mounts::Mount,
    server: Arc<Server>,
    hook: Option<Arc<Hook>>,
    deadline: Duration,
    remarks: Vec<String>,
    signalled: Receiver<Option<i32>>,
    /// Says how the FUSE session ended.
    ended: Receiver<io::Result<()>>,
}

impl Daemon {
    /// Returns once the mount is usable.
    pub fn start(args: &Args, mut options: Options) -> anyhow::Result<Self> {
        tune_allocator();
        let mut pool_options = args.settings.pool_options(options.kernel.flags.read_only);
        let hook = args.settings.on_event.clone().map(Hook::new).map(Arc::new);
        pool_options.listener = hook.as_deref().map(Hook::listener);

        kernel::check_fuse(options.kernel.allow_other)?;
        let point = prepare::mount_point(args, &pool_options.spares)?;
        let key = args.new.key.read()?;
        if args.detached && !args.foreground {
            super::background::Parent::close_streams()?;
        }
        // A daemon must not keep the filesystem that it was started from busy.
        crate::disk::remote::remember_directory();
        std::env::set_current_dir("/")?;
        let atime = options.kernel.flags.atime;
        let mut remarks = Vec::new();
        let fs = prepare::open(
            args,
            key,
            &pool_options,
            fs::Options { atime },
            &mut remarks,
        )?;
        pool_options.key = fs.pool().key();
        if options.kernel.fsname.is_empty() {
            options.kernel.fsname = format!("qcfs-{:.8}", fs.pool().id());
        }
        let request = MountRequest {
            disks: args.disks.clone(),
            pool: pool_options,
            flags: options.kernel.flags,
        };

        if args.assume_privileges && options.could_assume_privileges() {
            match trust::only_root_can_write(&fs.pool().addresses()) {
                Ok(()) => options.assume_privileges(),
                Err(reason) => remarks.push(format!(
                    "setuid programs and device nodes are off, as {reason}; add nosuid,nodev to say so"
                )),
            }
        }
        let daemon = Self::attach(&fs, point, &options.kernel, request, hook);
        let daemon = daemon.inspect_err(|_| drop(fs.close()))?;
        remarks.iter().for_each(|remark| tracing::info!("{remark}"));
        Ok(Self { remarks, ..daemon })
    }

    fn attach(
        fs: &Arc<Fs>,
        point: &Path,
        kernel_options: &fuse::Options,
        request: MountRequest,
        hook: Option<Arc<Hook>>,
    ) -> anyhow::Result<Self> {
        let name = shown(point);
        std::fs::create_dir_all(point).with_context(|| format!("cannot make {name}"))?;
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
        let signalled = spawn_for_result("signals", move || signals.forever().next())?;
        fs.keep_snapshots();
        fs.start().context("cannot start threads")?;
        let mounted = fuse::mount(fs.clone(), point, kernel_options)
            .with_context(|| format!("cannot mount on {name}"))?;

        let finish = || -> anyhow::Result<Self> {
            let mount = mounts::at(point)?.context("the mount vanished at once")?;
            let deadline = request.pool.deadline;
            let server = Server::start(fs.clone(), mounted.state(), mount.clone(), request)?;
            if let Some(hook) = &hook {
                hook.start(fs.pool().id(), point.to_owned())?;
            }
            tracing::info!("mounted pool {} at {name}", fs.pool().id());
            Ok(Self {
                fs: fs.clone(),
                mount,
                server,
                hook,
                deadline,
                remarks: Vec::new(),
                signalled,
                ended: spawn_for_result("session", move || mounted.wait())?,
            })
        };
        finish().inspect_err(|_| drop(kernel::unmount(point, true)))
    }

    /// What whoever mounted the pool should know.
    pub fn remarks(&self) -> Vec<String> {
        let status = self.fs.pool().status();
        let mut remarks = [&self.remarks[..], &status.warnings].concat();
        if status.state != State::Healthy {
            let (summary, name) = (status::summary(&status), shown(&self.mount.point));
            remarks.push(format!("{summary} See `qcfs status {name}`."));
        }
        remarks
    }

    /// Returns once the pool is unmounted, committed and released.
    pub fn serve(self) -> anyhow::Result<Exit> {
        let session = select! {
            recv(self.ended) -> session => session.unwrap_or_else(|_| Err(io::Error::other("it panicked"))),
            recv(self.signalled) -> _ => self.force_unmount(),
        };
        self.server.begin_closing();
        let outcome = self.fs.close().map_err(last_commit_failed);
        if outcome.is_ok() {
            tracing::info!("unmounted {}", shown(&self.mount.point));
        }
        if let Some(hook) = &self.hook {
            hook.drain();
        }
        self.server.announce_shutdown(outcome.clone());
        outcome?;
        session.context("the FUSE session failed")?;
        Ok(Exit::Fine)
    }

    /// Unmounts, busy or not.
    fn force_unmount(&self) -> io::Result<()> {
        let point = &self.mount.point;
        if mounts::at(point)?.as_ref() == Some(&self.mount)
            && kernel::unmount(point, false).is_err()
        {
            tracing::warn!("{} is busy, and is detached from its users", shown(point));
            self.collect_dirty_pages();
            kernel::unmount(point, true).map_err(|error| io::Error::other(format!("{error:#}")))?;
        }
        clock::receive_within(&self.ended, GRACE).unwrap_or(Ok(()))
    }

    /// Has the kernel hand over what programs wrote to files that they still have mapped. Another
    /// process asks, since a daemon that is killed while it waits on its own mount can never die.
    fn collect_dirty_pages(&self) {
        let mut sync = Command::new("sync");
        sync.arg("-f").arg(&self.mount.point).stdin(Stdio::null());
        let _ = clock::run_within(Some(2 * self.deadline), move || sync.status());
    }
}

fn last_commit_failed(error: pool::Error) -> Refusal {
    let text = format!(
        "the last commit failed ({error}), so changes since the last fsync may be lost; see `qcfs status DISK...`"
    );
    match Refusal::from(error) {
        Refusal::Unavailable(_) => Refusal::Unavailable(text),
        _ => Refusal::Other(text),
    }
}

fn spawn_for_result<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Receiver<T>> {
    let (sender, receiver) = bounded(1);
    thread::Builder::new()
        .name(name.into())
        .spawn(move || sender.send(work()).is_ok())?;
    Ok(receiver)
}

/// Left alone, glibc gives threads heaps of their own. Each grows to the largest commit that its
/// thread has made, and the pages that stay cached stop it from shrinking.
#[allow(unsafe_code)]
fn tune_allocator() {
    // SAFETY: `mallopt` takes no pointer, and the daemon has yet to start its other threads.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
    }
}
