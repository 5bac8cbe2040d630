//! Connections to SSH hosts.

use std::fs;

use crate::common::{MIB, assert_seeded, write_seeded};
use crate::servers::{Kind, disks};

#[test]
fn a_dead_connection_is_noticed_and_replaced_though_the_user_shares_connections() {
    let disks = disks!(&[Kind::Ssh, Kind::Local]);
    let sshd = disks.sshd.as_ref().unwrap();
    let master = sshd.home().join("master");
    let shared = format!(
        "ControlMaster auto\nControlPath {}\nControlPersist 5\nServerAliveInterval 0\n",
        master.display()
    );
    let config = fs::read_to_string(sshd.client_config()).unwrap();
    fs::write(sshd.client_config(), config + &shared).unwrap();
    // With this deadline, the pool itself never gives the disk up.
    let pool = disks
        .pool()
        .code("rs:k=1")
        .options(&["--deadline=3600"])
        .mounted();
    assert!(!master.exists());
    disks.proxy(0).lose_connections();
    write_seeded(&pool.path("file"), 1, MIB);
    assert!(pool.log().contains("not responding"));
    pool.wait_for_state("healthy");
    assert_eq!(disks.proxy(0).connections(), 2);
    assert_seeded(&pool.path("file"), 1, MIB);
}
