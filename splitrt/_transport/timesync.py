"""The offset between two clocks, estimated from heartbeats as NTP does."""

import math
from collections import deque

#: Clocks drift apart by up to 100 ppm, so an old sample is worth as much as one with a longer round trip.
_DRIFT = 1e-4


class ClockOffset:
    def __init__(self) -> None:
        self._samples: deque[tuple[float, float, float]] = deque(maxlen=256)
        #: Add this to our clock to get the peer's.
        self.offset_ms = 0.0

    def observe(self, asked_ms: float, held_ms: float, peer_ms: float, now_ms: float) -> None:
        """We spoke at `asked_ms`; the peer answered `held_ms` after hearing it, at `peer_ms` by its clock."""
        round_trip_ms = now_ms - asked_ms - held_ms
        if not math.isfinite(round_trip_ms + peer_ms):
            return
        self._samples.append((round_trip_ms / 2, now_ms, peer_ms + round_trip_ms / 2 - now_ms))
        self.offset_ms = min(self._samples, key=lambda sample: sample[0] + (now_ms - sample[1]) * _DRIFT)[2]
