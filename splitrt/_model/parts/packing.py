"""Values that cross a cut, as tensors only. Sizes, None and nesting go into a layout, which is JSON.

This is a wire format, and narrower than `_tree.flatten` on purpose: only Python's own containers can cross, because
the other side must never build a class that a peer names.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from splitrt._model.batch.describe import dtype_name, dtype_named

_SEQUENCES: dict[str, Any] = {"tuple": tuple, "list": list, "size": torch.Size}
_SEQUENCE_NAMES = {sequence: name for name, sequence in _SEQUENCES.items()}


class Reference(NamedTuple):
    """Stands for a tensor that a later layer has yet to compute."""

    number: int


class UnpackableError(TypeError):
    """A value cannot cross a cut."""


def pack(values: Sequence[Any]) -> tuple[list[Tensor], str]:
    """The tensors in `values`, each once, and the layout that rebuilds `values` from them."""
    found: dict[int, Tensor] = {}
    layout = json.dumps([_lay_out(value, found) for value in values], separators=(",", ":"))
    return list(found.values()), layout


def is_packable(value: Any) -> bool:
    try:
        _lay_out(value, {})
    except UnpackableError:
        return False
    return True


def _lay_out(value: Any, found: dict[int, Tensor]) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested:
        found.setdefault(id(value), value)
        return ["tensor", list(found).index(id(value))]
    if kind := _SEQUENCE_NAMES.get(type(value)):
        return [kind, [_lay_out(item, found) for item in value]]
    if type(value) is dict:
        return ["dict", [[_lay_out(key, found), _lay_out(item, found)] for key, item in value.items()]]
    if type(value) is Reference:
        return ["reference", value.number]
    if type(value) is slice:
        return ["slice", [_lay_out(item, found) for item in (value.start, value.stop, value.step)]]
    if value is Ellipsis:
        return ["ellipsis", None]
    if isinstance(value, torch.dtype):
        return ["dtype", dtype_name(value)]
    if isinstance(value, torch.device):
        return ["device", None]
    raise UnpackableError(f"a {type(value).__name__} cannot cross a cut")


def unpack(tensors: Sequence[Tensor], layout: str, device: torch.device) -> list[Any]:
    return _rebuild(["list", json.loads(layout)], tensors, device)


def _rebuild(item: Any, tensors: Sequence[Tensor], device: torch.device) -> Any:
    if not isinstance(item, list):
        return item
    kind, content = item
    if kind == "tensor":
        return tensors[content]
    if kind == "dict":
        return dict(_rebuild(["tuple", pair], tensors, device) for pair in content)
    if kind == "reference":
        return Reference(content)
    if kind == "slice":
        return slice(*_rebuild(["list", content], tensors, device))
    if kind == "ellipsis":
        return Ellipsis
    if kind == "dtype":
        return dtype_named(content)
    if kind == "device":
        return device  # Wherever the sender computed, the receiver's tensors are here.
    return _SEQUENCES[kind](_rebuild(inner, tensors, device) for inner in content)


def layout_tensor(layout: str) -> Tensor:
    return torch.tensor(list(layout.encode()), dtype=torch.uint8)


def layout_text(tensor: Tensor) -> str:
    return bytes(tensor.tolist()).decode()
