//! `/etc/fstab` and systemd.

use std::fs;
use std::path::Path;

use crate::common::{MIB, Namespace, Pool, Ran, Volume, assert_seeded, require, seeded};

/// A pool on two filesystems of their own, with a line in the `/etc/fstab` of a namespace.
struct Machine {
    pool: Pool,
    volumes: [Volume; 2],
    namespace: Namespace,
}

impl Machine {
    fn new(options: &str) -> Self {
        let namespace = Namespace::enter();
        let pool = Pool::new(0);
        let volumes = ["a", "b"].map(|name| Volume::ext4(&pool.root().join(name), 128 * MIB));
        let machine = Self {
            pool,
            volumes,
            namespace,
        };
        machine.run("qcfs init a/pool b/pool; mkdir mnt").succeeds();
        machine.write_fstab(options);
        machine
    }

    fn write_fstab(&self, options: &str) {
        let root = self.pool.root().display();
        let disk = |name| format!("disk={root}/{name}/pool,x-systemd.after={root}/{name}");
        let line = format!(
            "tank {root}/mnt fuse.qcfs {},{},{options} 0 0\n",
            disk("a"),
            disk("b")
        );
        fs::write("/etc/fstab", line).unwrap();
    }

    #[track_caller]
    fn run(&self, script: &str) -> Ran {
        crate::common::once_idle(|| self.namespace.shell(0, self.pool.root(), script))
    }
}

#[test]
fn mount_a_takes_the_usual_options_and_no_way_to_unmount_loses_anything() {
    require!(Fuse, Loop);
    let machine =
        Machine::new("defaults,noatime,nofail,allow_other,_netdev,x-systemd.mount-timeout=90");
    let file = machine.pool.path("file");
    machine.run("mount -a; mount -a").succeeds();
    let mounts = machine.run("findmnt -nro SOURCE,FSTYPE,OPTIONS mnt").stdout;
    assert_eq!(mounts.lines().count(), 1, "{mounts}");
    for word in ["tank fuse.qcfs rw,", "noatime", "allow_other"] {
        assert!(mounts.contains(word), "{mounts}");
    }
    for (seed, unmount) in (0..).zip([
        "umount $PWD/mnt",
        "umount tank",
        "fusermount3 -u mnt",
        "qcfs umount mnt",
    ]) {
        fs::write(&file, seeded(seed, 8 * MIB)).unwrap();
        machine.run(&format!("{unmount}; mount -a")).succeeds();
        assert_seeded(&file, seed, 8 * MIB);
    }

    machine.write_fstab("ro");
    machine
        .run("umount mnt; mount -a; touch mnt/file")
        .exits(1)
        .says("Read-only");
    machine.write_fstab("alow_other");
    machine
        .run("umount mnt; mount -a")
        .exits(32)
        .says("unknown option alow_other");
}

#[test]
fn at_shutdown_the_daemon_finishes_first_and_a_missing_disk_does_not_fail_the_boot() {
    require!(Fuse, Loop);
    let machine = Machine::new("repair_delay=0");
    let file = machine.pool.path("file");
    machine.run("mount -a").succeeds();
    fs::write(&file, seeded(1, 32 * MIB)).unwrap();
    // As systemd does it. A disk that the daemon still had would be busy.
    machine.run("umount -c $PWD/mnt; umount a b").succeeds();

    machine.volumes[1].mount_again();
    machine.run("mount -a").succeeds().says("less redundancy");
    assert_seeded(&file, 1, 32 * MIB);
    machine
        .run("qcfs repair mnt")
        .exits(3)
        .says("is not mounted");
    assert_eq!(machine.run("ls -A a").stdout, "");
    machine.volumes[0].mount_again();
    machine.pool.wait_for_state("healthy");
}

#[test]
fn systemd_orders_an_fstab_line_after_its_disks_and_requires_none() {
    require!(Fuse, Loop, Program("systemd-analyze"));
    let machine = Machine::new("nofail");
    let generate =
        "mkdir units; /lib/systemd/system-generators/systemd-fstab-generator $PWD/units{,,}
        cat units/*-mnt.mount";
    let unit = machine.run(generate).succeeds().stdout;
    let settings = |name| unit.lines().filter(move |line| line.starts_with(name));
    let after: String = settings("After=").collect();
    assert!(
        after.contains("-a.mount") && after.contains("-b.mount"),
        "{unit}"
    );
    assert_eq!(settings("Requires").count(), 0, "{unit}");
}

#[test]
fn the_unit_is_valid() {
    require!(Fuse, Root, Program("systemd-analyze"));
    let (namespace, pool) = (Namespace::enter(), Pool::new(0));
    let unit = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/packaging/qcfs@.service");
    let unit = fs::read_to_string(unit)
        .unwrap()
        .replace("/usr/bin/qcfs", "/usr/sbin/qcfs");
    fs::write(pool.root().join("qcfs@.service"), unit).unwrap();
    let verify = "systemd-analyze verify --man=no ./qcfs@srv-tank.service";
    let ran = namespace.shell(0, pool.root(), verify).succeeds();
    assert!(!ran.stderr.contains("qcfs"), "{ran}");
}
