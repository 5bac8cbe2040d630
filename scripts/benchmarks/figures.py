"""What the parts of scripts/bench share."""
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from measure import drop_caches, fio
from mounts import run

MIB = 1024
FILES = 5000
Figures = dict[str, float]


def medians(rounds: int, measure: Callable[[], Figures]) -> Figures:
    runs = [measure() for _ in range(rounds)]
    return {name: median(figures[name] for figures in runs) for name in runs[0]}


def compare(what: str, ours: float, theirs: float, target: float | None = None, most: float | None = None) -> None:
    verdict = "" if target is None else f"target {target}x: {'met' if ours >= target * theirs else 'MISSED'}"
    verdict += "" if most is None else f"at most {most}x: {'met' if ours <= most * theirs else 'MISSED'}"
    print(f"{what:60}{ours:10.1f} /{theirs:9.1f} = {ours / theirs:5.2f}x  {verdict}", flush=True)


def write(path: Path, mib: int = MIB) -> float:
    return fio(str(path), mib, "--rw=write", "--bs=1m", "--end_fsync=1")[0]


def read(path: Path, mib: int = MIB) -> float:
    return fio(str(path), mib, "--rw=read", "--bs=1m")[0]


def timed(act: Callable[[], object]) -> float:
    """In milliseconds."""
    start = time.perf_counter()
    act()
    return (time.perf_counter() - start) * 1000


def milliseconds(*command: str | Path) -> float:
    drop_caches()
    return timed(lambda: run(*command))


def headers(directory: Path) -> Path:
    archive = directory / "include.tar"
    run("tar", "-C", "/usr", "-cf", archive, "include")
    return archive
