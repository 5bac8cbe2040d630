//! One store of an encrypted pool makes things up.

use super::*;
use crate::fs::testing::contents;
use crate::pool::crypto::{Entropy, Secret, SlotKey};
use crate::pool::format::Format;
use crate::pool::format::root::{Root, RootName};
use crate::pool::{Blueprint, Key};

struct Encrypted {
    scene: Scene,
    key: Key,
    pool: u128,
}

impl Encrypted {
    fn new(n: usize) -> Self {
        let disks =
            Vec::from_iter((0..n).map(|index| Address::of_path(format!("/d{index}").into())));
        let (scene, secret) = (
            Scene {
                world: World::new(0),
                disks,
            },
            Secret::new(b"key"),
        );
        let first_key = SlotKey::new(&secret, &Entropy::default()).ok();
        Pool::format(
            &scene.disks,
            &Blueprint {
                first_key,
                ..Blueprint::default()
            },
            &scene.options(0),
        )
        .unwrap();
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
        let options = pool::Options {
            key: self.key.clone(),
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
