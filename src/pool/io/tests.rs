use std::sync::mpsc;
use std::time::Duration;

use super::*;
use crate::disk::sim::World;
use crate::disk::{Access, Address, DiskError};
use crate::pool::Options;
use crate::pool::format::label::Label;
use crate::pool::format::root::{Root, RootName};

#[test]
fn a_call_that_hangs_times_out_and_holds_up_no_other() {
    let options = Options::default();
    let (queue, (release, hang)) = (Queue::new(&options, 2), mpsc::channel::<()>());
    let mut stuck = Batch::within(&options, Duration::from_millis(1));
    stuck.submit((), &queue, move || Ok(hang.recv().is_ok()));
    let mut quick = Batch::within(&options, Duration::MAX);
    quick.submit((), &queue, || Ok(true));
    assert_eq!(quick.finish(), [((), Ok(true))]);
    assert_eq!(stuck.finish(), [((), Err(DiskError::TimedOut))]);
    drop(release);
}

/// With a thread of the queue's own, as on a real mount.
#[test]
fn a_waiter_counts_only_time_in_which_the_process_ran() {
    let world = World::new(0);
    let options = Options {
        seed: None,
        ..Options::simulated(&world, 0)
    };
    let (queue, (release, hang)) = (Queue::new(&options, 1), mpsc::channel::<()>());
    let mut batch = Batch::new(&options);
    batch.submit((), &queue, move || Ok(hang.recv().is_ok()));
    world.time().pause(options.deadline * 10);
    assert_eq!(batch.next(Some(options.clock.now())), None);
    world.time().run(options.deadline);
    assert_eq!(batch.next(None), Some(((), Err(DiskError::TimedOut))));
    drop(release);
}

/// Otherwise the disk would seem never to have got the root, and disprove its change.
#[test]
fn a_root_with_unreadable_sectors_counts_as_damaged_and_keeps_the_rest() {
    let (world, address) = (World::new(0), Address::of_path("/d0".into()));
    let (site, label) = (
        world.site(&address),
        Label {
            pool: 1,
            seat: 0,
            member: 2,
        },
    );
    let access = Access::Write {
        session: 3,
        takeover: false,
    };
    let home = Home::create(&*site, &address, label, &access).unwrap();
    let (name, (root, _)) = (RootName::default(), Root::default().to_bytes(label.pool));
    let (len, root) = (root.len(), std::sync::Arc::new(root));
    // Two copies' worth, so that it is read in two parts.
    let doubled = crate::disk::Buffer::copy_of(&root.repeat(2));
    home.disk.put(&name.file(), &doubled.into()).unwrap();
    for (bad_bytes, is_kept) in [(0, true), (1, true), (u64::MAX, false)] {
        world.at(&address, |it| {
            it.bad_sectors = vec![(name.file(), 0..bad_bytes)]
        });
        let mut home = Home::open(&*site, &address, label, &Access::Read).unwrap();
        let (_, copy) = home.log.roots.remove(0);
        assert_eq!(Root::is_damaged(label.pool, &copy), bad_bytes > 0);
        assert_eq!(home.read_error.is_some(), bad_bytes > 0);
        assert_eq!(copy[len..] == root[..], is_kept);
    }
}

#[test]
fn background_calls_go_last_and_leave_threads_to_others() {
    let options = Options {
        seed: None,
        ..Options::simulated(&World::new(0), 0)
    };
    let (queue, (order, seen)) = (Queue::new(&options, 1), mpsc::channel());
    let (release, hang) = mpsc::channel::<()>();
    queue.push(move || _ = hang.recv()).unwrap();
    for is_background in [true, false] {
        let order = order.clone();
        queue
            .push_as(is_background, move || order.send(is_background).unwrap())
            .unwrap();
    }
    drop(release);
    assert_eq!(Vec::from_iter(seen.iter().take(2)), [false, true]);

    let queue = Queue::new(&options, 3);
    let hanging = [(); 3].map(|()| {
        let (release, hang) = mpsc::channel::<()>();
        queue.push_as(true, move || _ = hang.recv()).unwrap();
        release
    });
    queue.push(move || order.send(false).unwrap()).unwrap();
    assert_eq!(seen.recv(), Ok(false));
    drop(hanging);
}
