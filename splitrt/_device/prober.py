"""Timing the link to a peer. A probe waits for each answer, and puts off whatever else arrives meanwhile."""

import contextlib
from collections import deque
from pathlib import Path

from splitrt._clock import monotonic_ms
from splitrt._profiling.links import measure_link
from splitrt._transport import messages as m
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Broken, Received, Silent
from splitrt._transport.instructions import filler
from splitrt._types.profiles import Link


class _InterruptedError(Exception):
    pass


def _busy_ms() -> float:
    """How long this process's threads have ever computed or waited for a core; 0 where the kernel does not say."""
    total_ns = 0
    for thread in Path("/proc/self/task").glob("*/schedstat"):
        with contextlib.suppress(OSError):
            total_ns += sum(map(int, thread.read_bytes().split()[:2]))
    return total_ns / 1e6


class Prober:
    def __init__(self, endpoint: Endpoint, coordinator_key: str) -> None:
        self._endpoint, self._coordinator_key = endpoint, coordinator_key
        self._pings = 0
        self.put_off: deque[object] = deque()

    def probe(self, name: str, key: str) -> Link | None:
        """None if the peer or the coordinator goes away first."""
        try:
            return measure_link(lambda up_bytes, down_bytes: self._exchange(name, key, (up_bytes, down_bytes)))
        except _InterruptedError:
            return None

    def burst(self, order: m.Burst, key: str) -> m.Timed | None:
        """None, as for `probe`."""
        busy_before_ms, began_ms = _busy_ms(), self._endpoint.now_ms()
        try:
            took_ms = self._exchange(order.hub, key, (0, order.down_bytes), (order.up_bytes, 0))
        except _InterruptedError:
            return None
        return m.Timed(began_ms, began_ms + took_ms, max(0.0, _busy_ms() - busy_before_ms))

    def _exchange(self, name: str, key: str, *sizes: tuple[int, int]) -> float:
        """Send a ping for each pair of sizes, up and down, and wait for the last answer."""
        if any(self._interrupts(event, name, key) for event in self.put_off):
            raise _InterruptedError
        began_ms = monotonic_ms()
        for up_bytes, down_bytes in sizes:
            self._pings += 1
            self._endpoint.send(key, m.Ping(self._pings, down_bytes), filler(up_bytes))
        while True:
            event = self._endpoint.inbox.get(None)
            if isinstance(event, Received) and event.key == key and isinstance(event.message, m.Pong):
                if event.message.number == self._pings:
                    return monotonic_ms() - began_ms
                continue
            self.put_off.append(event)
            if self._interrupts(event, name, key):
                raise _InterruptedError

    def _interrupts(self, event: object, name: str, key: str) -> bool:
        if isinstance(event, Received) and event.key == self._coordinator_key:
            return isinstance(event.message, m.Finish) or event.message == m.Forget(name)
        return isinstance(event, Silent | Broken) and event.key in (key, self._coordinator_key)
