"""What a sample or a batch holds, whatever objects it is made of."""

import hashlib
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: The keys under which a dict holds its class label, by common convention.
LABEL_KEYS = ("label", "labels", "target", "targets", "y", "class")
#: Objects can refer to each other, and no batch nests its tensors deeper than this.
_MOST_DEPTH = 6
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
    parts = sample.items() if isinstance(sample, Mapping) else enumerate(sample)
    return [(part,) for place, part in parts if place != key]


def leaves(value: Any, depth: int = 0) -> Iterator[Any]:
    """The tensors, arrays, images, texts, numbers and lists of numbers in a value, depth first."""
    if isinstance(value, Tensor | np.ndarray | str | bytes | Number) or _is_image(value) or _is_flat_list(value):
        yield value
    elif depth < _MOST_DEPTH:
        for item in _items(value):
            yield from leaves(item, depth + 1)


def _items(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, tuple | list):
        return list(value)
    if callable(value):
        return []
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return [*getattr(value, "__dict__", {}).values(), *slots]


def _is_image(value: Any) -> bool:
    return hasattr(type(value), "getbands")


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)


def tensor_bytes(batch: Any) -> int:
    return sum(leaf.numel() * leaf.element_size() for leaf in leaves(batch) if isinstance(leaf, Tensor))


def tensor_shapes(batch: Any) -> Shapes:
    return tuple(tuple(leaf.shape) for leaf in leaves(batch) if isinstance(leaf, Tensor))


def extent(sample: Any) -> tuple[int, Shapes]:
    """A sample's rough size in bytes, and its shapes. Texts, lists and images count: a collate may convert them."""
    size_bytes, shapes = 0, []
    for leaf in leaves(sample):
        if isinstance(leaf, Tensor | np.ndarray):
            shape, value_bytes = tuple(leaf.shape), leaf.dtype.itemsize
        elif isinstance(leaf, Number):
            shape, value_bytes = (), _NUMBER_BYTES
        elif _is_image(leaf):
            shape, value_bytes = tuple(leaf.size), len(leaf.getbands())
        else:
            shape, value_bytes = (len(leaf),), _NUMBER_BYTES if isinstance(leaf, list) else 1
        size_bytes += torch.Size(shape).numel() * value_bytes
        shapes.append(shape)
    return size_bytes, tuple(shapes)


def fingerprint(value: Any) -> bytes:
    """Equal for values that hold the same data."""
    digest = hashlib.sha256()
    for leaf in leaves(value):
        if isinstance(leaf, Tensor):
            dense = leaf.detach().cpu().to_dense()
            flat = torch.empty(dense.numel(), dtype=dense.dtype).copy_(dense.reshape(-1))
            digest.update(flat.view(torch.uint8).numpy().tobytes())
        elif isinstance(leaf, np.ndarray) and leaf.dtype == object:
            digest.update(fingerprint(leaf.tolist()))
        else:
            digest.update(leaf.tobytes() if hasattr(leaf, "tobytes") else repr(leaf).encode())
    return digest.digest()


def replaced(container: Any, changes: Mapping[Any, Any]) -> Any:
    """A copy of a dict, tuple or list, with other values at some keys or indices."""
    if isinstance(container, Mapping):
        merged = {**container, **changes}
        try:
            return type(container)(merged)  # type: ignore[call-arg]
        except TypeError:
            return merged
    items = [changes.get(index, item) for index, item in enumerate(container)]
    if hasattr(container, "_fields"):
        return type(container)(*items)
    return items if isinstance(container, list) else tuple(items)
