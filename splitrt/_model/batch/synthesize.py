"""Making up batches that fit a description."""

import dataclasses
import math
import sys
from collections import UserDict, namedtuple
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from splitrt._model.batch.describe import dtype_named
from splitrt._tree import made_as
from splitrt._types.batch import Example, MappingSpec, SequenceSpec, Spec, TensorSpec, ValueSpec

_BOX_CORNERS = 4
_LAYOUTS = {str(layout): layout for layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)}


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
    """The loaded class of that name. A client chose it, so Python's own and any with a finalizer are ruled out."""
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
    """An `own` with these fields, made without its constructor, which may take anything. None if that fails."""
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
