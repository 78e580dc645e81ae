"""Asking the coordinator for frozen weights. No order can be followed without them, so all else is put off."""

import itertools
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from splitrt._device.recorder import Recorder
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Broken, Received, Silent
from splitrt._types.spans import COORDINATOR


class FetchEndedError(Exception):
    """The run is over for this device, as `event` says."""

    def __init__(self, event: object) -> None:
        self.event = event


class Fetcher:
    def __init__(
        self, endpoint: Endpoint, coordinator_key: str, put_off: deque[object], recorder: Recorder, client: str
    ) -> None:
        """`client` is the device's name, or "" on a helper."""
        self._endpoint, self._key, self._put_off = endpoint, coordinator_key, put_off
        self._recorder, self._client = recorder, client
        #: The messages of the fetch under way, as if they were one, and without their blobs.
        self._transfer: Received | None = None
        self._numbers = itertools.count()

    @contextmanager
    def fetching(self, weights: list[m.FrozenWeight]) -> Iterator[Iterator[Blob]]:
        self._transfer, number = None, next(self._numbers)
        self._endpoint.send(self._key, m.Fetch(weights, number))
        yield self._blobs(number)
        if self._transfer:
            self._recorder.transfer("weights", COORDINATOR, self._transfer, self._client)

    def _blobs(self, number: int) -> Iterator[Blob]:
        for earlier in self._put_off:
            self._check(earlier)
        while True:
            event = self._endpoint.inbox.get(None)
            if isinstance(event, Received) and event.key == self._key and event.message == m.Pieces(number):
                self._endpoint.send(self._key, m.Taken())
                so_far = self._transfer or event._replace(blobs=[], size_bytes=0)
                size_bytes = so_far.size_bytes + event.size_bytes
                self._transfer = so_far._replace(arrived_ms=event.arrived_ms, size_bytes=size_bytes)
                yield from event.blobs
            else:
                self._check(event)
                self._put_off.append(event)

    def _check(self, event: object) -> None:
        is_news = isinstance(event, Received | Silent | Broken) and event.key == self._key
        if is_news and (not isinstance(event, Received) or isinstance(event.message, m.Finish)):
            raise FetchEndedError(event)
