"""Describing a batch without giving its values away."""

import functools
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import cycle, islice
from typing import Any

import numpy as np
import torch
from msgspec.structs import replace
from torch import Tensor

from splitrt._errors import InputError
from splitrt._tree import flatten, tensors
from splitrt._types.batch import Example, MappingSpec, SequenceSpec, Spec, TensorSpec, ValueSpec, children, tensor_specs

#: Where in a batch targets usually are: after the first item, or under a key that says so.
_TARGET = re.compile(r"^batch\[[1-9]|label|target|class|mask|seg|'y'", re.IGNORECASE)
_SUM_TOLERANCE = 1e-2
_MOST_NAMED = 6
_LONGEST_TEXT = 256


class UndescribableError(InputError):
    """A value is of a kind that no description can stand for."""


def dtype_named(name: str) -> torch.dtype:
    dtype = vars(torch).get(name)
    if not isinstance(dtype, torch.dtype):
        raise InputError(f"{name!r} is not a tensor type of torch {torch.__version__}. Use one version on all devices.")
    return dtype


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def spec_of(tensor: Tensor) -> TensorSpec:
    low, high = map(int, tensor.long().aminmax()) if _has_integers(tensor) else (0, 0)  # uint16 has no minimum.
    return TensorSpec(tuple(tensor.shape), dtype_name(tensor.dtype), low, high, tensor.requires_grad)


def describe(batch: Any, samples: int) -> Example:
    sizes = {size for tensor in tensors(batch) for size in tensor.shape if size > samples}
    example = Example(_describe(batch, "batch", functools.partial(_batch_leaf, samples, sizes)), samples)
    if not any(children(example.batch)) and not isinstance(example.batch, TensorSpec):
        raise InputError("A batch is empty. Make the dataset return tensors, alone or in tuples or dicts.")
    return example


def structure_of(value: Any) -> Spec:
    """The containers and plain values in `value`, with nothing of its tensors but their places."""

    def leaf(item: Any, where: str) -> Spec:
        if isinstance(item, Tensor):
            return TensorSpec((), "")
        if item is None or type(item) in (bool, int, float, str):
            return ValueSpec(item)
        raise UndescribableError(f"it is given a {type(item).__name__}")

    return _describe(value, "", leaf)


def _describe(value: Any, where: str, leaf: Callable[[Any, str], Spec]) -> Spec:
    items = None if isinstance(value, Tensor | slice) else flatten(value, Tensor)
    if items is None:
        return leaf(value, where)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        items = dict(zip(value._fields, value, strict=True))
    elif isinstance(value, tuple | list):
        specs = [_describe(item, f"{where}[{index}]", leaf) for index, item in items.items()]
        if where.startswith("batch[") and value and all(isinstance(item, str) for item in value):
            specs = [specs[value.index(max(value, key=len))]] * len(specs)  # Only the longest text's length is told.
        return SequenceSpec(specs, "tuple" if isinstance(value, tuple) else "list")
    if not all(isinstance(key, str) for key in items):
        raise UndescribableError(f"The keys of {where} are not all text. Use text keys, or a list.")
    fields = {key: _describe(item, f"{where}[{key!r}]", leaf) for key, item in items.items()}
    if type(value) is dict:
        return MappingSpec(fields)
    origin = f"{type(value).__module__}:{type(value).__qualname__}" if where.startswith("batch") else ""
    if isinstance(value, Mapping):
        return MappingSpec(fields, "record", origin)
    return MappingSpec(fields, "namedtuple" if isinstance(value, tuple) else "object", origin)


def _batch_leaf(samples: int, sizes: set[int], value: Any, where: str) -> Spec:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        raise UndescribableError(f"{where} is a NumPy array. Make data.collate return tensors.")
    if isinstance(value, Tensor):
        spec = _tensor_spec(value.detach(), bool(_TARGET.search(where)))
        return _with_extent(spec, value.long(), samples, sizes) if _has_integers(value) and value.ndim == 1 else spec
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) in (bool, int, float):
        # One number for each sample may be its label. Only whether it is zero is told, and not even that of a target.
        per_sample = re.search(r"\]\[\d+\]$", where)
        return ValueSpec(type(value)(bool(value) and not _TARGET.search(where)) if per_sample else value)
    if isinstance(value, str):  # A path or an id is as private as any text. Only its length and kind are told.
        return ValueSpec("0" if value.isdigit() else " " * min(len(value), _LONGEST_TEXT))
    return ValueSpec(None if value is None else "")


def _has_integers(tensor: Tensor) -> bool:
    dense = tensor.layout == torch.strided and not tensor.is_meta
    return dense and tensor.numel() > 0 and not (tensor.is_floating_point() or tensor.is_complex())


def _tensor_spec(tensor: Tensor, is_target: bool) -> TensorSpec:
    spec = spec_of(tensor)
    if tensor.layout != torch.strided:
        return replace(spec, sparse=(str(tensor.layout), len(tensor.to_sparse().coalesce().values())))
    if not _has_integers(tensor):
        return replace(spec, sums_to_one=is_target and is_distribution(tensor))
    rows = tensor.long().reshape(-1, tensor.shape[-1] if tensor.ndim > 1 else 1)
    # Negative values tend to mark padding, and those between them and the rest to mean nothing.
    low = int(rows[rows >= 0].min() if rows.max() >= 0 else rows.max())
    if is_target:
        # At most two labels, both of which occur: a wider range may reach to one that means "ignore", such as 255.
        high = low + 1 if (rows == low + 1).any() else low
    else:
        # Each column may index a table of its own, so the range is that of the narrowest. No column's own is told.
        high = min(spec.high, max(low + 1, int(rows.amax(0).min())))
    return replace(spec, low=low, high=high, marks_padding=is_padding_mask(tensor), only_bits=spec.is_binary)


