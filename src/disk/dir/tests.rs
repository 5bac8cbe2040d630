//! What only a directory disk does, beside the contract.

mod lacking;

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::disk::contract::{self, HOME, fresh, listing, noise, taking_over, writing};
use crate::disk::{Access, Address, Condition, Disk, DiskError, JOURNAL_BYTES, Site};

struct Place {
    _scratch: tempfile::TempDir,
    top: PathBuf,
    home: PathBuf,
    site: Arc<dyn Site>,
}

fn site(path: &Path) -> Arc<dyn Site> {
    crate::disk::sites()(&Address::of_path(path.into()))
}

fn place() -> Place {
    let scratch = tempfile::tempdir().unwrap();
    let top = scratch.path().canonicalize().unwrap();
    Place {
        home: top.join("a/d0").join(HOME),
        site: site(&top.join("a/d0")),
        top,
        _scratch: scratch,
    }
}

fn in_use() -> (Place, Arc<dyn Disk>) {
    let place = place();
    let disk = fresh(&*place.site);
    disk.put("0/a", &noise(0, 100)).unwrap();
    disk.flush().unwrap();
    (place, disk)
}

#[test]
fn keeps_the_contract() {
    contract::holds_for(&*place().site);
}

#[test]
fn a_moved_home_is_gone_until_it_returns() {
    let (place, disk) = in_use();
    let away = place.top.join("away");
    fs::rename(&place.home, &away).unwrap();
    fs::create_dir(&place.home).unwrap();
    assert_eq!(disk.put("b", &noise(0, 1)), Err(DiskError::Gone));
    assert_eq!(disk.write_journal(0, &noise(0, 4096)), Err(DiskError::Gone));
    assert_eq!(disk.delete("0/a"), Err(DiskError::Gone));
    assert_eq!(disk.flush(), Err(DiskError::Gone));
    fs::remove_dir(&place.home).unwrap();
    fs::rename(&away, &place.home).unwrap();
    assert_eq!(disk.check(), Ok(Condition::Intact));
    assert_eq!(listing(&*disk, "0").len(), 1);
}

#[test]
fn foreign_changes_disturb_until_the_home_is_opened_again() {
    let changes: [fn(&Path); _] = [
        |home| fs::remove_file(home.join("0/a")).unwrap(),
        |home| fs::remove_file(home.join("journal")).unwrap(),
        |home| fs::rename(home.join("0"), home.join("../moved")).unwrap(),
        |home| {
            fs::write(home.join("../new"), "").unwrap();
            fs::rename(home.join("../new"), home.join("0/a")).unwrap();
        },
    ];
    for change in changes {
        let (place, disk) = in_use();
        change(&place.home);
        assert_eq!(disk.check(), Ok(Condition::Disturbed));
        let again = place.site.open(HOME, &writing(1)).unwrap();
        again.put("0/a", &noise(0, 1)).unwrap();
        again.flush().unwrap();
        assert_eq!(again.check(), Ok(Condition::Intact));
    }
}

#[test]
fn a_flush_does_not_vouch_for_what_was_unlinked() {
    for victim in ["0/b", "journal"] {
        let (place, disk) = in_use();
        disk.put("0/b", &noise(0, 1)).unwrap();
        fs::remove_file(place.home.join(victim)).unwrap();
        assert_eq!(disk.flush(), Err(DiskError::Gone));
        assert_eq!(disk.flush(), Err(DiskError::Gone));
    }
}

#[test]
fn puts_stop_for_a_removal_and_do_not_bring_the_home_back() {
    let (place, disk) = in_use();
    let count = AtomicUsize::new(0);
    let put = || {
        let number = count.fetch_add(1, Ordering::Relaxed);
        disk.put(&format!("{}/{number}", number / 16), &noise(0, 300_000))
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| std::iter::repeat_with(put).find_map(Result::err));
        while count.load(Ordering::Relaxed) < 40 {
            std::thread::yield_now();
        }
        while fs::remove_dir_all(&place.home).is_err() {}
        assert_eq!(writer.join().unwrap(), Some(DiskError::Gone));
    });
    assert!(!place.home.exists());
}

