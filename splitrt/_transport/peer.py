"""One peer of an endpoint: its channel, the way to it, and when it was last heard.

Every whole frame is a sign of life. After a third of `fleet.dead_after_s` in silence, the end that dialled makes a new
connection, so a link must carry the smallest chunk in that time.
"""

import contextlib
import math
from collections.abc import Callable, Sequence

import zmq

from splitrt._transport import frames, sockets
from splitrt._transport.addresses import Address, dialling_order
from splitrt._transport.channel import Channel
from splitrt._transport.keys import KeyPair
from splitrt._transport.resolver import Resolver
from splitrt._transport.timesync import ClockOffset

#: Only a whole chunk is a sign of life, so chunks stay small until the link has shown that it is fast.
_SMALLEST_CHUNK_BYTES = 16 << 10
_LARGEST_CHUNK_BYTES = 256 << 10
#: How long each of a new peer's several addresses has to answer, the first time round.
_FIRST_PATIENCE_MS = 1000.0


class Peer:
    """A peer that dials us, and is answered through the listening socket."""

    def __init__(self, key: str, channel: Channel, socket: zmq.Socket | None, now_ms: float) -> None:
        self.key = key
        self.channel = channel
        self.socket = socket
        #: The listening socket's id for the connection that the peer last used.
        self.route: bytes | None = None
        self.met_ms = self.heard_ms = now_ms
        #: None until it is first heard or has been silent for too long.
        self.alive: bool | None = None
        self.clock = ClockOffset()
        self.chunk_bytes = _SMALLEST_CHUNK_BYTES
        self._echo = (math.nan, math.nan)
        self._acknowledged_at_beat = 0

    def transmit(self, frame: frames.Frame) -> None:
        """Send, or lose the frame if the way is blocked: the channel repairs any loss."""
        if self.socket is not None and self.route is not None:
            self.socket.send(self.route, zmq.SNDMORE)
            self.socket.send(frames.pack(frame), copy=False)

    def report(self, now_ms: float) -> None:
        echo_ms, heard_ms = self._echo
        self.transmit(frames.Status(self.channel.progress(), now_ms, echo_ms, now_ms - heard_ms))

    def beat(self, now_ms: float) -> None:
        recent_bytes = self.channel.acknowledged - self._acknowledged_at_beat
        self._acknowledged_at_beat = self.channel.acknowledged
        if not self.channel.drained:
            self.chunk_bytes = max(_SMALLEST_CHUNK_BYTES, min(self.chunk_bytes, recent_bytes // 4))
        self.report(now_ms)

    def on_status(self, status: frames.Status, now_ms: float) -> None:
        self.channel.owes_progress |= math.isnan(status.echo_ms)  # Answer a newcomer at once.
        self.channel.on_progress(status.progress)
        self.clock.observe(status.echo_ms, status.held_ms, status.clock_ms, now_ms)
        self._echo = (status.clock_ms, now_ms)
        recent_bytes = self.channel.acknowledged - self._acknowledged_at_beat
        self.chunk_bytes = min(_LARGEST_CHUNK_BYTES, max(self.chunk_bytes, recent_bytes // 4))


class DialledPeer(Peer):
    """A peer that we dial, at one of its addresses after another until it answers."""

    def __init__(self, key: str, channel: Channel, addresses: Sequence[Address], now_ms: float) -> None:
        super().__init__(key, channel, None, now_ms)
        self._resolver = Resolver(dialling_order(addresses))
        #: The numeric address that was dialled last, and those that have been given up on in this turn through them.
        self._address: Address | None = None
        self._unanswered: set[Address] = set()
        self._first_turn = True
        self._dialled_ms = -math.inf

    def transmit(self, frame: frames.Frame) -> None:
        if self.socket is not None:
            with contextlib.suppress(zmq.Again):
                self.socket.send(frames.pack(frame), zmq.NOBLOCK, copy=False)

    def should_dial(self, now_ms: float, dead_after_ms: float) -> bool:
        """A connection that a NAT forgot, or that is deep in TCP's back-off, looks open but carries nothing."""
        patience_ms = dead_after_ms / 3
        if self.alive is None and self._first_turn and len(self._resolver.numeric()) > 1:
            patience_ms = min(patience_ms, _FIRST_PATIENCE_MS)
        return self.socket is None or now_ms - max(self.heard_ms, self._dialled_ms) > patience_ms

    def start_over(self, on_answer: Callable[[], None]) -> None:
        """There is no working connection. An address that has worked gets another go, and names are looked up anew."""
        if self._address is not None and not self._has_answered():
            self._unanswered.add(self._address)
        if self._unanswered and self._next_address() is None:
            self._unanswered.clear()
            self._first_turn = False
        self._resolver.refresh(on_answer)

    def has_better_address(self) -> bool:
        """Whether a lookup has turned up an address that comes before the one that has not answered yet."""
        return not self._has_answered() and self._next_address() not in (None, self._address)

    def dial(self, context: zmq.Context, keys: KeyPair, now_ms: float) -> zmq.Socket | None:
        """The new socket, or None while there is no numeric address to dial."""
        if not (self._has_answered() and self._address in self._resolver.numeric()):
            self._address = self._next_address()
        if self._address is None:
            return None
        self.socket = sockets.dialler(context, keys, self.key)
        with contextlib.suppress(zmq.ZMQError):  # An address that cannot be dialled is one that does not answer.
            sockets.connect(self.socket, self._address)
        self._dialled_ms = now_ms
        self.chunk_bytes = _SMALLEST_CHUNK_BYTES
        self.report(now_ms)
        return self.socket

    def _has_answered(self) -> bool:
        return bool(self.alive) and self.heard_ms > self._dialled_ms

    def _next_address(self) -> Address | None:
        return next((address for address in self._resolver.numeric() if address not in self._unanswered), None)
