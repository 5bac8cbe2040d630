//! Keys, endpoints and paths, right and wrong.

use std::fs;

use crate::common::{MIB, Pool, QCFS, assert_seeded, files_under, require, run, write_seeded};
use crate::servers::store::{BUCKET, KEY_ID, SECRET};
use crate::servers::{Kind, MIX, disks};

fn has_no_key(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    !text.contains(SECRET) && !text.contains(KEY_ID)
}

#[test]
fn endpoints_and_keys_come_from_variables_and_profiles_and_are_never_stored() {
    let disks = disks!(&[Kind::S3, Kind::S3, Kind::Local]);
    let [(first, near), (second, far)] =
        [0, 1].map(|index| disks.addresses[index].split_once("?endpoint=").unwrap());
    let mut pool = disks
        .pool()
        .env("AWS_ENDPOINT_URL", near)
        .env("QCFS_LOG", "trace");
    let config = pool.root().join("config");
    let keys = format!("aws_access_key_id={KEY_ID}\naws_secret_access_key={SECRET}");
    fs::write(
        &config,
        format!("[profile far]\nendpoint_url={far}\n{keys}"),
    )
    .unwrap();
    pool.disks[0] = first.into();
    pool.disks[1] = format!("{second}?profile=far").into();
    let mut pool = pool.env("AWS_CONFIG_FILE", config).mounted();
    write_seeded(&pool.path("file"), 1, MIB);
    pool.unmount();
    for index in [0, 1] {
        assert!(disks.proxy(index).take().sent_bytes as usize > MIB / 2);
    }
    assert!(has_no_key(pool.log().as_bytes()));
    for file in files_under(&disks.directory(2)) {
        assert!(has_no_key(&fs::read(file).unwrap()));
    }
}

#[test]
fn a_refused_key_is_a_failed_disk_and_nothing_is_rebuilt() {
    let disks = disks!(&MIX);
    let mut pool = disks.pool().options(&["--repair-delay", "0"]).mounted();
    write_seeded(&pool.path("file"), 1, MIB);
    pool.unmount();
    disks.traffic();
    let pool = pool.env("AWS_SECRET_ACCESS_KEY", "wrong").mounted();
    assert_seeded(&pool.path("file"), 1, MIB);
    let status = pool
        .on_target(&["repair"])
        .exits(3)
        .says("does not accept the key");
    assert!(has_no_key(status.stdout.as_bytes()));
    assert_eq!(pool.status()["disks"][1]["state"], "failed");
    assert!(
        disks
            .traffic()
            .requests
            .iter()
            .all(|request| request.starts_with("GET"))
    );
}

/// Asserts that no pool can be made with this disk, and that the attempt leaves nothing.
fn refused(pool: &Pool, address: &str, reason: &str) {
    let said = pool.qcfs(&["init", "d0", address]).says(reason);
    assert!(
        said.code != Some(0) && has_no_key(said.stderr.as_bytes()),
        "{said}"
    );
    assert!(!pool.root().join("d0").exists());
}

#[test]
fn a_store_that_cannot_be_used_says_why() {
    let disks = disks!(&[Kind::S3]);
    let (pool, address) = (disks.pool(), &disks.addresses[0]);
    refused(
        &pool,
        &address.replacen(BUCKET, "absent", 1),
        "bucket does not exist",
    );
    refused(
        &pool,
        &format!("{address}&secret={SECRET}"),
        "never in an address",
    );
    refused(&pool, &format!("{address}&profile=typo"), "profile typo");
    disks.stop(0);
    refused(&pool, address, "cannot reach the store");
}

#[test]
fn a_host_that_cannot_be_used_says_why() {
    let disks = disks!(&[Kind::Ssh]);
    let (pool, address) = (disks.pool(), &disks.addresses[0]);
    refused(&pool, "ssh://-V/disk", "no valid host");
    let without_qcfs = disks.pool().env("QCFS_REMOTE_PATH", "/absent/qcfs");
    refused(
        &without_qcfs,
        address,
        "install it there, or set QCFS_REMOTE_PATH",
    );
    let without_ssh = disks.pool().env("QCFS_SSH", "/absent/ssh");
    refused(&without_ssh, address, "ssh cannot be run here");
    let sshd = disks.sshd.as_ref().unwrap();
    sshd.authorize(&format!("command=\"echo Welcome; {QCFS} serve\""));
    refused(&pool, address, "said \"Welcome\"");
    sshd.authorize("#");
    refused(&pool, address, "Permission denied");
    refused(&pool, address, "ssh-copy-id -p");
    let other_key = fs::read_to_string(sshd.home().join("user.pub")).unwrap();
    fs::write(
        sshd.home().join("known_hosts"),
        format!("tests {other_key}"),
    )
    .unwrap();
    refused(&pool, address, "not the one on record");
    fs::write(sshd.home().join("known_hosts"), "").unwrap();
    refused(
        &pool,
        address,
        "key is not known; as the user who runs qcfs, run `ssh -p",
    );
}

#[test]
fn another_tools_address_is_no_directory_unless_a_pool_is_already_there() {
    require!(Fuse);
    let mut pool = Pool::new(0);
    refused(&pool, "me@attic:/srv/qcfs", "ssh://me@attic/srv/qcfs");
    refused(&pool, &format!("me:{SECRET}@attic:/d"), "ssh://");
    assert_eq!(fs::read_dir(pool.root()).unwrap().count(), 0);
    fs::create_dir_all(pool.root().join("s3:backup/d2")).unwrap();
    refused(&pool, "s3:backup/d2", "s3://backup/d2");

    pool.qcfs(&["init", "./a:b", "./s3:backup/d2"]).succeeds();
    (pool.create, pool.mnt) = (false, pool.root().join("m:1"));
    fs::create_dir(&pool.mnt).unwrap();
    pool.mount_with(&["a:b".into(), "s3:backup/d2".into()], &[]);
    pool.qcfs(&["status", "m:1"]).succeeds();
    pool.qcfs(&["umount", "m:1"]).succeeds();

    pool.qcfs(&["init", "./d:0", "./d:1"]).succeeds();
    fs::remove_dir_all(pool.root().join("d:1")).unwrap();
    pool.qcfs(&["repair", "d:0", "d:1"]).succeeds();
}

#[test]
fn a_restricted_key_reaches_only_its_directory_and_a_path_is_only_a_path() {
    let disks = disks!(&[Kind::Ssh]);
    let (pool, sshd) = (disks.pool(), disks.sshd.as_ref().unwrap());
    sshd.authorize(&format!(
        "restrict,command=\"{QCFS} serve --restrict ~/allowed\""
    ));
    refused(&pool, &disks.addresses[0], "--restrict");
    assert!(!disks.directory(0).exists());
    let name = "-a b;$(echo c)'é";
    let address = format!("ssh://127.0.0.1:{}/~/allowed/{name}/", sshd.port);
    run(pool.command().args(["init", "d0", &address])).succeeds();
    assert!(sshd.home().join("allowed").join(name).is_dir());
}

#[test]
fn a_mount_logs_in_to_each_host_once() {
    let disks = disks!(&[Kind::Ssh; 2]);
    let _pool = disks.pool().mounted();
    let log = fs::read_to_string(disks.sshd.as_ref().unwrap().home().join("log")).unwrap();
    assert_eq!(log.matches("Accepted publickey").count(), 2);
}
