"""Describing a batch without giving its values away, and making up batches that fit a description."""

import dataclasses
import functools
import math
import re
import sys
from collections import UserDict, namedtuple
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from msgspec.structs import replace
from torch import Tensor

from splitrt._errors import InputError
from splitrt._tree import fields_of, made_as, tensors
from splitrt._types.batch import Example, MappingSpec, SequenceSpec, Spec, TensorSpec, ValueSpec, children, tensor_specs

#: Where in a batch targets usually are: after the first item, or under a key that says so.
_TARGET = re.compile(r"^batch\[[1-9]|label|target|class|mask|seg|'y'", re.IGNORECASE)
_SUM_TOLERANCE = 1e-2
_BOX_CORNERS = 4
_MOST_NAMED = 6
_LONGEST_TEXT = 256
_LAYOUTS = {str(layout): layout for layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)}


class UndescribableError(InputError):
    """A value is of a kind that no description can stand for."""


class Record(dict[str, Any]):
    """Stands in for a mapping of another class than dict, whose items can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"a batch has no field {name!r}, and a made-up one has no methods") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def to(self, *args: Any, **kwargs: Any) -> "Record":
        return self  # It is made on the right device.


class Fields(SimpleNamespace):
    """Stands in for a batch whose class is not at hand. It has the fields, but none of the methods."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def to(self, *args: Any, **kwargs: Any) -> "Fields":
        return self  # It is made on the right device.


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
    def each(items: Mapping[Any, Any]) -> dict[str, Spec]:
        if not all(isinstance(key, str) for key in items):
            raise UndescribableError(f"The keys of {where} are not all text. Use text keys, or a list.")
        return {key: _describe(item, f"{where}[{key!r}]", leaf) for key, item in items.items()}

    if isinstance(value, Tensor):
        return leaf(value, where)
    origin = f"{type(value).__module__}:{type(value).__qualname__}" if where.startswith("batch") else ""
    if isinstance(value, Mapping):
        return MappingSpec(each(value)) if type(value) is dict else MappingSpec(each(value), "record", origin)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return MappingSpec(each(dict(zip(value._fields, value, strict=True))), "namedtuple", origin)
    if isinstance(value, tuple | list):
        items = [_describe(item, f"{where}[{index}]", leaf) for index, item in enumerate(value)]
        if where.startswith("batch[") and value and all(isinstance(item, str) for item in value):
            items = [items[max(range(len(value)), key=lambda index: len(value[index]))]] * len(items)
        return SequenceSpec(items, "tuple" if isinstance(value, tuple) else "list")
    if fields := fields_of(value):
        return MappingSpec(each(fields), "object", origin)
    return leaf(value, where)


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


