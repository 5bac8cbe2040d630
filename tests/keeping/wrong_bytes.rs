//! Wrong bytes under a right checksum.

use super::*;

const LEN: usize = 6 * MIB;

fn filled(n: usize, flags: &[&str]) -> Pool {
    let mut pool = made_with(Pool::new(n).options(&["--no-repair"]), flags);
    write_seeded(&pool.path("file"), 1, LEN);
    pool.remount();
    pool
}

#[test]
fn a_scrub_mends_data_and_parity_in_both_formats() {
    require!(Fuse);
    for flags in [
        &["--format", "1"][..],
        &[],
        &["--code", "any-msr:k=3"],
        &["--parity", "2"],
        &["--code", "rs:k=5"],
    ] {
        let pool = filled(6, flags);
        for disk in [0, 5] {
            let shard = largest_shard(&pool.disks[disk]);
            let right = fs::read(&shard).unwrap();
            falsify(&shard, 100);
            falsify(&shard, right.len() as u64 - 40);
            pool.on_target(&["scrub"]).succeeds().says("mended");
            assert!(fs::read(&shard).unwrap() == right, "{flags:?}, disk {disk}");
            assert_eq!(
                number(&pool.status(), &format!("/disks/{disk}/errors/checksum")),
                1
            );
        }
        assert_seeded(&pool.path("file"), 1, LEN);
    }
}

#[test]
fn where_nothing_tells_which_shard_is_wrong_none_is_changed() {
    require!(Fuse);
    let pool = filled(3, &["--format", "1", "--code", "rs:k=2"]);
    falsify(&largest_shard(&pool.disks[2]), 100);
    let all = || {
        Vec::from_iter(
            pool.disks
                .iter()
                .map(|it| fs::read(largest_shard(it)).unwrap()),
        )
    };
    let before = all();
    pool.on_target(&["scrub"]).exits(4).says("/file");
    assert!(all() == before && pool.log().contains("cannot tell which"));
}

#[test]
fn a_repair_and_a_reshape_go_round_a_helper_that_is_wrong() {
    require!(Fuse);
    for spec in ["qc-msr", "rs:k=4", "wise:k=4", "any-msr:k=3"] {
        let mut pool = filled(6, &["--code", spec]);
        let falsify_all = |disk: &Path| {
            let shard = largest_shard(disk);
            let len = shard.metadata().unwrap().len();
            [100, len - 40]
                .into_iter()
                .for_each(|at| falsify(&shard, at));
        };
        falsify_all(&pool.disks[1]);
        pool.remove_disk(0);
        pool.on_target(&["repair"]).succeeds();
        pool.remove_disk(1);
        pool.on_target(&["repair"]).succeeds();
        pool.on_target(&["scrub"]).succeeds().says("no damage");
        falsify_all(&pool.disks[0]);
        pool.on_target(&["reshape", "--code", "rs:k=2"]).succeeds();
        pool.remount();
        assert_seeded(&pool.path("file"), 1, LEN);
    }
}
