"""The limits that a container, systemd or Slurm puts on this process. psutil and os report the whole machine."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_OWN_PROCESS = Path("/proc/self")
#: Version 1 writes "no limit" as a number close to 2**63.
_UNLIMITED_BYTES = 2**60


class MemoryLimit(NamedTuple):
    """What is left under one control group's limit, and how many processes draw on it."""

    free_bytes: int
    processes: int


def memory_limits() -> list[MemoryLimit]:
    limits = []
    for group in _groups("memory"):
        with suppress(OSError, ValueError):
            # Above memory.high a process is not killed, but slowed to a crawl.
            names = ("memory.max", "memory.high", "memory.limit_in_bytes")
            limit_bytes = min((size for name in names for size in _numbers(group / name)), default=_UNLIMITED_BYTES)
            if limit_bytes < _UNLIMITED_BYTES:
                limits.append(MemoryLimit(max(0, limit_bytes - _used_bytes(group)), _processes(group)))
    return limits


def core_quota() -> int | None:
    """The whole cores that this process can keep busy without being throttled; None without a quota."""
    quotas = []
    for group in _groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match [number for name in names for number in _numbers(group / name)]:
            case [quota_us, period_us] if period_us:
                quotas.append(max(1, math.floor(quota_us / period_us)))
    return min(quotas, default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folder of this process's control group, and of each above it, as their limits all apply."""
    try:
        memberships = [line.split(":", 2) for line in _lines(_OWN_PROCESS / "cgroup")]
        mounts = [line.split() for line in _lines(_OWN_PROCESS / "mountinfo")]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and controller not in controllers.split(","):
            continue
        for _, _, _, root, mount_point, *_, kind, _, options in mounts:
            is_version_1 = kind == "cgroup" and controller in options.split(",")
            if is_version_1 if controllers else kind == "cgroup2":
                own, top = PurePosixPath(path), _unescape(root)
                # A container may see only its own group, at the mount point.
                below = own.relative_to(top) if own.is_relative_to(top) and ".." not in own.parts else PurePosixPath()
                yield from (Path(_unescape(mount_point), each) for each in (below, *below.parents))
                break


def _used_bytes(group: Path) -> int:
    """Without the page cache, which the kernel drops before it kills, unless a process has it mapped."""
    (used_bytes,) = _numbers(group / "memory.current") or _numbers(group / "memory.usage_in_bytes") or [0]
    lines = _lines(group / "memory.stat") if (group / "memory.stat").exists() else []
    sizes = {name: int(size) for name, size in map(str.split, lines)}

    def size_of(name: str) -> int:
        return sizes.get(f"total_{name}", sizes.get(name, 0))

    cached_bytes = size_of("active_file") + size_of("inactive_file")
    mapped_bytes = size_of("file_mapped") + size_of("mapped_file")  # Each version has one of the two names.
    return max(0, used_bytes - max(0, cached_bytes - mapped_bytes))


def _processes(group: Path) -> int:
    return max(1, sum(len(_numbers(file)) for file in group.rglob("cgroup.procs")))


def _numbers(file: Path) -> list[int]:
    """Without "max" and -1, which mean that there is no limit."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdigit()]
    except OSError:
        return []


def _lines(file: Path) -> list[str]:
    return file.read_text(errors="surrogateescape").splitlines()


def _unescape(path: str) -> str:
    """The mount table writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