def make_tensor(spec: TensorSpec, generator: torch.Generator, device: torch.device | str = "cpu") -> Tensor:
    dtype = dtype_named(spec.dtype)
    if spec.sparse:
        layout, count = _LAYOUTS.get(spec.sparse[0]), min(spec.sparse[1], math.prod(spec.shape))
        places = torch.stack([torch.randint(max(1, size), (count,), generator=generator) for size in spec.shape])
        ones = torch.ones(count, dtype=dtype)
        values = torch.sparse_coo_tensor(places, ones, spec.shape, check_invariants=False).coalesce()
        values = values.to_sparse(layout=layout)
    elif dtype.is_floating_point or dtype.is_complex:
        # Between 0 and 1, which suits images, soft labels and logarithms alike.
        values = torch.rand(spec.shape, generator=generator, dtype=dtype)
        if spec.sums_to_one:
            values /= values.sum(1, keepdim=True)
        elif dtype.is_floating_point and spec.shape[-1:] == (_BOX_CORNERS,):
            values = values.sort().values  # Boxes, perhaps, which a detector takes only with their corners in order.
    elif spec.adds_up_to:
        values = (torch.arange(spec.shape[0] + 1) * spec.adds_up_to // spec.shape[0]).diff().flip(0).to(dtype)
    elif spec.rises_to:
        values = (torch.arange(spec.shape[0]) * spec.rises_to // (spec.shape[0] - 1)).to(dtype)
    elif spec.is_binary and len(spec.shape) > 1 and spec.shape[-1] > 1:
        # A mask, perhaps. It hides something even if the example's did not, but never a whole row.
        kept = torch.randint(1, spec.shape[-1], (*spec.shape[:-1], 1), generator=generator)
        values = (torch.arange(spec.shape[-1]) < kept).to(dtype)
    else:
        values = torch.randint(spec.low, spec.high + 1, spec.shape, generator=generator).to(dtype)
    return values.to(device).requires_grad_(spec.requires_grad)


def build_from(spec: Spec, leaf: Callable[[TensorSpec | ValueSpec], Any]) -> Any:
    """The containers that `spec` stands for, with what `leaf` gives in them."""
    if isinstance(spec, SequenceSpec):
        items = [build_from(item, leaf) for item in spec.items]
        return tuple(items) if spec.kind == "tuple" else items
    if isinstance(spec, MappingSpec):
        fields = {key: build_from(item, leaf) for key, item in spec.items.items()}
        if spec.origin and (own := _own_class(spec.origin)) and (made := _instance(own, spec.kind, fields)) is not None:
            return made
        if spec.kind == "namedtuple":
            return namedtuple("Fields", list(fields), rename=True)(*fields.values())
        if spec.kind == "object":
            return Fields(**fields)
        return Record(fields) if spec.kind == "record" else fields
    return leaf(spec)


def _own_class(origin: str) -> type | None:
    """A client names it, so it must be one that only holds values: none of Python's own, and none with a finalizer."""
    home, _, name = origin.partition(":")
    if home.partition(".")[0] in sys.stdlib_module_names:
        return None
    found = getattr(sys.modules.get(home), "__dict__", {}).get(name)
    if not isinstance(found, type):  # It was defined in a function or a notebook, or its file has another name here.
        alike = [kind for kind in _subclasses(object) if kind.__qualname__ == name]
        found = next((kind for kind in reversed(alike) if kind.__module__ == home), None)
    return None if hasattr(found, "__del__") else found


def _subclasses(kind: type) -> list[type]:
    direct: list[type] = type.__subclasses__(kind)
    return [*direct, *(inner for each in direct for inner in _subclasses(each))]


def _instance(own: Any, kind: str, fields: dict[str, Any]) -> Any:
    """It is filled without its constructor, which takes samples or anything else. None if that cannot be done."""
    if kind == "namedtuple":
        return tuple.__new__(own, fields.values()) if issubclass(own, tuple) else None
    if kind == "record":
        return _mapping(own, fields)
    if own.__new__ is not object.__new__ or (hasattr(own, "to_dict") and not dataclasses.is_dataclass(own)):
        return None
    made = object.__new__(own)
    for name, value in fields.items():
        object.__setattr__(made, name, value)
    return made


def _mapping(own: Any, fields: dict[str, Any]) -> Any:
    if own.__init__ is UserDict.__init__:
        return own(fields)
    if issubclass(own, dict) and not hasattr(own, "__getattr__"):  # Its constructor may make its items its attributes.
        own = type(own.__name__, (own,), {"__getattr__": Record.__getattr__})
    return made_as(own, fields)


def synthesize(example: Example, device: torch.device | str = "cpu", seed: int = 0) -> Any:
    """A made-up batch like the example, the same for each seed."""
    generator = torch.Generator().manual_seed(seed)

    def leaf(spec: TensorSpec | ValueSpec) -> Any:
        if isinstance(spec, TensorSpec):
            return make_tensor(spec, generator, device)
        if isinstance(spec.value, str):
            return (f"{seed} is a made up text " * len(spec.value))[: len(spec.value)] or str(seed)
        return spec.value

    return build_from(example.batch, leaf)


def of_one_sample(one: Example, other: Example) -> Example | None:
    """From batches of two sizes, in which only the number of samples differs. None if anything else does."""

    def shrunk(ours: Any, theirs: Any) -> Any:
        if isinstance(ours, TensorSpec) and not (ours.adds_up_to or ours.rises_to):
            pairs = zip(ours.shape, theirs.shape, strict=True)
            return replace(ours, shape=tuple(size(*pair) for pair in pairs))
        if isinstance(ours, MappingSpec):
            return replace(ours, items={key: shrunk(item, theirs.items[key]) for key, item in ours.items.items()})
        if isinstance(ours, SequenceSpec):
            count = size(len(ours.items), len(theirs.items))
            return replace(ours, items=list(map(shrunk, ours.items[:count], theirs.items)))
        if ours != theirs and not isinstance(getattr(ours, "value", None), str):
            raise ValueError(ours)
        return ours

    def size(ours: int, theirs: int) -> int:
        if ours not in (theirs, one.samples) or theirs not in (ours, other.samples):
            raise ValueError(ours)
        return ours if ours == theirs else 1

    with suppress(ValueError):
        if one.samples != other.samples and not mismatch(one.batch, other.batch):
            return Example(shrunk(one.batch, other.batch), 1)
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
