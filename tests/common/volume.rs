//! Temporary directories and real filesystems that clean up after themselves.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};

use super::{is_mounted, mounts_under, run};

/// A temporary directory that anyone may enter. Dropping it detaches whatever is mounted inside.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        // Unlike /tmp, /var/tmp is always on a block device, whose reads the kernel counts.
        let parent = std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into());
        let directory = tempfile::Builder::new()
            .prefix("qcfs-test-")
            .permissions(Permissions::from_mode(0o755))
            .tempdir_in(fs::canonicalize(parent).unwrap());
        Self(directory.unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        mounts_under(self.path()).iter().for_each(|at| detach(at));
    }
}

/// Unmounts at once, busy or not.
pub fn detach(mount_point: &Path) {
    if unmount(mount_point, UnmountFlags::DETACH) == Err(rustix::io::Errno::PERM) {
        let mut fusermount = Command::new("fusermount3");
        let _ = fusermount.arg("-uz").arg(mount_point).output();
    }
}

/// A small filesystem of its own, mounted until this is dropped. Needs root.
pub struct Volume {
    pub path: PathBuf,
    /// For a loop device, and the directory of that if it has its own.
    image: Option<PathBuf>,
    _home: Option<Scratch>,
}

/// Thaws a frozen [`Volume`] when dropped.
pub struct Frozen<'a>(&'a Volume);

impl Volume {
    /// Makes the directory if it is missing.
    pub fn tmpfs(path: &Path, size_bytes: usize) -> Self {
        fs::create_dir_all(path).unwrap();
        let options = format!("size={size_bytes},mode=755");
        let arguments = ["-t", "tmpfs", "-o", &options, "tmpfs"];
        run(Command::new("mount").args(arguments).arg(path)).succeeds();
        Self {
            path: path.to_owned(),
            image: None,
            _home: None,
        }
    }

    /// ext4 on a loop device. Makes the directory if it is missing.
    pub fn ext4(path: &Path, size_bytes: usize) -> Self {
        let home = Scratch::new();
        let mut volume = Self::ext4_in(&home.path().join("image"), path, size_bytes);
        volume._home = Some(home);
        volume
    }

    pub fn ext4_in(image: &Path, path: &Path, size_bytes: usize) -> Self {
        let mkfs = "mkfs.ext4 -q -m0 -b4096 -Elazy_journal_init=1";
        let volume = Self::format(image, path, size_bytes, mkfs);
        volume.mount_again();
        volume
    }

    /// Any filesystem on a loop device. `mount` is what the command of that name is given.
    pub fn other(path: &Path, size_bytes: usize, mkfs: &str, mount: &[&str]) -> Self {
        let home = Scratch::new();
        let mut volume = Self::format(&home.path().join("image"), path, size_bytes, mkfs);
        volume._home = Some(home);
        volume.mount_with(mount);
        volume
    }

    fn format(image: &Path, path: &Path, size_bytes: usize, mkfs: &str) -> Self {
        fs::create_dir_all(path).unwrap();
        File::create(image)
            .unwrap()
            .set_len(size_bytes as u64)
            .unwrap();
        let mut words = mkfs.split(' ');
        run(Command::new(words.next().unwrap()).args(words).arg(image)).succeeds();
        Self {
            path: path.to_owned(),
            image: Some(image.to_owned()),
            _home: None,
        }
    }

    /// Shows a directory at another path, with locks and caches of its own, as each client of a
    /// file server has.
    pub fn share(directory: &Path, path: &Path) -> Self {
        fs::create_dir_all(directory).unwrap();
        fs::create_dir_all(path).unwrap();
        run(Command::new("mergerfs")
            .arg("-ominfreespace=0")
            .args([directory, path]))
        .succeeds();
        Self {
            path: path.to_owned(),
            image: None,
            _home: None,
        }
    }

    fn image(&self) -> &Path {
        self.image.as_ref().expect("it is on no loop device")
    }

    /// Takes the filesystem away, even while a daemon has files open on it.
    pub fn detach(&self) {
        detach(&self.path);
        assert!(!is_mounted(&self.path));
    }

    /// Brings back an ext4 volume that was detached.
    pub fn mount_again(&self) {
        self.mount_with(&[]);
    }

    fn mount_with(&self, options: &[&str]) {
        let mut mount = Command::new("mount");
        run(mount
            .arg("-oloop")
            .args(options)
            .arg(self.image())
            .arg(&self.path))
        .succeeds();
    }

    /// Makes every write to an ext4 volume hang.
    pub fn freeze(&self) -> Frozen<'_> {
        run(Command::new("fsfreeze").arg("-f").arg(&self.path)).succeeds();
        Frozen(self)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze")
            .arg("-u")
            .arg(&self.0.path)
            .output();
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if is_mounted(&self.path) {
            detach(&self.path);
        }
    }
}
