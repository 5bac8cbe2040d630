//! Runs the user's command on each change of state, one at a time and in order.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::clock::{self, Moment};
use crate::pool::status::Event;

const MAX_QUEUED: usize = 1024;
/// After this a command is killed, so that later events get through.
const TIME_LIMIT: Duration = Duration::from_secs(60);
/// How long queued events may hold up an unmount.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

pub struct Hook {
    queue: Sender<Item>,
    /// Events wait here while the pool is being opened.
    queued: Receiver<Item>,
    command: OsString,
    /// Where `qcfs mount` was run, which is what a relative path in the command means.
    directory: PathBuf,
}

enum Item {
    Event(Event),
    /// Dropped once all before it has been dealt with.
    Marker(#[expect(dead_code, reason = "only its drop matters")] Sender<()>),
}

impl Hook {
    pub fn new(command: OsString) -> Self {
        let (queue, queued) = bounded(MAX_QUEUED);
        let directory = std::env::current_dir().unwrap_or("/".into());
        Self {
            queue,
            queued,
            command,
            directory,
        }
    }

    pub fn listener(&self) -> Arc<dyn Fn(&Event) + Send + Sync> {
        let queue = self.queue.clone();
        Arc::new(move |event| {
            if queue.try_send(Item::Event(event.clone())).is_err() {
                tracing::warn!("the --on-event command is too slow, and has missed an event");
            }
        })
    }

    pub fn start(self: &Arc<Self>, pool: String, mount_point: PathBuf) -> io::Result<()> {
        let hook = self.clone();
        let thread = std::thread::Builder::new().name("on-event".into());
        thread.spawn(move || {
            for item in &hook.queued {
                let Item::Event(event) = item else { continue };
                match hook.run(&event, &pool, &mount_point) {
                    Ok(status) if status.success() => {}
                    Ok(status) => tracing::warn!("the --on-event command failed: {status}"),
                    Err(error) => tracing::warn!("cannot run the --on-event command: {error}"),
                }
            }
        })?;
        Ok(())
    }

    /// Gives the events that are queued a little time to be delivered.
    pub fn drain(&self) {
        let (marker, dropped) = bounded(0);
        if self.queue.try_send(Item::Marker(marker)).is_ok() {
            let _ = clock::receive_within(&dropped, DRAIN_LIMIT);
        }
    }

    fn run(&self, event: &Event, pool: &str, mount_point: &Path) -> io::Result<ExitStatus> {
        let is_usable = !self.directory.starts_with(mount_point) && self.directory.is_dir();
        let mut child = Command::new("/bin/sh")
            .arg("-c")
            .arg(&self.command)
            .current_dir(if is_usable {
                &self.directory
            } else {
                Path::new("/")
            })
            .env("QCFS_POOL", pool)
            .env("QCFS_MOUNT_POINT", mount_point)
            .env("QCFS_DISK", event.disk.as_deref().unwrap_or_default())
            .env("QCFS_STATE", &event.state)
            .env("QCFS_REASON", &event.reason)
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .process_group(0)
            .spawn()?;
        let start = Moment::now();
        while child.try_wait()?.is_none() {
            if start.elapsed() > TIME_LIMIT {
                kill_process_group(Pid::from_child(&child), Signal::KILL)?;
                break;
            }
            std::thread::sleep(POLL);
        }
        child.wait()
    }
}
