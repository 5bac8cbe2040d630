"""What snapshots cost. scripts/bench-scale takes one among a million files."""
import os
import time
from pathlib import Path
from statistics import median

from figures import FILES, MIB, Figures, compare, medians, timed, write
from measure import fio, fsync_path, small_files
from mounts import peer, qcfs, run


def space() -> None:
    with qcfs() as pool:
        write(pool.point / "file", 256)
        run("qcfs", "snapshot", "create", pool.point, "before")
        fio(str(pool.point / "file"), 256, "--rw=randwrite", "--bs=4k", "--io_size=96m", "--end_fsync=1")
        compare("MiB stored after overwrites / twice 352", pool.stored_bytes() / 2**20, 704, most=1.1)
        time.sleep(45)
        compare("the same after a rest", pool.stored_bytes() / 2**20, 704, most=1.1)


def populate(root: Path) -> None:
    for index in range(FILES):
        (root / str(index)).write_bytes(os.urandom(4096))


def thousand(rounds: int) -> None:
    with qcfs() as none, qcfs() as many:
        for pool in (none, many):
            populate(pool.point)
            for index in range(1000):
                (pool.point / str(index)).write_bytes(os.urandom(4096))
                if pool is many:
                    run("qcfs", "snapshot", "create", pool.point, str(index))

        def once() -> Figures:
            found = {}
            for name, pool in (("none", none), ("many", many)):
                rows = {"mounts a second": 1000 / median(pool.remount() for _ in range(5)), "seq_write": write(pool.point / "file", MIB // 2)}
                (pool.point / "file").unlink()
                rows |= small_files(str(pool.point), FILES, {"create"})
                rows["memory"] = pool.counter("status", "VmHWM") / 1024
                found |= {f"{row} {name}": value for row, value in rows.items()}
            return found

        found = medians(2 * rounds - 1, once)
    for row in ("mounts a second", "seq_write", "create", "delete"):
        compare(f"{row}, 1,000 snapshots / none", found[f"{row} many"], found[f"{row} none"], 0.9)
    compare("MiB of memory, 1,000 snapshots / none", found["memory many"], found["memory none"], most=1.1)


def commands(root: Path, create: str, diff: str, delete: str) -> Figures:
    """The milliseconds of three shell commands, on snapshots called OLD and NEW."""
    def shell(command: str) -> float:
        return timed(lambda: run("sh", "-ec", command, "sh", root))

    shell(create.replace("NEW", "OLD"))
    for index in range(100):
        (root / str(index)).write_bytes(os.urandom(4096))
    fsync_path(str(root))
    found = {"create": shell(create), "diff": shell(diff), "delete": shell(delete)}
    shell(delete.replace("NEW", "OLD"))
    return found


def beside_btrfs(rounds: int) -> None:
    with qcfs() as pool, peer("btrfs") as point:
        for root in (pool.point, point):
            populate(root)
        ours = medians(3 * rounds, lambda: commands(
            pool.point, 'qcfs snapshot create "$1" NEW', 'qcfs snapshot diff "$1" OLD NEW', 'qcfs snapshot delete "$1" NEW'))
        theirs = medians(3 * rounds, lambda: commands(
            point, 'btrfs subvolume snapshot -r "$1" "$1/NEW"',
            'btrfs -q send --no-data -p "$1/OLD" "$1/NEW" | btrfs receive --dump', 'btrfs subvolume delete -c "$1/NEW"'))
    for row, value in ours.items():
        compare(f"ms to {row} / btrfs", value, theirs[row])


def snapshots(rounds: int) -> None:
    space()
    thousand(rounds)
    beside_btrfs(rounds)
