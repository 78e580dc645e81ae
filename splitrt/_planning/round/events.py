"""The engine of the round's simulation: a calendar of events, and the work and transfers that take up its time."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from splitrt._planning.round.network import Network, NetworkPath
from splitrt._types.spans import Span, Transfer, Work

#: It is called with the event's time and its subject.
Action = Callable[[float, Any], None]
#: What is sent: its kind, its size in bytes, and the client and the batch that it belongs to.
Load = tuple[Transfer, float, str, int]


@dataclass(slots=True)
class Processor:
    """It does one piece of work at a time."""

    name: str
    #: The factors by which its successive pieces of work are stretched.
    noise: Iterator[float]
    free_ms: float


class Engine:
    """Work is booked ahead, as nothing can disturb it. A transfer's end is an event, and is not known before that."""

    def __init__(self) -> None:
        #: Nothing is recorded while this is None.
        self.spans: list[Span] | None = None
        self._network = Network()
        self._events: list[tuple[float, bool, int, Action, Any]] = []
        self._order = itertools.count()

    def at(self, time_ms: float, action: Action, subject: Any, *, last: bool = False) -> None:
        """Simultaneous events happen in the order in which they were set, but for those that are to come `last`."""
        heapq.heappush(self._events, (time_ms, last, next(self._order), action, subject))

    def play(self, max_spans: float) -> bool:
        """Returns whether the events ran out before so many spans were recorded."""
        events, spans = self._events, self.spans
        while events:
            if spans and len(spans) >= max_spans:
                return False
            now_ms, _, _, action, subject = heapq.heappop(events)
            action(now_ms, subject)
        return True

    def work(
        self,
        kind: Work,
        device: Processor,
        length_ms: float,
        client: str = "",
        batch: int = -1,
        codec_ms: float = 0.0,
        deferred: bool = False,
    ) -> None:
        """It begins when the device is free."""
        stretch, start_ms = next(device.noise), device.free_ms
        end_ms = device.free_ms = start_ms + length_ms * stretch
        if self.spans is not None:
            codec_ms *= stretch
            span = Span(kind, device.name, start_ms, end_ms, client, batch, codec_ms=codec_ms, deferred=deferred)
            self.spans.append(span)

    def send(self, start_ms: float, path: NetworkPath, load: Load, on_arrival: Action, subject: Any) -> None:
        event = start_ms, False, next(self._order), self._begin_transfer, (path, load, on_arrival, subject)
        heapq.heappush(self._events, event)

    def _begin_transfer(self, now_ms: float, transfer: tuple[NetworkPath, Load, Action, Any]) -> None:
        path, (kind, size_bytes, client, batch), on_arrival, subject = transfer
        end_ms = self._network.send(path, size_bytes, now_ms)
        if self.spans is not None:
            self.spans.append(Span(kind, path.receiver, now_ms, end_ms, client, batch, path.sender, size_bytes))
        heapq.heappush(self._events, (end_ms, False, next(self._order), on_arrival, subject))
