"""What a sample or a batch holds, whatever objects it is made of."""

import hashlib
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._tree import MOST_DEPTH, flatten, size_bytes

#: The keys under which a dict holds its class label, by common convention.
LABEL_KEYS = ("label", "labels", "target", "targets", "y", "class")
_NUMBER_BYTES = 8

Shapes = tuple[tuple[int, ...], ...]


def label_key(row: Any) -> int | str | None:
    """Where a sample or a batch has its label: second in a pair, or under its one usual key. None if unclear."""
    if isinstance(row, Mapping):
        keys = [key for key in LABEL_KEYS if key in row]
        return keys[0] if len(keys) == 1 else None
    return 1 if isinstance(row, tuple | list) and len(row) == 2 else None


def label_of(sample: Any) -> Any:
    """A sample's label, or None if it is unclear."""
    key = label_key(sample)
    return None if key is None else plain_label(sample[key])


def plain_label(label: Any) -> Any:
    return label.tolist() if getattr(label, "ndim", None) == 0 else label


def without_label(sample: Any) -> Any:
    key = label_key(sample)
    if key is None:
        return sample
    return [(item,) for place, item in (flatten(sample) or {}).items() if place != key]


def leaves(value: Any, depth: int = 0) -> Iterator[Any]:
    """The tensors, arrays, images, texts, numbers and lists of numbers in a value, depth first."""
    if isinstance(value, Tensor | np.ndarray | str | bytes | Number) or _is_image(value) or _is_flat_list(value):
        yield value
    elif depth < MOST_DEPTH and (items := flatten(value)):
        for item in items.values():
            yield from leaves(item, depth + 1)


def _is_image(value: Any) -> bool:
    return hasattr(type(value), "getbands")


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)


def tensor_bytes(batch: Any) -> int:
    return sum(size_bytes(leaf) for leaf in leaves(batch) if isinstance(leaf, Tensor))


def tensor_shapes(batch: Any) -> Shapes:
    return tuple(tuple(leaf.shape) for leaf in leaves(batch) if isinstance(leaf, Tensor))


def extent(sample: Any) -> tuple[int, Shapes]:
    """A sample's rough size in bytes, and its shapes. Texts, lists and images count: a collate may convert them."""
    total_bytes, shapes = 0, []
    for leaf in leaves(sample):
        if isinstance(leaf, Tensor | np.ndarray):
            shape, value_bytes = tuple(leaf.shape), leaf.dtype.itemsize
        elif isinstance(leaf, Number):
            shape, value_bytes = (), _NUMBER_BYTES
        elif _is_image(leaf):
            shape, value_bytes = tuple(leaf.size), len(leaf.getbands())
        else:
            shape, value_bytes = (len(leaf),), _NUMBER_BYTES if isinstance(leaf, list) else 1
        total_bytes += torch.Size(shape).numel() * value_bytes
        shapes.append(shape)
    return total_bytes, tuple(shapes)


def fingerprint(value: Any) -> bytes:
    """Equal for values that hold the same data."""
    digest = hashlib.sha256()
    for leaf in leaves(value):
        if isinstance(leaf, Tensor):
            digest.update(bytes_of(leaf.to_dense()))
        elif isinstance(leaf, np.ndarray) and leaf.dtype == object:
            digest.update(fingerprint(leaf.tolist()))
        else:
            digest.update(leaf.tobytes() if hasattr(leaf, "tobytes") else repr(leaf).encode())
    return digest.digest()
