//! A pool in a temporary directory, and the daemon that mounts it.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::volume::detach;
use super::{Io, PATIENCE, QCFS, Ran, Scratch};
use super::{eventually, evict, is_mounted, run, stored_bytes, wait_until};

/// Dropping it ends the daemon and removes everything. If the test failed, it shows the log.
pub struct Pool {
    /// Directories or URLs. By default `d0`, `d1`, … in [`Pool::root`].
    pub disks: Vec<PathBuf>,
    pub mnt: PathBuf,
    /// Passed to every mount.
    pub options: Vec<String>,
    code: Option<String>,
    environment: Vec<(OsString, OsString)>,
    /// The first mount makes the pool. Clear this if something else has made it.
    pub create: bool,
    daemon: Option<Child>,
    /// Holds the log and the readiness socket, so that the root has only what a test put there.
    private: Scratch,
    root: Scratch,
}

/// Setting up. Nothing exists but the root until the first mount.
impl Pool {
    pub fn new(disks: usize) -> Self {
        let root = Scratch::new();
        let disk = |index| root.path().join(format!("d{index}"));
        Self {
            disks: (0..disks).map(disk).collect(),
            mnt: root.path().join("mnt"),
            options: Vec::new(),
            code: None,
            environment: Vec::new(),
            create: true,
            daemon: None,
            private: Scratch::new(),
            root,
        }
    }

    /// A pool on the given directories or URLs.
    pub fn on(addresses: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let mut pool = Self::new(0);
        pool.disks = addresses.into_iter().map(Into::into).collect();
        pool
    }

    pub fn code(mut self, spec: &str) -> Self {
        self.code = Some(spec.to_owned());
        self
    }

    pub fn options(mut self, options: &[&str]) -> Self {
        self.options.extend(options.iter().map(|&o| o.to_owned()));
        self
    }

    /// Sets a variable for the daemon and for every command.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    #[track_caller]
    pub fn mounted(mut self) -> Self {
        self.mount();
        self
    }

    /// The temporary directory, in which commands run.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// A path inside the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mnt.join(name)
    }

    pub fn some_disks(&self, indices: &[usize]) -> Vec<PathBuf> {
        indices.iter().map(|&i| self.disks[i].clone()).collect()
    }
}

/// The daemon, a child that runs `qcfs mount -f`.
impl Pool {
    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_with(&self.disks.clone(), &[]);
    }

    #[track_caller]
    pub fn mount_with(&mut self, disks: &[PathBuf], more_options: &[&str]) {
        if let Err(refusal) = self.try_mount(disks, more_options) {
            panic!("the mount failed: {refusal}");
        }
    }

    /// Returns once the mount is ready, or with what the daemon said if it gave up.
    pub fn try_mount(&mut self, disks: &[PathBuf], more_options: &[&str]) -> Result<(), Ran> {
        assert!(self.daemon.is_none(), "the last daemon is still there");
        let socket_path = self.private.path().join("ready");
        let _ = fs::remove_file(&socket_path);
        let socket = UnixDatagram::bind(&socket_path).unwrap();
        socket.set_nonblocking(true).unwrap();

        let mut command = self.command();
        command.args(["mount", "-f"]);
        if self.create {
            command.arg("--create");
            command.args(self.code.iter().flat_map(|spec| ["--code", spec]));
        }
        command.args(&self.options).args(more_options);
        command.args(disks).arg(&self.mnt);
        command.env("NOTIFY_SOCKET", &socket_path);
        let earlier_log_len = self.log().len();
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_path());
        command.stdin(Stdio::null()).stderr(log.unwrap());
        let daemon = self.daemon.insert(command.spawn().unwrap());

        let mut exit = None;
        wait_until("the daemon is ready", || {
            exit = daemon.try_wait().unwrap();
            exit.is_some() || socket.recv(&mut [0; 64]).is_ok()
        });
        let Some(exit) = exit else {
            self.create = false;
            return Ok(());
        };
        self.daemon = None;
        Err(Ran {
            command: format!("{command:?}"),
            code: exit.code(),
            stdout: String::new(),
            stderr: self.log().split_off(earlier_log_len),
        })
    }

    /// Runs `qcfs umount`, and asserts that it and the daemon succeed.
    #[track_caller]
    pub fn unmount(&mut self) {
        super::once_idle(|| run(self.command().arg("umount").arg(&self.mnt))).succeeds();
        if self.daemon.is_some() {
            assert_eq!(self.wait_for_exit(), Some(0), "the daemon's exit code");
        }
    }

    /// Unmounts and mounts again, with nothing left in any cache.
    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.disks.iter().for_each(|disk| evict(disk));
        self.mount();
    }

    /// `kill -9`. The dead mount point stays.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Reaps the daemon, and returns its exit code unless a signal ended it.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> Option<i32> {
        let daemon = self.daemon.as_mut().expect("no daemon");
        wait_until("the daemon exits", || daemon.try_wait().unwrap().is_some());
        self.daemon.take().unwrap().wait().unwrap().code()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().expect("no daemon").id()
    }

    /// The process that a `qcfs mount` without `-f` has left serving [`Pool::mnt`].
    #[track_caller]
    pub fn daemon_in_background(&self) -> u32 {
        let namespace = fs::read_link("/proc/thread-self/ns/mnt").unwrap();
        let root = self.root().as_os_str().as_encoded_bytes();
        let has_a_disk = |process: &Path| {
            let mut open = fs::read_dir(process.join("fd"))
                .into_iter()
                .flatten()
                .flatten();
            open.any(|fd| {
                fs::read_link(fd.path())
                    .is_ok_and(|it| it.as_os_str().as_encoded_bytes().starts_with(root))
            })
        };
        let is_daemon = |process: &Path| {
            fs::read(process.join("cmdline"))
                .is_ok_and(|it| it.starts_with(b"qcfs\0mount\0--detached"))
                && fs::read_link(process.join("ns/mnt")).is_ok_and(|it| it == namespace)
                && has_a_disk(process)
        };
        let mut processes = fs::read_dir("/proc").unwrap().flatten();
        let daemon = processes
            .find(|it| is_daemon(&it.path()))
            .expect("no daemon");
        daemon.file_name().to_str().unwrap().parse().unwrap()
    }

    pub fn io(&self) -> Io {
        Io::of(self.pid())
    }

    /// What all the daemons so far have logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    fn log_path(&self) -> PathBuf {
        self.private.path().join("log")
    }
}

