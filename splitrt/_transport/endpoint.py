"""A process's place on the network. Its methods may be called from any thread; the sockets live in one of their own."""

import threading
import time
from collections.abc import Callable, Sequence

import zmq

from splitrt._clock import monotonic_ms
from splitrt._transport.addresses import Address
from splitrt._transport.blobs import Blob
from splitrt._transport.buffers import Buffer, MemoryBuffer
from splitrt._transport.channel import Channel
from splitrt._transport.envelope import seal
from splitrt._transport.inbox import Inbox
from splitrt._transport.io_loop import CallHandler, IoLoop
from splitrt._transport.keys import KeyPair
from splitrt._transport.messages import Message
from splitrt._transport.pacing import Emulation
from splitrt._transport.peer import DialledPeer
from splitrt._transport.stalls import Stalls


class Endpoint:
    """Peers are known by their public keys. Messages to and from each arrive in order and exactly once."""

    def __init__(self, keys: KeyPair, listen: Address | None = None) -> None:
        """Bind at once, so that the port is known. Nothing is answered before `start`."""
        self.inbox = Inbox()
        self._context = zmq.Context()
        try:
            self._loop = IoLoop(self._context, keys, self.inbox, listen)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self.address = self._loop.listener.address if self._loop.listener else None
        self._thread = threading.Thread(target=self._loop.run, name="splitrt-io", daemon=True)

    def start(
        self,
        dead_after_s: float,
        emulation: Emulation | None = None,
        call_handler: CallHandler | None = None,
    ) -> None:
        self._loop.configure(dead_after_s * 1e3, emulation or Emulation(), call_handler)
        self._thread.start()

    def start_traces(self, began_ms: float) -> None:
        """The emulated link's traces have been running since this time on the run's clock."""
        self._loop.do(lambda: self._loop.start_traces(began_ms))

    def now_ms(self) -> float:
        """The time on the run's clock, which is the coordinator's."""
        return monotonic_ms() + self._loop.offset_ms

    def stalls(self) -> Stalls:
        """Those of this process since `start`."""
        return self._loop.stalls.read()

    def awake_ms(self) -> float:
        """A clock for time-outs, which stands still while this process does."""
        return monotonic_ms() - self.stalls().total_ms

    def admit(self, key: str, limit_bytes: int, allocate: Callable[[int], Buffer] = MemoryBuffer) -> None:
        """Let this key dial in."""
        self._loop.do(lambda: self._loop.admit(key, Channel(limit_bytes, allocate)))

    def dial(self, key: str, addresses: Sequence[Address], limit_bytes: int, *, keeps_time: bool = False) -> None:
        """Connect to this key. With `keeps_time`, its clock becomes the run's."""
        peer = DialledPeer(key, Channel(limit_bytes), addresses, monotonic_ms())
        self._loop.do(lambda: self._loop.dial(peer, keeps_time))

    def drop(self, key: str) -> None:
        self._loop.do(lambda: self._loop.drop(key))

    def send(self, key: str, message: Message, blobs: Sequence[Blob] = ()) -> None:
        """Queue a message without copying its blobs, which must not change afterwards. An unknown key gets nothing."""
        queued_ms = monotonic_ms()
        pieces = seal(message, blobs, queued_ms + self._loop.offset_ms)
        self._loop.do(lambda: self._loop.enqueue(key, pieces, queued_ms))

    def close(self, linger_s: float = 0.0) -> None:
        """Wait up to `linger_s` for living peers to acknowledge what was sent, and close every socket."""
        if self._thread.is_alive():
            deadline_s = time.monotonic() + linger_s
            try:
                while not self._loop.drained.is_set() and time.monotonic() < deadline_s:
                    time.sleep(0.005)
            finally:
                self._loop.do(self._loop.stop)
                self._thread.join()
        self._loop.close()
        self._context.destroy(linger=0)
