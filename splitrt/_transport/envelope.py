"""A message and its tensors as bytes: the header's length, the header in MessagePack, then aligned sections.

The length is a little-endian u32. The header is `[sent_ms, message, [[layout, [section sizes]], ...]]`, where `message`
is a map whose `type` names it. Each section starts at a multiple of 64 bytes, so a tensor can be read where it lies.
A `Layout` describes each tensor, and `splitrt.codecs` says what its sections hold.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from splitrt._transport import limits
from splitrt._transport.blobs import ITEM_BYTES, Blob, Layout, Size
from splitrt._transport.buffers import ALIGNMENT
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Message

_Sections = Annotated[list[Size], Meta(max_length=limits.SECTIONS)]


class _Header(Struct, array_like=True):
    sent_ms: float
    message: Message
    tensors: Annotated[list[tuple[Layout, _Sections]], Meta(max_length=limits.TENSORS)]


class Opened(NamedTuple):
    message: Message
    blobs: list[Blob]
    sent_ms: float


_decoder = msgspec.msgpack.Decoder(_Header)


def seal(message: Message, blobs: Sequence[Blob], sent_ms: float) -> list[bytes | memoryview]:
    """The pieces of the message, which share memory with the blobs."""
    tensors = [(blob.layout, [len(section) for section in blob.sections]) for blob in blobs]
    header = msgspec.msgpack.encode(_Header(sent_ms, message, tensors))
    pieces: list[bytes | memoryview] = [len(header).to_bytes(4, "little") + header]
    for blob in blobs:
        for section in blob.sections:
            pieces += [bytes(-len(pieces[-1]) % ALIGNMENT), section]
    return pieces


def unseal(raw: memoryview) -> Opened:
    """Read a message, or raise WireError. The blobs share memory with `raw`."""
    header_bytes = int.from_bytes(raw[:4], "little")
    if header_bytes > limits.HEADER_BYTES:
        raise WireError(f"a header of {header_bytes:,} bytes is past the limit of {limits.HEADER_BYTES:,}")
    position = 4 + header_bytes
    try:
        header = _decoder.decode(raw[4:position])
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise WireError(f"a message is damaged: {str(error)[:200]}") from None
    blobs = []
    for layout, sizes in header.tensors:
        if layout.dtype not in ITEM_BYTES or math.prod(filter(None, layout.shape)) > 1 << 40:
            raise WireError("a tensor has an unknown type or an impossible shape")
        sections: list[bytes | memoryview] = []
        for size in sizes:
            position += -position % ALIGNMENT
            sections.append(raw[position : position + size])
            position += size
        blobs.append(Blob(layout, sections))
    if position != len(raw) or not math.isfinite(header.sent_ms):
        raise WireError("a message is not what its header says")
    if sum(blob.layout.size_bytes for blob in blobs if blob.layout.codec != "none") > limits.DECODED_BYTES:
        raise WireError(f"a message would grow past the limit of {limits.DECODED_BYTES:,} bytes when decoded")
    return Opened(header.message, blobs, header.sent_ms)
