"""A link's latency and its rate in each direction, from timed exchanges.

A shaper whose burst outlasts the probe makes a link look too fast, until a round has measured it.
"""

from collections.abc import Callable

from splitrt._clock import rest
from splitrt._types.profiles import Link

#: Sends that many bytes, gets that many back, and returns how many ms it took.
Exchange = Callable[[int, int], float]

_FIRST_BYTES = 8 << 10
_MOST_BYTES = 4 << 20
#: A transfer that takes this long is timed well enough.
_ENOUGH_MS = 100.0
#: So is a shorter one of at least so many round trips, if it is twice the last and as fast as the fastest yet.
_SHORT_MS, _SHORT_ROUND_TRIPS, _AGREEMENT = 20.0, 6, 0.04
#: Waking takes less than this, unless something else came in between.
_WAKING_MS = 1.0


def measure_link(exchange: Exchange) -> Link:
    """In a round, most messages find both ends idle, so the latency includes waking them."""
    round_trips_ms = [exchange(0, 0) for _ in range(5)]
    round_trip_ms = min(round_trips_ms)
    rested_ms = _rested_ms(exchange)
    if rested_ms > round_trip_ms + _WAKING_MS:
        rested_ms = min(rested_ms, _rested_ms(exchange))
    jitter_ms = max(round_trips_ms[1:]) - round_trip_ms  # The first may have had to wake the peer.
    short_ms = max(_SHORT_MS, _SHORT_ROUND_TRIPS * round_trip_ms, jitter_ms / _AGREEMENT)
    return Link(
        up_mbit=_rate_mbit(lambda size_bytes: exchange(size_bytes, 0) - round_trip_ms, short_ms),
        down_mbit=_rate_mbit(lambda size_bytes: exchange(0, size_bytes) - round_trip_ms, short_ms),
        latency_ms=rested_ms / 2,
    )


def _rested_ms(exchange: Exchange) -> float:
    rest()
    return exchange(0, 0)


def _rate_mbit(transfer_ms: Callable[[int], float], short_ms: float) -> float:
    """The transfers on the way up open TCP's window and use up a shaper's burst; only the last size counts.

    A window that opens, a burst that runs out or a lost packet gives two sizes different rates, and no early end.
    """
    size_bytes, before_bytes, fastest_mbit = _FIRST_BYTES, 0, 0.0
    while True:
        took_ms = max(transfer_ms(size_bytes), 1e-3)
        mbit = size_bytes / took_ms / 125
        if took_ms >= short_ms and size_bytes >= 2 * before_bytes and abs(mbit - fastest_mbit) <= _AGREEMENT * mbit:
            return mbit
        if size_bytes == _MOST_BYTES or (took_ms >= _ENOUGH_MS and size_bytes > _FIRST_BYTES):
            if took_ms >= _ENOUGH_MS:  # One lost packet can double a transfer's time.
                took_ms = min(took_ms, max(transfer_ms(size_bytes), 1e-3))
            return size_bytes / took_ms / 125
        if 2 * max(took_ms, short_ms) < _ENOUGH_MS:  # Double it, from about half of a short transfer on.
            growth = max(2.0, 0.6 * short_ms / took_ms)
        else:
            growth = max(1.01, 1.5 * _ENOUGH_MS / took_ms)
        before_bytes, fastest_mbit = size_bytes, max(mbit, fastest_mbit)
        size_bytes = min(_MOST_BYTES, round(size_bytes * min(8.0, growth)))
