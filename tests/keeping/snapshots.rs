//! Taking snapshots, reading them, and going back to one.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use super::*;

fn snapshot(pool: &Pool, arguments: &[&str]) -> Ran {
    pool.qcfs(&[&["snapshot"], arguments].concat())
}

fn listed(pool: &Pool) -> Vec<String> {
    Vec::from_iter(
        fs::read_dir(pool.path(".snapshots"))
            .unwrap()
            .map(|it| it.unwrap().file_name().into_string().unwrap()),
    )
}

#[test]
fn a_snapshot_is_a_hidden_read_only_tree_that_outlives_a_crash() {
    require!(Fuse, Program("rsync"));
    let mut pool = Pool::new(4).mounted();
    let name = "with space, ζ";
    let old = pool.path(".snapshots").join(name);
    assert!(listed(&pool).is_empty() && !old.exists());
    populate(&pool.path("tree"), 1);
    let tree = Tree::of(&pool.mnt);
    snapshot(&pool, &["create", "mnt", name]).succeeds();
    assert_eq!(listed(&pool), [name]);
    for bad in [name, "a/b", "..", ""] {
        snapshot(&pool, &["create", "mnt", bad]).exits(1);
    }
    pool.kill();
    pool.mount();
    tree.assert_at(&old);
    tree.assert_at(&pool.mnt);

    let (file, live) = (old.join("tree/sparse"), pool.path("tree/sparse"));
    assert_ne!(
        file.metadata().unwrap().ino(),
        live.metadata().unwrap().ino()
    );
    for change in [
        fs::write(&file, "x"),
        fs::remove_file(&file),
        fs::create_dir(old.join("x")),
        fs::create_dir(pool.path(".snapshots/x")),
        fs::rename(&file, pool.path("x")),
    ] {
        assert_eq!(change.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
    shell(
        &pool.path("tree"),
        "rm -r a/deep; mv empty renamed; echo more >>sparse; touch new",
    )
    .succeeds();
    let diff = snapshot(&pool, &["diff", "mnt", name]).succeeds();
    diff.says("removed  /tree/a/deep\n")
        .says("renamed  /tree/empty -> /tree/renamed")
        .says("changed  /tree/sparse")
        .says("added    /tree/new");
    shell(&pool.mnt, "rsync -aH --delete .snapshots/*/tree/ tree/; diff -r --no-dereference .snapshots/*/tree tree").succeeds();

    pool.qcfs(&["extract", "d0", "--snapshot", name, "--to", "out"])
        .succeeds();
    tree.assert_at(&pool.root().join("out"));
    snapshot(&pool, &["delete", "mnt", name]).succeeds();
    assert!(listed(&pool).is_empty() && !old.exists());
}

#[test]
fn a_rollback_says_what_it_loses_and_keeps_newer_snapshots_unless_told() {
    require!(Fuse);
    let mut pool = Pool::new(2).mounted();
    populate(&pool.path("tree"), 1);
    let tree = Tree::of(&pool.mnt);
    snapshot(&pool, &["create", "mnt", "good"]).succeeds();
    fs::remove_dir_all(pool.path("tree")).unwrap();
    write_seeded(&pool.path("ransom"), 1, MIB);
    snapshot(&pool, &["create", "mnt", "bad"]).succeeds();
    snapshot(&pool, &["rollback", "d0", "good"])
        .exits(1)
        .says("umount");
    pool.unmount();
    snapshot(&pool, &["rollback", "d0", "good"])
        .exits(1)
        .says("--delete-newer");
    snapshot(&pool, &["rollback", "--delete-newer", "d0", "good"])
        .succeeds()
        .says("/ransom");
    pool.on_target(&["check"]).succeeds();
    pool.mount();
    tree.assert_at(&pool.mnt);
    assert_eq!(listed(&pool), ["good"]);
}

#[test]
fn a_full_pool_names_the_snapshot_to_delete_and_deletes_it() {
    require!(Fuse, Root);
    let (pool, _volumes) = on_volumes(&[64; 3]);
    let pool = made_with(pool, &[]);
    let len = fill(&pool.path("file"));
    snapshot(&pool, &["create", "mnt", "heavy"]).succeeds();
    fs::remove_file(pool.path("file")).unwrap();
    pool.wait_for("it says what to delete", |it| {
        it["warnings"].to_string().contains("heavy")
    });
    let freed = snapshot(&pool, &["list", "--json", "mnt"]).json()[0]["unique_bytes"]
        .as_u64()
        .unwrap();
    assert!(freed.abs_diff(len) < MIB as u64 && free_bytes(&pool) < MIB as u64);
    assert_filled(&pool.path(".snapshots/heavy/file"), len);
    snapshot(&pool, &["delete", "mnt", "heavy"]).succeeds();
    wait_until("the space is back", || free_bytes(&pool) > len - MIB as u64);
}

#[test]
fn reshape_and_repair_cover_snapshots_and_status_names_their_damage() {
    require!(Fuse);
    let mut pool = Pool::new(4).mounted();
    write_seeded(&pool.path("file"), 1, 3 * MIB);
    snapshot(&pool, &["create", "mnt", "old"]).succeeds();
    fs::remove_file(pool.path("file")).unwrap();
    pool.on_target(&["reshape", "--code", "rs:k=3"]).succeeds();
    pool.remove_disk(0);
    pool.on_target(&["repair"]).succeeds();
    pool.remount();
    assert_seeded(&pool.path(".snapshots/old/file"), 1, 3 * MIB);
    (0..2).for_each(|disk| xor(&largest_shard(&pool.disks[disk]), 10, &[1]));
    pool.on_target(&["scrub"])
        .exits(4)
        .says("/.snapshots/old/file");
}