/// Commands.
impl Pool {
    /// `qcfs` with no arguments yet, to run in the root with the pool's environment.
    pub fn command(&self) -> Command {
        let mut command = Command::new(QCFS);
        for (name, _) in std::env::vars_os() {
            if name == "NOTIFY_SOCKET" || name.as_encoded_bytes().starts_with(b"AWS_") {
                command.env_remove(name);
            }
        }
        command.envs(self.environment.iter().cloned());
        command.current_dir(self.root());
        command
    }

    /// Runs `qcfs` in the root, so `mnt` and `d0` name the default places.
    #[track_caller]
    pub fn qcfs(&self, arguments: &[impl AsRef<OsStr>]) -> Ran {
        run(self.command().args(arguments))
    }

    /// Runs a command with the mount point as its target, or the disks if there is no mount.
    #[track_caller]
    pub fn on_target(&self, arguments: &[&str]) -> Ran {
        let target = match is_mounted(&self.mnt) {
            true => std::slice::from_ref(&self.mnt),
            false => &self.disks,
        };
        run(self.command().args(arguments).args(target))
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.on_target(&["status", "--json"]).json()
    }

    /// Returns the first status that satisfies the condition.
    #[track_caller]
    pub fn wait_for(&self, what: &str, mut condition: impl FnMut(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        let came_true = eventually(PATIENCE, || {
            status = self.status();
            condition(&status)
        });
        assert!(came_true, "gave up waiting until {what}: {status:#}");
        status
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) -> Value {
        self.wait_for(&format!("the pool is {state}"), |s| s["state"] == state)
    }
}

/// Local disks.
impl Pool {
    /// `rm -rf`, which has to try again if the daemon adds a file meanwhile.
    pub fn remove_disk(&self, index: usize) {
        let disk = &self.disks[index];
        wait_until("the disk is removed", || {
            let _ = fs::remove_dir_all(disk);
            !disk.exists()
        });
    }

    /// Removes all that is in a disk, and keeps the directory.
    pub fn empty_disk(&self, index: usize) {
        wait_until("the disk is empty", || {
            let entries = || fs::read_dir(&self.disks[index]).unwrap().flatten();
            for path in entries().map(|entry| entry.path()) {
                let _ = fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path));
            }
            entries().next().is_none()
        });
    }

    /// Where [`Pool::move_away`] puts a disk.
    pub fn away(&self, index: usize) -> PathBuf {
        self.disks[index].with_extension("away")
    }

    pub fn move_away(&self, index: usize) {
        fs::rename(&self.disks[index], self.away(index)).unwrap();
    }

    pub fn move_back(&self, index: usize) {
        fs::rename(self.away(index), &self.disks[index]).unwrap();
    }

    /// The space that all the disks take.
    pub fn stored_bytes(&self) -> u64 {
        self.disks.iter().map(|disk| stored_bytes(disk)).sum()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            let _ = daemon.kill();
            // A daemon that is writing to a frozen disk cannot die before the thaw.
            let limit = Duration::from_secs(10);
            eventually(limit, || !matches!(daemon.try_wait(), Ok(None)));
        } else if is_mounted(&self.mnt) {
            let _ = self.command().arg("umount").arg(&self.mnt).output();
        }
        if is_mounted(&self.mnt) {
            detach(&self.mnt);
        }
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
    }
}

/// A counter in a status: `number(&status, "/repair/read_bytes")`.
#[track_caller]
pub fn number(status: &Value, pointer: &str) -> u64 {
    match status.pointer(pointer).and_then(Value::as_u64) {
        Some(number) => number,
        None => panic!("no number at {pointer} in {status:#}"),
    }
}
