"""How the transfers that are on a shared medium divide it.

Each connection gets a share of the medium's time in proportion to its weight. One that its own path holds below that
share leaves the rest to the others: max-min fairness. At half duplex, both directions share that time. Lost packets are
not modelled, though one stalled connection can add a tenth to a short round.
"""

import functools
import itertools
import math
import random
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from splitrt._planning.round.network import NetworkPath

#: About so much of a message waits in a full medium's queue, where even the shortest other message is behind it.
_WINDOW_BYTES = 64_000
#: TCP divides a queue evenly only on average. This is the standard deviation of the logarithm of a message's weight.
#: Clients that start together thus fall out of step, and then use both directions of a medium at once.
_UNFAIRNESS = 1.0
_WEIGHTS = 1009


def tcp_weights(seed: int = 0) -> Iterator[float]:
    return itertools.cycle(_drawn(seed))


@functools.lru_cache(maxsize=64)
def _drawn(seed: int) -> list[float]:
    draw = random.Random(seed)
    return [draw.lognormvariate(0, _UNFAIRNESS) for _ in range(_WEIGHTS)]


class _Flow(NamedTuple):
    """The first message that a connection has under way."""

    #: The share of the medium that its own path could fill, for each unit of its weight.
    most_share: float
    number: int
    weight: float
    queued_ms: float
    connection: tuple[str, str]


class _Flows:
    """Flows whose ends are fixed on one clock, so that a change of speed need not touch each of them."""

    def __init__(self) -> None:
        self.clock_ms = self.weight = self.most_share = self.queued_ms = self.weighted_ends_ms = 0.0
        self.by_share: list[tuple[_Flow, float]] = []
        self.by_end: list[tuple[float, _Flow]] = []

    def add(self, flow: _Flow, left_ms: float) -> None:
        insort(self.by_share, (flow, self.clock_ms + left_ms))
        insort(self.by_end, (self.clock_ms + left_ms, flow))
        self.weight += flow.weight
        self.queued_ms += flow.queued_ms
        self.weighted_ends_ms += flow.weight * (self.clock_ms + left_ms)
        self.most_share += flow.weight * flow.most_share

    def remove(self, flow: _Flow) -> float:
        """Returns what it has left, on this clock."""
        _, end_ms = self.by_share.pop(bisect_left(self.by_share, (flow,)))
        del self.by_end[bisect_left(self.by_end, (end_ms, flow))]
        self.weight -= flow.weight
        self.queued_ms -= flow.queued_ms
        self.weighted_ends_ms -= flow.weight * end_ms
        self.most_share -= flow.weight * flow.most_share
        return end_ms - self.clock_ms


class FairShare:
    """One channel of a medium. Calls must come in order of time, and `finish` at `next_end_ms`."""

    def __init__(self, weights: Iterator[float]) -> None:
        """`weights` are those of the successive messages."""
        self.next_end_ms = math.inf
        #: Those that their own paths limit go by the real clock, and the others by the time that a unit of weight got.
        self._limited, self._sharing = _Flows(), _Flows()
        self._ending, self._fair_share = self._sharing, 1.0
        self._messages: dict[tuple[str, str], deque[tuple[NetworkPath, float, Any]]] = {}
        self._weights, self._numbers = weights, itertools.count()

    def queue_ms(self, now_ms: float) -> float:
        """How long a packet that is sent now waits: for a window of each flow, or for all that they have left."""
        self._advance(now_ms)
        sharing = self._sharing
        return min(sharing.queued_ms, sharing.weighted_ends_ms - sharing.weight * sharing.clock_ms)

    def begin(self, now_ms: float, path: NetworkPath, size_bytes: float, subject: Any) -> None:
        connection = path.sender, path.receiver
        messages = self._messages.setdefault(connection, deque())
        messages.append((path, size_bytes, subject))
        if len(messages) == 1:
            self._advance(now_ms)
            self._admit(connection)
            self._divide()

    def finish(self) -> Any:
        """Returns the subject of the message whose last byte has passed."""
        self._advance(self.next_end_ms)
        _, flow = self._ending.by_end[0]
        self._ending.remove(flow)
        messages = self._messages[flow.connection]
        _, _, subject = messages.popleft()
        if messages:
            self._admit(flow.connection)
        self._divide()
        return subject

    def _advance(self, now_ms: float) -> None:
        self._sharing.clock_ms += (now_ms - self._limited.clock_ms) * self._fair_share
        self._limited.clock_ms = now_ms

    def _admit(self, connection: tuple[str, str]) -> None:
        path, size_bytes, _ = self._messages[connection][0]
        weight, ms_per_byte, limited = next(self._weights), path.ms_per_byte, self._limited.by_share
        queued_ms = min(size_bytes, _WINDOW_BYTES) * path.medium_ms_per_byte
        flow = _Flow(path.medium_ms_per_byte / ms_per_byte / weight, next(self._numbers), weight, queued_ms, connection)
        if limited and flow < limited[-1][0]:
            self._limited.add(flow, size_bytes * ms_per_byte)
        else:
            self._sharing.add(flow, size_bytes * path.medium_ms_per_byte / weight)

    def _divide(self) -> None:
        """Move flows between the two kinds until the limited ones are just those below the fair share."""
        limited, sharing = self._limited, self._sharing
        while limited.by_share and self._excess(flow := limited.by_share[-1][0]) > 0:
            sharing.add(flow, limited.remove(flow) * flow.most_share)
        while sharing.by_share and self._excess(flow := sharing.by_share[0][0]) < -1e-9:
            limited.add(flow, sharing.remove(flow) / flow.most_share)
        end_ms, self._ending = limited.by_end[0][0] if limited.by_end else math.inf, limited
        if sharing.by_end:
            self._fair_share = (1 - limited.most_share) / sharing.weight
            shared_end_ms = limited.clock_ms + (sharing.by_end[0][0] - sharing.clock_ms) / self._fair_share
            if shared_end_ms < end_ms:
                end_ms, self._ending = shared_end_ms, sharing
        self.next_end_ms = max(end_ms, limited.clock_ms)

    def _excess(self, flow: _Flow) -> float:
        """By how much the medium would be overbooked if all who share it were as fast as this flow can be."""
        return self._limited.most_share + flow.most_share * self._sharing.weight - 1
