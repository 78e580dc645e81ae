"""How one client's tensors are encoded, and the name under which plans, orders and records carry that.

A name is one codec for all four sends of a batch, such as `packed`, or one for each in their order, such as
`int4/packed/packed/int8`. The ending `+int8-frozen` says that the client gets its frozen weights rounded. In
orders and records, a last ending `+kept` says that its helper keeps its activations.
"""

import functools
from typing import NamedTuple

#: What `wire.codec = "lossy"` lets the planner choose from, in steps from the most exact to the smallest.
LOSSY_STEPS = (("none", "packed"), ("fp16",), ("int8",), ("int4",))
LOSSY_CHOICES = tuple(codec for step in LOSSY_STEPS for codec in step)
#: The codec of frozen weights, where they are rounded.
FROZEN_CODEC = "int8"
#: For each cut, the places among the four sends of its activations and of their gradients.
SENDS_OF_CUT = ((0, 3), (1, 2))

_SENDS = 4
_FROZEN_ENDING = f"+{FROZEN_CODEC}-frozen"
_KEPT_ENDING = "+kept"


class CodecChoice(NamedTuple):
    """The codecs of what follows T1 to T4, and whether the client's frozen weights are rounded on their way to it."""

    sends: tuple[str, ...]
    rounds_frozen: bool = False
    kept: bool = False

    @property
    def name(self) -> str:
        sends = self.sends[0] if len(set(self.sends)) == 1 else "/".join(self.sends)
        return sends + (_FROZEN_ENDING if self.rounds_frozen else "") + (_KEPT_ENDING if self.kept else "")

    def with_send(self, send: int, codec: str) -> "CodecChoice":
        return self._replace(sends=(*self.sends[:send], codec, *self.sends[send + 1 :]))

    def of_task(self, task: int) -> tuple[str, ...]:
        """Those that T1 to T5, counted from 0, decode and encode with."""
        return self.sends[max(0, task - 1) : task + 1]


@functools.lru_cache(maxsize=4096)
def parse_codec(name: str) -> CodecChoice:
    """Any name that is not made of built-in codecs, such as the path of the user's own, stands for all four sends."""
    planned = name.removesuffix(_KEPT_ENDING)
    sends = planned.removesuffix(_FROZEN_ENDING)
    each = tuple(sends.split("/"))
    is_mixed = len(each) == _SENDS and set(each) <= set(LOSSY_CHOICES)
    return CodecChoice(each if is_mixed else (sends,) * _SENDS, rounds_frozen=sends != planned, kept=planned != name)


def with_rounded_frozen(codec: str) -> str:
    return codec + _FROZEN_ENDING
