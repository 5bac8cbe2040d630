"""What hashes, compression and encryption cost."""
import os
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

from figures import MIB, Figures, compare, headers, medians, read, timed, write
from measure import drop_caches
from mounts import peer, qcfs, run, scratch, wait_until


def speeds(rounds: int, roots: dict[str, Path]) -> Figures:
    """Of bytes that do not compress. Each round starts with another of the roots."""
    order = list(roots)

    def once() -> Figures:
        found = {}
        order.append(order.pop(0))
        for name in order:
            file = roots[name] / "file"
            found |= {f"write {name}": write(file), f"read {name}": read(file)}
            file.unlink()
            time.sleep(3)
        return found

    return medians(rounds, once)


def hashing(rounds: int) -> None:
    with qcfs("--format=1") as old, qcfs("--compress=off") as off, qcfs() as usual:
        found = speeds(3 * rounds, {"1": old.point, "off": off.point, "lz4": usual.point})
        compare("seq_write, format 2 / format 1", found["write off"], found["write 1"], 0.95)
        compare("seq_write of noise, lz4 / off", found["write lz4"], found["write off"], 0.95)
        compare("the daemon's CPU seconds, format 2 / format 1", off.cpu_seconds(), old.cpu_seconds())
        compare("the same, lz4 / off", usual.cpu_seconds(), off.cpu_seconds())


def encryption(rounds: int) -> None:
    with scratch() as top, ExitStack() as stack:
        key, above = top / "key", top / "above"
        key.write_text(os.urandom(16).hex())
        plain, under = stack.enter_context(qcfs()), stack.enter_context(qcfs())
        sealed = stack.enter_context(qcfs("--encrypt", f"--key-file={key}"))
        above.mkdir()
        run("gocryptfs", "-q", "-init", "-passfile", key, under.point)
        peer_daemon = stack.enter_context(subprocess.Popen(["gocryptfs", "-q", "-fg", "-passfile", key, under.point, above]))
        stack.callback(peer_daemon.terminate)
        wait_until(above.is_mount)
        found = speeds(rounds, {"plain": plain.point, "sealed": sealed.point, "gocryptfs": above})
    for row in ("write", "read"):
        compare(f"seq_{row}, encrypted / plain", found[f"{row} sealed"], found[f"{row} plain"], 0.7)
        compare(f"seq_{row}, encrypted / gocryptfs on a plain pool", found[f"{row} sealed"], found[f"{row} gocryptfs"], 2)


def copies(root: Path, text: bytes) -> tuple[int, Figures]:
    """Writes a GiB or so of the text, and reads it. Returns the bytes, and the MiB/s."""
    count, view = max(1, (MIB << 20) // len(text)), memoryview(text)

    def put() -> None:
        with open(root / "text", "wb", buffering=0) as file:
            for at in [*range(0, len(text), 1 << 20)] * count:
                file.write(view[at:at + (1 << 20)])
            os.fsync(file.fileno())

    drop_caches()
    mib = count * len(text) >> 20
    return count * len(text), {"write": mib * 1000 / timed(put), "read": read(root / "text", mib)}


def compression(rounds: int) -> None:
    with scratch() as top:
        text = headers(top).read_bytes()

    def once() -> Figures:
        found = {}
        for how in ("off", "lz4", "zstd"):
            with qcfs("--parity=2", f"--compress={how}") as pool:
                size, rows = copies(pool.point, text)
                rows["stored"] = pool.stored_bytes() / size * 100
            found |= {f"{row} {how}": value for row, value in rows.items()}
        with peer("btrfs") as point:
            run("mount", "-o", "remount,compress=zstd", point)
            size, rows = copies(point, text)
            used = next(line for line in run("btrfs", "filesystem", "usage", "-b", point).splitlines() if "Used:" in line)
            rows["stored"] = int(used.split()[1]) / size * 100
        return found | {f"{row} btrfs": value for row, value in rows.items()}

    found = medians(rounds, once)
    for how, figure in (("lz4", 3.1), ("zstd", 4.5)):
        compare(f"bytes stored for 100 of /usr/include, off / {how}", found["stored off"], found[f"stored {how}"], round(0.9 * figure, 2))
    compare("seq_write of it, lz4 / off", found["write lz4"], found["write off"], 1)
    compare("seq_read of it, lz4 / off", found["read lz4"], found["read off"])
    for row in ("write", "read", "stored"):
        compare(f"{row}, zstd / btrfs RAID6 with compress=zstd", found[f"{row} zstd"], found[f"{row} btrfs"])
