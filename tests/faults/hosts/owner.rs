//! Root works on a user's pool.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};

use crate::common::{Namespace, ORDINARY_USER, Pool, Ran, require};
use crate::support::home;

/// The user has the directory `own`, with a pool on `a`, `b` and `c`. The rest is root's.
struct Machine(Pool, Namespace);

impl Machine {
    fn new() -> Self {
        let namespace = Namespace::enter();
        let machine = Self(Pool::new(0), namespace);
        let own = machine.0.root().join("own");
        fs::create_dir(&own).unwrap();
        chown(own, Some(ORDINARY_USER), Some(ORDINARY_USER)).unwrap();
        machine.user("qcfs mount --create --code rs:k=2 a b deep/c mnt; echo mine >mnt/file; qcfs umount mnt").succeeds();
        machine
    }

    fn user(&self, script: &str) -> Ran {
        self.1
            .shell(ORDINARY_USER, &self.0.root().join("own"), script)
    }

    fn root(&self, script: &str) -> Ran {
        self.1.shell(
            0,
            &self.0.root().join("own"),
            &format!("umask 077; {script}"),
        )
    }
}

#[test]
fn what_root_makes_belongs_to_the_owner() {
    require!(Fuse, Root, Program("fusermount3"));
    let machine = Machine::new();
    for script in [
        "rm -r deep a/*/{journal,reserve,lock}; qcfs repair a",
        "qcfs replace a b d",
        "qcfs mount a mnt; qcfs reshape mnt --add e; echo more >mnt/more; qcfs umount mnt",
    ] {
        machine.root(script).succeeds();
        let strays = machine
            .root("find . ! -uid 65534 -o ! -gid 65534")
            .succeeds();
        assert_eq!(strays.stdout, "", "after {script}");
    }
    // The user gets the home, and no directory among root's own.
    machine.root("qcfs replace a d ../drive/pool").succeeds();
    assert_eq!(
        machine.root("find ../drive -uid 0").stdout,
        "../drive\n../drive/pool\n"
    );
    let script = "qcfs mount a mnt; cat mnt/file; qcfs scrub mnt; qcfs status mnt; qcfs umount mnt";
    machine.user(script).succeeds().says("mine").says("healthy");

    // Root's own pool stays root's, wherever its disks are.
    machine
        .root("qcfs init ../x ../y; qcfs replace ../x ../y z")
        .succeeds();
    assert_eq!(machine.root("find z ! -uid 0").succeeds().stdout, "");
}

#[test]
fn links_among_the_users_disks_do_not_lead_root_to_its_own_files() {
    require!(Fuse, Root, Program("fusermount3"));
    let machine = Machine::new();
    let (private, own) = (
        machine.0.root().join("private"),
        machine.0.root().join("own"),
    );
    machine.root("mkdir ../private").succeeds();
    machine
        .user("mv deep kept; ln -s ../private deep")
        .succeeds();
    assert_ne!(machine.root("qcfs repair a").code, Some(0));
    assert_eq!(fs::read_dir(&private).unwrap().count(), 0);

    machine
        .user("rm deep; mv kept deep; rm b/*/reserve")
        .succeeds();
    let secret = private.join("secret");
    fs::write(&secret, "root's").unwrap();
    fs::hard_link(&secret, home(&own.join("b")).join("reserve")).unwrap();
    machine
        .root("qcfs repair a")
        .says("does not belong to the home's owner");
    assert_eq!(secret.metadata().unwrap().uid(), 0);
    assert_eq!(fs::read(secret).unwrap(), b"root's");
}
