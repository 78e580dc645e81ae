"""Timing the link to a peer. A probe waits for each answer, and puts off whatever else arrives meanwhile."""

from collections import deque

from splitrt._clock import monotonic_ms
from splitrt._profiling.links import measure_link
from splitrt._transport import messages as m
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Broken, Received, Silent
from splitrt._transport.instructions import filler
from splitrt._types.profiles import Link


class _InterruptedError(Exception):
    pass


class Prober:
    def __init__(self, endpoint: Endpoint, coordinator_key: str) -> None:
        self._endpoint, self._coordinator_key = endpoint, coordinator_key
        self._pings = 0
        self.put_off: deque[object] = deque()

    def probe(self, name: str, key: str) -> Link | None:
        """None if the peer or the coordinator goes away first."""
        try:
            return measure_link(lambda up_bytes, down_bytes: self._exchange(name, key, up_bytes, down_bytes))
        except _InterruptedError:
            return None

    def _exchange(self, name: str, key: str, up_bytes: int, down_bytes: int) -> float:
        if any(self._interrupts(event, name, key) for event in self.put_off):
            raise _InterruptedError
        self._pings += 1
        began_ms = monotonic_ms()
        self._endpoint.send(key, m.Ping(self._pings, down_bytes), filler(up_bytes))
        while True:
            event = self._endpoint.inbox.get(None)
            if isinstance(event, Received) and (event.key, event.message) == (key, m.Pong(self._pings)):
                return monotonic_ms() - began_ms
            self.put_off.append(event)
            if self._interrupts(event, name, key):
                raise _InterruptedError

    def _interrupts(self, event: object, name: str, key: str) -> bool:
        if isinstance(event, Received) and event.key == self._coordinator_key:
            return isinstance(event.message, m.Finish) or event.message == m.Forget(name)
        return isinstance(event, Silent | Broken) and event.key in (key, self._coordinator_key)
