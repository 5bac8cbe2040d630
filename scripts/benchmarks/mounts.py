"""Mounts for the benchmarks, each of which is unmounted and removed when its block ends."""
import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def wait_until(condition: Callable[[], bool], seconds: float = 120, pause: float = 0.02) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("gave up waiting")
        time.sleep(pause)


@contextmanager
def scratch() -> Iterator[Path]:
    top = Path(tempfile.mkdtemp(prefix="qcfs-bench-", dir=os.environ.get("TMPDIR", "/var/tmp")))
    try:
        yield top
    finally:
        subprocess.run(["rm", "-rf", "--one-file-system", top], check=False)


@contextmanager
def peer(name: str) -> Iterator[Path]:
    script = Path(__file__).with_name("peer")
    with scratch() as top:
        try:
            subprocess.run([script, "up", name, top], check=True, stdout=subprocess.DEVNULL)
            yield top / "mnt"
        finally:
            subprocess.run([script, "down", name, top], check=False)


class Pool:
    """qc-msr, unless the options say otherwise."""

    def __init__(self, top: Path, options: tuple[str, ...], disks: int) -> None:
        self.point = top / "mnt"
        self.disks = [top / f"d{index}" for index in range(disks)]
        self.start("--create", *options)

    def start(self, *options: str) -> None:
        with open(self.point.with_name("log"), "a") as log:
            self.daemon = subprocess.Popen(["qcfs", "mount", "-f", *options, *self.disks, self.point], stderr=log)

    def remount(self) -> float:
        """The milliseconds until the mount answers again."""
        run("qcfs", "umount", self.point)
        self.daemon.wait()
        start = time.perf_counter()
        self.start()
        wait_until(self.point.is_mount, 30, 0.001)
        elapsed = time.perf_counter() - start
        wait_until(lambda: subprocess.run(["qcfs", "status", self.point], check=False, capture_output=True).returncode == 0)
        return elapsed * 1000

    def stored_bytes(self) -> int:
        """Of the shards."""
        sizes = subprocess.run(["find", *self.disks, "-mindepth", "3", "-type", "f", "-printf", "%b\\n"],
                               check=False, capture_output=True).stdout
        return 512 * sum(map(int, sizes.split()))

    def status(self) -> dict[str, Any]:
        command = ["qcfs", "status", "--json", self.point]
        return json.loads(subprocess.run(command, check=False, stdout=subprocess.PIPE).stdout)

    def lose(self, *indices: int) -> None:
        for index in indices:
            shutil.rmtree(self.disks[index].rename(self.disks[index].with_suffix(".lost")))
        wait_until(lambda: all(self.status()["disks"][at]["state"] == "missing" for at in indices))

    def counter(self, file: str, field: str) -> int:
        lines = Path(f"/proc/{self.daemon.pid}/{file}").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))

    def cpu_seconds(self) -> float:
        tasks = Path(f"/proc/{self.daemon.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


@contextmanager
def qcfs(*options: str, disks: int = 6) -> Iterator[Pool]:
    with scratch() as top:
        pool = Pool(top, options, disks)
        try:
            wait_until(pool.point.is_mount, 30)
            yield pool
        finally:
            pool.daemon.terminate()
            pool.daemon.wait()
