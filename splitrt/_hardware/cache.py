"""Profiles kept on disk. The cache is only ever a shortcut: a damaged or unwritable one means measuring again."""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import torch

from splitrt._clock import Clock, SlowClock
from splitrt._errors import InputError
from splitrt._files import write_file
from splitrt._hardware.describe import hardware
from splitrt._version import __version__

CACHE_FORMAT = 3
#: A machine is busy if a thread waits for a core for this share of the time that it computes.
_BUSY_SHARE = 0.2
#: Long enough for the kernel to give a waiting process its turn.
_TRIAL_S = 0.05

T = TypeVar("T")


def cache_path(device: torch.device, facts: Any, folder: str = "profiles") -> Path:
    """The file for a profile of this machine that depends on `facts`. Each format has files of its own."""
    machine = (hardware(device), str(device), torch.get_num_threads(), str(torch.__version__), __version__)
    digest = hashlib.sha256(msgspec.json.encode((machine, facts), order="sorted")).hexdigest()[:32]
    return cache_folder(folder) / f"v{CACHE_FORMAT}-{digest}.json"


def cache_folder(name: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME", "")
    base = Path(home) if Path(home).is_absolute() else Path(os.path.expanduser("~/.cache"))  # noqa: PTH111 (it never raises)
    return base / "splitrt" / name


def read_cached(path: Path, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except (OSError, ValueError, msgspec.MsgspecError):
        return None


def write_cached(path: Path, profile: Any) -> None:
    with suppress(InputError):
        write_file(path, msgspec.json.encode(profile))


class CachedTimes(Generic[T]):
    """Times that were taken beside other work are too long, so they are recalled only while the machine is busy.

    Make it just before measuring. An emulated device is left out of this, as it goes by its processor time.
    """

    def __init__(self, path: Path, kind: type[T], clock: Clock) -> None:
        self._path, self._kind, self._watch = path, kind, _Watch()
        self._busy_path = path if isinstance(clock, SlowClock) else path.with_suffix(".busy.json")

    def read(self) -> T | None:
        if not self._path.exists() and self._busy_path.exists() and _is_busy_now():
            return read_cached(self._busy_path, self._kind)
        return read_cached(self._path, self._kind)

    def write(self, times: T) -> None:
        write_cached(self._busy_path if self._watch.was_busy() else self._path, times)


class _Watch:
    def __init__(self) -> None:
        self._clock, self._began_s = Clock(), time.thread_time()

    def was_busy(self) -> bool:
        return self._clock.end() / 1e3 > _BUSY_SHARE * (time.thread_time() - self._began_s)


def _is_busy_now() -> bool:
    watch, until_s = _Watch(), time.monotonic() + _TRIAL_S
    while time.monotonic() < until_s:
        pass
    return watch.was_busy()
