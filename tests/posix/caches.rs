//! The kernel shows nothing from its caches that is out of date.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Dir, Mode, OFlags, RenameFlags};

use crate::common::{Io, PATIENCE, Pool, QCFS, eventually, require, shell, wait_until};
use crate::new_pool;

#[test]
fn what_is_read_during_an_asynchronous_direct_write_does_not_stay() {
    require!(Fuse, Program("fio"));
    let (pool, is_over) = (Pool::new(2).mounted(), AtomicBool::new(false));
    let path = pool.path("f");
    fs::write(&path, [0; 640 << 10]).unwrap();
    let is_fresh = |byte: u8| {
        let fio = format!(
            "fio --name=f --filename=f --size=640k --bs=4k --ioengine=libaio --iodepth=16 \
             --direct=1 --invalidate=0 --rw=write --buffer_pattern={byte:#04x}"
        );
        shell(&pool.mnt, &fio).code == Some(0)
            && fs::read(&path).is_ok_and(|bytes| bytes == [byte; 640 << 10])
    };
    let stale = std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let (file, mut bytes) = (fs::File::open(&path).unwrap(), vec![0; 640 << 10]);
                while !is_over.load(Ordering::Relaxed) {
                    file.read_exact_at(&mut bytes, 0).unwrap();
                }
            });
        }
        let stale = (1..=8).find(|&byte| !is_fresh(byte));
        is_over.store(true, Ordering::Relaxed);
        stale
    });
    assert_eq!(stale, None);
}

#[test]
fn nor_do_the_attributes_that_are_fetched_during_one() {
    require!(Fuse, Program("fio"));
    let pool = Pool::new(2).mounted();
    for round in 0..12 {
        let (path, is_over) = (pool.path(format!("f{round}")), AtomicBool::new(false));
        let file = fs::File::create(&path).unwrap();
        file.set_len(8 << 20).unwrap();
        let fio = format!(
            "fio --name=f --filename=f{round} --size=8m --bs=1m --ioengine=libaio --iodepth=8 \
             --direct=1 --invalidate=0 --rw=write --fallocate=none"
        );
        let ran = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    file.metadata().unwrap();
                }
            });
            let ran = shell(&pool.mnt, &fio);
            is_over.store(true, Ordering::Relaxed);
            ran
        });
        ran.succeeds();
        assert_eq!(file.metadata().unwrap().blocks() * 512, 8 << 20);
    }
}

#[test]
fn a_directory_that_has_moved_lists_its_new_parent() {
    require!(Fuse);
    let pool = new_pool();
    for name in ["a/x", "b/y"] {
        fs::create_dir_all(pool.path(name)).unwrap();
    }
    let assert_in = |parent: &str, name: &str| {
        let directory =
            rustix::fs::open(pool.path(parent).join(name), OFlags::CLOEXEC, Mode::empty());
        let entries: Vec<_> = Dir::new(directory.unwrap()).unwrap().flatten().collect();
        let above = entries.iter().find(|entry| entry.file_name() == c"..");
        assert_eq!(
            above.unwrap().ino(),
            pool.path(parent).metadata().unwrap().ino()
        );
    };
    assert_in("a", "x");
    assert_in("b", "y");
    let (cwd, exchange) = (rustix::fs::CWD, RenameFlags::EXCHANGE);
    rustix::fs::renameat_with(cwd, pool.path("a/x"), cwd, pool.path("b/y"), exchange).unwrap();
    assert_in("a", "x");
    assert_in("b", "y");
    fs::rename(pool.path("a/x"), pool.path("b/z")).unwrap();
    assert_in("b", "z");
}

#[test]
fn a_change_whose_sync_failed_is_not_hidden() {
    require!(Fuse);
    let pool = Pool::new(2)
        .options(&["-o", "sync", "--repair-delay=3600"])
        .mounted();
    let mut names = (0..).map(|number| pool.path(format!("d{number}")));
    // Once the daemon has missed the disks, it refuses a change before making it.
    wait_until("a change is made and fails", || {
        let path = names.next().unwrap();
        assert!(!path.exists());
        let entries = || pool.mnt.metadata().unwrap().len();
        let before = entries();
        [0, 1].into_iter().for_each(|disk| pool.move_away(disk));
        let failed = fs::create_dir(&path).is_err();
        [0, 1].into_iter().for_each(|disk| pool.move_back(disk));
        pool.wait_for_state("healthy");
        failed && entries() > before && eventually(PATIENCE, || path.exists())
    });
}

/// `setarch` makes the kernel give its release as 2.6.
#[test]
fn on_a_kernel_that_could_deadlock_each_open_reaches_the_daemon() {
    require!(Fuse, Program("setarch"));
    let pool = Pool::new(0);
    let script = format!(
        "setarch --uname-2.6 '{}' mount --create a b mnt; echo data > mnt/f; cat mnt/f",
        QCFS
    );
    shell(pool.root(), &script).succeeds().says("data");
    let daemon = pool.daemon_in_background();
    let before = Io::of(daemon);
    (0..1000).for_each(|_| drop(fs::File::open(pool.path("f")).unwrap()));
    // Each request has a header of 40 bytes.
    assert!((Io::of(daemon) - before).rchar >= 1000 * 40);
}
