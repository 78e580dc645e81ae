"""The ZeroMQ frames: a version byte, a kind byte, and a body that depends on the kind. Numbers are little-endian.

    C  a call or its reply, in MessagePack
    D  a chunk: u64 position, u64 end of its message, and the data
    S  a status: u64 received, u64 sent, i64 epoch, i64 resend, and f64 clock, echo and held in ms
    !  a rejection: its reason, in UTF-8

A frame of another version is answered with a rejection, so different versions part at their first call.
"""

import struct
from typing import NamedTuple

from splitrt._transport.limits import WireError
from splitrt._version import __version__

PROTOCOL = 8

_CHUNK = struct.Struct("<QQ")
_STATUS = struct.Struct("<QQqqddd")


class Chunk(NamedTuple):
    """A run of a channel's bytes, all from the message that ends at stream position `message_end`."""

    position: int
    message_end: int
    data: bytes | memoryview


class Progress(NamedTuple):
    """How far one end of a channel has come. `resend` names the peer's epoch in which bytes went missing, or is -1."""

    received: int
    sent: int
    epoch: int
    resend: int


class Status(NamedTuple):
    """Acknowledgement, heartbeat and clock sample in one. It echoes the last `clock_ms` heard, `held_ms` ago."""

    progress: Progress
    clock_ms: float
    echo_ms: float
    held_ms: float


class Call(NamedTuple):
    """A request made with a ticket, or its reply."""

    body: bytes


class Rejection(NamedTuple):
    """The peer will not talk to us, and why. Its layout is the same in every protocol version."""

    reason: str


Frame = Chunk | Status | Call | Rejection


class OtherProtocolError(WireError):
    """A frame of another protocol version. `body` is what follows its version and kind."""

    def __init__(self, message: str, body: memoryview) -> None:
        super().__init__(message)
        self.body = body


def pack(frame: Frame) -> bytes:
    if isinstance(frame, Chunk):
        parts = [b"D", _CHUNK.pack(frame.position, frame.message_end), frame.data]
    elif isinstance(frame, Status):
        parts = [b"S", _STATUS.pack(*frame.progress, frame.clock_ms, frame.echo_ms, frame.held_ms)]
    elif isinstance(frame, Call):
        parts = [b"C", frame.body]
    else:
        parts = [b"!", frame.reason.encode()]
    return b"".join([bytes([PROTOCOL]), *parts])


def unpack(raw: bytes | memoryview) -> Frame:
    view = memoryview(raw)
    kind, body = bytes(view[1:2]), view[2:]
    if kind == b"!":
        return Rejection(bytes(body[:2000]).decode(errors="replace"))
    if len(view) >= 2 and view[0] != PROTOCOL:
        # Versions first meet in a call, so it is the coordinator that says this, and the caller that shows it.
        raise OtherProtocolError(
            f"protocol version {view[0]} cannot talk to version {PROTOCOL}. Install the same splitrt on every device: "
            f"upgrade it on {'this device' if view[0] < PROTOCOL else 'the coordinator'}. "
            f"The coordinator has splitrt {__version__}.",
            body,
        )
    if kind == b"D" and len(body) > _CHUNK.size:
        position, message_end = _CHUNK.unpack_from(body)
        return Chunk(position, message_end, body[_CHUNK.size :])
    if kind == b"S" and len(body) == _STATUS.size:
        fields = _STATUS.unpack(body)
        return Status(Progress(*fields[:4]), *fields[4:])
    if kind == b"C":
        return Call(bytes(body))
    raise WireError("a frame is damaged")
