//! System calls that a filesystem does not offer, and those for which the process lacks the means.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use libc::{EMFILE, ENOMEM, SYS_fdatasync, SYS_flock, SYS_fsync, SYS_openat, c_int, c_long};

use super::{in_use, place};
use crate::disk::contract::{self, HOME, fresh, noise, taking_over, writing};
use crate::disk::{Access, DiskError, RESERVE_BYTES};

/// Runs on a thread in which the kernel answers each of these calls with its errno, and does nothing.
#[allow(unsafe_code)]
fn denying<T: Send>(answers: &[(c_long, c_int)], run: impl FnOnce() -> T + Send) -> T {
    let step = |code: u32, k, jf| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for &(call, errno) in answers {
        steps.push(step(libc::BPF_JMP | libc::BPF_JEQ, call as u32, 1));
        steps.push(step(
            libc::BPF_RET,
            libc::SECCOMP_RET_ERRNO | errno as u32,
            0,
        ));
    }
    steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let filtered = || {
        let program = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        let [off, on, filter]: [libc::c_ulong; _] = [0, 1, libc::SECCOMP_MODE_FILTER.into()];
        // SAFETY: the kernel copies the program, which outlives the call. Only this thread is bound.
        let outcome = unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, off, off, off)
                | libc::prctl(libc::PR_SET_SECCOMP, filter, &raw const program)
        };
        assert_eq!(outcome, 0);
        run()
    };
    std::thread::scope(|scope| scope.spawn(filtered).join().unwrap())
}

fn without_flock<T: Send>(run: impl FnOnce() -> T + Send) -> T {
    denying(&[(SYS_flock, libc::ENOLCK)], run)
}

#[test]
fn the_contract_holds_without_flock_fallocate_or_ioctls() {
    let answers = [
        (SYS_flock, libc::ENOLCK),
        (libc::SYS_fallocate, libc::ENOSYS),
        (libc::SYS_ioctl, libc::ENOTTY),
    ];
    denying(&answers, || contract::holds_for(&*place().site));
}

#[test]
fn the_reserve_is_no_hole_where_fallocate_does_nothing() {
    let place = place();
    denying(&[(libc::SYS_fallocate, 0)], || drop(fresh(&*place.site)));
    let reserve = fs::metadata(place.home.join("reserve")).unwrap();
    assert!(reserve.len() == RESERVE_BYTES && reserve.blocks() * 512 >= RESERVE_BYTES);
}

#[test]
fn a_writer_paused_after_reading_its_lock_changes_nothing_once_it_is_taken_over() {
    let place = place();
    let old = without_flock(|| fresh(&*place.site));
    old.put("0/a", &noise(0, 9)).unwrap();
    old.write_journal_and_flush(0, &noise(1, 4096)).unwrap();
    // What it has open in the middle of a write to the journal, and of a put.
    let open = |name| {
        fs::File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(place.home.join(name))
    };
    let (journal, mut temporary) = (open("journal").unwrap(), open(".new-1").unwrap());

    let refusal = place.site.open(HOME, &writing(2)).err();
    assert!(matches!(refusal, Some(DiskError::Busy(_))), "{refusal:?}");
    let new = place.site.open(HOME, &taking_over(2)).unwrap();
    journal.write_all_at(&[7; 4096], 0).unwrap();
    temporary.write_all(b"stray").unwrap();
    assert!(fs::rename(place.home.join(".new-1"), place.home.join("label")).is_err());
    assert!(new.read_journal().unwrap().starts_with(&noise(1, 4096)));

    assert!(matches!(old.delete("0/a"), Err(DiskError::Fenced(_))));
    old.release();
    new.flush().unwrap();
    assert_eq!(new.get("0/a", 0, 99).unwrap().len(), 9);
}

#[test]
fn each_change_notices_a_takeover_by_itself() {
    for change in 0..4 {
        let (place, old) = in_use();
        without_flock(|| place.site.open(HOME, &taking_over(2)).unwrap().release());
        let outcome = match change {
            0 => old.put("label", &noise(0, 1)),
            1 => old.write_journal(0, &noise(0, 4096)),
            2 => old.delete("0/a"),
            _ => old.flush(),
        };
        assert!(matches!(outcome, Err(DiskError::Fenced(_))), "{change}");
        assert!(place.home.join("0/a").exists() && !place.home.join("label").exists());
        assert!(old.read_journal().unwrap().iter().all(|&byte| byte == 0));
    }
}

#[test]
fn a_shortage_of_descriptors_is_not_the_disks_fault_and_passes() {
    let (place, disk) = in_use();
    disk.put("1/b", &noise(0, 1)).unwrap();
    disk.write_journal(0, &noise(1, 4096)).unwrap();
    let errors = denying(&[(SYS_openat, EMFILE)], || {
        [
            disk.put("1/c", &noise(0, 1)).err(),
            disk.get("1/b", 0, 1).err(),
            disk.list("1").err(),
            disk.delete("0/a").err(),
            disk.write_journal(4096, &noise(2, 4096)).err(),
            disk.read_journal().err(),
            disk.flush().err(),
            place.site.survey().err(),
            place.site.create("other").err(),
            place.site.open(HOME, &Access::Read).err(),
            place.site.open(HOME, &writing(2)).err(),
        ]
    });
    for error in &errors {
        assert!(matches!(error, Some(DiskError::Exhausted(_))), "{errors:?}");
    }
    disk.check().unwrap();
    // The directories that the failed flush did not reach are still to be synced.
    let unsynced = denying(&[(SYS_fsync, libc::EIO)], || disk.flush());
    assert!(unsynced.unwrap_err().to_string().contains("a sync failed"));
}

#[test]
fn a_sync_that_lacked_memory_can_be_repeated_only_if_it_lost_nothing() {
    let (_place, disk) = in_use();
    let put = denying(&[(SYS_fdatasync, ENOMEM)], || disk.put("b", &noise(0, 1)));
    assert!(matches!(put, Err(DiskError::Exhausted(_))));
    disk.put_and_flush("b", &noise(0, 1)).unwrap();

    disk.write_journal(0, &noise(0, 4096)).unwrap();
    let flush = denying(&[(SYS_fdatasync, ENOMEM)], || disk.flush());
    assert!(matches!(flush, Err(DiskError::Failed(_))));
    assert_eq!(disk.flush(), flush);
}
