"""Emulated links. They count real bytes, and know nothing of plans."""

import bisect
import contextlib
import hashlib
import math
import mmap
import os
import tempfile
from collections.abc import MutableSequence
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from splitrt._errors import InputError

_CHUNK_MS = 5.0
_Amount = Annotated[float, Meta(ge=0)]
#: Seconds on the trace's clock, each with the Mbit/s that holds from then on. The last rate is not 0.
Rates = list[tuple[_Amount, _Amount]]
#: When each direction of a medium is free again, as two floats.
_MEDIUM_BYTES = 16


class Emulation(Struct, kw_only=True, omit_defaults=True):
    """What a device's bytes cross in each direction: its own link, and a medium."""

    own: Rates = []
    shared: Rates = []
    #: Equal for the devices on one medium.
    medium: str = ""
    half_duplex: bool = False
    delay_ms: _Amount = 0.0
    #: Where the traces stand until they are started.
    trace_s: _Amount = 0.0


class Pacer:
    """One direction of a link, which lets bytes through one after another."""

    def __init__(self, rates: Rates, trace_s: float = 0.0, free_ms: MutableSequence[float] | None = None) -> None:
        """`free_ms` holds the time at which the link is free again, and may be other pacers' too."""
        self._free_ms = [-math.inf] if free_ms is None else free_ms
        self._after_ms = [(seconds - trace_s) * 1e3 for seconds, _ in rates]
        self._bytes_per_ms = [mbit * 125 for _, mbit in rates]
        #: Until then, it keeps the first rate that lets anything through.
        self.started_ms = math.inf
        self._waiting_rate = next(filter(None, self._bytes_per_ms[self._row(0.0) :]))

    def chunk_bytes(self, now_ms: float) -> int:
        """Small enough that a message flows through two paced links at once, not through one and then the other."""
        return max(1024, int(self._rate(now_ms - self.started_ms)[0] * _CHUNK_MS))

    def reserve(self, size_bytes: float, ready_ms: float) -> float:
        """When the last of these bytes, which are ready at `ready_ms`, has passed."""
        start_ms = max(self._free_ms[0], ready_ms)
        first_ms = at_ms = start_ms - self.started_ms
        rate, until_ms = self._rate(at_ms)
        while rate == 0 or size_bytes > rate * (until_ms - at_ms):
            size_bytes, at_ms = size_bytes - rate * (until_ms - at_ms), until_ms
            rate, until_ms = self._rate(at_ms)
        end_ms = self._free_ms[0] = start_ms + (at_ms - first_ms if at_ms > first_ms else 0.0) + size_bytes / rate
        return end_ms

    def _row(self, at_ms: float) -> int:
        return max(0, bisect.bisect_right(self._after_ms, at_ms) - 1)

    def _rate(self, at_ms: float) -> tuple[float, float]:
        """The bytes per ms so long after the start, and until when."""
        if at_ms < 0:
            return self._waiting_rate, 0.0
        row = self._row(at_ms)
        return self._bytes_per_ms[row], self._after_ms[row + 1] if row + 1 < len(self._after_ms) else math.inf


class Lane:
    """One direction of an `Emulation`. Without one, it lets all through at once."""

    def __init__(self, emulation: Emulation, *, is_up: bool) -> None:
        self.delay_ms, self.is_shared = emulation.delay_ms, bool(emulation.shared)
        self.pacers = [Pacer(emulation.own, emulation.trace_s)] if emulation.own else []
        if emulation.shared:
            free_ms = _map_medium(emulation.medium)[0 if is_up or emulation.half_duplex else 1 :]
            self.pacers.append(Pacer(emulation.shared, emulation.trace_s, free_ms))  # type: ignore[arg-type]

    def chunk_bytes(self, most_bytes: int, now_ms: float) -> int:
        """Those on a medium take turns by chunks, so they get equal shares unless their own link is much slower."""
        sizes = [pacer.chunk_bytes(now_ms) for pacer in self.pacers]
        return min([most_bytes, *sizes[-1:], *(4 * size for size in sizes[:-1])])

    def reserve(self, size_bytes: int, ready_ms: float) -> float:
        return max((pacer.reserve(size_bytes, ready_ms) for pacer in self.pacers), default=ready_ms)


def medium_file(medium: str) -> Path:
    """It is made by the coordinator. A device is told no path, so it can be made to write no other file."""
    folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir()
    return Path(folder, f"splitrt-medium-{hashlib.sha256(medium.encode()).hexdigest()[:32]}")


def create_medium(medium: str) -> None:
    with open(medium_file(medium), "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(bytes(_MEDIUM_BYTES))


def _map_medium(medium: str) -> "memoryview[float]":
    """No lock guards it, as a suspended device could hold that for ever. A rare race lets one chunk through early."""
    with contextlib.suppress(OSError, ValueError), medium_file(medium).open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), _MEDIUM_BYTES)).cast("d")
    raise InputError(
        "The clients of an emulated network take turns through the coordinator's shared memory, which this one cannot "
        "open. Start it as the same user and outside any container, or give each client a link of its own."
    )
