//! Keys, what disks show, and upkeep without the key.

use std::process::Command;

use super::*;

const KEY: [&str; 2] = ["--key-file", "key"];
const MARK: &str = "a-mark-that-no-disk-may-show";

fn encrypted(pool: Pool, flags: &[&str]) -> Pool {
    fs::write(pool.root().join("key"), "open sésame\n").unwrap();
    made_with(
        pool.options(&KEY),
        &[&["--encrypt"], &KEY[..], flags].concat(),
    )
}

fn with_key<'a>(command: &[&'a str]) -> Vec<&'a str> {
    [command, &KEY].concat()
}

#[test]
fn a_locked_pool_is_kept_whole_after_a_crash_and_shows_nothing() {
    require!(Fuse);
    let mut pool = encrypted(Pool::new(4), &["--compress", "off"]);
    fs::write(pool.path(MARK), MARK.repeat(9000)).unwrap();
    rustix::fs::setxattr(
        pool.path(MARK),
        "user.a",
        MARK.as_bytes(),
        rustix::fs::XattrFlags::empty(),
    )
    .unwrap();
    pool.remount();
    write_seeded(&pool.path("large"), 1, 3 * MIB);
    fs::write(pool.path(format!("{MARK}-late")), MARK).unwrap();
    File::open(&pool.mnt).unwrap().sync_all().unwrap();
    let tree = Tree::of(&pool.mnt);
    pool.kill();
    run(Command::new("grep").args(["-rq", MARK]).args(&pool.disks)).exits(1);

    pool.remove_disk(0);
    assert_eq!(
        pool.qcfs(&["status", "--json", "d1"]).exits(3).json()["encryption"]["locked"],
        true
    );
    for command in [
        &["repair", "d1"][..],
        &["replace", "d1", "d3", "d4"],
        &["spare", "add", "d1", "d5"],
        &["scrub", "d1"],
    ] {
        pool.qcfs(command).succeeds();
    }
    for command in [
        &["check", "d1"][..],
        &["extract", "d1", "--to", "out"],
        &["mount", "d1", "mnt"],
    ] {
        run(Command::new("setsid")
            .arg("-w")
            .arg(QCFS)
            .args(command)
            .current_dir(pool.root()))
        .exits(1)
        .says("--key-file")
        .says("--key-command");
    }
    // Only disks that were filled without the key are left.
    [1, 2].into_iter().for_each(|disk| pool.remove_disk(disk));
    pool.qcfs(&with_key(&["check", "d0"])).succeeds();
    // One store could have made all that up, and the other's address too.
    pool.qcfs(&with_key(&["mount", "d0", "mnt"]))
        .exits(4)
        .says("give all the disks");
    pool.mount_with(&[pool.disks[0].clone(), pool.root().join("d4")], &[]);
    tree.assert_at(&pool.mnt);
    pool.on_target(&["status"]).says("without the key");
}

#[test]
fn a_key_opens_however_it_was_saved_and_a_wrong_one_writes_nothing() {
    require!(Fuse, Program("script"));
    let mut pool = encrypted(Pool::new(2), &[]);
    pool.unmount();
    let utf16: Vec<u8> = "\u{feff}open sésame\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for saved in [
        "open se\u{301}same".as_bytes(),
        "\u{feff}open sésame \r\n\r\n".as_bytes(),
        &utf16,
    ] {
        fs::write(pool.root().join("other"), saved).unwrap();
        pool.qcfs(&["check", "d0", "--key-file", "other"])
            .succeeds();
    }
    let script = format!(
        "cat key | '{QCFS}' mount --key-file - d0 mnt; '{QCFS}' umount mnt
        '{QCFS}' mount -o 'key-command=cat key' d0 mnt; '{QCFS}' umount mnt
        cat key | script -qec \"'{QCFS}' mount d0 mnt\" typescript; '{QCFS}' umount mnt
        cat key key | script -qec \"'{QCFS}' init --encrypt e0 e1\" typescript
        '{QCFS}' check e0 --key-file <(cat key)"
    );
    shell(pool.root(), &script).succeeds();

    let before = Tree::of(&pool.disks[0]);
    fs::write(pool.root().join("other"), "\"open sésame\"").unwrap();
    pool.qcfs(&["mount", "--key-file", "other", "d0", "mnt"])
        .exits(1)
        .says("wrong key")
        .says("in quotes");
    pool.qcfs(&["mount", "--key-command", "exit 3", "d0", "mnt"])
        .exits(1)
        .says("key command");
    before.assert_at(&pool.disks[0]);
    pool.qcfs(&with_key(&["init", "p0", "p1"]))
        .exits(1)
        .says("--encrypt");
    pool.qcfs(&["init", "p0", "p1"]).succeeds();
    pool.qcfs(&with_key(&["mount", "p0", "mnt"]))
        .exits(1)
        .says("not encrypted");
}

