"""A device's own timeline. All work goes through here, which is also where an emulated device is slowed down."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from splitrt._clock import Clock
from splitrt._hardware.device import synchronize
from splitrt._hardware.peak import PeakMemory
from splitrt._transport.inbox import Received
from splitrt._transport.messages import Trace
from splitrt._types.micro_batches import MicroBatch
from splitrt._types.spans import Span, Transfer, Work

#: Looking at the heap takes time, and once the optimizers have their state, later batches hold no more than these.
_SAMPLED_BATCHES = 3
_Leaving = TypeVar("_Leaving")


class _Timer(threading.local):
    """What each thread keeps of the work that it has under way."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.codec_ms = clock, 0.0


class Recorder:
    def __init__(self, name: str, device: torch.device, clock: Clock, now_ms: Callable[[], float]) -> None:
        self._name, self._device, self._now_ms = name, device, now_ms
        self._timer, self._lock = _Timer(clock), threading.Lock()
        self._memory = PeakMemory(device)
        self._spans: list[Span] = []
        self._wave = -1
        self._behind_ms = 0.0

    def __len__(self) -> int:
        return len(self._spans)

    def time_this_thread_by(self, clock: Clock) -> None:
        """A clock times one stretch at a time, so each further thread that works needs its own."""
        self._timer.clock = clock

    def begin_wave(self, wave: int, received_bytes: int) -> None:
        """`received_bytes` of weights are in memory already, and count towards the wave's peak."""
        self._wave, self._behind_ms = wave, 0.0
        self._memory.reset(received_bytes)

    @contextmanager
    def work(self, kind: Work, client: str, batch: int = -1, *, deferred: bool = False) -> Iterator[None]:
        start_ms, self._timer.codec_ms = self._now_ms(), 0.0
        self._timer.clock.begin()
        yield
        synchronize(self._device)
        behind_ms = self._timer.clock.end()
        end_ms = self._now_ms()
        span = Span(kind, self._name, start_ms, end_ms, client, batch, codec_ms=self._timer.codec_ms, deferred=deferred)
        with self._lock:
            self._behind_ms += behind_ms
            self._spans.append(span)
        self.sample_memory(batch)

    def task(
        self, kind: Work, client: str, batch: int, taken: MicroBatch, computing: Iterable[tuple[MicroBatch, _Leaving]]
    ) -> Iterator[tuple[MicroBatch, _Leaving]]:
        """Each micro-batch that `computing` gives ends a span, so that it travels while the next is computed.

        A task that has `taken` any micro-batch but a batch's last gives at most one.
        """
        outputs = iter(computing)
        while True:
            with self.work(kind, client, batch):
                leaving = next(outputs, None)
            if leaving is None:
                return
            yield leaving
            if leaving[0].is_last or not taken.is_last:
                return

    def sample_memory(self, batch: int) -> None:
        """It is sampled at the end of all work. Work that holds most in its middle calls this there."""
        if batch < _SAMPLED_BATCHES:
            with self._lock:
                self._memory.sample()

    @contextmanager
    def coding(self) -> Iterator[None]:
        """Within `work`: the part of it that is encoding or decoding."""
        synchronize(self._device)
        before_ms = self._timer.clock.elapsed_ms()
        yield
        self._timer.codec_ms += self._timer.clock.elapsed_ms() - before_ms

    def transfer(self, kind: Transfer, sender: str, event: Received, client: str, batch: int = -1) -> None:
        start_ms = min(event.sent_ms, event.arrived_ms)  # The clocks agree only to within the link's latency.
        span = Span(kind, self._name, start_ms, event.arrived_ms, client, batch, sender, event.size_bytes)
        with self._lock:
            self._spans.append(span)

    def take(self) -> Trace:
        """What was recorded since the last time."""
        with self._lock:
            trace = Trace(self._wave, self._spans, self._memory.peak_bytes(), self._behind_ms)
            self._spans, self._behind_ms = [], 0.0
        return trace
