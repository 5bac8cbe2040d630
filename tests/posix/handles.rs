//! File handles, which an NFS server gives to its clients.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::io::Errno;

use crate::common::{Pool, require};
use crate::{errno, new_pool};

/// `struct file_handle`
#[derive(Clone, Copy)]
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    words: [u32; 32],
}

#[allow(unsafe_code)]
impl Handle {
    fn of(path: &Path) -> Self {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let mut handle = Self {
            len: 128,
            kind: 0,
            words: [0; 32],
        };
        let (call, mut mount) = (libc::SYS_name_to_handle_at, 0);
        // SAFETY: all three pointers are to live values, and the handle has the room that it says.
        let result = unsafe {
            libc::syscall(
                call,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let mount = File::open(&pool.mnt)?;
        let (call, flags) = (libc::SYS_open_by_handle_at, libc::O_CLOEXEC);
        // SAFETY: the handle is live, and as long as it says.
        match unsafe { libc::syscall(call, mount.as_raw_fd(), &raw const *self, flags) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and has no other owner.
            descriptor => Ok(unsafe { File::from_raw_fd(descriptor as i32) }),
        }
    }
}

#[test]
fn a_handle_lasts_across_mounts_for_as_long_as_its_file() {
    require!(Fuse, Root);
    let mut pool = new_pool();
    fs::create_dir_all(pool.path("a/b/c")).unwrap();
    for name in ["a/b/file", "removed"] {
        fs::write(pool.path(name), "data").unwrap();
    }
    let [root, directory, file, removed] =
        ["", "a/b/c", "a/b/file", "removed"].map(|name| Handle::of(&pool.path(name)));
    fs::rename(pool.path("a/b"), pool.path("a/moved")).unwrap();
    fs::remove_file(pool.path("removed")).unwrap();
    pool.remount();

    assert_eq!(
        io::read_to_string(file.open(&pool).unwrap()).unwrap(),
        "data"
    );
    // The kernel finds the way up from a directory, and then the names on that way.
    for (handle, path) in [
        (directory, pool.path("a/moved/c")),
        (root, pool.mnt.clone()),
    ] {
        let opened = handle.open(&pool).unwrap();
        assert_eq!(
            fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap(),
            path
        );
    }
    assert_eq!(errno(removed.open(&pool)), Some(Errno::STALE));
    // The third word is the generation. With another, it is a file that a crash has taken.
    let mut namesake = file;
    namesake.words[2] ^= 1;
    assert_ne!(file.words[2], 0);
    assert_eq!(errno(namesake.open(&pool)), Some(Errno::STALE));
}
