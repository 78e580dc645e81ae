"""How the transfers that are on a shared medium divide it.

Each connection gets an equal share of the medium's time, as TCP flows behind one queue do on average. One that its own
path holds below that share leaves the rest to the others: max-min fairness.
"""

import itertools
import math
from bisect import bisect_left, insort
from collections import deque
from typing import Any, NamedTuple

from splitrt._planning.round.network import NetworkPath


class _Flow(NamedTuple):
    """The first message that a connection has under way."""

    #: The share of the medium that its own path could fill.
    most_share: float
    number: int
    #: On the clock of its `_Flows`.
    end_ms: float
    connection: tuple[str, str]


class _Flows:
    """Flows whose ends are fixed on one clock, so that a change of speed need not touch each of them."""

    def __init__(self) -> None:
        self.clock_ms = 0.0
        self.by_share: list[_Flow] = []
        self.by_end: list[tuple[float, int, _Flow]] = []

    def add(self, most_share: float, number: int, left_ms: float, connection: tuple[str, str]) -> None:
        flow = _Flow(most_share, number, self.clock_ms + left_ms, connection)
        insort(self.by_share, flow)
        insort(self.by_end, (flow.end_ms, number, flow))

    def remove(self, flow: _Flow) -> float:
        """Returns what it has left, on this clock."""
        del self.by_share[bisect_left(self.by_share, flow)]
        del self.by_end[bisect_left(self.by_end, (flow.end_ms, flow.number))]
        return max(0.0, flow.end_ms - self.clock_ms)


class FairShare:
    """One channel of a medium. Calls must come in order of time, and `finish` at `next_end_ms`."""

    def __init__(self) -> None:
        self.next_end_ms = math.inf
        #: Those that their own paths limit go by the real clock. The others' clock is the medium's time that each got.
        self._limited, self._sharing = _Flows(), _Flows()
        self._ending = self._sharing
        self._limited_share, self._fair_share = 0.0, 1.0
        self._messages: dict[tuple[str, str], deque[tuple[NetworkPath, float, Any]]] = {}
        self._numbers = itertools.count()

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
        _, _, flow = self._ending.by_end[0]
        self._ending.remove(flow)
        if self._ending is self._limited:
            self._limited_share -= flow.most_share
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
        most_share, limited = path.medium_ms_per_byte / path.ms_per_byte, self._limited.by_share
        if limited and most_share < limited[-1].most_share:
            self._limited.add(most_share, next(self._numbers), size_bytes * path.ms_per_byte, connection)
            self._limited_share += most_share
        else:
            self._sharing.add(most_share, next(self._numbers), size_bytes * path.medium_ms_per_byte, connection)

    def _divide(self) -> None:
        """Move flows between the two kinds until the limited ones are just those below the fair share."""
        limited, sharing = self._limited, self._sharing
        while limited.by_share and limited.by_share[-1].most_share * len(sharing.by_share) > 1 - self._limited_share:
            most_share, number, _, connection = flow = limited.by_share[-1]
            sharing.add(most_share, number, limited.remove(flow) * most_share, connection)
            self._limited_share -= most_share
        while sharing.by_share and sharing.by_share[0].most_share * len(sharing.by_share) < 1 - self._limited_share:
            most_share, number, _, connection = flow = sharing.by_share[0]
            limited.add(most_share, number, sharing.remove(flow) / most_share, connection)
            self._limited_share += most_share
        end_ms, self._ending = limited.by_end[0][0] if limited.by_end else math.inf, limited
        if sharing.by_end:
            self._fair_share = (1 - self._limited_share) / len(sharing.by_end)
            shared_end_ms = limited.clock_ms + (sharing.by_end[0][0] - sharing.clock_ms) / self._fair_share
            if shared_end_ms < end_ms:
                end_ms, self._ending = shared_end_ms, sharing
        self.next_end_ms = max(end_ms, limited.clock_ms)
