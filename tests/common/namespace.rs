//! A mount namespace for one test, in which it may change the machine's settings.

use std::path::Path;
use std::process::Command;

use super::volume::detach;
use super::{QCFS, Scratch, run, shell};

/// The user `nobody`.
pub const ORDINARY_USER: u32 = 65534;

/// The calling thread, and all that it starts from then on, get their own `/dev` (with a FUSE
/// device that anyone may open), `/run`, `/etc` and `/usr/sbin`. Needs root.
pub struct Namespace(Scratch);

impl Namespace {
    #[allow(unsafe_code)]
    pub fn enter() -> Self {
        // SAFETY: the call takes no pointer, and leaves the table of descriptors shared.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNS) }, 0, "unshare");
        let private = rustix::mount::MountPropagationFlags::PRIVATE;
        let all = rustix::mount::MountPropagationFlags::REC;
        rustix::mount::mount_change("/", private | all).unwrap();
        // The copies of other tests' mounts would keep their daemons from ending.
        for (point, line) in super::mounts() {
            if line.contains("/qcfs-test-") || line.contains(" fuse.qcfs ") {
                detach(&point);
            }
        }
        let namespace = Self(Scratch::new());
        shell(namespace.0.path(), SET_UP).succeeds();
        // The checkout may be closed to other users, and a process that has the copy open for
        // writing, as any fork of this one would, keeps it from being run.
        run(Command::new("cp").args([QCFS, "/usr/sbin/qcfs"])).succeeds();
        namespace
    }

    /// Runs a bash script that finds the `qcfs` under test on its `PATH`.
    #[track_caller]
    pub fn shell(&self, user: u32, directory: &Path, script: &str) -> super::Ran {
        run(Command::new("setpriv")
            .args([format!("--reuid={user}"), format!("--regid={user}")])
            .args(["--clear-groups", "bash", "-euo", "pipefail", "-c", script])
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .current_dir(directory))
    }
}

const SET_UP: &str = r#"
mkdir private
mount -t tmpfs -o mode=755 tmpfs private
cd private
for directory in /etc /usr/sbin; do
    mkdir -p ".$directory/upper" ".$directory/work"
    mount -t overlay -o "lowerdir=$directory,upperdir=$PWD$directory/upper,workdir=$PWD$directory/work" overlay "$directory"
done
ln -sf qcfs /usr/sbin/mount.fuse.qcfs
ln -sf qcfs /usr/sbin/umount.fuse.qcfs
mkdir dev
cp -a /dev/{null,zero,urandom,fuse} dev
chmod 666 dev/fuse
ln -s /proc/self/fd dev/fd
mkdir real
mount --bind /dev real
ln -s "$PWD"/real/loop{-control,{0..255}} dev
mount --bind dev /dev
mount -t tmpfs -o mode=755 tmpfs /run
"#;
