//! What compression saves, and what it costs data that does not compress.

use super::*;

fn text(len: usize) -> Vec<u8> {
    let lines = (0u64..).flat_map(|at| {
        format!("line {at} of a log that says much the same each time\n").into_bytes()
    });
    lines.take(len).collect()
}

#[test]
fn text_shrinks_and_stays_readable_whatever_is_set_later() {
    require!(Fuse);
    let (mut pool, bytes) = (Pool::new(4).mounted(), text(8 * MIB));
    let mut stored = vec![object_bytes(&pool.disks[0])];
    for (how, next) in [("lz4", "zstd"), ("zstd", "off"), ("off", "lz4")] {
        pool.on_target(&["set"]).says(&format!("compress  {how}"));
        fs::create_dir(pool.path(how)).unwrap();
        for (index, part) in bytes.chunks(8000).enumerate() {
            fs::write(pool.path(format!("{how}/{index}")), part).unwrap();
        }
        pool.remount();
        stored.push(object_bytes(&pool.disks[0]));
        pool.on_target(&["set", "--compress", next]).succeeds();
    }
    let [lz4, zstd, off] = [1, 2, 3].map(|at| stored[at] - stored[at - 1]);
    assert!(zstd < lz4 && 4 * lz4 < off, "{stored:?}");
    pool.on_target(&["status"]).says("compressed 2.");
    pool.remove_disk(0);
    for how in ["lz4", "zstd", "off"] {
        let mut parts = bytes.chunks(8000).enumerate();
        assert!(
            parts.all(
                |(index, part)| fs::read(pool.path(format!("{how}/{index}"))).unwrap() == part
            )
        );
    }
}

#[test]
fn noise_takes_no_more_space_and_no_more_reading() {
    require!(Fuse);
    let [off, lz4] = ["off", "lz4"].map(|how| {
        let mut pool = made_with(Pool::new(4), &["--compress", how]);
        write_seeded(&pool.path("file"), 1, 16 * MIB);
        pool.remount();
        let file = File::open(pool.path("file")).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        let read = || number(&pool.status(), "/reads/systematic_bytes");
        file.read_exact_at(&mut [0; 4096], 0).unwrap();
        let before = read();
        (1..50).for_each(|at| file.read_exact_at(&mut [0; 4096], at * 81 * 4096).unwrap());
        (
            largest_shard(&pool.disks[0]).metadata().unwrap().len(),
            read() - before,
        )
    });
    assert!(lz4.0 <= off.0 && lz4.1 <= off.1, "{lz4:?} against {off:?}");
}

#[test]
fn a_pool_takes_more_text_than_it_has_room_and_stores_all_that_it_takes() {
    require!(Fuse, Root);
    let (pool, _volumes) = on_volumes(&[40, 40]);
    let (mut pool, bytes) = (made_with(pool, &[]), text(30 * MIB));
    let room = free_bytes(&pool);
    fs::write(pool.path("text"), &bytes).unwrap();
    let len = fill(&pool.path("noise"));
    pool.remount();
    let stat = rustix::fs::statvfs(&pool.mnt).unwrap();
    assert!(
        room < 10 * MIB as u64 && stat.f_blocks * stat.f_frsize < room + room / 10,
        "{room}: {}",
        stat.f_blocks
    );
    assert!(fs::read(pool.path("text")).unwrap() == bytes);
    assert_filled(&pool.path("noise"), len);
}
