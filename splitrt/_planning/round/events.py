"""The engine of the round's simulation: a calendar of events, and the work and transfers that take up its time."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from splitrt._planning.round.fair_share import FairShare
from splitrt._planning.round.network import Channel, Network, NetworkPath
from splitrt._types.spans import Span, Transfer, Work

#: It is called with the event's time and its subject.
Action = Callable[[float, Any], None]
#: What is sent: its kind, its size in bytes, and the client and the batch that it belongs to.
Load = tuple[Transfer, float, str, int]
_Sent = tuple[NetworkPath, Load, Action, Any]


@dataclass(slots=True)
class Processor:
    """It does one piece of work at a time."""

    name: str
    #: The factors by which its successive pieces of work are stretched.
    noise: Iterator[float]
    free_ms: float


class Engine:
    """Work is booked ahead, as nothing can disturb it. A transfer's end is an event, and is not known before that."""

    def __init__(self, weights: Iterator[float] | None = None) -> None:
        """`weights` are those with which successive messages compete for a shared medium. They are equal otherwise."""
        #: Nothing is recorded while this is None.
        self.spans: list[Span] | None = None
        self._network = Network()
        self._channels: dict[Channel, FairShare] = defaultdict(lambda: FairShare(weights or itertools.repeat(1.0)))
        #: When each is next looked at. That may be too soon, since every transfer that joins delays the others.
        self._due_ms: dict[FairShare, float] = defaultdict(lambda: math.inf)
        #: By connection, so that no message overtakes one that met a longer queue.
        self._queued_ms: dict[tuple[str, str], float] = {}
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

    def _begin_transfer(self, now_ms: float, transfer: _Sent) -> None:
        path, load, on_arrival, subject = transfer
        end_ms = self._network.send(path, load[1], now_ms)
        if path.channel:
            channel = self._channels[path.channel]
            connection = path.sender, path.receiver
            queued_ms = now_ms + channel.queue_ms(now_ms) + path.latency_ms
            end_ms = self._queued_ms[connection] = max(end_ms, queued_ms, self._queued_ms.get(connection, 0.0))
            channel.begin(now_ms, path, load[1], (transfer, now_ms, end_ms))
            self._watch(channel)
            return
        if self.spans is not None:
            self.spans.append(_span(path, load, now_ms, end_ms))
        heapq.heappush(self._events, (end_ms, False, next(self._order), on_arrival, subject))

    def _watch(self, channel: FairShare) -> None:
        if channel.next_end_ms < self._due_ms[channel]:
            self._due_ms[channel] = channel.next_end_ms
            self.at(channel.next_end_ms, self._leave_medium, channel)

    def _leave_medium(self, now_ms: float, channel: FairShare) -> None:
        """A transfer arrives once both the medium and the links at its two ends have let it through."""
        if now_ms != self._due_ms[channel]:
            return
        while channel.next_end_ms <= now_ms:
            (path, load, on_arrival, subject), start_ms, end_ms = channel.finish()
            end_ms = max(end_ms, now_ms + path.latency_ms)
            if self.spans is not None:
                self.spans.append(_span(path, load, start_ms, end_ms))
            self.at(end_ms, on_arrival, subject)
        self._due_ms[channel] = math.inf
        self._watch(channel)


def _span(path: NetworkPath, load: Load, start_ms: float, end_ms: float) -> Span:
    kind, size_bytes, client, batch = load
    return Span(kind, path.receiver, start_ms, end_ms, client, batch, path.sender, size_bytes)
