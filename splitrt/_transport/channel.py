"""Messages in order and exactly once, over a connection that may break and come back. No I/O here.

ZeroMQ reconnects but resends nothing. So a channel numbers its bytes and keeps them until they are acknowledged. When
the peer's status shows that bytes went missing, the sender goes back to the first of them.

The receiver ignores a chunk that repeats bytes or follows a gap. If a status says that more was `sent` than has come,
it names that status's `epoch` in its own `resend`. The sender rewinds only if that epoch is still its own, and then
starts the next. A device that has lost the coordinator enrols with a new key, and so starts with empty channels.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from splitrt._transport.buffers import Buffer, MemoryBuffer
from splitrt._transport.frames import Chunk, Progress
from splitrt._transport.limits import QUEUED_MESSAGES, WireError

WINDOW_BYTES = 8 << 20


class _Outgoing(NamedTuple):
    """A message, and where it lies in the stream."""

    start: int
    end: int
    pieces: Sequence[bytes | memoryview]
    queued_ms: float


class Waiting(NamedTuple):
    """The message that is next to be sent."""

    queued_ms: float
    left_bytes: int


class Channel:
    """One end of the two streams of numbered bytes between two keys."""

    def __init__(self, limit_bytes: int, allocate: Callable[[int], Buffer] = MemoryBuffer) -> None:
        self.limit_bytes = limit_bytes
        self._allocate = allocate
        #: The messages that are not yet acknowledged, and those of them that are still to be sent.
        self._outgoing: deque[_Outgoing] = deque()
        self._unsent: deque[_Outgoing] = deque()
        #: Positions in the outgoing stream. A rewind takes `_sent` back, but not `_furthest`.
        self._queued = self._sent = self._furthest = self.acknowledged = 0
        #: Counts the rewinds, so that one loss, however often reported, causes one.
        self.epoch = 0
        #: Positions in the incoming stream: what has come, what the peer was told, and where this message ends.
        self._received = self._reported = self._incoming_end = 0
        self._incoming: Buffer | None = None
        self._resend = -1
        #: Whether the peer should get our progress now rather than at the next heartbeat.
        self.owes_progress = False

    @property
    def drained(self) -> bool:
        return not self._outgoing

    def send(self, pieces: Sequence[bytes | memoryview], now_ms: float = 0.0) -> None:
        """Queue one message. Its pieces are not copied, and must not change until they are acknowledged."""
        unacknowledged_bytes = self._queued - self.acknowledged
        if len(self._outgoing) >= QUEUED_MESSAGES or unacknowledged_bytes > 2 * self.limit_bytes:
            raise WireError("it does not take what is sent to it")
        start = self._queued
        self._queued += sum(map(len, pieces))
        self._outgoing.append(_Outgoing(start, self._queued, pieces, now_ms))
        self._unsent.append(self._outgoing[-1])

    def waiting(self) -> Waiting | None:
        """The message now due, if any bytes may be sent."""
        if self._sent == self._queued or self._sent - self.acknowledged >= WINDOW_BYTES:
            return None
        message = self._unsent[0]
        return Waiting(message.queued_ms, message.end - self._sent)

    def next_chunk(self, most_bytes: int) -> Chunk:
        """The next bytes to put on the wire. Call it only if something is `waiting`."""
        message = self._unsent[0]
        skip, wanted, taken = self._sent - message.start, most_bytes, []
        for piece in message.pieces:
            if skip >= len(piece):
                skip -= len(piece)
                continue
            taken.append(memoryview(piece)[skip : skip + wanted])
            skip, wanted = 0, wanted - len(taken[-1])
            if not wanted:
                break
        chunk = Chunk(self._sent, message.end, taken[0] if len(taken) == 1 else b"".join(taken))
        self._skip_to(self._sent + len(chunk.data))
        self._furthest = max(self._furthest, self._sent)
        return chunk

    def on_chunk(self, chunk: Chunk) -> memoryview | None:
        """Take in a chunk, and return the message that it completes."""
        end = chunk.position + len(chunk.data)
        if not chunk.position <= self._received < end:
            return None  # A repeat, or past a gap that the peer's next status will reveal.
        if self._incoming is None:
            size_bytes = chunk.message_end - self._received
            if not 0 < size_bytes <= self.limit_bytes:
                raise WireError(f"a message of {size_bytes:,} bytes is past the limit of {self.limit_bytes:,}")
            self._incoming, self._incoming_end = self._allocate(size_bytes), chunk.message_end
        if chunk.message_end != self._incoming_end or end > self._incoming_end:
            raise WireError("a chunk does not fit its message")
        self._incoming.append(chunk.data[self._received - chunk.position :])
        self._received = end
        if end < self._incoming_end:
            self.owes_progress |= end - self._reported >= WINDOW_BYTES // 8
            return None
        message, self._incoming = self._incoming.finish(), None
        self.owes_progress = True
        return message

    def progress(self) -> Progress:
        progress = Progress(self._received, self._sent, self.epoch, self._resend)
        self._reported, self._resend, self.owes_progress = self._received, -1, False
        return progress

    def on_progress(self, peer: Progress) -> None:
        if peer.received > self._furthest:
            raise WireError("bytes were acknowledged that were never sent")
        self.acknowledged = max(self.acknowledged, peer.received)
        self._skip_to(max(self._sent, self.acknowledged))
        while self._outgoing and self._outgoing[0].end <= self.acknowledged:
            self._outgoing.popleft()
        if peer.resend == self.epoch:
            self._sent, self._unsent = self.acknowledged, self._outgoing.copy()
            self.epoch += 1
        if peer.sent > self._received:  # A connection keeps order, so what has not come by now was lost.
            self._resend, self.owes_progress = peer.epoch, True

    def _skip_to(self, position: int) -> None:
        self._sent = position
        while self._unsent and self._unsent[0].end <= position:
            self._unsent.popleft()
