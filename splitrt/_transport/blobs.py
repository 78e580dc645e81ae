"""A tensor as it travels: a description, and sections of bytes."""

import math
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from splitrt._transport import limits

#: A built-in codec's name, or the "file.py:Class" of the user's own.
CodecName = str
#: How one tensor's sections are to be read. A lossy codec leaves some tensors exact, so this is not always its name.
Encoding = Literal["none", "packed", "fp16", "int8", "int4", "own"]
#: What travels from or to the coordinator: a weight, a gradient rule's or a codec's state, or a strategy's broadcast.
Kind = Literal["weight", "rule", "codec", "broadcast"]
Size = Annotated[int, Meta(ge=0, le=1 << 40)]

ITEM_BYTES = {
    **dict.fromkeys(("bool", "uint8", "int8"), 1),
    **dict.fromkeys(("int16", "float16", "bfloat16"), 2),
    **dict.fromkeys(("int32", "float32"), 4),
    **dict.fromkeys(("int64", "float64", "complex64"), 8),
    "complex128": 16,
}


class Layout(Struct, array_like=True, omit_defaults=True):
    """What a tensor is, and how its sections encode it."""

    dtype: str
    shape: Annotated[list[Size], Meta(max_length=limits.DIMENSIONS)]
    #: A weight's name; for a gradient, the place of its activation among those on the cut.
    name: str = ""
    codec: Encoding = "none"
    needs_gradient: bool = False
    #: Which values are sent: all, those marked by a bitmap in the first section, those that the marks in the first
    #: section show to be neither dead zeros nor a pooling's repeats, or those that the activation had.
    kept: Literal["all", "marked", "pooled", "alive"] = "all"
    #: The values that are not sent need no gradient of their own, as a ReLU's zeros do not.
    dead_zeros: bool = False
    #: For the user's own codec, which gets the same seed at both ends.
    seed: Annotated[int, Meta(ge=0)] = 0
    kind: Kind = "weight"
    #: The one client that it belongs to. A weight without one is for all the clients of the message.
    client: str = ""

    @property
    def size_bytes(self) -> int:
        return math.prod(self.shape) * ITEM_BYTES[self.dtype]


class Blob(NamedTuple):
    """One tensor on the wire."""

    layout: Layout
    sections: list[bytes | memoryview]

    @property
    def size_bytes(self) -> int:
        return sum(map(len, self.sections))
