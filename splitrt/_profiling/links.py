"""A link's latency and its rate in each direction, from timed exchanges."""

from collections.abc import Callable

from splitrt._clock import rest
from splitrt._types.profiles import Link

#: Sends that many bytes, gets that many back, and returns how many ms it took.
Exchange = Callable[[int, int], float]

_FIRST_BYTES = 8 << 10
_MOST_BYTES = 4 << 20
#: A transfer that takes this long is timed well enough.
_ENOUGH_MS = 100.0


def measure_link(exchange: Exchange) -> Link:
    """In a round, most messages find both ends idle, so the latency includes waking them."""
    round_trip_ms = min(exchange(0, 0) for _ in range(4))
    rested_ms = []
    for _ in range(2):
        rest()
        rested_ms.append(exchange(0, 0))
    return Link(
        up_mbit=_rate_mbit(lambda size_bytes: exchange(size_bytes, 0) - round_trip_ms),
        down_mbit=_rate_mbit(lambda size_bytes: exchange(0, size_bytes) - round_trip_ms),
        latency_ms=min(rested_ms) / 2,
    )


def _rate_mbit(transfer_ms: Callable[[int], float]) -> float:
    """The short transfers on the way up open TCP's window and use up a shaper's burst; only the last size counts."""
    size_bytes = _FIRST_BYTES
    while True:
        took_ms = max(transfer_ms(size_bytes), 1e-3)
        if size_bytes == _MOST_BYTES or (took_ms >= _ENOUGH_MS and size_bytes > _FIRST_BYTES):
            if took_ms >= _ENOUGH_MS:  # One lost packet can double a transfer's time.
                took_ms = min(took_ms, max(transfer_ms(size_bytes), 1e-3))
            return size_bytes / took_ms / 125
        size_bytes = min(_MOST_BYTES, round(size_bytes * min(8.0, max(1.01, 1.5 * _ENOUGH_MS / took_ms))))
