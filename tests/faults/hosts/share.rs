//! Machines that see the same disks. Each mount of one directory stands for a machine.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use rustix::process::Signal;

use super::disks_in;
use crate::common::{MIB, Pool, Scratch, Volume, assert_seeded, require, write_seeded};
use crate::support::{home, stays};

const DISKS: usize = 3;

/// A file server and its two clients.
struct Share {
    _clients: [Volume; 2],
    top: Scratch,
}

impl Share {
    fn new() -> Self {
        let top = Scratch::new();
        let mount = |name| Volume::share(&top.path().join("server"), &top.path().join(name));
        Self {
            _clients: ["a", "b"].map(mount),
            top,
        }
    }

    fn disks(&self, machine: &str) -> Vec<PathBuf> {
        disks_in(&self.top.path().join(machine), DISKS)
    }

    fn new_pool(&self, machine: &str) -> Pool {
        Pool::on(self.disks(machine)).code("rs:k=2")
    }

    fn pool(&self, machine: &str) -> Pool {
        let mut pool = self.new_pool(machine);
        pool.create = false;
        fs::create_dir(&pool.mnt).unwrap();
        pool
    }

    /// Makes the last writer one of which this machine can know nothing.
    fn estrange(&self) {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
        for disk in self.disks("server") {
            let lock = home(&disk).join("lock");
            let note = fs::read_to_string(&lock)
                .unwrap()
                .replace(boot.trim(), "other");
            fs::write(lock, note.replace(r#""host":""#, r#""host":"other-"#)).unwrap();
        }
    }
}

#[track_caller]
fn assert_refused(mut pool: Pool, holder: u32) {
    let refusal = pool.try_mount(&pool.disks.clone(), &[]);
    let refusal = refusal.expect_err("two writers").exits(1);
    refusal
        .says(&format!("process {holder} on"))
        .says("--takeover");
}

#[test]
fn a_second_writer_is_refused_until_the_first_has_died() {
    require!(Fuse, Root, Program("mergerfs"));
    let share = Share::new();
    let mut first = share.new_pool("a").mounted();
    write_seeded(&first.path("file"), 1, MIB);
    std::thread::scope(|scope| {
        for machine in ["b", "server"] {
            let (second, holder) = (share.pool(machine), first.pid());
            scope.spawn(move || assert_refused(second, holder));
        }
    });
    // A commit would delete what the reader, which takes no lock, is about to read.
    first.signal(Signal::STOP);
    let reader = share.pool("b").options(&["-o", "ro"]).mounted();
    assert_seeded(&reader.path("file"), 1, MIB);
    drop(reader);
    first.signal(Signal::CONT);

    write_seeded(&first.path("later"), 2, 9000);
    first.kill();
    let second = share.pool("b").mounted();
    assert_seeded(&second.path("later"), 2, 9000);
}

#[test]
fn another_machine_needs_a_flag_only_after_a_crash_on_a_share() {
    require!(Fuse, Root, Program("mergerfs"));
    let share = Share::new();
    share.new_pool("a").mounted().unmount();
    share.estrange();
    let mut crashed = share.pool("b").mounted();
    write_seeded(&crashed.path("file"), 1, 9000);
    let pid = crashed.pid();
    crashed.kill();
    share.estrange();
    assert_refused(share.pool("a"), pid);
    share
        .pool("server")
        .options(&["--takeover"])
        .mounted()
        .kill();

    // Drives that were carried over from a machine that died.
    share.estrange();
    assert_seeded(&share.pool("server").mounted().path("file"), 1, 9000);
}

#[test]
fn holding_the_lock_takes_no_writes() {
    require!(Fuse, Root, Program("mergerfs"));
    let share = Share::new();
    let mut pool = share.new_pool("a");
    pool.disks[0] = share.disks("server").remove(0);
    pool.mount();
    let written = || {
        let locks = share
            .disks("server")
            .into_iter()
            .map(|disk| home(&disk).join("lock"));
        Vec::from_iter(locks.map(|lock| lock.metadata().unwrap().modified().unwrap()))
    };
    let before = written();
    stays("the locks are as they were", || written() == before);
}

fn a_paused_writer_is_fenced(machine: &str, new_writer_leaves_first: bool) {
    require!(Fuse, Root, Program("mergerfs"));
    let share = Share::new();
    let mut old = share.new_pool(machine).mounted();
    write_seeded(&old.path("kept"), 1, MIB);
    write_seeded(&old.path("journalled"), 2, 100);
    old.signal(Signal::STOP);
    let mut new = share.pool("b").options(&["--takeover"]).mounted();
    write_seeded(&new.path("new"), 3, 100);
    if new_writer_leaves_first {
        new.unmount();
    }

    old.signal(Signal::CONT);
    let _ = fs::remove_file(old.path("kept"));
    let stray = File::create(old.path("stray"))
        .and_then(|mut file| file.write_all(&[7; 5000]).and_then(|()| file.sync_all()));
    assert!(stray.is_err());
    old.wait_for("it knows", |it| it.to_string().contains("taken over"));
    old.on_target(&["umount"]);
    old.wait_for_exit();

    if !new_writer_leaves_first {
        new.kill();
    }
    let last = share.pool("a").mounted();
    assert_seeded(&last.path("kept"), 1, MIB);
    assert_seeded(&last.path("journalled"), 2, 100);
    assert_seeded(&last.path("new"), 3, 100);
    assert!(!last.path("stray").exists());
    last.on_target(&["scrub"]).succeeds();
}

#[test]
fn a_paused_client_is_fenced() {
    a_paused_writer_is_fenced("a", false);
}

#[test]
fn a_paused_server_is_fenced_by_a_client_that_has_left_again() {
    a_paused_writer_is_fenced("server", true);
}

#[test]
fn a_disk_that_was_away_at_an_unmount_keeps_no_other_machine_out() {
    require!(Fuse, Root, Program("mergerfs"));
    let share = Share::new();
    let mut first = share.new_pool("a").options(&["--no-repair"]).mounted();
    first.move_away(1);
    write_seeded(&first.path("file"), 1, 9000);
    first.unmount();
    first.move_back(1);
    share.estrange();
    let second = share.pool("b").mounted();
    second.wait_for_state("healthy");
    assert_seeded(&second.path("file"), 1, 9000);
}
