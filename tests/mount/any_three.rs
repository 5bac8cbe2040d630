//! Any three disks of six hold every name, attribute and byte, and take writes.

use crate::common::{MIB, Pool, Tree, assert_seeded, is_soak, populate, require, write_seeded};

/// Runs a scenario on a new pool for each choice of three disks. It is given the mounted pool with
/// nothing cached, and leaves it mounted without them. The four scenarios share the 20 choices, and
/// in a soak each takes all.
fn for_each_choice(share: u64, lose: impl Fn(&mut Pool, [usize; 3])) {
    let choices = (0..6).flat_map(|a| (0..a).flat_map(move |b| (0..b).map(move |c| [a, b, c])));
    for (seed, lost) in (0..)
        .zip(choices)
        .filter(|(at, _)| is_soak() || at % 4 == share)
    {
        println!("losing {lost:?}");
        let mut pool = Pool::new(6).options(&["--no-repair"]).mounted();
        populate(&pool.path("tree"), seed);
        let tree = Tree::of(&pool.path("tree"));
        pool.remount();

        lose(&mut pool, lost);
        tree.assert_at(&pool.path("tree"));
        write_seeded(&pool.path("later"), seed, MIB);
        let status = pool.on_target(&["status", "--json"]).exits(3).json();
        assert_eq!(
            (&status["state"], &status["can_lose"]),
            (&"degraded".into(), &0.into())
        );

        pool.remount();
        tree.assert_at(&pool.path("tree"));
        assert_seeded(&pool.path("later"), seed, MIB);
    }
}

#[test]
fn removed_while_mounted() {
    require!(Fuse);
    for_each_choice(0, |pool, lost| {
        lost.into_iter().for_each(|disk| pool.remove_disk(disk))
    });
}

#[test]
fn moved_away_while_mounted() {
    require!(Fuse);
    for_each_choice(1, |pool, lost| {
        lost.into_iter().for_each(|disk| pool.move_away(disk))
    });
}

#[test]
fn emptied_while_mounted() {
    require!(Fuse);
    for_each_choice(2, |pool, lost| {
        lost.into_iter().for_each(|disk| pool.empty_disk(disk))
    });
}

#[test]
fn removed_between_mounts_with_the_rest_in_any_order() {
    require!(Fuse);
    for_each_choice(3, |pool, lost @ [a, b, c]| {
        pool.unmount();
        lost.into_iter().for_each(|disk| pool.remove_disk(disk));
        fastrand::Rng::with_seed((a * 36 + b * 6 + c) as u64).shuffle(&mut pool.disks);
        pool.mount();
    });
}
