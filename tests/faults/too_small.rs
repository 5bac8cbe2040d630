//! A replacement that has too little space. Repair waits for it instead of trying again and again.

use std::fs::{self, File};
use std::io;

use crate::common::{MIB, Pool, Tree, Volume, is_soak, number, require};
use crate::support::{
    NO_DELAY, SEGMENT, assert_held_by, changes, fill, leaves_alone, mount_also, stays,
    wait_for_disk,
};

#[test]
fn from_the_start() {
    require!(Fuse, Root);
    let mut pool = Pool::new(6).options(&[NO_DELAY]);
    fill(&mut pool, SEGMENT);
    pool.unmount();
    pool.remove_disk(1);
    let _volume = Volume::tmpfs(&pool.disks[1], 16 * MIB);
    let empty = Tree::of(&pool.disks[1]);
    pool.mount();
    wait_for_disk(&pool, 1, "missing", "cannot be rebuilt");
    leaves_alone(&pool, &pool.disks[1], &empty);
}

#[test]
fn once_another_program_has_taken_it() {
    require!(Fuse, Root);
    let mut pool = Pool::new(6).options(&[NO_DELAY]);
    let volume = Volume::tmpfs(&pool.disks[1], 96 * MIB);
    pool.disks[1].push("disk");
    let tree = fill(&mut pool, 10 * SEGMENT);
    pool.unmount();
    pool.remove_disk(1);
    mount_also(&mut pool, &["--rate=100K"]);
    wait_for_disk(&pool, 1, "rebuilding", "");
    pool.unmount();
    let ballast = volume.path.join("ballast");
    io::copy(&mut io::repeat(1), &mut File::create(&ballast).unwrap()).unwrap_err();

    pool.mount();
    wait_for_disk(&pool, 1, "rebuilding", "full");
    pool.on_target(&["repair"]).exits(3);
    let effort = || {
        (
            number(&pool.status(), "/repair/read_bytes"),
            changes(&pool, None),
        )
    };
    let before = effort();
    // A scrub has the disks compared again, as the daemon does by itself every ten seconds.
    pool.on_target(&["scrub"]).exits(3);
    for _ in 0..if is_soak() { 10 } else { 1 } {
        stays("repair rests", || effort() == before);
    }

    fs::remove_file(ballast).unwrap();
    pool.wait_for_state("healthy");
    assert_held_by(&mut pool, [0, 1, 2], &tree);
}
