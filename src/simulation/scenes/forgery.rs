//! One store of an encrypted pool makes things up.

use super::*;
use crate::fs::testing::contents;
use crate::pool::Key;
use crate::pool::crypto::{Entropy, Secret, SlotKey};
use crate::pool::format::Format;
use crate::pool::format::history::{MountId, PastMount};
use crate::pool::format::root::{Root, RootName};

struct Encrypted {
    scene: Scene,
    key: Key,
    pool: u128,
}

impl Encrypted {
    fn new(n: usize) -> Self {
        let secret = Secret::new(b"key");
        let blueprint = Blueprint {
            first_key: SlotKey::new(&secret, &Entropy::default()).ok(),
            ..Blueprint::default()
        };
        let scene = Scene::of(&blueprint, n, 0);
        let Err(Refusal::Locked(keyring)) = scene.mount(1) else {
            panic!("it opens with no key")
        };
        let key = Key::Given(keyring.unlock(&secret).unwrap().unwrap().0.into());
        Self {
            scene,
            key,
            pool: keyring.public().pool(),
        }
    }

    fn mount(&self, seed: u64) -> Result<Arc<Fs>, Refusal> {
        self.mount_preferring(seed, None)
    }

    fn mount_preferring(&self, seed: u64, disk: Option<usize>) -> Result<Arc<Fs>, Refusal> {
        let options = pool::Options {
            key: self.key.clone(),
            prefer: disk.map(|it| self.scene.disks[it].clone()),
            ..self.scene.options(seed)
        };
        Fs::open(&self.scene.disks, options, fs::Options::default())
    }

    fn scrub_without_key(&self, seed: u64) {
        let options = pool::Options {
            key: Key::Unneeded,
            ..self.scene.options(seed)
        };
        let pool = Pool::open(&self.scene.disks, options).unwrap();
        assert!(pool.is_locked());
        pool.commit_locked(false).unwrap();
        pool.request_scrub().unwrap();
        while pool.work() {}
        pool.close_locked().unwrap();
    }

    fn root_on(&self, disk: usize) -> Root {
        let objects = self
            .scene
            .world
            .at(&self.scene.disks[disk], |it| it.objects());
        let (name, bytes) = objects
            .iter()
            .find_map(|(name, bytes)| Some((RootName::of_file(name)?, bytes)))
            .unwrap();
        Root::from_copies(self.pool, name, [&bytes[..]]).unwrap().0
    }

    /// A root with an old vault, whose history claims all that has come since.
    fn rolled_back(&self, old: &Root) -> Root {
        let mut root = self.root_on(0);
        let past = PastMount {
            last: root.name.stamp,
            quiet_until: root.name.stamp.sequence,
            witnesses: Vec::new(),
        };
        root.history.push_ancestor(past, None);
        (root.name.epoch, root.name.stamp.mount) = (root.name.epoch + 1, MountId(1));
        Root {
            vault: old.vault.clone(),
            ..root
        }
    }

    fn plant(&self, disk: usize, root: &Root) {
        let bytes = root.vault.as_ref().map_or_else(
            || root.to_bytes(self.pool),
            |it| root.to_unsigned_bytes(self.pool, it),
        );
        let site = self.scene.world.site(&self.scene.disks[disk]);
        let access = crate::disk::Access::Write {
            session: 7,
            takeover: false,
        };
        let home = site
            .open(&site.survey().unwrap().entries.unwrap()[0], &access)
            .unwrap();
        home.put_and_flush(&root.name.file(), &bytes.0.into())
            .unwrap();
        home.release();
    }
}

