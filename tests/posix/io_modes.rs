use std::fs;

use crate::common::{MIB, assert_seeded, require, write_seeded};
use crate::{new_pool, script};

#[test]
fn a_shared_mapping_is_seen_by_others_and_lasts() {
    require!(Fuse, Program("python3"));
    let mut pool = new_pool();
    script(
        &pool,
        r#"truncate -s 3M f; python3 -c '
import mmap, os
fd = os.open("f", os.O_RDWR)
shared = mmap.mmap(fd, 0)
if os.fork() == 0:
    shared[4090:4100] = b"from child"
    os._exit(0)
os.wait()
assert os.pread(fd, 10, 4090) == b"from child"
os.pwrite(fd, b"written", 4100)
assert shared[4090:4107] == b"from childwritten"
shared.flush()
shared[-8:] = b"unsynced"'
    "#,
    );
    pool.remount();
    let bytes = fs::read(pool.path("f")).unwrap();
    assert_eq!(&bytes[4090..4107], b"from childwritten");
    assert!(bytes.ends_with(b"unsynced"));
}

#[test]
fn direct_and_cached_access_agree() {
    require!(Fuse);
    let pool = new_pool();
    write_seeded(&pool.path("new"), 1, 5 * MIB);
    write_seeded(&pool.path("cached"), 2, 5 * MIB);
    script(
        &pool,
        "dd if=new of=cached bs=2M iflag=direct oflag=direct conv=notrunc",
    );
    assert_seeded(&pool.path("cached"), 1, 5 * MIB);
}

#[test]
fn appends_from_several_processes_neither_mix_nor_overwrite() {
    require!(Fuse);
    let mut pool = new_pool();
    script(
        &pool,
        r#"
        for writer in a b c d; do (for n in $(seq 500); do echo "$writer $n"; done >> log) & done; wait
    "#,
    );
    pool.remount();
    script(
        &pool,
        r#"
        is '2000 log' wc -l log
        for writer in a b c d; do is "$(seq -f "$writer %g" 500)" grep "^$writer" log; done
    "#,
    );
}

#[test]
fn what_was_written_synchronously_outlives_the_daemon() {
    require!(Fuse);
    let mut pool = new_pool();
    for (options, change, check) in [
        ("rw", "echo a | dd of=flag oflag=sync", "is a cat flag"),
        ("sync", "echo b > option", "is b cat option"),
        ("dirsync", "mv flag moved", "is a cat moved"),
    ] {
        pool.unmount();
        pool.mount_with(&pool.disks.clone(), &["-o", options]);
        script(&pool, change);
        pool.kill();
        pool.mount();
        script(&pool, check);
    }
}

/// With `FUSE_ASYNC_DIO` the kernel sends no `fsync` after such a write.
#[test]
fn so_does_a_synchronous_write_that_was_submitted_without_waiting() {
    require!(Fuse, Program("fio"));
    let mut pool = new_pool();
    let fio = "fio --name=f --filename=f --size=64k --bs=4k --ioengine=libaio --iodepth=4 \
               --direct=1 --sync=dsync --rw=write --buffer_pattern=0x61";
    script(&pool, &format!("head -c 1M /dev/zero > f; sync f; {fio}"));
    pool.kill();
    pool.mount();
    assert!(fs::read(pool.path("f")).unwrap()[..64 << 10] == [b'a'; 64 << 10]);
}
