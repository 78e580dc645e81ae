"""Finding the shapes that a client's batches really have, from a bounded number of them."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from splitrt._clock import monotonic_ms
from splitrt._data.contents import Shapes, extent, tensor_bytes, tensor_shapes
from splitrt._data.reader import Batch
from splitrt._data.stream import Patience
from splitrt._errors import InputError

#: How much is read while all shapes are the same, and once they have differed.
_CONSTANT = Patience(256, 250)
_VARYING = Patience(4096, 3000)
_LEAST_BATCHES = 3
#: The ordinary samples that are kept to make the small batches from.
_KEPT = 16


class BatchSurvey(NamedTuple):
    """The batches by which a model is cut, profiled and checked."""

    #: The full-size batch with the most tensor bytes.
    largest: Batch
    #: Batches of 3 and of 2 samples, which differ in shape if the data's batches do.
    #: A full-size batch stands in for a size that the collate does not take.
    small: list[Batch]
    #: The tensor bytes per sample of real batches, as a fraction of those of `largest`.
    fill: float


class Sighting(NamedTuple):
    """A sample's size and shapes, and the handle by which it can be had again."""

    extent: tuple[int, Shapes]
    handle: Any


def sightings(samples: Any, handles: Sequence[Any]) -> list[Sighting]:
    """Take these before collating, which may change the samples."""
    if not isinstance(samples, list) or len(samples) != len(handles):  # A __getitems__ that gives whole batches.
        return [Sighting((0, ()), handle) for handle in handles]
    return [Sighting(extent(sample), handle) for sample, handle in zip(samples, handles, strict=True)]


def survey(
    batches: Iterable[tuple[Batch, list[Sighting]]], batch_size: int, make: Callable[[list[Any]], Batch]
) -> BatchSurvey:
    """Look at real batches until there is no more to learn or no more time. `make` collates samples by handle."""
    began_ms = monotonic_ms()
    ordinary: list[Sighting] = []
    largest: list[Sighting] = []
    smallest: list[Sighting] = []
    fullest: list[Batch] = []
    extents: set[tuple[int, Shapes]] = set()
    shapes: set[Shapes] = set()
    samples = total_bytes = 0
    for number, (batch, seen) in enumerate(batches, 1):
        ordinary = (ordinary + seen)[:_KEPT]
        largest = heapq.nlargest(batch_size, largest + seen, key=_extent)
        smallest = heapq.nsmallest(1, smallest + seen, key=_extent)
        extents.update(map(_extent, seen))
        if batch.size == batch_size:
            fullest = [max([*fullest, batch], key=_bytes)]
            shapes.add(tensor_shapes(batch.data))
        samples += batch.size
        total_bytes += _bytes(batch)
        patience = _VARYING if len(extents) > 1 or len(shapes) > 1 else _CONSTANT
        is_spent = samples >= patience.samples or monotonic_ms() - began_ms > patience.duration_ms
        if is_spent and number >= _LEAST_BATCHES:
            break

    def together(chosen: list[Sighting], size: int) -> Batch:
        # Unlike samples may never meet in a real batch: the data comes sorted by shape, or one sample at a time.
        alike = [sighting for sighting in chosen if sighting.extent == chosen[0].extent]
        try:
            return make(_handles(chosen, size))
        except InputError:
            try:
                return make(_handles(alike, size))
            except InputError:
                if not fullest:
                    raise
                return fullest[0]

    most = max([*fullest, together(largest, batch_size)], key=_bytes)
    lesser = [sighting for sighting in ordinary + smallest if sighting.extent != largest[0].extent]
    if lesser:
        small = [together(lesser, 3), together([largest[0], lesser[-1]], 2)]
        if _sample_shapes(small[0]) == _sample_shapes(small[1]):  # Padded to a multiple, perhaps.
            small[0] = min(small[0], together(smallest, 3), key=_bytes)
    else:
        small = [together(ordinary, 3), together(ordinary[::-1], 2)]
    most_per_sample = _bytes(most) / batch_size
    return BatchSurvey(most, small, min(total_bytes / samples / most_per_sample, 1.0) if most_per_sample else 1.0)


def _handles(chosen: list[Sighting], size: int) -> list[Any]:
    return [sighting.handle for sighting in itertools.islice(itertools.cycle(chosen), size)]


def _extent(sighting: Sighting) -> tuple[int, Shapes]:
    return sighting.extent


def _bytes(batch: Batch) -> int:
    return tensor_bytes(batch.data)


def _sample_shapes(batch: Batch) -> Shapes:
    return tuple(shape[1:] for shape in tensor_shapes(batch.data))
