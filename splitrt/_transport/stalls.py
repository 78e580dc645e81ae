"""Noticing that this process did not run for a while, as after Ctrl-Z, or under a call that holds Python's lock."""

import time
from typing import NamedTuple

from splitrt._clock import monotonic_ms


class Stalls(NamedTuple):
    """How long this process has stood still in all, and how often for so long that a peer may have given it up."""

    total_ms: float = 0.0
    long_ones: int = 0


class StallMeter:
    """Goes by the gaps between heartbeats. Any thread may read it, also before the I/O thread has woken."""

    def __init__(self, beat_ms: float, dead_after_ms: float) -> None:
        self._beat_ms, self._dead_after_ms = beat_ms, dead_after_ms
        self._last = (monotonic_ms(), time.time(), Stalls())

    def beat(self) -> None:
        self._last = self._reading()

    def read(self) -> Stalls:
        return self._reading()[2]

    def _reading(self) -> tuple[float, float, Stalls]:
        then_ms, then_wall_s, (total_ms, long_ones) = self._last
        now_ms, wall_s = monotonic_ms(), time.time()
        if now_ms - then_ms > 2 * self._beat_ms:
            total_ms += now_ms - then_ms - self._beat_ms
        # Only the wall clock goes on while a machine sleeps.
        is_long = max(now_ms - then_ms, (wall_s - then_wall_s) * 1e3) > self._dead_after_ms / 2
        return now_ms, wall_s, Stalls(total_ms, long_ones + is_long)
