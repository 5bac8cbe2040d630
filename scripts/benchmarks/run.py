"""The parts of scripts/bench. Every ratio compares figures of the same run."""
import argparse
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median, quantiles

from ageing import aged, scattered
from figures import FILES, MIB, Figures, compare, headers, medians, milliseconds, read, timed, write
from frames import compression, encryption, hashing
from measure import STANDARD, UNITS, drop_caches, fio, fsync_path, large_file, small_files, unpack
from mounts import peer, qcfs, run, scratch
from snapshots import snapshots

TARGETS = [
    ("seq_write", "btrfs", 1.5), ("seq_write", "gluster", 5), ("seq_read", "mergerfs", 1.2),
    ("seq_read", "gluster", 4), ("rand_read", "ext4", 0.6), ("rand_write", "mergerfs", 1),
    ("fsync", "btrfs", 2), ("create", "mergerfs", 1.5), ("stat", "mergerfs", 1.5),
    ("read_small", "mergerfs", 1.5), ("delete", "mergerfs", 1.5), ("rand_read", "mergerfs", 1),
    ("rand_read_16", "mergerfs", 1.25), ("rand_read_aio", "mergerfs", 1.25), ("rand_read_64k", "mergerfs", 1.25),
    ("four_readers", "mergerfs", 1.5), ("four_readers", "btrfs", 1), ("unpack", "mergerfs", 2.5),
]


def jobs(directory: Path, *sections: list[str]) -> list[float]:
    """The MiB/s of groups of four jobs that run at once, each on a file of its own."""
    drop_caches()
    common = [f"--directory={directory}", "--ioengine=psync", "--fallocate=none", "--bs=1m",
              f"--size={MIB // 4}m", "--numjobs=4", "--group_reporting", "--output-format=json"]
    report = run("fio", *common, *(option for section in sections for option in [*section, "--new_group"]))
    groups = json.loads(report[report.index("{"):])["jobs"]
    return [max(group["read"]["bw_bytes"], group["write"]["bw_bytes"]) / 2**20 for group in groups]