#[test]
fn a_forged_root_makes_the_others_lose_nothing() {
    type Forge = fn(&mut Root, &Root);
    let forgeries: [Forge; 3] = [
        |root, old| root.vault.clone_from(&old.vault),
        |root, _| root.layouts.iter_mut().for_each(|it| it.seats.reverse()),
        |root, _| {
            (root.vault, root.format, root.contents) = (None, Format::default(), Default::default())
        },
    ];
    let epochs = [0, 1, u64::MAX];
    for (forge, leap, forger, is_locked) in (0..36).map(|it| {
        (
            forgeries[it % 3],
            epochs[it / 3 % 3],
            it / 9 % 2 * 3,
            it >= 18,
        )
    }) {
        let (pool, bytes) = (Encrypted::new(4), contents(0, 100_000));
        let (old, fs) = (pool.root_on(0), pool.mount(2).unwrap());
        let ino = write(&fs, &bytes);
        fs.close().unwrap();
        if is_locked {
            pool.scrub_without_key(3);
        }
        let mut root = pool.root_on(forger);
        forge(&mut root, &old);
        root.name.epoch = root.name.epoch.saturating_add(leap);
        pool.plant(forger, &root);
        pool.scrub_without_key(4);
        for seed in [5, 6] {
            let fs = pool.mount(seed).unwrap();
            settle(&fs);
            assert_holds(&fs, ino, &bytes);
            assert_eq!(fs.pool().status().can_lose, 2);
            fs.close().unwrap();
        }
    }
}

#[test]
fn upkeep_without_the_key_does_not_hide_that_a_pool_has_split() {
    for n in [2, 4] {
        let pool = Encrypted::new(n);
        let (one, other) = (Vec::from_iter(0..n / 2), Vec::from_iter(n / 2..n));
        for (seed, side) in [(2, &one), (3, &other)] {
            pool.scene.plug_in_only(side);
            let fs = pool.mount(seed).unwrap();
            write(&fs, &contents(seed, 1000));
            fs.close().unwrap();
        }
        pool.scrub_without_key(4);
        pool.scene.plug_in_only(&[one, other].concat());
        assert!(
            pool.mount(5)
                .err()
                .is_some_and(|it| it.to_string().contains("--prefer"))
        );
    }
}

#[test]
fn two_stores_roll_back_nothing_while_another_is_there() {
    for (later_mounts, is_closed) in [(0, false), (0, true), (2, true)] {
        let (pool, bytes) = (Encrypted::new(4), contents(0, 100_000));
        let (old, fs) = (pool.root_on(0), pool.mount(2).unwrap());
        let ino = write(&fs, &bytes);
        match is_closed {
            true => fs.close().unwrap(),
            false => fs.commit().unwrap(),
        }
        pool.scene.world.restart();
        (3..3 + later_mounts).for_each(|seed| pool.mount(seed).unwrap().close().unwrap());
        let forged = pool.rolled_back(&old);
        (0..2).for_each(|disk| pool.plant(disk, &forged));
        let fs = pool.mount(9).unwrap();
        settle(&fs);
        assert_holds(&fs, ino, &bytes);
    }
}

#[test]
fn a_store_that_is_alone_cannot_have_an_absent_disk_overwritten() {
    let (pool, bytes) = (Encrypted::new(2), contents(0, 100_000));
    let (old, fs) = (pool.root_on(0), pool.mount(2).unwrap());
    let ino = write(&fs, &bytes);
    fs.close().unwrap();
    let true_root = pool.root_on(0).name.file();
    pool.plant(0, &pool.rolled_back(&old));
    (pool.scene.world).at(&pool.scene.disks[0], |it| it.remove(&true_root));
    pool.scene.plug_in_only(&[0]);
    let refusal = pool.mount(3).err().unwrap().to_string();
    assert!(refusal.contains("/d0") && refusal.contains("--prefer"));

    let options = pool::Options {
        key: Key::Unneeded,
        ..pool.scene.options(4)
    };
    let locked = Pool::open(&pool.scene.disks, options).unwrap();
    locked.commit_locked(false).unwrap();
    pool.scene.plug_in_only(&[0, 1]);
    locked.refresh();
    locked.close_locked().unwrap();
    assert_holds(&pool.mount(5).unwrap(), ino, &bytes);
}

#[test]
fn the_last_disk_of_a_mirror_is_kept_up_without_the_key_and_mounts_once_it_is_vouched_for() {
    let (pool, bytes) = (Encrypted::new(2), contents(0, 100_000));
    let fs = pool.mount(2).unwrap();
    let ino = write(&fs, &bytes);
    fs.close().unwrap();
    pool.scene.plug_in_only(&[0]);
    (3..5).for_each(|seed| pool.scrub_without_key(seed));
    let fs = pool.mount_preferring(5, Some(0)).unwrap();
    fs.close().unwrap();
    assert_holds(&pool.mount(6).unwrap(), ino, &bytes);
}
