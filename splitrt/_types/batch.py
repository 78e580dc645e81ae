"""What a batch looks like, without its values: enough to cut and profile a model away from the data."""

import math
import re
from collections.abc import Iterator
from typing import Literal

from msgspec import Struct


class TensorSpec(Struct, frozen=True, tag="tensor", omit_defaults=True):
    shape: tuple[int, ...]
    dtype: str
    #: For an integer tensor, a range that is valid everywhere in it, to make up tokens and labels from.
    low: int = 0
    high: int = 0
    requires_grad: bool = False
    #: Each row is ones, with zeros at most at one end, as a padding mask's is.
    marks_padding: bool = False
    #: The values along dimension 1 are probabilities, as soft labels are.
    sums_to_one: bool = False
    #: It holds nothing but zeros and ones.
    only_bits: bool = False
    #: It has lengths that add up to this size of another tensor, or offsets or owners that rise from 0 to this.
    adds_up_to: int = 0
    rises_to: int = 0
    #: For a sparse tensor, torch's name for its layout, and how many values it holds.
    sparse: tuple[str, int] | None = None

    @property
    def size_bytes(self) -> int:
        bits = re.search(r"\d+", self.dtype)
        return math.prod(self.shape) * (max(1, int(bits[0]) // 8) if bits else 1)

    @property
    def is_binary(self) -> bool:
        return self.dtype == "bool" or (self.low >= 0 and self.high == 1)


class ValueSpec(Struct, frozen=True, tag="value"):
    """Anything but a tensor or a container. In a batch's description, text is blanked out."""

    value: bool | int | float | str | None


class SequenceSpec(Struct, frozen=True, tag="sequence", omit_defaults=True):
    items: "list[Spec]"
    kind: Literal["list", "tuple"] = "list"


class MappingSpec(Struct, frozen=True, tag="mapping", omit_defaults=True):
    items: "dict[str, Spec]"
    #: A `record` is a mapping of another class, and an `object` anything else with fields.
    kind: Literal["dict", "namedtuple", "record", "object"] = "dict"
    #: Its class, as "module:name". Only one that a process has already is used, and nothing is imported for it.
    origin: str = ""


Spec = TensorSpec | ValueSpec | SequenceSpec | MappingSpec


class Example(Struct, frozen=True):
    """The description of one batch."""

    batch: Spec
    samples: int

    @property
    def size_bytes(self) -> int:
        return sum(spec.size_bytes for _, spec in tensor_specs(self.batch))


def children(spec: Spec) -> "list[tuple[str | int, Spec]]":
    if isinstance(spec, MappingSpec):
        return list(spec.items.items())
    return list(enumerate(spec.items)) if isinstance(spec, SequenceSpec) else []


def tensor_specs(spec: Spec, where: str = "batch") -> Iterator[tuple[str, TensorSpec]]:
    """Every tensor, depth first, with the expression that picks it."""
    if isinstance(spec, TensorSpec):
        yield where, spec
    for key, item in children(spec):
        yield from tensor_specs(item, f"{where}[{key!r}]")
