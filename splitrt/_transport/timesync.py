"""The offset between two clocks, estimated from heartbeats as NTP does."""

import math
from collections import deque
from typing import NamedTuple

#: Clocks drift apart by up to 100 ppm, so an old sample is worth as much as one with a longer round trip.
_DRIFT = 1e-4


class _Sample(NamedTuple):
    error_ms: float
    taken_ms: float
    offset_ms: float


class ClockOffset:
    """Follows one peer's clock, by the recent sample with the least possible error."""

    def __init__(self) -> None:
        self._samples: deque[_Sample] = deque(maxlen=256)
        #: Add this to our clock to get the peer's.
        self.offset_ms = 0.0

    def observe(self, asked_ms: float, held_ms: float, peer_ms: float, now_ms: float) -> None:
        """We spoke at `asked_ms`; the peer answered `held_ms` after hearing it, at `peer_ms` by its clock."""
        round_trip_ms = now_ms - asked_ms - held_ms
        if not math.isfinite(round_trip_ms + peer_ms):
            return
        one_way_ms = round_trip_ms / 2
        self._samples.append(_Sample(one_way_ms, now_ms, peer_ms + one_way_ms - now_ms))
        best = min(self._samples, key=lambda sample: sample.error_ms + (now_ms - sample.taken_ms) * _DRIFT)
        self.offset_ms = best.offset_ms
