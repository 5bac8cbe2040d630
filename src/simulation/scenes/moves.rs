//! Pools with more disks than a stripe, in which slots move.

use super::*;
use crate::fs::testing::contents;
use crate::pool::status::State;
use crate::pool::{Change, Wish};

const LEN: usize = MIB;

fn wish(parity: usize, width: usize) -> Wish {
    Wish {
        spec: None,
        parity: Some(parity),
        width: Some(width),
    }
}

struct Wide {
    scene: Scene,
    fs: Arc<Fs>,
    ino: InodeNumber,
}

impl Wide {
    fn new(disks: usize, wish: Wish) -> Self {
        let blueprint = Blueprint {
            wish,
            ..Blueprint::default()
        };
        let scene = Scene::of(&blueprint, disks, 0);
        for disk in &scene.disks {
            scene.world.at(disk, |place| {
                let copy = place.snapshot();
                place.mount_new();
                place.restore(&copy);
            });
        }
        let fs = scene.mount(1).unwrap();
        let ino = write(&fs, &contents(0, LEN));
        fs.commit().unwrap();
        Self { scene, fs, ino }
    }

    /// The disks with a shard of the file, and its name, in the order of the slots.
    fn shards(&self) -> Vec<(usize, String)> {
        let shard = |(at, disk)| {
            let mut objects = self.scene.world.at(disk, |it| it.objects()).into_iter();
            Some((
                at,
                objects
                    .find(|it| it.0.contains('/') && it.1.len() > LEN / 5)?
                    .0,
            ))
        };
        let mut shards = Vec::from_iter(self.scene.disks.iter().enumerate().filter_map(shard));
        shards.sort_by_key(|it| it.1.clone());
        shards
    }

    fn pull(&self, disk: usize) {
        self.scene
            .world
            .at(&self.scene.disks[disk], |it| it.unmount());
        self.fs.pool().refresh();
    }

    fn heal(&self) {
        for _ in 0..3 {
            self.scene.wait(300);
            self.fs.pool().refresh();
            settle(&self.fs);
        }
    }

    fn spoil(&self, (disk, name): &(usize, String)) {
        let flip = |bytes: &mut Vec<u8>| bytes.iter_mut().step_by(2000).for_each(|it| *it ^= 1);
        (self.scene.world).at(&self.scene.disks[*disk], |it| it.edit(name, flip));
    }
}

#[test]
fn more_evacuated_disks_than_the_parity_can_be_removed_at_once() {
    let pool = Wide::new(6, wish(1, 3));
    for disk in [0, 1] {
        pool.pull(disk);
        pool.heal();
    }
    let removal = Change::to(None, &[], &pool.scene.disks[..2], false);
    pool.fs.pool().reshape(&removal).unwrap();
    pool.fs.commit().unwrap();
    pool.scene.world.restart();
    let fs = pool.scene.mount(2).unwrap();
    assert_holds(&fs, pool.ino, &contents(0, LEN));
    assert_eq!(fs.pool().status().can_lose, 1);
}

#[test]
fn the_parity_is_not_lowered_below_the_number_of_absent_disks() {
    let pool = Wide::new(6, wish(2, 6));
    [0, 1].into_iter().for_each(|disk| pool.pull(disk));
    let mut change = Change::to(None, &[], &pool.scene.disks[..2], false);
    change.wish.parity = Some(1);
    let refusal = pool.fs.pool().reshape(&change).err().unwrap();
    assert!(
        refusal.to_string().contains("2 disks are away"),
        "{refusal}"
    );
    pool.fs.commit().unwrap();
}

#[test]
fn the_parity_falls_for_an_evacuated_disk_only_when_that_is_removed_too() {
    let fixed = Wish {
        spec: Some("rs:k=2".into()),
        parity: None,
        width: Some(4),
    };
    let pool = Wide::new(5, fixed);
    pool.pull(0);
    pool.heal();
    let remove = |disks| pool.fs.pool().reshape(&Change::to(None, &[], disks, false));
    let refusal = remove(&pool.scene.disks[1..2]).err().unwrap();
    assert_eq!(
        refusal.to_string(),
        "/d0 is away, and without it the parity would fall from 2 to 1; bring it back, or remove it too"
    );
    assert_eq!(pool.fs.pool().status().can_lose, 2);
    let code = remove(&pool.scene.disks[..2]).unwrap().code;
    pool.heal();
    assert_eq!((code.n, code.k), (3, 2));
    assert_eq!(pool.fs.pool().status().can_lose, 1);
    assert_holds(&pool.fs, pool.ino, &contents(0, LEN));
}

#[test]
fn a_disk_that_returns_keeps_and_gives_the_last_copy_of_a_slot_that_has_moved() {
    let pool = Wide::new(7, wish(2, 4));
    let first = pool.shards()[0].0;
    pool.pull(first);
    pool.heal();
    let shards = pool.shards();
    assert!(shards.len() == 4 && shards[0].0 != first);
    shards[..2].iter().for_each(|it| pool.pull(it.0));
    pool.spoil(&shards[2]);
    (pool.scene.world).at(&pool.scene.disks[first], |it| it.bring_back());
    pool.fs.pool().refresh();
    settle(&pool.fs);
    assert_holds(&pool.fs, pool.ino, &contents(0, LEN));
    pool.heal();
    assert_eq!(pool.fs.pool().damaged(), []);
    assert_eq!(
        (pool.fs.pool().status().can_lose, pool.shards().len()),
        (2, 4)
    );
}

#[test]
fn a_move_that_a_loss_holds_up_ends_when_the_file_is_deleted() {
    let pool = Wide::new(5, wish(1, 3));
    let shards = pool.shards();
    pool.spoil(&shards[1]);
    pool.pull(shards[0].0);
    pool.heal();
    assert!(!pool.fs.pool().damaged().is_empty());
    pool.fs.unlink(ROOT, b"file").unwrap();
    crate::fs::testing::settle(&pool.fs);
    settle(&pool.fs);
    let status = pool.fs.pool().status();
    assert_eq!((status.state, status.can_lose), (State::Healthy, 1));
}
