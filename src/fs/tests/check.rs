//! Pools that were made inconsistent on purpose, in each way.

use super::*;
use crate::fs::testing::{TestPool, audit, snapshot};
use crate::fs::typed::TypedTxn;
use crate::fs::{Allocate, testing};
use crate::meta::keys::Key;
use crate::meta::records::Inode;
use crate::meta::records::{Counter, Entry, Link};
use crate::meta::{Origin, Txn};
use crate::pool;
use crate::pool::{Correction, Place, SegmentId};
use std::sync::Arc;

struct Scene {
    pool: TestPool,
    fs: Arc<Fs>,
    file: InodeNumber,
    outer: InodeNumber,
    inner: InodeNumber,
    place: Place,
}

impl Scene {
    fn new() -> Self {
        let mut pool = TestPool::new(1);
        let fs = pool.open();
        let directory = New {
            mode: libc::S_IFDIR | 0o755,
            ..New::default()
        };
        let outer = fs
            .create(&testing::SUPERUSER, ROOT, b"outer", &directory)
            .unwrap()
            .ino;
        let inner = fs
            .create(&testing::SUPERUSER, outer, b"inner", &directory)
            .unwrap()
            .ino;
        let file = file(&fs, "file", &testing::contents(1, 50_000));
        fs.create_snapshot(b"old").unwrap();
        write(&fs, file, 0, b"new");
        let how = Allocate {
            zero: false,
            claim: true,
            extend: false,
        };
        fs.allocate(file, 100_000, 8192, how).unwrap();
        fs.commit().unwrap();
        let place = fs.pieces(file, 10..50_000, 1).unwrap().1[0].place;
        assert_eq!(fs.check(false).unwrap().findings, []);
        Self {
            pool,
            fs,
            file,
            outer,
            inner,
            place,
        }
    }

