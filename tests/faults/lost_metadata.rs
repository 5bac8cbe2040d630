//! Metadata beyond repair makes the pool read-only, and the rest stays readable.

use std::fs;

use crate::common::{Pool, is_soak, require};
use crate::support::{copy_disk, flip, restore_disk, ruin_pages, shards};

const FILES: usize = 3000;

fn name(index: usize) -> String {
    format!("{index:05}-{}", "name".repeat(20))
}

fn with_many_files() -> Pool {
    let mut pool = Pool::new(6).mounted();
    // So that a page can be found by the names in it.
    pool.on_target(&["set", "--compress", "off"]).succeeds();
    fs::create_dir(pool.path("many")).unwrap();
    for index in 0..FILES {
        fs::write(pool.path("many").join(name(index)), index.to_string()).unwrap();
    }
    pool.unmount();
    pool
}

fn with_a_lost_page() -> Pool {
    // New access times may be impossible to commit, which `umount` would report.
    let pool = with_many_files().options(&["-o", "noatime"]);
    ruin_pages(&pool, &name(FILES / 2).as_bytes()[..9]);
    pool
}

/// Checks the files that can be read.
#[track_caller]
fn lost_files(pool: &Pool) -> usize {
    let is_lost = |&index: &usize| match fs::read_to_string(pool.path("many").join(name(index))) {
        Ok(content) => {
            assert_eq!(content, index.to_string());
            false
        }
        Err(error) => {
            assert_eq!(error.raw_os_error(), Some(libc::EIO), "file {index}");
            true
        }
    };
    (0..FILES).filter(is_lost).count()
}

#[track_caller]
fn assert_most_are_readable(pool: &Pool) {
    let lost = lost_files(pool);
    assert!((1..FILES / 10).contains(&lost), "{lost} files are lost");
}

#[track_caller]
fn assert_read_only(pool: &Pool) {
    let error = fs::create_dir(pool.path("new")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EROFS));
    pool.on_target(&["status"]).exits(4).says("qcfs extract");
}

#[test]
fn found_by_a_lookup() {
    require!(Fuse);
    let mut pool = with_a_lost_page();
    pool.mount();
    assert_most_are_readable(&pool);
    assert_read_only(&pool);
    pool.remount();
    assert_most_are_readable(&pool);
    assert_read_only(&pool);
}

#[test]
fn found_by_a_scrub() {
    require!(Fuse);
    let mut pool = with_a_lost_page();
    pool.on_target(&["scrub"]).exits(4).says("metadata");
    pool.mount();
    assert_read_only(&pool);
    assert_most_are_readable(&pool);
}

#[test]
fn no_lost_stripe_yields_a_wrong_answer_or_goes_unreported() {
    require!(Fuse);
    let mut pool = with_many_files();
    let count = shards(&pool.disks[0]).len();
    (0..6).for_each(|index| copy_disk(&pool.disks[index], &pool.away(index)));
    let copy = pool.root().join("copy");
    for seed in 0..if is_soak() { 100 } else { 6 } {
        let mut random = fastrand::Rng::with_seed(seed);
        let which = random.usize(..count);
        let symbol_len = shards(&pool.away(0))[which].metadata().unwrap().len() / 2;
        let offset = random.u64(..symbol_len);
        for index in 0..6 {
            copy_disk(&pool.away(index), &copy);
            flip(&shards(&copy)[which], offset);
            flip(&shards(&copy)[which], offset + symbol_len);
            restore_disk(&pool, index, &copy);
        }
        if let Err(refusal) = pool.try_mount(&pool.disks.clone(), &[]) {
            println!(
                "segment {which} at {offset} of {symbol_len}: {}",
                refusal.stderr
            );
            refusal.exits(4).says("beyond repair");
            continue;
        }
        let lost = lost_files(&pool);
        println!("segment {which} at {offset} of {symbol_len}: {lost} files are lost");
        if lost > 0 {
            pool.on_target(&["status"]).exits(4);
        }
        // The new access times may be impossible to commit.
        let unmount = pool.on_target(&["umount"]);
        assert!(matches!(unmount.code, Some(0 | 4)), "{unmount}");
        assert_eq!(pool.wait_for_exit(), unmount.code);
    }
}