def _with_extent(spec: TensorSpec, values: Tensor, samples: int, sizes: set[int]) -> TensorSpec:
    """Where samples are joined into one tensor, the lengths or offsets beside it must fit that tensor."""
    if len(values) == samples and values.min() > 0 and int(values.sum()) in sizes:
        return replace(spec, adds_up_to=int(values.sum()))
    are_offsets = values[0] == 0 and (values.diff() > 0).all() and samples <= values[-1] <= max(sizes, default=0)
    # Or for each row of that tensor, the sample that it belongs to.
    are_owners = len(values) > samples and torch.equal(values.unique_consecutive(), torch.arange(samples))
    return replace(spec, rises_to=int(values[-1])) if are_offsets or are_owners else spec


def is_padding_mask(tensor: Tensor) -> bool:
    """Whether each row is ones, with zeros at most at one end."""
    if tensor.ndim != 2 or not _has_integers(tensor):
        return False
    rows = tensor.long()
    return bool(rows.min() >= 0 and rows.max() == 1 and rows.any(1).all() and rows.diff().abs().sum(1).max() <= 1)


def is_distribution(tensor: Tensor) -> bool:
    """Whether a tensor holds probabilities along dimension 1."""
    if tensor.ndim < 2 or not tensor.numel() or not tensor.is_floating_point() or tensor.layout != torch.strided:
        return False
    return bool(tensor.min() >= 0 and (tensor.sum(1) - 1).abs().max() <= _SUM_TOLERANCE)


def of_samples(samples: int, one: Example, other: Example, *, like_one: bool = False) -> Example | None:
    """A batch of that size, worked out from batches of two other sizes. None if they differ in more than size.

    With `like_one`, their shapes may differ in other ways, as by padding, and those of `one` hold.
    """

    def resized(ours: Any, theirs: Any) -> Any:
        if isinstance(ours, TensorSpec) and not (ours.adds_up_to or ours.rises_to):
            pairs = zip(ours.shape, theirs.shape, strict=True)
            return replace(ours, shape=tuple(size(*pair) for pair in pairs))
        if isinstance(ours, MappingSpec):
            return replace(ours, items={key: resized(item, theirs.items[key]) for key, item in ours.items.items()})
        if isinstance(ours, SequenceSpec):
            count = size(len(ours.items), len(theirs.items))
            return replace(ours, items=list(islice(map(resized, cycle(ours.items), cycle(theirs.items)), count)))
        if ours != theirs and not isinstance(getattr(ours, "value", None), str):
            raise ValueError(ours)
        return ours

    def size(ours: int, theirs: int) -> int:
        if (ours, theirs) == (one.samples, other.samples):
            return samples
        if ours != theirs and not like_one:
            raise ValueError(ours)
        return ours

    with suppress(ValueError):
        if one.samples != other.samples and not mismatch(one.batch, other.batch):
            return Example(resized(one.batch, other.batch), samples)
    return None


def mismatch(a: Spec, b: Spec, where: str = "batch") -> str | None:
    """How batches like `a` differ in kind from those like `b`, or None. Sizes and ranges may differ."""
    if isinstance(a, TensorSpec) and isinstance(b, TensorSpec):
        if len(a.shape) != len(b.shape):
            return f"{where} has shape {list(a.shape)}, not one like {list(b.shape)}"
        return None if a.dtype == b.dtype else f"{where} is {a.dtype}, not {b.dtype}"
    if isinstance(a, MappingSpec) and isinstance(b, MappingSpec):
        if a.items.keys() != b.items.keys():
            return f"{where} holds {', '.join(a.items)}, not {', '.join(b.items)}"
        pairs: list[tuple[Any, Spec, Spec]] = [(key, item, b.items[key]) for key, item in a.items.items()]
    elif isinstance(a, SequenceSpec) and isinstance(b, SequenceSpec):
        # A list may have an item for each sample, so its length says nothing.
        pairs = [(index, *pair) for index, pair in enumerate(zip(a.items, b.items, strict=False))]
    else:
        return None if type(a) is type(b) else f"{where} is {_kind(a)}, not {_kind(b)}"
    differences = (mismatch(ours, theirs, f"{where}[{key!r}]") for key, ours, theirs in pairs)
    return next(filter(None, differences), None)


def _kind(spec: Spec) -> str:
    return {TensorSpec: "a tensor", SequenceSpec: "a list", MappingSpec: "a dict"}.get(type(spec), "a plain value")


def in_words(example: Example) -> str:
    described = [f"{name} {spec.dtype} {list(spec.shape)}" for name, spec in tensor_specs(example.batch)]
    return ", ".join(described[:_MOST_NAMED]) + (", ..." if len(described) > _MOST_NAMED else "")