#[test]
fn a_takeover_waits_for_the_holder_to_give_way() {
    let (place, old) = in_use();
    let Err(DiskError::Busy(holder)) = place.site.open(HOME, &writing(2)) else {
        panic!("a second writer was let in");
    };
    assert!(holder.contains(&std::process::id().to_string()));
    let new = std::thread::scope(|scope| {
        scope.spawn(|| while old.check().is_ok() {});
        place.site.open(HOME, &taking_over(2)).unwrap()
    });
    assert_eq!(old.flush(), Err(DiskError::Fenced(holder.clone())));
    assert_eq!(old.delete("0/a"), Err(DiskError::Fenced(holder)));
    new.flush().unwrap();
}

#[test]
fn opening_completes_the_home_and_keeps_the_journal() {
    let (place, disk) = in_use();
    disk.release();
    fs::write(place.home.join("journal"), "record").unwrap();
    fs::write(place.home.join("reserve"), "").unwrap();
    fs::write(place.home.join(".new-1"), "stale").unwrap();
    let reader = place.site.open(HOME, &Access::Read).unwrap();
    assert!(reader.read_journal().unwrap().starts_with(b"record\0\0"));
    assert!(place.home.join(".new-1").exists());
    let disk = place.site.open(HOME, &writing(2)).unwrap();
    assert!(disk.read_journal().unwrap().starts_with(b"record\0\0"));
    assert!(!place.home.join(".new-1").exists());
    let metadata = |name| fs::metadata(place.home.join(name)).unwrap();
    assert_eq!(metadata("journal").len(), JOURNAL_BYTES);
    let allocated = (metadata("journal").blocks() + metadata("reserve").blocks()) * 512;
    assert!((30 << 20..31 << 20).contains(&allocated));
    for name in ["..", ".", "0", "0/a", "journal", "reserve", "lock"] {
        assert_eq!(metadata(name).mode() & 0o077, 0, "{name}");
    }
}

