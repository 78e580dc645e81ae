"""How one client's tensors are encoded on the wire."""

from typing import NamedTuple

LOSSLESS = ("none", "packed")
#: What `wire.codec = "lossy"` lets the planner choose from, in steps from the most exact to the smallest.
LOSSY_STEPS = (LOSSLESS, ("fp16",), ("int8",), ("int4",))
LOSSY_CHOICES = tuple(codec for step in LOSSY_STEPS for codec in step)
#: The codec of frozen weights, where they are rounded.
FROZEN_CODEC = "int8"
#: For each cut, the places among the four sends of its activations and of their gradients.
SENDS_OF_CUT = ((0, 3), (1, 2))

_FROZEN_ENDING = f"+{FROZEN_CODEC}-frozen"
_KEPT_ENDING = "+kept"


class CodecChoice(NamedTuple):
    """The codecs of what follows T1 to T4, and whether the client's frozen weights are rounded on their way to it."""

    sends: tuple[str, ...]
    rounds_frozen: bool = False

    @classmethod
    def uniform(cls, codec: str) -> "CodecChoice":
        """A built-in codec, or the "file.py:Class" of the user's own, for all four sends."""
        return cls((codec,) * 4)

    @classmethod
    def from_name(cls, name: str) -> "CodecChoice":
        """A path of the user's own codec may have slashes too, so only built-in codecs are taken apart."""
        name = name.removesuffix(_KEPT_ENDING)
        sends = name.removesuffix(_FROZEN_ENDING)
        each = tuple(sends.split("/"))
        is_mixed = len(each) == 4 and set(each) <= set(LOSSY_CHOICES)
        return cls(each if is_mixed else (sends,) * 4, rounds_frozen=sends != name)

    @property
    def name(self) -> str:
        """As users see it and records store it: `packed`, or `int4/packed/packed/int8+int8-frozen`."""
        sends = self.sends[0] if len(set(self.sends)) == 1 else "/".join(self.sends)
        return sends + (_FROZEN_ENDING if self.rounds_frozen else "")

    @property
    def kept_name(self) -> str:
        """In the record of a round in which the helper kept the client's activations."""
        return self.name + _KEPT_ENDING


NO_CODEC = CodecChoice.uniform("none")
PACKED = CodecChoice.uniform("packed")