    fn tamper(&self, body: impl Fn(&mut Txn<'_>) -> pool::Result<()>) {
        self.fs.store().transact(Origin::User, body).unwrap();
    }

    fn edit(&self, ino: InodeNumber, change: impl Fn(&mut Inode)) {
        let mut node = self.fs.node(ino).unwrap();
        change(&mut node.inode);
        self.tamper(|txn| txn.save(&node));
    }

    fn remove(&self, key: Key<'_>) {
        self.tamper(|txn| {
            txn.remove(key);
            Ok(())
        });
    }

    fn cookie(&self) -> u64 {
        self.fs.node(self.file).unwrap().inode.cookie
    }

    fn unname(&self) {
        self.remove(Key::Cookie(ROOT, self.cookie()));
        self.remove(Key::Name(ROOT, b"file"));
    }

    /// Returns whether it is a loss.
    #[track_caller]
    fn finds(&self, kind: &str) -> bool {
        self.fs.commit_settings().unwrap();
        let operations = |it: &Self| {
            it.pool
                .disks
                .iter()
                .map(|disk| it.pool.world.at(disk, |place| place.objects()))
                .collect::<Vec<_>>()
        };
        let (before, findings) = (operations(self), self.fs.check(false).unwrap().findings);
        assert!(before == operations(self), "a check has written");
        assert!(
            findings.iter().any(|it| it.kind == kind),
            "{kind}: {findings:#?}"
        );
        findings.iter().any(|it| it.is_loss)
    }

    #[track_caller]
    fn is_mended(&self) {
        let findings = self.fs.check(true).unwrap().findings;
        assert!(
            !findings.is_empty() && findings.iter().all(|it| it.is_fixed),
            "{findings:#?}"
        );
        while self.fs.pool().work() {}
        self.fs.commit().unwrap();
        assert_eq!(self.fs.check(false).unwrap().findings, []);
        audit(&self.fs);
    }
}

#[test]
fn what_loses_nothing_is_found_and_mended() {
    type Spoil = fn(&Scene);
    let cases: [(&str, Spoil); 17] = [
        ("live-count", |it| {
            it.fs
                .pool()
                .correct(Correction::Live(it.place.segment, -100))
        }),
        ("live-count", |it| {
            it.fs.pool().correct(Correction::Live(it.place.segment, 2))
        }),
        ("live-count", |it| {
            let nodes = it.fs.pool().frozen(None).unwrap();
            it.fs.pool().correct(Correction::Live(
                *nodes.tree.accounts.keys().next().unwrap(),
                -1,
            ));
        }),
        ("held-count", |it| {
            it.fs.pool().correct(Correction::Held(it.place.segment, 3))
        }),
        ("sums", |it| it.fs.pool().miscount()),
        ("link-count", |it| it.edit(it.file, |inode| inode.links = 3)),
        ("link-count", |it| it.edit(it.file, |inode| inode.links = 0)),
        ("link-count", |it| {
            it.edit(it.outer, |inode| inode.links = 7)
        }),
        ("name", |it| it.remove(Key::Name(ROOT, b"file"))),
        ("name", |it| it.remove(Key::Cookie(ROOT, it.cookie()))),
        ("inode", |it| it.edit(it.file, |inode| inode.data_bytes = 1)),
        ("inode", |it| it.edit(it.outer, |inode| inode.size = 0)),
        ("extent", |it| it.edit(it.file, |inode| inode.size = 5)),
        ("marker", |it| it.remove(Key::Claimant(it.file))),
        ("counter", |it| {
            it.tamper(|txn| txn.set(Key::Counter, &Counter(2)))
        }),
        ("directory", |it| {
            it.edit(it.inner, |inode| inode.parent = ROOT)
        }),
        ("shards", |it| {
            it.pool.world.at(&it.pool.disks[0], |place| {
                let shard = place
                    .objects()
                    .into_keys()
                    .find(|name| name.contains('/'))
                    .unwrap();
                place.edit(&shard, Vec::clear);
            })
        }),
    ];
    for (index, (kind, spoil)) in cases.into_iter().enumerate() {
        eprintln!("case {index}");
        let scene = Scene::new();
        let before = snapshot(&scene.fs).unwrap();
        scene.fs.commit().unwrap();
        spoil(&scene);
        assert!(!scene.finds(kind));
        scene.is_mended();
        assert!(snapshot(&scene.fs).unwrap() == before);
    }
}

#[test]
fn what_has_lost_its_name_goes_to_lost_and_found() {
    let scene = Scene::new();
    let (
        bytes,
        Scene {
            fs, outer, inner, ..
        },
    ) = (read(&scene.fs, scene.file), &scene);
    scene.unname();
    // The two directories become a loop.
    scene.remove(Key::Name(ROOT, b"outer"));
    scene.remove(Key::Cookie(ROOT, fs.node(*outer).unwrap().inode.cookie));
    scene.tamper(|txn| {
        txn.set(
            Key::Name(*inner, b"outer"),
            &Link {
                ino: *outer,
                cookie: 3,
            },
        )?;
        txn.set(
            Key::Cookie(*inner, 3),
            &Entry::new(*outer, rustix::fs::FileType::Directory, b"outer"),
        )
    });
    scene.edit(*outer, |inode| (inode.parent, inode.cookie) = (*inner, 3));
    assert!(!scene.finds("directory"));
    scene.is_mended();
    let found = |path: String| fs.resolve(path.as_ref()).unwrap().1.ino;
    assert!(read(fs, found(format!("/lost+found/#{}", scene.file.0))) == bytes);
    assert_eq!(found(format!("/lost+found/#{}/inner", outer.0)), *inner);
}

#[test]
fn losses_are_told_from_what_can_be_mended() {
    let scene = Scene::new();
    scene.tamper(|txn| {
        txn.claim(-8192);
        txn.remove(Key::Inode(scene.file));
        Ok(())
    });
    assert!(scene.finds("inode"));
    scene.is_mended();
    assert!(scene.fs.lookup(ROOT, b"file").unwrap().is_none());

    let scene = Scene::new();
    let nowhere = Place {
        segment: SegmentId(1 << 40),
        offset: 0,
        len: 1,
    };
    scene.tamper(|txn| txn.set(Key::Extent(scene.file, 1), &nowhere));
    assert!(scene.finds("place"));

    let scene = Scene::new();
    scene.tamper(|txn| {
        txn.put(&Key::Inode(scene.inner).encode(), vec![9]);
        Ok(())
    });
    assert!(scene.finds("record"));

    let scene = Scene::new();
    for disk in &scene.pool.disks[..4] {
        scene.pool.world.at(disk, |place| {
            let prefix = format!("0000/{:x}-", scene.place.segment.0);
            place.remove(
                &place
                    .objects()
                    .into_keys()
                    .find(|it| it.starts_with(&prefix))
                    .unwrap(),
            );
        });
    }
    assert!(scene.finds("shards"));
}

#[test]
fn a_root_that_is_held_stays_readable_while_commits_replace_it() {
    let scene = Scene::new();
    let shards = || {
        scene
            .pool
            .world
            .at(&scene.pool.disks[0], |it| it.objects().len())
    };
    scene.fs.delete_snapshot(b"old").unwrap();
    let root = scene.fs.pool().hold_root();
    for index in 0..30 {
        file(&scene.fs, &format!("later{index}"), b"");
        scene.fs.commit().unwrap();
    }
    let index = scene.fs.store().frozen_index(root.frozen()).unwrap();
    let keys = index.scan(&[], usize::MAX).unwrap();
    assert_eq!(
        keys.iter()
            .filter(|it| matches!(Key::decode(&it.0), Ok(Key::Inode(_))))
            .count(),
        4
    );
    let held = shards();
    drop(root);
    scene.fs.commit().unwrap();
    assert!(shards() < held);
}

#[test]
fn no_correction_takes_from_a_snapshot() {
    let scene = Scene::new();
    let old = || testing::tree_at(&scene.fs, scene.fs.snapshot_root(b"old").unwrap()).unwrap();
    let before = old();
    for correction in [Correction::Held, Correction::Live] {
        scene
            .fs
            .pool()
            .correct(correction(scene.place.segment, -100_000));
    }
    scene.fs.commit().unwrap();
    assert!(old() == before);
}

#[test]
fn a_record_that_makes_no_sense_stops_no_other_fix_and_frees_nothing() {
    let scene = Scene::new();
    scene.fs.delete_snapshot(b"old").unwrap();
    scene.tamper(|txn| {
        txn.put(&Key::Inode(scene.inner).encode(), vec![9]);
        txn.put(&Key::Extent(scene.file, 50_000).encode(), vec![0xff]);
        Ok(())
    });
    scene.remove(Key::Claimant(scene.file));
    let findings = scene.fs.check(true).unwrap().findings;
    let is_fixed = |kind| findings.iter().find(|it| it.kind == kind).unwrap().is_fixed;
    assert!(is_fixed("marker") && !is_fixed("record") && !is_fixed("live-count"));
    testing::settle(&scene.fs);
    let mut bytes = vec![0; scene.place.len as usize];
    scene.fs.pool().read(scene.place, &mut bytes).unwrap();
    assert!(bytes == testing::contents(1, 50_000)[10..]);
}

#[test]
fn whoever_caches_hears_of_what_a_fix_changes() {
    let (scene, heard) = (Scene::new(), Arc::new(parking_lot::Mutex::new(Vec::new())));
    let own = heard.clone();
    (scene.fs).listen_to_fixes(Box::new(move |ino, name| {
        own.lock().push((ino, name.map(Vec::from)))
    }));
    scene.edit(scene.file, |inode| inode.size = 5);
    scene.remove(Key::Name(ROOT, b"outer"));
    scene.is_mended();
    let heard = heard.lock();
    assert!(heard.contains(&(scene.file, None)) && heard.contains(&(ROOT, Some(b"outer".into()))));
}
