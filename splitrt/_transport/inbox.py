"""What the I/O thread hands to a role, and the queue between them."""

import queue
import threading
from collections import Counter
from typing import NamedTuple

from splitrt._transport import limits
from splitrt._transport.blobs import Blob
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Message


class Received(NamedTuple):
    """A message. `key` is the one that the connection was authenticated with; times are on the run's clock."""

    key: str
    message: Message
    blobs: list[Blob]
    sent_ms: float
    arrived_ms: float
    size_bytes: int


class Heard(NamedTuple):
    """The peer has spoken for the first time, or again after it was silent."""

    key: str


class Silent(NamedTuple):
    """Nothing has come from the peer for too long. Its channel stays until it is dropped."""

    key: str


class Broken(NamedTuple):
    """The peer broke the protocol or rejected us, and has been dropped."""

    key: str
    reason: str


class Inbox:
    """A queue that knows how much each peer has in it. It also takes a role's own events from other threads."""

    def __init__(self) -> None:
        # Not a SimpleQueue: on Python 3.10, its get(timeout=0) can block for ever.
        self._events: queue.Queue[object] = queue.Queue()
        self._lock = threading.Lock()
        #: How often `get` has returned.
        self.turns = 0
        self._messages: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()

    def charge(self, key: str, size_bytes: int, limit_bytes: int) -> None:
        """Count a message against its sender from now until it is taken."""
        with self._lock:
            if self._messages[key] >= limits.QUEUED_MESSAGES or self._bytes[key] + size_bytes > limit_bytes:
                raise WireError("it sent more than may be queued")
            self._messages[key] += 1
            self._bytes[key] += size_bytes

    def put(self, event: object) -> None:
        self._events.put(event)

    def pending(self) -> list[object]:
        with self._events.mutex:
            return list(self._events.queue)

    def get(self, timeout_s: float | None) -> object | None:
        """The next event, or None after the time-out. An error of the I/O thread is raised here."""
        try:
            event = self._events.get(timeout=timeout_s)
        except queue.Empty:
            event = None
        self.turns += 1
        if isinstance(event, Exception):
            raise event
        if isinstance(event, Received):
            with self._lock:
                self._messages[event.key] -= 1
                self._bytes[event.key] -= event.size_bytes
                if not self._messages[event.key]:  # A device has a new key each time that it joins.
                    del self._messages[event.key], self._bytes[event.key]
        return event
