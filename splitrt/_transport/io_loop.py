"""The I/O thread: it moves chunks, answers heartbeats and paces emulated links while the role computes."""

import contextlib
import math
import socket
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import zmq

from splitrt._clock import monotonic_ms
from splitrt._errors import RunError
from splitrt._transport import frames
from splitrt._transport.addresses import Address
from splitrt._transport.channel import Channel
from splitrt._transport.envelope import unseal
from splitrt._transport.inbox import Broken, Heard, Inbox, Received, Silent
from splitrt._transport.keys import KeyPair
from splitrt._transport.limits import WireError
from splitrt._transport.pacing import Emulation, Lane
from splitrt._transport.peer import DialledPeer, Peer
from splitrt._transport.sockets import Listener
from splitrt._transport.stalls import StallMeter

#: Frames moved in one direction before the other gets its turn.
_BURST = 32
#: How late this thread may wake without the emulated link losing that time.
_SLACK_MS = 20.0
#: A peer gets this many heartbeats within the time after which it declares us dead, and at least one a second.
_BEATS_PER_TIMEOUT = 8
_LONGEST_BEAT_MS = 1000.0
#: Lets our last acknowledgement out.
_CLOSING_LINGER_MS = 100


class CallHandler(Protocol):
    """Answers the calls of ticket holders, on the I/O thread."""

    def knows(self, key: str) -> bool: ...

    def answer(self, key: str, request: bytes, seen_host: str) -> bytes: ...

    def overhear(self, key: str, request: bytes, seen_host: str) -> None:
        """A call in another protocol version, which is rejected."""


class _Departure(NamedTuple):
    """The next chunk to send, which is due once it has crossed the emulated uplink."""

    due_ms: float
    peer: Peer
    size_bytes: int


@dataclass
class _Delivery:
    """A chunk on the emulated downlink, and the message that it completes. All but `left_bytes` cross by `due_ms`."""

    due_ms: float
    left_bytes: int
    event: Received | None = None


