"""Joining what a model gave for several batches into what it would give for all their samples at once."""

import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from splitrt._tree import MOST_DEPTH, flatten, unflatten


class UnjoinableError(Exception):
    """The batches do not make one value. The message says why."""


class DiffersBetweenBatches:
    """Stands for a part of an output that cannot be joined, so that only a metric that reads it fails."""

    def __init__(self, error: UnjoinableError) -> None:
        self._reason = str(error)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UnjoinableError(self._reason)

    __eq__ = __bool__ = __getitem__ = _refuse
    __hash__ = object.__hash__


def detached(value: Any, depth: int = 0) -> Any:
    """A copy on the CPU, which later batches cannot change."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    items = flatten(value) if depth < MOST_DEPTH else None
    return unflatten(value, {key: detached(item, depth + 1) for key, item in items.items()}) if items else value


def concatenate(values: Sequence[Any], sizes: Sequence[int], depth: int = 0) -> Any:
    """One value from each batch's, in the same containers and classes. `sizes` are the batches' samples."""
    first = values[0]
    if len(values) == 1 or all(value is first for value in values):
        return first
    if any(type(value) is not type(first) for value in values):
        raise UnjoinableError("their types differ between batches")
    if isinstance(first, Tensor):
        return _concatenate_tensors(values, sizes)
    if isinstance(first, np.ndarray) and len({value.shape[1:] for value in values}) == 1 and first.ndim:
        return np.concatenate(values)
    if type(first) in (list, tuple) and _is_per_sample(values, sizes):
        return type(first)(itertools.chain(*values))
    items = [flatten(value) or {} for value in values]
    if items[0] and depth < MOST_DEPTH and all(each.keys() == items[0].keys() for each in items):
        joined = {key: _joined_item([each[key] for each in items], sizes, depth + 1) for key in items[0]}
        if (whole := unflatten(first, joined)) is not first:  # An enum's member cannot take other items.
            return whole
    if any(items) or not all((value == first) is True for value in values):
        raise UnjoinableError(f"they hold a {type(first).__name__} that differs between batches")
    return first


def _joined_item(values: Sequence[Any], sizes: Sequence[int], depth: int) -> Any:
    try:
        return concatenate(values, sizes, depth)
    except UnjoinableError as error:
        return DiffersBetweenBatches(error)


def flatten_positions(scores: Sequence[Any], targets: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """Scores and targets with one row for each token or pixel, from batches that differ in length."""
    pairs = list(zip(scores, targets, strict=True))
    if all(isinstance(one, Tensor) and isinstance(other, Tensor) for one, other in pairs):
        if all(one.shape == other.shape for one, other in pairs):
            has_features = scores[0].ndim > 2 and len({one.shape[-1] for one in scores}) == 1
            row = scores[0].shape[-1:] if has_features else ()
            return _rows(scores, row), _rows(targets, row)
        for class_axis in (-1, 1) if all(one.ndim > 2 for one in scores) else ():
            moved = [one.movedim(class_axis, -1) for one in scores]
            row = moved[0].shape[-1:]
            if all(one.shape == other.shape + row for one, other in zip(moved, targets, strict=True)):
                return _rows(moved, row), _rows(targets, ())
    raise UnjoinableError("their shapes differ between batches, and there is not one target for each position")


def _rows(tensors: Sequence[Tensor], row: Sequence[int]) -> Tensor:
    return torch.cat([tensor.reshape(-1, *row) for tensor in tensors])


def _concatenate_tensors(tensors: Sequence[Tensor], sizes: Sequence[int]) -> Tensor:
    first = tensors[0]
    if all(tensor.ndim == 0 for tensor in tensors):
        if all(size == 1 for size in sizes):  # A squeeze() took the batch's axis.
            return torch.stack(list(tensors))
        if not first.is_floating_point():
            raise UnjoinableError("they hold a count for each batch")
        # A batch's mean, such as the loss in an output class.
        return torch.stack([tensor * size for tensor, size in zip(tensors, sizes, strict=True)]).sum() / sum(sizes)
    rank = max(tensor.ndim for tensor in tensors)
    tensors = [
        tensor[None] if size == 1 and tensor.ndim == rank - 1 else tensor
        for tensor, size in zip(tensors, sizes, strict=True)
    ]

    def counts_samples(axis: int) -> bool:
        return all(t.ndim > axis and t.shape[axis] == size for t, size in zip(tensors, sizes, strict=True))

    axis = 0
    if not counts_samples(0):
        # Time comes first in a recurrent layer's output. But rows of scores may have as many classes as samples.
        may_be_classes = rank == 2 and first.is_floating_point() and len(set(sizes)) == 1
        if counts_samples(1) and not may_be_classes:
            axis = 1
        elif first.is_floating_point() and all(torch.equal(tensor, first) for tensor in tensors):
            return first  # It does not depend on the samples.
    others = {tensor.shape[:axis] + tensor.shape[axis + 1 :] for tensor in tensors}
    if len(others) > 1:
        raise UnjoinableError("their shapes differ between batches")
    return torch.cat(tensors, axis)


def _is_per_sample(lists: Sequence[Sequence[Any]], sizes: Sequence[int]) -> bool:
    """Whether these have an item for each sample, as names and detections do, and not one for each head."""
    pairs = list(zip(lists, sizes, strict=True))
    if any(len(items) != size for items, size in pairs):
        return False
    has_heads = any(isinstance(item, Tensor) and item.shape[:1] == (sizes[0],) for item in lists[0])
    return len(set(sizes)) > 1 or not (has_heads or (isinstance(lists[0], tuple) and isinstance(lists[0][0], Tensor)))
