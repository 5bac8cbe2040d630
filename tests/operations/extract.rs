//! `qcfs extract`

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::common::{MIB, Namespace, Pool, Tree, assert_seeded, objects_under, populate};
use crate::common::{require, seeded, shell, write_seeded};

#[test]
fn any_k_disks_give_everything_with_no_fuse_and_are_not_written_to() {
    require!(Fuse, Root);
    let mut pool = Pool::new(6).mounted();
    populate(&pool.mnt, 1);
    shell(
        &pool.mnt,
        "mkfifo a/fifo; mknod a/null c 1 3; chmod 500 a/deep",
    )
    .succeeds();
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(pool.path("a/file4"), "user.note", b"kept", flags).unwrap();
    let tree = Tree::of(&pool.mnt);
    // What is only in the journal counts too.
    File::open(pool.path("sparse")).unwrap().sync_all().unwrap();
    pool.kill();
    [0, 1, 4]
        .into_iter()
        .for_each(|disk| pool.remove_disk(disk));
    let disks = [2, 3, 5].map(|disk| (disk, Tree::of(&pool.disks[disk])));

    let _namespace = Namespace::enter();
    fs::remove_file("/dev/fuse").unwrap();
    pool.qcfs(&["extract", "d5", "d2", "d3", "--to", "out"])
        .succeeds();
    let out = pool.root().join("out");
    tree.assert_at(&out);
    assert!(out.join("sparse").metadata().unwrap().blocks() * 512 < MIB as u64 / 8);
    pool.qcfs(&["extract", "d2", "--to", "part", "--path", "a/deep"])
        .succeeds();
    Tree::of(&out.join("a/deep")).assert_at(&pool.root().join("part/deep"));
    pool.qcfs(&["extract", "d2", "--to", "none", "--path", "typo"])
        .exits(1)
        .says("typo");
    pool.qcfs(&["extract", "d2", "--to", "d3/out"])
        .exits(1)
        .says("overlaps");
    assert!(!pool.root().join("none").exists() && !pool.disks[0].exists());
    for (disk, before) in disks {
        before.assert_at(&pool.disks[disk]);
    }
}

#[test]
fn a_tree_may_be_deeper_than_the_usual_limit_of_open_files() {
    require!(Fuse);
    let mut pool = Pool::new(2).mounted();
    let deep = "a/".repeat(1100);
    shell(
        &pool.mnt,
        &format!("mkdir -p {deep}; echo kept >{deep}file"),
    )
    .succeeds();
    pool.unmount();
    let qcfs = env!("CARGO_BIN_EXE_qcfs");
    let extract =
        format!("ulimit -Sn 1024; '{qcfs}' extract d0 --to out; cat out/{deep}file; rm -r out");
    shell(pool.root(), &extract).succeeds().says("kept");
}

#[test]
fn links_in_the_destination_lead_nowhere_outside_it() {
    require!(Fuse);
    let mut pool = Pool::new(2).mounted();
    shell(
        &pool.mnt,
        "mkdir directory; echo new | tee file directory/file other",
    )
    .succeeds();
    pool.unmount();
    let set_up = "mkdir out outside; echo old >outside/file
        ln -s ../outside out/directory; ln -s ../outside/file out/file";
    shell(pool.root(), set_up).succeeds();
    let outside = Tree::of(&pool.root().join("outside"));
    let ran = pool.qcfs(&["extract", "d0", "--to", "out"]).exits(1);
    ran.says("could not restore /directory")
        .says("could not restore /file");
    pool.qcfs(&[
        "extract",
        "d0",
        "--to",
        "out/inner",
        "--path",
        "../../other",
    ]);
    outside.assert_at(&pool.root().join("outside"));
    assert_eq!(
        shell(pool.root(), "ls; cat out/other").stdout,
        "d0\nd1\nmnt\nout\noutside\nnew\n"
    );
}

#[test]
fn what_cannot_be_read_is_listed_and_the_rest_is_saved() {
    require!(Fuse);
    const LEN: usize = 8 * MIB;
    let mut pool = Pool::new(2).mounted();
    write_seeded(&pool.path("damaged"), 1, LEN);
    write_seeded(&pool.path("sound"), 2, 50_000);
    pool.unmount();
    pool.remove_disk(1);
    let shards = objects_under(&pool.disks[0]).into_iter();
    let largest = shards.max_by_key(|path| path.metadata().unwrap().len());
    let shard = File::options().write(true).open(largest.unwrap()).unwrap();
    shard.write_all_at(b"rot", 100_000).unwrap();

    let ran = pool.qcfs(&["extract", "d0", "--to", "out"]).exits(4);
    ran.says("could not read /damaged: bytes ");
    assert_seeded(&pool.root().join("out/sound"), 2, 50_000);
    let (saved, expected) = (
        fs::read(pool.root().join("out/damaged")).unwrap(),
        seeded(1, LEN),
    );
    let wrong: Vec<_> = saved
        .iter()
        .zip(&expected)
        .filter(|(a, b)| a != b)
        .collect();
    assert!(saved.len() == LEN && (1..=4 * 4096).contains(&wrong.len()));
    assert!(wrong.iter().all(|&(&byte, _)| byte == 0));
}