class IoLoop:
    """Owns an endpoint's sockets and peers. Other threads reach it only through `do`, and hear from it by the inbox."""

    def __init__(self, context: zmq.Context, keys: KeyPair, inbox: Inbox, listen: Address | None) -> None:
        self._context, self._keys, self._inbox = context, keys, inbox
        self._peers: dict[str, Peer] = {}
        self._dialled: dict[zmq.Socket, Peer] = {}
        self._sending: dict[str, Peer] = {}
        self._time_source: Peer | None = None
        self._poller = zmq.Poller()
        self.listener = Listener(context, keys, listen, self._admits) if listen else None
        if self.listener:
            self._poller.register(self.listener.socket, zmq.POLLIN)
            self._poller.register(self.listener.zap, zmq.POLLIN)
        self._commands: deque[Callable[[], None]] = deque()
        self._wakeup_reader, self._wakeup_writer = socket.socketpair()
        self._wakeup_writer.setblocking(False)
        self._poller.register(self._wakeup_reader.fileno(), zmq.POLLIN)
        self._running = True
        self._leaving: _Departure | None = None
        self._arriving: deque[_Delivery] = deque()
        #: Set while every living peer has acknowledged all that was sent to it.
        self.drained = threading.Event()

    def configure(self, dead_after_ms: float, emulation: Emulation, call_handler: CallHandler | None) -> None:
        self._dead_after_ms, self._call_handler = dead_after_ms, call_handler
        self._beat_ms = min(_LONGEST_BEAT_MS, dead_after_ms / _BEATS_PER_TIMEOUT)
        self.stalls = StallMeter(self._beat_ms, dead_after_ms)
        self._up, self._down = Lane(emulation, is_up=True), Lane(emulation, is_up=False)

    @property
    def offset_ms(self) -> float:
        return self._time_source.clock.offset_ms if self._time_source else 0.0

    def do(self, command: Callable[[], None]) -> None:
        """Have the I/O thread run this. Every other method below is for that thread alone."""
        self._commands.append(command)
        self.drained.clear()
        with contextlib.suppress(OSError):  # A full buffer will wake it anyway.
            self._wakeup_writer.send(b"!")

    def admit(self, key: str, channel: Channel) -> None:
        assert self.listener
        self._peers[key] = Peer(key, channel, self.listener.socket, monotonic_ms())

    def dial(self, peer: DialledPeer, keeps_time: bool) -> None:
        self.drop(peer.key)
        self._peers[peer.key] = peer
        if keeps_time:
            self._time_source = peer
        self._redial(peer)

    def drop(self, key: str) -> None:
        self._sending.pop(key, None)
        if peer := self._peers.pop(key, None):
            self._disconnect(peer)

    def enqueue(self, key: str, pieces: Sequence[bytes | memoryview], queued_ms: float) -> None:
        if peer := self._peers.get(key):
            self._sending[key] = peer
            try:
                peer.channel.send(pieces, queued_ms)
            except WireError as error:
                self._cut_off(peer, str(error))

    def start_traces(self, began_ms: float) -> None:
        for pacer in (*self._up.pacers, *self._down.pacers):
            pacer.started_ms = began_ms - self.offset_ms

    def stop(self) -> None:
        self._running = False

    def close(self) -> None:
        self._wakeup_reader.close()
        self._wakeup_writer.close()

    def run(self) -> None:
        try:
            beat_ms, last_beat_ms = self._beat_ms, monotonic_ms()
            while self._running:
                wake_ms = min(last_beat_ms + beat_ms, self._send(), self._deliver())
                if not self._commands and all(peer.alive is False for peer in self._sending.values()):
                    self.drained.set()
                timeout_ms = max(0, math.ceil(wake_ms - monotonic_ms()))
                for ready, _ in self._poller.poll(timeout_ms):
                    self._read(ready)
                self._run_commands()
                since_ms = monotonic_ms() - last_beat_ms
                if since_ms >= beat_ms:
                    last_beat_ms += since_ms
                    self._beat(last_beat_ms, stalled_ms=since_ms - beat_ms)
            for dealer in self._dialled:
                dealer.close(linger=_CLOSING_LINGER_MS)
        except Exception as error:
            self._inbox.put(RunError(f"Cannot send or receive any more: {type(error).__name__}: {error}."))
            self.drained.set()

    def _run_commands(self) -> None:
        while self._commands:
            self._commands.popleft()()

    def _admits(self, key: str) -> bool:
        self._run_commands()
        return key in self._peers or (self._call_handler is not None and self._call_handler.knows(key))

    def _beat(self, now_ms: float, stalled_ms: float) -> None:
        self.stalls.beat()
        for peer in self._peers.values():
            # Time in which this process did not run is not the peer's silence.
            peer.heard_ms = min(now_ms, peer.heard_ms + stalled_ms)
            if peer.alive is not False and now_ms - peer.heard_ms > self._dead_after_ms:
                peer.alive = False
                self._inbox.put(Silent(peer.key))
            if isinstance(peer, DialledPeer) and peer.should_dial(now_ms, self._dead_after_ms):
                self._redial(peer)
            else:
                peer.beat(now_ms)

    def _redial(self, peer: DialledPeer) -> None:
        peer.start_over(on_answer=lambda: self.do(lambda: self._on_resolved(peer)))
        self._connect(peer)

    def _on_resolved(self, peer: DialledPeer) -> None:
        if self._peers.get(peer.key) is peer and peer.has_better_address():
            self._connect(peer)

    def _connect(self, peer: DialledPeer) -> None:
        self._disconnect(peer)
        dealer = peer.dial(self._context, self._keys, monotonic_ms())
        if dealer is not None:
            self._dialled[dealer] = peer
            self._poller.register(dealer, zmq.POLLIN)

    def _disconnect(self, peer: Peer) -> None:
        if peer.socket is not None and peer.socket in self._dialled:
            del self._dialled[peer.socket]
            self._poller.unregister(peer.socket)
            peer.socket.close()
            peer.socket = None

    def _send(self) -> float:
        """Put chunks on the wire, the oldest message's first. Returns when to come back."""
        for _ in range(_BURST):
            now_ms = monotonic_ms()
            self._leaving = self._leaving or self._next_leaving(now_ms)
            if self._leaving is None:
                return math.inf
            due_ms, peer, size_bytes = self._leaving
            if due_ms > now_ms:
                return due_ms
            self._leaving = None
            if size_bytes and peer.key in self._sending and peer.channel.waiting():
                peer.transmit(peer.channel.next_chunk(size_bytes))
        return 0.0

    def _next_leaving(self, now_ms: float) -> _Departure | None:
        waiting = {peer: due for peer in self._sending.values() if peer.alive and (due := peer.channel.waiting())}
        if not waiting:
            return None
        peer = min(waiting, key=lambda each: waiting[each].queued_ms)
        # The delay comes first: a status must not count a chunk as sent that is still held back.
        ready_ms = waiting[peer].queued_ms + self._up.delay_ms
        if ready_ms > now_ms:
            return _Departure(ready_ms, peer, 0)
        size_bytes = self._up.chunk_bytes(min(waiting[peer].left_bytes, peer.chunk_bytes), now_ms)
        due_ms = self._up.reserve(size_bytes, max(ready_ms, now_ms - _SLACK_MS))
        return _Departure(due_ms, peer, size_bytes)

    def _deliver(self) -> float:
        """Hand over the messages that have crossed the emulated downlink. Returns when to come back."""
        while self._arriving and (first := self._arriving[0]).due_ms <= monotonic_ms():
            if size_bytes := first.left_bytes:
                if self._down.is_shared:  # Others get their turns in between.
                    size_bytes = self._down.chunk_bytes(size_bytes, first.due_ms)
                first.due_ms = self._down.reserve(size_bytes, first.due_ms)
                first.left_bytes -= size_bytes
            elif event := self._arriving.popleft().event:
                self._inbox.put(event._replace(arrived_ms=monotonic_ms() + self.offset_ms))
        return self._arriving[0].due_ms if self._arriving else math.inf

    def _read(self, ready: zmq.Socket | int) -> None:
        if isinstance(ready, int):
            self._wakeup_reader.recv(4096)
        elif self.listener and ready is self.listener.zap:
            self.listener.authenticate()
        else:
            self._read_frames(ready)

    def _read_frames(self, ready: zmq.Socket) -> None:
        for _ in range(_BURST):
            if ready.closed:
                return
            try:
                first = last = ready.recv(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            while last.more:  # The listening socket puts the sender's route first. Any parts in between are dropped.
                last = ready.recv(copy=False)
            if ready in self._dialled:
                self._on_frame(self._dialled[ready], last.buffer)
            else:
                self._on_dialled_in(ready, first.bytes, last)

    def _on_dialled_in(self, router: zmq.Socket, route: bytes, raw: zmq.Frame) -> None:
        key = str(raw.get("User-Id"))
        if peer := self._peers.get(key):
            peer.route = route
            self._on_frame(peer, raw.buffer)
            return
        reply: frames.Frame = frames.Rejection("this device was declared dead")
        seen_host = str(raw.get("Peer-Address")).removeprefix("::ffff:")
        try:
            frame = frames.unpack(raw.buffer)
            if isinstance(frame, frames.Call) and self._call_handler:
                reply = frames.Call(self._call_handler.answer(key, frame.body, seen_host))
        except WireError as error:
            if isinstance(error, frames.OtherProtocolError) and self._call_handler:
                self._call_handler.overhear(key, bytes(error.body), seen_host)
            reply = frames.Rejection(str(error))
        router.send_multipart([route, frames.pack(reply)])

    def _on_frame(self, peer: Peer, raw: memoryview) -> None:
        now_ms = peer.heard_ms = monotonic_ms()
        if not peer.alive:
            peer.alive = True
            self._inbox.put(Heard(peer.key))
        try:
            frame = frames.unpack(raw)
            if isinstance(frame, frames.Chunk):
                self._on_chunk(peer, frame, now_ms)
            elif isinstance(frame, frames.Status):
                peer.on_status(frame, now_ms)
                if peer.channel.drained:
                    self._sending.pop(peer.key, None)
            else:
                raise WireError(frame.reason if isinstance(frame, frames.Rejection) else "a call came out of turn")
        except WireError as error:
            self._cut_off(peer, str(error))
        except MemoryError:
            self._cut_off(peer, "a message does not fit in memory")
        except OSError as error:  # The disk that messages are spooled to is full: our fault, not the peer's.
            self._inbox.put(error)
            self.drop(peer.key)
        else:
            if peer.channel.owes_progress:
                peer.report(monotonic_ms())

    def _cut_off(self, peer: Peer, reason: str) -> None:
        peer.transmit(frames.Rejection(reason))
        self.drop(peer.key)
        self._inbox.put(Broken(peer.key, reason))

    def _on_chunk(self, peer: Peer, chunk: frames.Chunk, now_ms: float) -> None:
        delivery = _Delivery(now_ms + self._down.delay_ms, len(chunk.data))
        if (raw := peer.channel.on_chunk(chunk)) is not None:
            self._inbox.charge(peer.key, len(raw), 2 * peer.channel.limit_bytes)
            message, blobs, sent_ms = unseal(raw)
            sent_ms = max(sent_ms, peer.met_ms + self.offset_ms)  # Its word for it goes into our own timeline.
            delivery.event = Received(peer.key, message, blobs, sent_ms, arrived_ms=0.0, size_bytes=len(raw))
        self._arriving.append(delivery)
        self._deliver()