#[test]
fn symlinks_and_fifos_in_a_home_are_not_objects() {
    let (place, disk) = in_use();
    disk.release();
    let outside = place.top.join("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("a"), "theirs").unwrap();
    fs::remove_file(place.home.join("journal")).unwrap();
    symlink(outside.join("a"), place.home.join("journal")).unwrap();
    symlink(outside.join("a"), place.home.join("label")).unwrap();
    symlink(&outside, place.home.join("1")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, place.home.join("pipe"), 0o600.into()).unwrap();
    let disk = place.site.open(HOME, &writing(2)).unwrap();
    assert_eq!(listing(&*disk, ""), [("0".into(), None)]);
    for name in ["label", "1/a", "pipe"] {
        assert_eq!(disk.get(name, 0, 9).err(), Some(DiskError::NotFound));
    }
    assert!(disk.put("1/a", &noise(0, 1)).is_err());
    disk.delete("1/a").unwrap();
    disk.put("label", &noise(0, 1)).unwrap();
    assert_eq!(fs::read(outside.join("a")).unwrap(), b"theirs");
}

#[test]
fn a_read_costs_its_range_and_the_alignment() {
    let counters = || -> Vec<usize> {
        let text = fs::read_to_string("/proc/thread-self/io").unwrap();
        let wanted = |line: &&str| line.starts_with("rchar") || line.starts_with("read_bytes");
        let value = |line: &str| line.split(' ').nth(1).unwrap().parse().unwrap();
        text.lines().filter(wanted).map(value).collect()
    };
    let (_place, disk) = in_use();
    disk.put("0/b", &noise(0, 4_000_000)).unwrap();
    let before = counters();
    assert_eq!(disk.get("0/b", 4100, 410_000).unwrap().len(), 410_000);
    for (after, before) in counters().into_iter().zip(before) {
        assert!(after - before <= 410_000 + 2 * 4096);
    }
}

#[test]
fn a_file_is_not_a_place() {
    let place = place();
    fs::write(place.top.join("a"), "").unwrap();
    let error = DiskError::Failed("not a directory".into());
    assert_eq!(place.site.survey().err(), Some(error.clone()));
    assert_eq!(site(&place.top.join("a")).create(HOME), Err(error));
}

/// A small filesystem of its own, which only root can make.
struct Tmpfs(PathBuf);

impl Tmpfs {
    fn under(place: &Place) -> Option<Self> {
        if !rustix::process::geteuid().is_root() {
            assert!(std::env::var_os("CI").is_none(), "this test needs root");
            return None;
        }
        let tmpfs = Self(place.top.join("a"));
        fs::create_dir(&tmpfs.0).unwrap();
        assert!(tmpfs.run("mount", &["-t", "tmpfs", "-o", "size=40m", "none"]));
        Some(tmpfs)
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let output = Command::new(program).args(arguments).arg(&self.0).output();
        output.is_ok_and(|output| output.status.success())
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        self.run("umount", &["-l"]);
    }
}

#[test]
fn a_full_disk_draws_on_its_reserve() {
    let place = place();
    let Some(tmpfs) = Tmpfs::under(&place) else {
        return;
    };
    let disk = fresh(&*place.site);
    assert!(fs::write(tmpfs.0.join("other"), vec![1; 40 << 20]).is_err());
    let put = |number| disk.put(&format!("0/{number}"), &noise(0, 4 << 20));
    (0..6).for_each(|number| put(number).unwrap());
    assert_eq!(put(6), Err(DiskError::Full));
    disk.write_journal(0, &noise(0, 4 << 20)).unwrap();
    disk.flush().unwrap();
    assert_eq!(disk.space().unwrap().unwrap().free_bytes, 0);
    disk.release();
    let disk = place.site.open(HOME, &writing(2)).unwrap();
    (0..6).for_each(|number| disk.delete(&format!("0/{number}")).unwrap());
    fs::remove_file(tmpfs.0.join("other")).unwrap();
    let free_bytes = disk.space().unwrap().unwrap().free_bytes;
    assert!((9 << 20..=10 << 20).contains(&free_bytes));
}

#[test]
fn a_deleted_home_that_is_abandoned_takes_no_space() {
    let place = place();
    let Some(tmpfs) = Tmpfs::under(&place) else {
        return;
    };
    let free_blocks = || rustix::fs::statvfs(&tmpfs.0).unwrap().f_bfree;
    let (before, disk) = (free_blocks(), fresh(&*place.site));
    for entry in fs::read_dir(&tmpfs.0).unwrap() {
        fs::remove_dir_all(entry.unwrap().path()).unwrap();
    }
    assert_eq!(disk.check(), Err(DiskError::Gone));
    disk.abandon();
    assert_eq!(free_blocks(), before);
}

#[test]
fn a_filesystem_that_turns_read_only_or_is_unmounted_is_noticed() {
    let place = place();
    let Some(tmpfs) = Tmpfs::under(&place) else {
        return;
    };
    let mounted = place.site.survey().unwrap();
    let mount_point = &mounted.volume.as_ref().unwrap().mount_point;
    assert_eq!(mount_point, tmpfs.0.as_os_str().as_encoded_bytes());
    assert!(mounted.volume_is_empty && mounted.entries.is_none());
    let disk = fresh(&*place.site);
    assert!(!place.site.survey().unwrap().volume_is_empty);
    // A child of another test may hold a copy of a descriptor for a moment.
    assert!((0..100).any(|_| tmpfs.run("mount", &["-o", "remount,ro"])));
    let read_only = DiskError::Failed("its filesystem is read-only".into());
    assert_eq!(disk.check(), Err(read_only));
    place.site.open(HOME, &Access::Read).unwrap();
    assert!(tmpfs.run("umount", &["-l"]));
    assert_eq!(disk.check(), Err(DiskError::Gone));
    assert_eq!(disk.put("a", &noise(0, 1)), Err(DiskError::Gone));
    assert_eq!(fs::read_dir(&tmpfs.0).unwrap().count(), 0);
    assert_ne!(place.site.survey().unwrap().volume, mounted.volume);
}