def peers(rounds: int) -> None:
    with ExitStack() as stack:
        roots = {"ext4": stack.enter_context(scratch())}
        roots |= {name: stack.enter_context(peer(name)) for name in ("mergerfs", "gluster", "btrfs")}
        roots["qcfs"] = stack.enter_context(qcfs()).point
        roots["parity 2"] = stack.enter_context(qcfs("--parity=2")).point
        archive = headers(stack.enter_context(scratch()))

        def once() -> Figures:
            found = {}
            for name, root in roots.items():
                # GlusterFS would take minutes over the small files.
                is_slow = name == "gluster"
                rows = large_file(str(root), MIB, set(UNITS)) | small_files(str(root), FILES // (10 if is_slow else 1), STANDARD)
                rows["unpack"] = float("nan") if is_slow else unpack(str(root), str(archive))
                found |= {f"{row} {name}": value for row, value in rows.items()}
            return found

        table = medians(rounds, once)
    print(f"{'':24}" + "".join(f"{name:>12}" for name in roots))
    for row, unit in UNITS.items():
        print(f"{row + ' ' + unit:24}" + "".join(f"{table[f'{row} {name}']:12.0f}" for name in roots))
    for ours in ("qcfs", "parity 2"):
        for row, other, target in TARGETS:
            compare(f"{row}, {ours} / {other}", table[f"{row} {ours}"], table[f"{row} {other}"], target)


def floor(rounds: int) -> None:
    """A read of a hole is a FUSE request that needs no disk."""
    def once() -> Figures:
        with scratch() as plain, qcfs() as pool:
            files = {"ext4": plain / "file", "qcfs": pool.point / "file", "hole": pool.point / "hole"}
            write(files["ext4"])
            write(files["qcfs"])
            run("truncate", "-s", f"{MIB}M", files["hole"])
            options = ("--rw=randread", "--bs=4k", "--runtime=1", "--time_based")
            return medians(5, lambda: {name: 1e6 / fio(str(path), MIB, *options)[1] for name, path in files.items()})

    found = medians(rounds, once)
    print("microseconds for a random read: " + ", ".join(f"{name} {value:.0f}" for name, value in found.items()))
    compare("rand_read if it cost only ext4's and a hole's / ext4", 1e6 / (found["ext4"] + found["hole"]), 1e6 / found["ext4"], None)
    compare("rand_read / ext4", 1e6 / found["qcfs"], 1e6 / found["ext4"], 0.6)


def btrfs_replace() -> float:
    with peer("btrfs") as point:
        write(point / "file")
        run("umount", point)
        loops = [run("losetup", "-j", image, "-n", "-O", "NAME").strip() for image in sorted(point.parent.glob("*.img"))]
        run("wipefs", "-qa", loops[-1])
        subprocess.run(["btrfs", "device", "scan", "--forget", loops[-1]], check=False, capture_output=True)
        run("mount", "-o", ",".join(["degraded", *(f"device={loop}" for loop in loops[:-1])]), loops[0], point)
        return milliseconds("btrfs", "replace", "start", "-B", "-f", "-K", str(len(loops)), loops[-1], point)


def degraded(rounds: int) -> None:
    def once() -> Figures:
        with qcfs("--no-repair") as pool:
            file = pool.point / "file"
            write(file)
            found = {"healthy": read(file)}
            pool.lose(1)
            found["one"] = read(file)
            found["rebuild"] = milliseconds("qcfs", "repair", pool.point)
            pool.lose(0, 2, 5)
            found["three"] = read(file)
            run("qcfs", "repair", pool.point)
            # There must be more to repair than a read has time for.
            write(pool.point / "more", 3 * MIB)
            last = pool.point / "last"
            write(last)
            pool.lose(1)
            found["before"] = read(last)
            with subprocess.Popen(["qcfs", "repair", pool.point], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
                began = pool.status()["repair"]["rebuilt_bytes"]
                found["during"] = read(last)
                after = pool.status()
            found["advance"] = (after["repair"]["rebuilt_bytes"] - began) / 2**20
            found["running"] = after["state"] == "repairing"
        with qcfs("--no-repair", "--parity=2") as pool:
            write(pool.point / "file")
            pool.lose(1)
            found["parity 2"] = milliseconds("qcfs", "repair", pool.point)
        return found | {"btrfs": btrfs_replace()}

    found = medians(rounds, once)
    compare("seq_read, one disk lost / healthy", found["one"], found["healthy"], 0.7)
    compare("seq_read, three disks lost / healthy", found["three"], found["healthy"], 0.5)
    compare("ms for btrfs replace / ms for a rebuild", found["btrfs"], found["rebuild"], 3)
    compare("the same with --parity 2", found["btrfs"], found["parity 2"], 5)
    compare("seq_read during a repair / degraded", found["during"], found["before"], 0.5)
    print(f"  the repair rebuilt {found['advance']:.0f} MiB meanwhile, and was {'still running' if found['running'] else 'OVER'}")


def growth(rounds: int) -> None:
    def once() -> Figures:
        found = {}
        for factor in (1, 10):
            with qcfs() as pool:
                figures = large_file(str(pool.point), factor * MIB, {"seq_read"})
                figures |= small_files(str(pool.point), factor * FILES, STANDARD)
                figures["memory"] = pool.counter("status", "VmHWM") / 1024
            with scratch() as plain:
                # As many bytes as the pool moves, to tell the device's own limit from the pool's.
                direct = (str(plain / "file"), 2 * factor * MIB, "--bs=4m", "--direct=1")
                figures["writes"] = fio(*direct, "--rw=write", "--end_fsync=1")[0]
                figures["reads"] = fio(*direct, "--rw=read", f"--io_size={factor * MIB}m")[0]
            found |= {f"{name} {factor}": value for name, value in figures.items()}
        return found

    found = medians(rounds, once)
    for name in ("seq_write", "seq_read", "create", "stat", "read_small", "delete"):
        compare(f"{name}, ten times the work / usual", found[f"{name} 10"], found[f"{name} 1"], 0.8)
    for name in ("writes", "reads"):
        compare(f"direct {name} on ext4, ten times the work / usual", found[f"{name} 10"], found[f"{name} 1"], None)
    compare("peak MiB of memory, ten times the work / usual", found["memory 10"], found["memory 1"], None)


def layout(rounds: int) -> None:
    def once() -> Figures:
        with qcfs() as pool:
            file = pool.point / "file"
            write(file)
            found = {"fresh": read(file)}
            fio(str(file), MIB, "--rw=randwrite", "--bs=4k", "--io_size=64m", "--end_fsync=1")
            found["overwritten"] = read(file)
            jobs(pool.point, ["--name=four", "--rw=write", "--end_fsync=1"])
            found["four"] = median(read(part, MIB // 4) for part in pool.point.glob("four.*"))
        return found

    found = medians(rounds, once)
    compare("seq_read after 16,384 random overwrites / fresh", found["overwritten"], found["fresh"], 0.5)
    compare("seq_read of files written four at once / fresh", found["four"], found["fresh"], 0.5)


def lookups(directories: list[Path], is_over: Callable[[], bool]) -> list[list[float]]:
    """For each, the microseconds of each stat of a new name, which the kernel cannot answer by itself."""
    times: list[list[float]] = [[] for _ in directories]
    while not is_over() or len(times[0]) < 100:
        for directory, own in zip(directories, times):
            start = time.perf_counter_ns()
            os.path.lexists(directory / str(start))
            own.append((time.perf_counter_ns() - start) / 1000)
            time.sleep(0.001)
    return times


def contention(rounds: int) -> None:
    def once() -> Figures:
        readers, writers = ["--name=read", "--rw=read"], ["--name=write", "--rw=write", "--end_fsync=1"]
        with qcfs() as pool, qcfs() as other, ThreadPoolExecutor() as executor:
            (pool.point / "names").mkdir()
            [writing] = jobs(pool.point, ["--name=read", "--rw=write", "--end_fsync=1"])
            [reading] = jobs(pool.point, readers)
            [idle] = lookups([pool.point / "names"], lambda: True)
            load = executor.submit(jobs, pool.point, readers, writers)
            # A mount with no load of its own shows how much of the wait is for a core.
            busy, beside = lookups([pool.point / "names", other.point], load.done)
            return {"in turn": 2 / (1 / reading + 1 / writing), "at once": 2 * min(load.result()),
                    "idle": median(idle), "busy": median(busy), "worst": quantiles(busy, n=100)[-1],
                    "worst beside": quantiles(beside, n=100)[-1]}

    found = medians(rounds, once)
    compare("four readers and four writers, at once / in turn", found["at once"], found["in turn"], None)
    compare("microseconds for a stat meanwhile / when idle", found["busy"], found["idle"], None)
    compare("the slowest in a hundred / in an idle mount beside", found["worst"], found["worst beside"], None)


def waiting(rounds: int) -> None:
    """An fsync of 4 KiB while another program makes files, which keeps commits large."""
    def syncs(path: Path, is_over: Callable[[], bool]) -> list[float]:
        times: list[float] = []
        while not is_over() or len(times) < 200:
            path.write_bytes(os.urandom(4096))
            times.append(timed(lambda: fsync_path(str(path))))
            time.sleep(0.005)
        return times

    def once() -> Figures:
        with qcfs() as pool:
            alone = syncs(pool.point / "log", lambda: True)
            with subprocess.Popen("seq 60000 | xargs touch", shell=True, cwd=pool.point) as load:
                busy = syncs(pool.point / "log", lambda: load.poll() is not None)
        return {"alone": median(alone), "busy": median(busy), "worst": max(busy), "worst alone": max(alone)}

    found = medians(rounds, once)
    compare("ms for an fsync while files are made / alone", found["busy"], found["alone"])
    compare("the slowest / the slowest alone", found["worst"], found["worst alone"])


def width(rounds: int) -> None:
    def once() -> Figures:
        found = {}
        for count, options in [(6, ["--parity=2"]), (60, ["--parity=2"]), (24, ["--code=wise:k=20"])]:
            with qcfs(*options, disks=count) as pool:
                rows = large_file(str(pool.point), MIB, {"seq_read", "fsync"})
                rows["threads"] = pool.counter("status", "Threads")
                write(pool.point / "file")
                pool.lose(1)
                run("qcfs", "repair", pool.point)
                rows["MiB of memory"] = pool.counter("status", "VmHWM") / 1024
            found |= {f"{row} {count}": value for row, value in rows.items()}
        return found

    found = medians(rounds, once)
    for row in ("seq_write", "seq_read", "fsync", "threads", "MiB of memory"):
        compare(f"{row}, 60 disks / 6", found[f"{row} 60"], found[f"{row} 6"])
    compare("MiB of memory, wise on 24 disks / 512", found["MiB of memory 24"], 512, most=1)


def idle(_rounds: int) -> None:
    seconds = 30
    with qcfs() as pool:
        write(pool.point / "file", 64)
        time.sleep(10)
        before = pool.cpu_seconds(), pool.counter("io", "write_bytes"), pool.counter("io", "read_bytes")
        time.sleep(seconds)
        after = pool.cpu_seconds(), pool.counter("io", "write_bytes"), pool.counter("io", "read_bytes")
    cpu, written, fetched = (end - start for start, end in zip(before, after))
    print(f"idle for {seconds} s: {cpu / seconds:.3%} of a core, {written} bytes written, {fetched} read")


def encode(_rounds: int) -> None:
    subprocess.run([Path(__file__).parent.with_name("bench-encode")], check=True)


def main() -> None:
    parts = {part.__name__: part for part in (
        peers, floor, degraded, growth, layout, contention, waiting, width, idle,
        hashing, compression, encryption, snapshots, scattered, aged, encode)}
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    args = parser.parse_args()
    if args.rounds < 1 or not set(args.parts) <= parts.keys():
        parser.error(f"give at least one round, and parts from: {', '.join(parts)}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    for name in args.parts or parts:
        print(f"\n== {name}", flush=True)
        parts[name](args.rounds)


if __name__ == "__main__":
    main()
