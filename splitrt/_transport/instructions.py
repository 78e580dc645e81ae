"""What a state machine asks its process to do."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from splitrt._transport.blobs import Blob, Layout
from splitrt._transport.messages import Message, Ping, Pong
from splitrt._types.micro_batches import MicroBatch

#: What a task gives its machine to send on.
Outgoing = Iterable[tuple[MicroBatch, Sequence[Blob]]]


class Send(NamedTuple):
    to: str
    message: Message
    blobs: Sequence[Blob] = ()


def filler(size_bytes: int) -> list[Blob]:
    """Bytes to time a link with."""
    return [Blob(Layout("uint8", [size_bytes]), [bytes(size_bytes)])]


def pong(to: str, ping: Ping) -> Send:
    return Send(to, Pong(ping.number), filler(ping.reply_bytes))
