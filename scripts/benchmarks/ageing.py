"""Files that arrive in scraps, and a pool that has long been in use."""
import os
import random
import time
from pathlib import Path

from figures import FILES, Figures, compare, medians, write
from measure import STANDARD, UNITS, drop_caches, fio, fsync_path, large_file, small_files
from mounts import qcfs, run

FILE_MIB = 192
BLOCK = 16 << 10


def device_reads(path: Path, device: int) -> int:
    """Those that reading a file takes. The device must have no other reader."""
    def count() -> int:
        return int(Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()[0])

    drop_caches()
    before = count()
    with open(path, "rb", buffering=0) as file:
        while file.read(1 << 20):
            pass
    return count() - before


def torrent(path: Path) -> None:
    blocks = (FILE_MIB << 20) // BLOCK
    with open(path, "wb", buffering=0) as file:
        for index in range(blocks):
            os.pwrite(file.fileno(), os.urandom(BLOCK), (index % 32 * (blocks // 32) + index // 32) * BLOCK)
        os.fsync(file.fileno())


def scattered(_rounds: int) -> None:
    with qcfs() as pool:
        ordered, arrived, overwritten = files = [pool.point / name for name in ("ordered", "torrent", "overwritten")]
        write(ordered, FILE_MIB)
        torrent(arrived)
        write(overwritten, FILE_MIB)
        fio(str(overwritten), FILE_MIB, "--rw=randwrite", "--bs=4k", "--io_size=48m", "--end_fsync=1")
        for when, seconds, most in (("at once", 0, None), ("after a minute", 60, 2)):
            time.sleep(seconds)
            usual, *others = (device_reads(file, pool.disks[0].stat().st_dev) for file in files)
            for file, reads in zip(files[1:], others):
                compare(f"disk reads {when}, {file.name} / written in order", reads, usual, most=most)
        before = pool.counter("io", "write_bytes")
        time.sleep(30)
        print(f"bytes written in the next 30 s: {pool.counter('io', 'write_bytes') - before}")


def churn(top: Path, size: int) -> int:
    """Keeps four fifths of `size` in files of 4 KiB to 16 MiB, until five times it has come and gone."""
    draw, noise = random.Random(1), memoryview(os.urandom(16 << 20))
    files: list[tuple[Path, int]] = []
    held = written = 0
    while written < 5.8 * size:
        length = int(2 ** draw.uniform(12, 24))
        while held + length > 0.8 * size:
            path, freed = files.pop(draw.randrange(len(files)))
            path.unlink()
            held -= freed
        files.append((top / str(written), length))
        files[-1][0].write_bytes(noise[:length])
        held, written = held + length, written + length
    fsync_path(str(top))
    return written


def aged(rounds: int) -> None:
    with qcfs() as new, qcfs() as old:
        for pool in (new, old):
            run("qcfs", "set", pool.point, *(f"--limit={disk}=1GiB" for disk in pool.disks))
        (old.point / "old").mkdir()
        stat = os.statvfs(old.point)
        written = churn(old.point / "old", stat.f_bavail * stat.f_frsize)
        time.sleep(30)
        compare("MiB written to the disks / twice those of the files", old.counter("io", "write_bytes") / 2**20, written / 2**19)

        def once() -> Figures:
            found = {}
            for name, pool in (("new", new), ("old", old)):
                rows = large_file(str(pool.point), 256, STANDARD) | small_files(str(pool.point), FILES, STANDARD)
                found |= {f"{row} {name}": value for row, value in rows.items()}
            return found

        found = medians(rounds, once)
    for row in filter(STANDARD.__contains__, UNITS):
        compare(f"{row}, aged / new", found[f"{row} old"], found[f"{row} new"], 0.75)