#[test]
fn keys_are_added_and_removed_without_rewriting_data() {
    require!(Fuse);
    let mut pool = encrypted(Pool::new(2), &[]);
    write_seeded(&pool.path("file"), 1, MIB);
    let data = largest_shard(&pool.disks[0]);
    fs::write(pool.root().join("second"), seeded(1, 32)).unwrap();
    pool.qcfs(&["key", "remove", "mnt", "1"])
        .exits(1)
        .says("last key");
    pool.qcfs(&["key", "add", "mnt", "--new-key-file", "second"])
        .succeeds()
        .says("key 2");
    pool.unmount();
    pool.qcfs(&with_key(&["key", "remove", "d0", "1"]))
        .succeeds()
        .says("new pool");
    pool.remove_disk(1);
    assert_eq!(
        pool.qcfs(&["key", "list", "d0"])
            .succeeds()
            .stdout
            .lines()
            .count(),
        2
    );
    pool.qcfs(&with_key(&["check", "d0"]))
        .exits(1)
        .says("wrong key");
    pool.mount_with(&pool.some_disks(&[0]), &["--key-file", "second"]);
    assert_seeded(&pool.path("file"), 1, MIB);
    assert!(data.exists());
}

#[test]
fn a_disk_that_alters_every_shard_is_one_more_erasure() {
    require!(Fuse);
    let mut pool = encrypted(Pool::new(3), &["--code", "rs:k=2"]);
    populate(&pool.path("tree"), 1);
    let tree = Tree::of(&pool.mnt);
    pool.unmount();
    shards(&pool.disks[0])
        .iter()
        .for_each(|shard| falsify(shard, 20));
    pool.mount_with(&pool.disks.clone(), &["-o", "ro"]);
    tree.assert_at(&pool.mnt);
    pool.unmount();
    pool.on_target(&["scrub"]).succeeds().says("mended");
    pool.on_target(&["scrub"]).succeeds().says("no damage");
}

#[test]
fn two_copies_of_a_pool_encrypt_the_same_bytes_differently() {
    require!(Fuse);
    let mut pool = encrypted(Pool::new(2), &[]);
    pool.unmount();
    shell(pool.root(), "cp -a d0 c0; cp -a d1 c1").succeeds();
    let [one, other] = [["d0", "d1"], ["c0", "c1"]].map(|disks| {
        let disks = disks.map(|it| pool.root().join(it));
        pool.mount_with(&disks, &[]);
        write_seeded(&pool.path("file"), 1, MIB);
        pool.unmount();
        fs::read(largest_shard(&disks[0])).unwrap()
    });
    assert!(one.iter().zip(&other).filter(|(a, b)| a == b).count() < MIB / 200);
}

#[test]
fn pjdfstest_and_fsx_pass_with_compression_and_encryption() {
    require!(Fuse, Root);
    let mut pool = encrypted(
        Pool::new(6).options(&["-o", "allow_other,suid,dev"]),
        &["--parity", "2", "--compress", "zstd"],
    );
    passes_pjdfstest(&pool);
    passes_fsx(
        &mut pool,
        [9, 10, 11, 12],
        if is_soak() { 250_000 } else { 1000 },
    );
    pool.on_target(&["check"]).succeeds();
}
