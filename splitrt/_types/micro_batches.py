"""Which layers of a part take a batch in micro-batches. The devices and the round simulator both ask here."""

from collections.abc import Collection, Sequence
from typing import Annotated, NamedTuple, Protocol

from msgspec import Meta, Struct

#: The most micro-batches that one batch may cross a cut in.
MOST_MICRO_BATCHES = 64
#: A second cut with at most this share of the first one's bytes gains less from micro-batches than their messages cost.
_SMALL_SHARE = 1 / 8


class MicroBatch(Struct, frozen=True, array_like=True):
    """One micro-batch's place among those of its batch, counted from 0."""

    number: Annotated[int, Meta(ge=0, lt=MOST_MICRO_BATCHES)]
    of: Annotated[int, Meta(ge=1, le=MOST_MICRO_BATCHES)]

    @property
    def is_last(self) -> bool:
        return self.number + 1 == self.of


#: A batch that is not divided.
WHOLE = MicroBatch(0, 1)


class TestedLayer(Protocol):
    """What testing a layer on micro-batches has shown."""

    @property
    def per_sample(self) -> bool:
        """It treats samples independently."""

    @property
    def divisible(self) -> bool:
        """What leaves it can be divided by sample."""

    @property
    def output_bytes(self) -> float:
        """What leaves it, for a full batch."""


class Core(NamedTuple):
    """The layers of a part that need the whole batch at once, from its first barrier to its last. It may be empty."""

    start: int
    stop: int


def find_core(layers: Sequence[TestedLayer], start: int, stop: int, heavy: Collection[int] = ()) -> Core:
    """Micro-batches pass `layers[start:stop]` one by one up to the core, and again after it.

    The `heavy` layers could take micro-batches, but would be slow at it, and count as barriers.
    """
    first = start
    if start > 0 and layers[start - 1].divisible:
        for index in range(start, stop):
            if _is_barrier(layers, index, heavy):
                break
            if layers[index].divisible:
                first = index + 1
    last = stop
    if gives_micro_batches(layers, start, stop, heavy):
        for index in range(stop - 1, first, -1):
            if _is_barrier(layers, index, heavy):
                break
            if layers[index - 1].divisible:
                last = index
    return Core(first, last)


def gives_micro_batches(layers: Sequence[TestedLayer], start: int, stop: int, heavy: Collection[int] = ()) -> bool:
    """Whether what leaves `layers[start:stop]` is divided. A part with a barrier keeps a small result whole."""
    takes_micro_batches = start > 0 and layers[start - 1].divisible
    if takes_micro_batches and layers[stop - 1].output_bytes <= _SMALL_SHARE * layers[start - 1].output_bytes:
        return layers[stop - 1].divisible and not any(_is_barrier(layers, each, heavy) for each in range(start, stop))
    return layers[stop - 1].divisible


def _is_barrier(layers: Sequence[TestedLayer], index: int, heavy: Collection[int]) -> bool:
    return not layers[index].per_sample or index in heavy
